"""The figures of forecasts. Files are read with strides, so their size does not matter."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..base import Array
from ..io.quantity import merged
from ..io.reader import Source
from ..io.trajectories import Trajectories
from .comparison import measured_fields, valid_cells
from .metrics import TITLES
from .panels import COLOURS, GUIDE, Curve, Drawn, Panel, axis_label, curves_panel, figure_of, picture_panel

__all__ = ["COLOURS", "Run", "draw"]

PIXELS = 400
SERIES_STEPS = 1000  # the most that are shown of a single cell
MOST_FIELDS = 8
HOPELESS = 10.0  # the largest error that is shown; also the largest unclosed value, over the largest true one


class Run:
    """The truth and the forecasts, by name, with their metrics."""

    def __init__(self, files: dict[str, Trajectories], metrics: dict[str, Any]) -> None:
        self.files = files
        self.metrics = metrics
        closed = files["qmcl"]
        self.domain = closed.domain
        self.fields = measured_fields(closed)
        self.has = closed.source.has
        of_fields = merged(files["truth"].quantities, closed.quantities)
        self._quantities = merged(of_fields, closed.quantities_of(self.domain.terms))
        self._strides = [slice(None, None, math.ceil(cells / PIXELS)) for cells in self.domain.grid.cells]

    def label(self, name: str, words: str = "") -> str:
        return axis_label(name, self._quantities, words)

    def times(self, steps: Any) -> Any:
        return np.multiply(steps, self.domain.time_step)

    def last(self, trajectory: int) -> int:
        return min(self.files[name].lengths[trajectory] for name in ("truth", "qmcl")) - 1

    def _read(self, name: str, variable: str, trajectory: int, times: slice | int, *cells: Any) -> Array:
        """With NaN on land."""
        file = self.files[name]
        return np.where(
            valid_cells(file, trajectory)[cells], file.block([variable], (trajectory, times, *cells))[0], np.nan
        )

    def picture(self, name: str, variable: str, trajectory: int) -> tuple[Array, dict[str, Any]]:
        """Space against time in one dimension, or else the last snapshot; and the settings of its axes."""
        grid = self.domain.grid
        last = self.last(trajectory)
        if grid.ndim == 1:
            if "statistics" in self.metrics:  # a chaotic run is too long to be seen whole
                last = min(last, PIXELS)
            values = self._read(
                name, variable, trajectory, slice(0, last + 1, 1 + last // (2 * PIXELS)), *self._strides
            )
            upward, low, high = "time", 0.0, self.times(last)
        else:
            values = self._read(name, variable, trajectory, last, *[*self._strides[:2], 0][: grid.ndim]).T
            upward, low, high = "y", grid.lower[1], grid.upper[1]
        extent = (grid.lower[0], grid.upper[0], low, high)
        return values, {"extent": extent, "xlabel": self.label("x", "x"), "ylabel": self.label(upward, upward)}

    def line(self, name: str, variable: str, trajectory: int) -> tuple[Array, Array]:
        """The places and values of the last profile along x; for a single cell, of its series in time."""
        grid = self.domain.grid
        last = self.last(trajectory)
        if grid.size == 1:
            values = self._read(name, variable, trajectory, slice(0, min(last, SERIES_STEPS) + 1)).ravel()
            return self.times(range(len(values))), values
        stride = self._strides[0]
        middle = [cells // 2 for cells in grid.cells[1:]]
        return grid.centres(0)[stride], self._read(name, variable, trajectory, last, stride, *middle)


def _maps(run: Run, trajectory: int, variables: Sequence[str], names: Sequence[str], centred: bool) -> Figure:
    """A row for each variable, with the colours of the first file's values."""
    rows = []
    for variable in variables:
        row = []
        like, _ = run.picture(names[0], variable, trajectory)
        for name in names:
            values, settings = run.picture(name, variable, trajectory)
            bar = run.label(variable) if name == names[-1] else None
            row.append(
                picture_panel(values, like, "RdBu_r" if centred else "viridis", bar, title=TITLES[name], **settings)
            )
        rows.append(row)
    return figure_of(rows)


def _uncertainty(run: Run, trajectory: int) -> Figure:
    row = []
    for name in filter(run.has, [*(f"variance_{term}" for term in run.domain.terms[:2]), "novelty"]):
        values, settings = run.picture("qmcl", name, trajectory)
        if name != "novelty":
            values = np.sqrt(values)
        row.append(
            picture_panel(values, values, "magma", "", title=name.replace("variance_", "std. dev. of "), **settings)
        )
    return figure_of([row])


def _lines(run: Run, trajectory: int) -> Figure:
    """Each field beside its closure term: the last profiles or, for a single cell, the series in time."""
    domain = run.domain
    xlabel = run.label("x", "x") if domain.grid.size > 1 else run.label("time", "lead time")

    def panel(variable: str, names: Sequence[str]) -> Panel:
        curves = {
            name: Curve(name, *run.line(name, variable, trajectory))
            for name in names
            if run.files[name].source.has(variable) or variable in domain.fields
        }
        if run.has(f"variance_{variable}"):
            _, variance = run.line("qmcl", f"variance_{variable}", trajectory)
            curves["qmcl"] = curves["qmcl"]._replace(band=2 * np.sqrt(variance))
        members = []
        if domain.grid.size == 1 and run.has(f"member_{variable}"):
            times = curves["qmcl"].x
            values = run.files["qmcl"].values(f"member_{variable}", (trajectory, slice(16), slice(len(times)), 0))
            members = [Curve("qmcl", times, values.T, style={"label": None, "alpha": 0.2})]
        if "none" in curves:  # it may run away, and would then set the scale
            unclosed = curves["none"].y
            unclosed[abs(unclosed) > HOPELESS * np.fmax.reduce(abs(curves["truth"].y))] = np.nan
        return curves_panel([*members, *curves.values()], xlabel=xlabel, ylabel=run.label(variable))

    rows = []
    for i in domain.changing[:MOST_FIELDS]:
        rows.append([panel(domain.fields[i], ("truth", "none", "qmcl")), panel(domain.terms[i], ("truth", "qmcl"))])
    return figure_of(rows)


def _by_lead(run: Run, errors: dict[str, Any], ylabel: str, xscale: str = "log", guides: Sequence[Curve] = ()) -> Panel:
    """The ``errors`` are given by name, at the leads of the metrics."""
    times = run.times(run.metrics["lead"]["step"])
    curves = [Curve(name, times, values) for name, values in errors.items()]
    xlabel = run.label("time", "lead time")
    return curves_panel([*curves, *guides], HOPELESS, xlabel=xlabel, ylabel=ylabel, xscale=xscale, yscale="log")


def _growth(run: Run) -> Figure:
    metrics = run.metrics
    guides = []
    if (horizon := metrics.get("horizon")) and any(horizon["steps"].values()):
        guides = [Curve("threshold", run.times([1, metrics["steps"]]), [horizon["threshold"]] * 2, style=GUIDE)]
    errors = {name: metrics["lead"][name] for name in metrics["errors"]}
    return figure_of([[_by_lead(run, errors, "error", "log" if "statistics" in metrics else "linear", guides)]])


def _ensemble(run: Run) -> Figure:
    scores = run.metrics["ensemble"]
    histograms = scores["rank_histograms"]
    ranks = range(scores["members"] + 1)
    curves = [Curve("honest", ranks, [1 / len(ranks)] * len(ranks), style=GUIDE)]
    for time, frequency in zip(run.times(histograms["step"]), histograms["frequency"], strict=True):
        curves.append(Curve(f"lead time {time:.3g}", ranks, frequency, style={"drawstyle": "steps-mid"}))
    row = [
        _by_lead(run, {"error of the mean": scores["error"], "spread": scores["spread"]}, ""),
        _by_lead(run, scores["crps"], "CRPS"),
        curves_panel(curves, xlabel="members below the truth", ylabel="frequency", ylim=(0, None)),
    ]
    return figure_of([row])


def _cost(metrics: dict[str, Any]) -> Figure:
    found = metrics["equal_cost"]
    steps = found["steps"]
    ladders = {found["rival"] or "none": found["grids"], **found.get("other_rivals", {}), "qmcl": [found["closed"]]}
    curves = []
    for name, rungs in ladders.items():
        seconds = [steps * rung["step_seconds"] for rung in rungs]
        style = {"marker": "o", "label": TITLES[name].removeprefix("coarse ")}
        notes = [rung.get("ratio", "") for rung in rungs]
        curves.append(Curve(name, seconds, [rung["error"] for rung in rungs], style=style, notes=notes))
    if steps == metrics["steps"] and (metrics["truth_error"] or 0) > 0.1 * (found["closed"]["error"] or 0):
        seconds = sorted(place for curve in curves for place in curve.x)
        curves.append(Curve("the truth's own error", seconds, [metrics["truth_error"]] * len(seconds), style=GUIDE))
    return figure_of(
        [[curves_panel(curves, xlabel=f"seconds for {steps} steps", ylabel="error", xscale="log", yscale="log")]]
    )


def _climate(run: Run) -> Figure:
    statistics = run.metrics["statistics"]
    rows = []
    for i, field in enumerate(run.fields):
        edges = np.array(statistics["edges"][i])
        shares, power, correlation = [], [], []
        for name, own in statistics["curves"].items():
            spectrum = own["spectrum"][i][1:]
            by_lag = own["autocorrelation"][i]
            shares.append(Curve(name, (edges[1:] + edges[:-1]) / 2, own["distribution"][i]))
            power.append(Curve(name, 1 + np.arange(len(spectrum)), spectrum))
            correlation.append(Curve(name, run.times(range(len(by_lag))), by_lag))
        row = [
            curves_panel(shares, xlabel=run.label(field), ylabel="share of the values in a bin"),
            curves_panel(correlation, xlabel=run.label("time", "lag"), ylabel="autocorrelation"),
        ]
        if spectrum:
            row.append(curves_panel(power, xlabel="waves along x", ylabel="power", yscale="log"))
        rows.append(row)
    return figure_of(rows)


def _eigenfunctions(run: Run, model: Source) -> Figure:
    preview = model.read("preview", slice(0, 3))  # (block, function, time, cell)
    grid = run.domain.grid
    extent = (grid.lower[0], grid.lower[0] + preview.shape[3] * grid.spacing[0], 0, run.times(preview.shape[2]))

    def panel(block: int, function: int) -> Panel:
        values = preview[block, function - 1]
        title = f"block {block}, eigenfunction {function}"
        return picture_panel(
            values,
            values,
            "RdBu_r",
            "",
            extent,
            title=title,
            xlabel=run.label("x", "x"),
            ylabel=run.label("time", "time"),
        )

    return figure_of([[panel(block, function) for block in range(len(preview))] for function in (3, 4)])


def draw(run: Run, model: Source | None) -> Iterator[Drawn]:
    """Every figure of the forecasts. Those of single trajectories show the first two."""
    domain = run.domain
    metrics = run.metrics
    yield "error", "Error against lead time, over all trajectories.", partial(_growth, run)
    if metrics.get("equal_cost", {}).get("speedup"):
        caption = "Error against computing time, on grids so many times finer. A closure pays below their lines."
        yield "cost", caption, partial(_cost, metrics)
    if "statistics" in metrics:
        yield "statistics", "The climate of each field, over the whole run.", partial(_climate, run)
    if "ensemble" in metrics:
        caption = "The ensemble: spread against error, CRPS, and rank histograms, which are flat if it is honest."
        yield "ensemble", caption, partial(_ensemble, run)
    with_terms = [name for name in ("truth", "qmcl") if run.files[name].source.has(domain.terms[0])]
    when = "" if domain.grid.ndim == 1 else " at the last step"
    for i, label in enumerate(metrics["labels"][:2]):
        which = f"Trajectory {i} (initial condition {label:g})"
        band = "A band, where there is one, is two standard deviations."
        if domain.grid.size == 1:
            yield f"state_{i}", f"{which}: the state and the closure terms. {band}", partial(_lines, run, i)
            continue
        caption = f"{which}: the state{when}, with the closure and without."
        yield f"state_{i}", caption, partial(_maps, run, i, run.fields[:4], ("truth", "qmcl", "none"), False)
        yield (
            f"terms_{i}",
            f"{which}: the closure terms{when}.",
            partial(_maps, run, i, domain.terms[:3], with_terms, True),
        )
        yield f"profiles_{i}", f"{which}: final profiles. {band}", partial(_lines, run, i)
        caption = f"{which}: uncertainty{when}. Training stencils have a novelty of up to about 1."
        yield f"uncertainty_{i}", caption, partial(_uncertainty, run, i)
    if model is not None and model.has("preview") and domain.grid.size > 1:
        yield "eigenfunctions", "Kernel eigenfunctions on the training data.", partial(_eigenfunctions, run, model)
