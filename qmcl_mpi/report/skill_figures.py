"""The figures of a closure from data."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..io.quantity import from_summary
from ..io.reader import Source
from .panels import GUIDE, Curve, Drawn, axis_label, curves_panel, figure_of, literal, picture_panel

MOST_OUTPUTS = 8


def _maps(labels: list[str], maps: Source) -> Figure:
    axes = [f"cell along {literal(axis)}" for axis in maps.json("summary")["axes"]]
    rows = []
    for label, truth, closure, typical in zip(labels, *map(maps.read, ("truth", "closure", "rms_error")), strict=False):
        if truth.ndim == 1:
            cells = range(len(truth))
            row = [
                curves_panel(
                    [Curve("truth", cells, truth), Curve("qmcl", cells, closure)], xlabel=axes[0], ylabel=label
                ),
                curves_panel([Curve("qmcl", cells, typical)], xlabel=axes[0], ylabel="RMS error", ylim=(0, None)),
            ]
        else:
            picture = partial(picture_panel, xlabel=axes[1], ylabel=axes[0])
            row = [
                picture(truth, truth, "RdBu_r", None, title="truth"),
                picture(closure, truth, "RdBu_r", None, title="closure"),
                picture(closure - truth, truth, "RdBu_r", label, title="closure - truth"),
                picture(typical, typical, "magma", "", title="RMS error"),
            ]
        rows.append(row)
    return figure_of(rows)


def _spectra(outputs: dict[str, Any], wavenumbers: list[float]) -> Figure:
    rows = []
    for name, skill in outputs.items():
        curves = [
            Curve(key, wavenumbers[1:], [own or None for own in power[1:]]) for key, power in skill["spectrum"].items()
        ]
        rows.append([curves_panel(curves, title=literal(name), xlabel="cycles per cell", ylabel="power", yscale="log")])
    return figure_of(rows)


def _calibration(outputs: dict[str, Any]) -> Figure:
    spreads, coverages = [], []
    for name, skill in outputs.items():
        found = skill["calibration"]
        stated, actual = np.divide([found["stated_spread"], found["actual_error"]], skill["rms_error"] or 1.0)
        spreads += [Curve("", stated, stated, style=GUIDE), Curve(f" {name}", stated, actual)]
        coverages.append(Curve(f" {name}", found["intervals"], found["coverage"]))
    coverages.append(Curve("", found["intervals"], found["intervals"], style=GUIDE))
    row = [
        curves_panel(
            spreads,
            xlabel="stated spread / overall RMS error",
            ylabel="RMS error, likewise",
            xscale="log",
            yscale="log",
        ),
        curves_panel(coverages, xlabel="stated probability of an interval", ylabel="share of errors inside"),
    ]
    return figure_of([row])


def draw_skill(metrics: dict[str, Any], maps: Source) -> Iterator[Drawn]:
    outputs = dict(list(metrics["outputs"].items())[:MOST_OUTPUTS])
    labels = [axis_label(name, from_summary(metrics["training"])) for name in outputs]
    caption = "The last snapshot, and at the right the RMS error over all of them."
    if maps.json("summary")["is_part"]:
        caption += " Only a part of the grid is shown."
    yield "maps", caption, partial(_maps, labels, maps)
    caption = "Power by wavenumber. The closure has skill where its error lies below the truth."
    yield "spectra", caption, partial(_spectra, outputs, metrics["wavenumbers"])
    caption = "The stated variance against the actual errors. An honest one lies on the dotted line."
    yield "calibration", caption, partial(_calibration, outputs)
