"""The closed run against untrained schemes on finer grids, with everything compiled, and on a converged truth.

Each rival takes the longest steps that a Courant number allows for its present state, and has several of those.
The best at the closure's error counts. Boxes are tiled, so that the cost of a call does not.
"""

import importlib.util
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.config.system import SystemConfig
from qmcl_mpi.coupling.export.portable import read_portable
from qmcl_mpi.domain.resampling import resampled
from qmcl_mpi.equations.system import block_mean
from qmcl_mpi.io.fine_starts import FineStarts
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.report.equal_cost import match
from qmcl_mpi.stages.predict import read_summary

from ..common import launch, panels, remembered
from ..rivals.compiled import CompiledScheme
from ..stepping import errors, fields
from .gallery import settings_of

CONVERGED = {"grid.scheme": "weno5", "grid.fine_scheme": "weno5", "forecast.precision": "single"}
PROBLEMS: dict[str, dict[str, Any]] = {  # what changes in the gallery's configs
    "euler": {"grid.dt_over_dx": 0.25, "training.initial": list(range(1, 49)), "training.samples": 90}
    | {"validation.initial": list(range(51, 59)), "forecast.steps": 90},
    "kpp": {"grid.dt_over_dx": 0.4, "training.initial": list(range(1, 17)), "training.samples": 40}
    | {"validation.initial": [51, 52, 53], "forecast.steps": 40},
}
COURANTS = {"muscl": (0.6, 0.9), "weno5": (0.8, 1.1, 1.4), "classic": (0.95,), "sharpclaw": (1.5, 2.45)}
RATIOS = (1, 2, 3, 4)
EVERY = 5  # coarse steps between the times that are compared
TILES = {1: 16, 2: 2}  # along each axis, by the number of dimensions

Advance = Callable[[Array], tuple[Array, float]]


@dataclass(frozen=True)
class Point:
    """The seconds are those of one coarse step on one box."""

    scheme: str
    courant: float | None
    ratio: int
    error: float | None
    step_seconds: float


class Course:
    """The test trajectories in a run's ``folder``."""

    def __init__(self, law: str, settings: SystemConfig, folder: Path) -> None:
        self._law, self._folder, self._system = law, folder, settings.system.load()
        self._domain = settings.domain(self._system)
        self._truth = fields(folder / "truth.h5", settings)[:, :, ::EVERY]
        starts = FineStarts.stored_in(folder / "truth.h5", read_summary(folder / "truth.h5"))
        self._starts = [starts.read(self._domain.fields, i) for i in range(starts.count)]
        self._tiles, self._interval = TILES[self._system.ndim], EVERY * self._domain.time_step

    def _follow(self, advance: Advance, ratio: int) -> tuple[float | None, float]:
        grid, times = self._domain.grid, self._truth.shape[2]
        reached, seconds = np.full_like(self._truth, np.nan), []
        for i, start in enumerate(self._starts):
            state = np.tile(resampled(start, grid.refined(ratio).cells), (1, *[self._tiles] * grid.ndim))
            for time in range(1, times):
                state, took = advance(state)
                if not np.isfinite(state).all():
                    return None, math.nan
                reached[:, i, time] = block_mean(state, ratio, [1, 2][: grid.ndim])[(..., *grid.whole)]
                seconds.append(took / EVERY / self._tiles**grid.ndim)
        return float(errors(reached, self._truth, times - 1).mean()), float(np.mean(seconds))

    def closed(self) -> Point:
        grid, portable = self._domain.grid, read_portable(self._folder / "model.h5", {"forecast.uncertainty": False})
        (weights := self._folder / "weights.qmcl").write_bytes(portable.weights)
        box = self._tiles * grid.cells[0], grid.spacing[0], weights, portable.facts["ghost layers"]
        solver = CompiledScheme(self._law, self._domain.scheme, *box)
        return Point("closed", None, 1, *self._follow(lambda state: solver.advance(state, self._interval, EVERY), 1))

    def _solver(self, scheme: str, ratio: int) -> Any:
        grid = self._domain.grid.refined(ratio)
        shape = tuple(self._tiles * cells for cells in grid.cells)
        if scheme in ("muscl", "weno5"):
            return CompiledScheme(self._law, scheme, shape[0], grid.spacing[0])
        from ..rivals.in_pyclaw import PyClawScheme

        return PyClawScheme(self._law, scheme, shape, grid.spacing[0])

    def untrained(self, scheme: str, courant: float, ratio: int) -> Point:
        solver, width = self._solver(scheme, ratio), self._domain.grid.spacing[0] / ratio
        over_axes = np.max if scheme in ("classic", "sharpclaw") else np.sum  # as each defines its Courant number

        def advance(state: Array) -> tuple[Array, float]:
            with np.errstate(invalid="ignore"):
                speeds = [self._system.speed(state[:, None], axis) for axis in range(self._system.ndim)]
            fastest = np.nan_to_num(over_axes(speeds, axis=0).max(), nan=1.0)
            return solver.advance(state, self._interval, math.ceil(self._interval * fastest / width / courant))

        return Point(scheme, courant, ratio, *self._follow(advance, ratio))


def _schemes(law: str) -> Iterator[str]:
    yield from ("muscl", "weno5")
    if importlib.util.find_spec("clawpack") is None:
        raise SystemExit("this benchmark needs PyClaw: tools/claw -m benchmarks equal_cost")
    from ..rivals.in_pyclaw import LAWS, SOLVERS

    yield from SOLVERS if law in LAWS else ()


def _settings(law: str) -> SystemConfig:
    return settings_of(law).changed(CONVERGED | PROBLEMS[law])


def trained(_: Communicator, law: str, folder: str) -> dict[str, Any]:
    metrics = qmcl_mpi.run(_settings(law), folder, quiet=True)
    return {key: metrics[key] for key in ("truth_error", "equal_cost")} | {"chosen": metrics["training"]["chosen"]}


def compiled(_: Communicator, law: str, folder: str) -> dict[str, Any]:
    course = Course(law, _settings(law), Path(folder))
    closed, points, matches = course.closed(), [], {}
    for scheme, courant in [(name, own) for name in _schemes(law) for own in COURANTS[name]]:
        rungs = []
        for ratio in RATIOS:
            rungs.append(asdict(course.untrained(scheme, courant, ratio)))
            if rungs[-1]["error"] is None or rungs[-1]["error"] <= closed.error:
                break
        points += (rungs := [rung for rung in rungs if rung["error"] is not None])
        if rungs:
            ratio, seconds, bound = match(rungs, closed.error)
            matches[f"{scheme} at {courant}"] = {
                "ratio": ratio,
                "speedup": seconds / closed.step_seconds,
                "bound": bound,
            }
    return {"closed": asdict(closed), "at_equal_error": matches, "points": points}


def _picture(found: dict[str, Any], path: Path) -> None:
    figure, axes = panels(len(found), width=4.6, height=3.6)
    for axis, (law, own) in zip(np.atleast_1d(axes), found.items(), strict=True):
        for number, (scheme, courants) in enumerate(COURANTS.items()):
            for courant in courants:
                line = [point for point in own["points"] if (point["scheme"], point["courant"]) == (scheme, courant)]
                seconds, missed = ([point[key] for point in line] for key in ("step_seconds", "error"))
                label = scheme if courant == courants[0] else None
                axis.loglog(1e6 * np.array(seconds), missed, "o-", color=f"C{number}", ms=3, lw=1, label=label)
        axis.loglog(1e6 * own["closed"]["step_seconds"], own["closed"]["error"], "k*", ms=12, label="closed")
        axis.set(title=law, xlabel="µs per coarse step", ylabel="error")
        axis.legend(fontsize="small")
    figure.savefig(path, dpi=90)


def measure(out: Path) -> dict[str, Any]:
    found = {}
    for law in PROBLEMS:
        folder = out / "equal_cost" / law
        found[law] = {"verdict": remembered(folder / "trained.json", partial(launch, trained, law, folder, ranks=2))}
        found[law] |= launch(compiled, law, folder)
    _picture(found, out / "equal_cost.png")
    return found
