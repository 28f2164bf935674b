"""The figures of the verdict's long run, from the curves that training has stored."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..base import Array
from ..verdict.judgement import BASELINES
from .figures import COLOURS, Drawn, Run, legend_on_top, panel_grid

LABELS = BASELINES | {"truth": "truth, in training", "qmcl": "QMCl"}


def _style(name: str) -> dict[str, Any]:
    dashes = "--" if name == "none" else "-"  # it often lies on the closed run
    return {"color": COLOURS[name], "label": LABELS[name], "lw": 2.4 if name == "truth" else 1.5, "ls": dashes}


def _drift(run: Run, curves: dict[str, Any]) -> Figure:
    """Time is on a logarithmic axis, since the truth is far shorter than the runs."""
    fields = run.fields[: len(curves["qmcl"]["drift"])]
    figure, axes = panel_grid(len(fields), 2, width=5.0, sharex=True)
    for i, (field, (of_mean, of_variation)) in enumerate(zip(fields, axes, strict=True)):
        for name, curve in curves.items():
            times = (1 + np.array(curve["step"])) * run.domain.time_step
            of_mean.semilogx(times, np.array(curve["drift"][i], float), **_style(name))
            of_variation.loglog(times, np.array(curve["variation"][i], float), **_style(name))
        of_mean.set_ylabel(f"change in the mean of {run.label(field)}")
        of_variation.set_ylabel("RMS about the mean")
        # A conserved mean is a straight line, and not a magnified round-off.
        low, high = of_mean.get_ylim()
        margin = 0.02 * np.nanmax(np.array(curves["truth"]["variation"][i], float))
        of_mean.set_ylim(low - margin, high + margin)
    for axis in axes[-1]:
        axis.set_xlabel(run.in_time("time"))
    legend_on_top(figure, axes[0, 0])
    return figure


def _band(axis: Any, places: Array, curve: dict[str, Any], field: int, name: str) -> None:
    values, errors = (np.array(curve[key][field], float) for key in ("value", "error"))
    axis.plot(places, values, **_style(name))
    axis.fill_between(places, values - errors, values + errors, color=COLOURS[name], alpha=0.2, lw=0)


def _profiles(run: Run, curves: dict[str, Any]) -> Figure:
    fields = run.fields[: len(curves["qmcl"]["drift"])]
    columns = [(kind, axis) for axis in run.domain.grid.axes for kind in ("mean", "rms")]
    figure, axes = panel_grid(len(fields), len(columns), width=10 / len(columns), sharex="col")
    for (field, column), panel in np.ndenumerate(axes):
        kind, axis = columns[column]
        for name, curve in curves.items():
            profile = curve[f"{kind}_{axis}"]
            _band(panel, np.array(profile["place"]), profile, field, name)
        panel.set_ylabel(f"{'mean' if kind == 'mean' else 'RMS'} of {run.label(fields[field])}")
        axes[-1, column].set_xlabel(run.label(axis))
    legend_on_top(figure, axes[0, 0])
    return figure


def draw_long_run(run: Run) -> Iterator[Drawn]:
    """The figures of the long run. The paper's construction has none, and neither has a model of an early format."""
    long_run = run.metrics["training"].get("verdict", {}).get("long_run")
    if long_run is None or run.domain.grid.size == 1:
        return
    subject = f"The free run of {long_run['steps']:,} steps"
    caption = f"{subject}: the drift of each field's mean over the cells, and its RMS about that mean."
    yield "drift", caption, partial(_drift, run, long_run["curves"])
    caption = (
        f"{subject}: profiles of the mean and the RMS over its last two thirds. A band is one sampling error wide on "
        "each side. The truth is shown only if the training data are steady."
    )
    curves = {name: curve for name, curve in long_run["curves"].items() if name != "truth" or long_run["misfits"]}
    yield "long_run_profiles", caption, partial(_profiles, run, curves)
