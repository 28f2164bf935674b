"""The figures of a run. Files are read with strides, so their size does not matter."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..base import Array
from ..domain.domain import Domain
from ..domain.grid import AXES
from ..io.quantity import Quantities, Quantity, merged
from ..io.reader import Source
from ..io.trajectories import Trajectories
from .metrics import TITLES, measured_fields

COLOURS = {
    "truth": "black",
    "qmcl": "#d55e00",
    "none": "#999999",
    "muscl": "#0072b2",
    "weno5": "#cc79a7",
    "linear": "#009e73",
    "viscosity": "#56b4e9",
    "hyperviscosity": "#56b4e9",
}
PIXELS = 400
LABEL_WIDTH = 30  # characters in a line
SERIES_STEPS = 1000
Drawn = tuple[str, str, Callable[[], Figure]]  # file stem, caption, and the way to the figure


def literal(name: str) -> str:
    """Users' names are text, and no formulas."""
    return name.replace("$", r"\$")


def axis_label(name: str, quantity: Quantity | None, is_short: bool = False) -> str:
    """For an axis: the long name or else the name, and the units."""
    quantity = quantity or Quantity()
    words = name if is_short else quantity.long_name or name
    text = words + (f" [{quantity.units}]" if quantity.units else "")
    return literal("\n".join(textwrap.wrap(text, LABEL_WIDTH, max_lines=3, placeholder=" ...")))


def panel_grid(rows: int, columns: int, width: float = 3.3, **shared: Any) -> tuple[Figure, Array]:
    figure = Figure(figsize=(width * columns + 0.9, 2.6 * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def colour_limits(values: Array, centred: bool) -> dict[str, Any]:
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.002, 0.998]) if finite.size else (0.0, 1.0)
    if centred:
        return {"vmin": -max(-low, high), "vmax": max(-low, high), "cmap": "RdBu_r"}
    return {"vmin": low, "vmax": high, "cmap": "viridis"}


@dataclass(frozen=True)
class Run:
    """The truth and the forecasts, by name, with their metrics."""

    files: dict[str, Trajectories]
    metrics: dict[str, Any]

    @property
    def domain(self) -> Domain:
        return self.files["qmcl"].domain

    @property
    def fields(self) -> list[str]:
        return measured_fields(self.files["qmcl"])

    def _without_land(self, name: str, variable: str, index: tuple) -> Array:
        values, *mask = self.files[name].block([variable, *filter(None, [self.domain.mask])], index)
        return np.where(mask[0] > 0.5, values, np.nan) if mask else values

    @cached_property
    def quantities(self) -> Quantities:
        forecast = self.files["qmcl"]
        return merged(
            merged(self.files["truth"].quantities, forecast.quantities), forecast.quantities_of(self.domain.terms)
        )

    def label(self, name: str) -> str:
        """Of a variable or a coordinate."""
        return axis_label(name, self.quantities.get(name), is_short=name in (*AXES, "time"))

    def in_time(self, words: str) -> str:
        return axis_label(words, self.quantities.get("time"), is_short=True)

    def last(self, trajectory: int) -> int:
        return min(self.files[name].lengths[trajectory] for name in ("truth", "qmcl")) - 1

    def strides(self) -> tuple[slice, ...]:
        return tuple(slice(None, None, math.ceil(n / PIXELS)) for n in self.domain.grid.cells)

    def picture(self, name: str, variable: str, trajectory: int) -> tuple[Array, tuple[float, ...], str]:
        """Space against time in one dimension; otherwise the last snapshot."""
        domain, last = self.domain, self.last(trajectory)
        grid, across = domain.grid, (domain.grid.lower[0], domain.grid.upper[0])
        if grid.ndim == 1:
            # A chaotic run is too long to be seen whole.
            last = min(last, PIXELS) if "statistics" in self.metrics else last
            index = (trajectory, slice(0, last + 1, math.ceil(last / (2 * PIXELS))), *self.strides())
            return self._without_land(name, variable, index), (*across, 0.0, last * domain.time_step), "time"
        plane = self._without_land(name, variable, (trajectory, last, *self.strides()[:2], *[0] * (grid.ndim - 2)))
        return plane.T, (*across, grid.lower[1], grid.upper[1]), "y"

    def line(self, name: str, variable: str, trajectory: int) -> tuple[Array, Array]:
        grid, stride = self.domain.grid, self.strides()[0]
        index = (trajectory, self.last(trajectory), stride, *(n // 2 for n in grid.cells[1:]))
        return grid.centres(0)[stride], self._without_land(name, variable, index)


def _maps(run: Run, trajectory: int, variables: Sequence[str], names: Sequence[str], centred: bool) -> Figure:
    figure, axes = panel_grid(len(variables), len(names), sharex=True, sharey=True)
    for row, variable in zip(axes, variables, strict=True):
        pictures = [run.picture(name, variable, trajectory) for name in names]
        limits = colour_limits(pictures[0][0], centred)
        for axis, name, (values, extent, upward) in zip(row, names, pictures, strict=True):
            image = axis.imshow(values, origin="lower", aspect="auto", extent=extent, **limits)
            axis.set(title=f"{variable}: {TITLES[name]}", xlabel=run.label("x"), ylabel=run.label(upward))
            axis.label_outer()
        figure.colorbar(image, ax=list(row), label=run.label(variable) if variable in run.quantities else "")
    return figure


def legend_on_top(figure: Figure, axis: Any) -> None:
    figure.legend(*axis.get_legend_handles_labels(), loc="upper center", ncol=4, frameon=False)
    figure.get_layout_engine().set(rect=(0, 0, 1, 1 - 0.3 / figure.get_figheight()))  # type: ignore[union-attr, call-arg]


def _profiles(run: Run, trajectory: int, with_terms: Sequence[str]) -> Figure:
    domain = run.domain
    figure, axes = panel_grid(len(run.fields), 2, width=5.0, sharex=True)
    for (left, right), i in zip(axes, domain.changing, strict=True):
        field, term = domain.fields[i], domain.terms[i]
        for name in ("none", "truth", "qmcl"):
            style = {"color": COLOURS[name], "label": TITLES[name], "ls": "--" if name == "qmcl" else "-"}
            left.plot(*run.line(name, field, trajectory), **style)
            if name in with_terms:
                right.plot(*run.line(name, term, trajectory), **style)
        if run.files["qmcl"].source.has(f"variance_{term}"):
            x, mean = run.line("qmcl", term, trajectory)
            spread = 2 * np.sqrt(run.line("qmcl", f"variance_{term}", trajectory)[1])
            right.fill_between(x, mean - spread, mean + spread, color=COLOURS["qmcl"], alpha=0.2, lw=0)
        left.set_ylabel(run.label(field))
        right.set_ylabel(run.label(term))
    for axis in axes[-1]:
        axis.set_xlabel(run.label("x"))
    legend_on_top(figure, axes[0, 0])
    return figure


def _series(run: Run, trajectory: int, with_terms: Sequence[str]) -> Figure:
    """For a single cell: each field and its closure term against time."""
    domain, prediction = run.domain, run.files["qmcl"]
    times = slice(0, min(run.last(trajectory), SERIES_STEPS) + 1)
    lead, shown = np.arange(times.stop) * domain.time_step, min(4, len(domain.fields))
    figure, axes = panel_grid(shown, 2, width=5.0, sharex=True)
    for (left, right), field, term in zip(axes, domain.fields, domain.terms, strict=False):
        if prediction.source.has(f"member_{field}"):
            members = prediction.values(f"member_{field}", (trajectory, slice(0, 16), times)).reshape(-1, times.stop)
            left.plot(lead, members.T, color=COLOURS["qmcl"], alpha=0.2, lw=0.7)
        for name in ("truth", "qmcl", "none"):
            style = {"color": COLOURS[name], "label": TITLES[name], "ls": "--" if name == "qmcl" else "-"}
            for axis, variable in ((left, field), (right, term))[: 1 + (name in with_terms)]:
                if name == "none":  # which may run away
                    axis.set_ylim(axis.get_ylim())
                axis.plot(lead, run.files[name].block([variable], (trajectory, times)).ravel(), **style)
        left.set_ylabel(run.label(field))
        right.set_ylabel(run.label(term))
    for axis in axes[-1]:
        axis.set_xlabel(run.in_time("lead time"))
    legend_on_top(figure, axes[0, 0])
    return figure


def _ensemble(run: Run) -> Figure:
    scores, histograms = run.metrics["ensemble"], run.metrics["ensemble"]["rank_histograms"]
    figure, ((growth, score, ranks),) = panel_grid(1, 3, width=3.8)
    time = np.array(scores["step"]) * run.domain.time_step
    growth.plot(time, np.array(scores["error"], float), color=COLOURS["qmcl"], label="error of the mean")
    growth.plot(time, np.array(scores["spread"], float), color="black", ls="--", label="spread")
    for name, values in scores["crps"].items():
        score.plot(time, np.array(values, float), color=COLOURS[name], label=TITLES[name])
    growth.set(xlabel=run.in_time("lead time"), xscale="log", yscale="log")
    score.set(xlabel=run.in_time("lead time"), ylabel="CRPS", xscale="log", yscale="log")
    score.set_ylim(top=min(score.get_ylim()[1], 10.0))
    for step, frequency in zip(histograms["step"], histograms["frequency"], strict=True):
        edges, label = np.arange(len(frequency) + 1) - 0.5, f"lead time {step * run.domain.time_step:.3g}"
        ranks.stairs(np.array(frequency, float), edges, baseline=None, label=label)
    ranks.axhline(1 / (scores["members"] + 1), color="black", ls=":", lw=1)
    ranks.set(xlabel="members below the truth", ylabel="frequency", ylim=(0, 1.5 * ranks.get_ylim()[1]))
    for axis in (growth, score, ranks):
        axis.legend(frameon=False, fontsize="small")
    return figure


def _uncertainty(run: Run, trajectory: int) -> Figure:
    file = run.files["qmcl"]
    names = [f"variance_{term}" for term in file.domain.terms[:2]] + ["novelty"]
    names = [name for name in names if file.source.has(name)]
    figure, axes = panel_grid(1, len(names), width=3.8, sharey=True)
    for axis, name in zip(axes[0], names, strict=True):
        values, extent, upward = run.picture("qmcl", name, trajectory)
        values = values if name == "novelty" else np.sqrt(values)
        image = axis.imshow(values, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=0)
        axis.set(title=name.replace("variance_", "std. dev. of "), xlabel=run.label("x"), ylabel=run.label(upward))
        axis.label_outer()
        figure.colorbar(image, ax=axis)
    return figure


def _cost(metrics: dict[str, Any]) -> Figure:
    figure, ((axis,),) = panel_grid(1, 1, width=6.5)
    found = metrics["equal_cost"]
    closed, errors = found["closed"], []
    for name, rungs in ({found["rival"] or "none": found["grids"]} | found.get("other_rivals", {})).items():
        rungs = [rung for rung in rungs if rung["error"]]
        places = [(found["steps"] * rung["step_seconds"], rung["error"]) for rung in rungs]
        label = "no closure" if name == "none" else name.upper()
        axis.plot(*np.reshape(places, (-1, 2)).T, "o-", color=COLOURS[name], label=label)
        for rung, place in zip(rungs, places, strict=True):
            axis.annotate(str(rung["ratio"]), place, (4, 4), textcoords="offset points")
        errors += [rung["error"] for rung in rungs]
    if closed["error"]:
        own = found["steps"] * closed["step_seconds"], closed["error"]
        axis.plot(*own, "*", markersize=13, color=COLOURS["qmcl"], label=TITLES["qmcl"])
    is_near = (metrics["truth_error"] or 0) > 0.1 * min([*errors, closed["error"] or math.inf])
    if is_near and found["steps"] == metrics["steps"]:
        axis.axhline(metrics["truth_error"], color=COLOURS["truth"], ls=":", lw=1, label="the truth's own error")
    axis.set(xlabel=f"seconds for {found['steps']} steps", ylabel="error", xscale="log", yscale="log")
    axis.margins(0.12)
    axis.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _growth(run: Run) -> Figure:
    figure, ((axis,),) = panel_grid(1, 1, width=6.5)
    lead = run.metrics["lead"]
    time = np.array(lead["step"]) * run.domain.time_step
    for name in run.metrics["errors"]:
        axis.plot(time, np.array(lead[name], float), color=COLOURS[name], label=TITLES[name])
    axis.set(
        xlabel=run.in_time("lead time"),
        ylabel="error",
        yscale="log",
        xscale="log" if "statistics" in run.metrics else "linear",
    )
    axis.set_ylim(top=min(axis.get_ylim()[1], 10.0))
    if any(step is not None for step in run.metrics.get("horizon", {}).get("steps", {}).values()):
        axis.axhline(run.metrics["horizon"]["threshold"], color="black", ls=":", lw=1, label="threshold")
    axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _climate(run: Run) -> Figure:
    domain, statistics = run.domain, run.metrics["statistics"]
    has_waves = domain.grid.cells[0] > 1
    figure, axes = panel_grid(len(run.fields), 2 + has_waves, width=3.6)
    for f, (field, (density, *powers, memory)) in enumerate(zip(run.fields, axes, strict=True)):
        edges = np.array(statistics["edges"][f])
        for name, curves in statistics["curves"].items():
            own = {key: np.array(values[f], float) for key, values in curves.items()}
            style = {"color": COLOURS[name], "label": TITLES[name], "lw": 2.4 if name == "truth" else 1.3}
            density.plot((edges[1:] + edges[:-1]) / 2, own["distribution"] / np.diff(edges), **style)
            for power in powers:
                power.set(xlabel="waves along x", ylabel="power")
                power.semilogy(np.arange(1, len(own["spectrum"])), own["spectrum"][1:], **style)
            memory.plot(np.arange(len(own["autocorrelation"])) * domain.time_step, own["autocorrelation"], **style)
        density.set(xlabel=run.label(field), ylabel="probability density")
        memory.set(xlabel=run.in_time("lag"), ylabel="autocorrelation")
    axes[0, -1].legend(frameon=False, fontsize="small")
    return figure


def _eigenfunctions(run: Run, model: Source) -> Figure:
    domain, preview = run.domain, model.read("preview", slice(0, 3))
    figure, axes = panel_grid(2, len(preview), sharex=True, sharey=True)
    left = domain.grid.lower[0]
    extent = (left, left + preview.shape[3] * domain.grid.spacing[0], 0, preview.shape[2] * domain.time_step)
    for (row, block), axis in np.ndenumerate(axes):
        values = preview[block, 2 + row]
        image = axis.imshow(values, origin="lower", aspect="auto", extent=extent, **colour_limits(values, True))
        axis.set(title=f"block {block}, eigenfunction {3 + row}", xlabel=run.label("x"), ylabel=run.label("time"))
        axis.label_outer()
        figure.colorbar(image, ax=axis)
    return figure


def draw(run: Run, model: Source | None) -> Iterator[Drawn]:
    """Every figure, for the first two trajectories."""
    domain = run.domain
    yield "error", "Error against lead time, over all trajectories.", partial(_growth, run)
    if run.metrics.get("equal_cost", {}).get("speedup"):
        caption = "Error against computing time, on grids so many times finer. A closure pays below their lines."
        yield "cost", caption, partial(_cost, run.metrics)
    if "statistics" in run.metrics:
        yield "statistics", "The climate of each field, over the whole run.", partial(_climate, run)
    if "ensemble" in run.metrics:
        caption = "The ensemble: spread against error, CRPS, and rank histograms, which are flat if it is honest."
        yield "ensemble", caption, partial(_ensemble, run)
    with_terms = [name for name in ("truth", "qmcl") if run.files[name].source.has(domain.terms[0])]
    when = "" if domain.grid.ndim == 1 else " at the last step"
    for i, label in enumerate(run.metrics["labels"][:2]):
        which = f"Trajectory {i} (initial condition {label:g})"
        if domain.grid.size == 1:
            yield f"state_{i}", f"{which}: the state and the closure terms.", partial(_series, run, i, with_terms)
            continue
        maps = partial(_maps, run, i, run.fields[:4], ("truth", "qmcl", "none"), False)
        yield f"state_{i}", f"{which}: the state{when}, with the closure and without.", maps
        yield (
            f"terms_{i}",
            f"{which}: the closure terms{when}.",
            partial(_maps, run, i, domain.terms[:3], with_terms, True),
        )
        caption = f"{which}: final profiles. A band, where there is one, is two standard deviations."
        yield f"profiles_{i}", caption, partial(_profiles, run, i, with_terms)
        caption = f"{which}: uncertainty{when}. Training stencils have a novelty of up to about 1."
        yield f"uncertainty_{i}", caption, partial(_uncertainty, run, i)
    if model is not None and model.has("preview") and domain.grid.size > 1:
        yield "eigenfunctions", "Kernel eigenfunctions on the training data.", partial(_eigenfunctions, run, model)
