"""The figures of an offline evaluation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...io.quantity import from_summary
from ...io.reader import Source
from ..figures import COLOURS, Drawn, axis_label, colour_limits, literal, panel_grid

MOST_OUTPUTS = 8


def _maps(labels: list[str], maps: Source) -> Drawn:
    truth, closure, typical = (maps.read(name) for name in ("truth", "closure", "rms_error"))
    axes_names = [literal(axis) for axis in maps.json("summary")["axes"]]
    if truth.ndim == 2:
        figure, axes = panel_grid(len(labels), 2, width=4.6, sharex=True)
        for i, (left, right) in enumerate(axes):
            left.plot(truth[i], ".", color=COLOURS["truth"], label="truth", zorder=3)
            left.plot(closure[i], color=COLOURS["qmcl"], label="closure")
            right.plot(typical[i], color=COLOURS["qmcl"])
            left.set(ylabel=labels[i])
            right.set(ylabel="RMS error", ylim=(0, None))
        axes[0, 0].legend()
    else:
        figure, axes = panel_grid(len(labels), 4, width=2.7, sharex=True, sharey=True)
        for i, row in enumerate(axes):
            shown = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            for axis, values in zip(row, (truth[i], closure[i], closure[i] - truth[i]), strict=False):
                image = axis.imshow(values, **shown, **colour_limits(truth[i], centred=True))
            figure.colorbar(image, ax=row[:3], label=labels[i], pad=0.01)
            figure.colorbar(row[3].imshow(typical[i], **shown, vmin=0), ax=row[3])
            row[0].set(ylabel=f"cell along {axes_names[0]}")
        for axis in axes.flat:
            axis.set_facecolor("#999999")  # the land
        for axis, title in zip(axes[0], ("truth", "closure", "closure - truth", "RMS error"), strict=True):
            axis.set_title(title)
    for axis in axes[-1]:
        axis.set(xlabel=f"cell along {axes_names[-1]}")
    part = " Only a part of the grid is shown." * maps.json("summary")["is_part"]
    return "maps", f"The last snapshot, and at the right the RMS error over all of them.{part}", lambda: figure


def _spectra(names: list[str], metrics: dict[str, Any]) -> Drawn:
    figure, axes = panel_grid((len(names) + 1) // 2, min(2, len(names)), width=4.6)
    styles = {"truth": ("truth", "truth", "-"), "qmcl": ("closure", "qmcl", "-"), "error": ("error", "none", "--")}
    for name, axis in zip(names, axes.flat, strict=False):
        for key, (label, colour, line) in styles.items():
            power = np.array(metrics["outputs"][name]["spectrum"][key][1:])
            axis.plot(
                metrics["wavenumbers"][1:], np.where(power > 0, power, np.nan), line, color=COLOURS[colour], label=label
            )
        axis.set(title=literal(name), xlabel="cycles per cell", ylabel="power", yscale="log")
    for axis in axes.flat[len(names) :]:
        axis.set_visible(False)
    axes[0, 0].legend()
    return "spectra", "Power by wavenumber. The closure has skill where its error lies below the truth.", lambda: figure


def _calibration(names: list[str], metrics: dict[str, Any]) -> Drawn:
    figure, ((spread, cover),) = panel_grid(1, 2, width=4.6)
    for name in names:
        own = metrics["outputs"][name]
        calibration, unit = own["calibration"], own["rms_error"] or 1.0
        stated, actual = (np.array(calibration[key]) / unit for key in ("stated_spread", "actual_error"))
        spread.plot(stated, actual, "o-", ms=3)
        cover.plot(calibration["intervals"], calibration["coverage"], "o-", ms=3, label=f" {literal(name)}")
    spread.set(xscale="log", yscale="log", xlabel="stated spread / overall RMS error", ylabel="RMS error, likewise")
    cover.set(xlabel="stated probability of an interval", ylabel="share of errors inside")
    for axis in (spread, cover):
        axis.plot(axis.get_xlim(), axis.get_xlim(), ":", color="black")
    cover.legend()
    return (
        "calibration",
        "The stated variance against the actual errors. An honest one lies on the dotted line.",
        lambda: figure,
    )


def draw(metrics: dict[str, Any], maps: Source) -> Iterator[Drawn]:
    names = list(metrics["outputs"])[:MOST_OUTPUTS]
    quantities = from_summary(metrics["training"])
    yield _maps([axis_label(name, quantities.get(name)) for name in names], maps)
    yield _spectra(names, metrics)
    yield _calibration(names, metrics)
