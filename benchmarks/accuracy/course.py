"""Compiled runs through the test trajectories of a gallery equation, against a reference of their own.

That is the truth's scheme on a grid three times finer than the truth's, so that no rival shares its errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.config.schema import Config
from qmcl_mpi.coupling.export.portable import read_portable
from qmcl_mpi.domain.resampling import resampled
from qmcl_mpi.equations.system import block_mean
from qmcl_mpi.io.fine_starts import FineStarts
from qmcl_mpi.stages.predict import read_summary

from ..rivals.compiled import CompiledScheme
from ..rivals.spectral import SpectralScheme
from ..stepping import errors, fields

EVERY = 5  # coarse steps between the times that are compared
TILES = {1: 16, 2: 2}  # of the coarse box along each axis, by the number of dimensions; so a call's cost does not count
FINER, REFERENCE_COURANT = 3, 0.8
REPEATS, REPEATED_SECONDS = 5, 0.3  # a quick run counts with its best time
KDV_RATE = 2.66  # over the dispersion, and times the cube of a cell's width: SSPRK3 on the fourth-order difference
PYCLAW = ("classic", "sharpclaw")

Steps = Callable[[Array], int]  # from a state to the number of steps in an interval


@dataclass(frozen=True)
class Point:
    """The seconds are those of one coarse step on one box. After a blow-up there is no error."""

    ratio: int
    error: float | None
    step_seconds: float


class Course:
    """For a finished run in ``folder``."""

    def __init__(self, law: str, settings: Config, folder: Path) -> None:
        assert settings.grid is not None
        self._law, self.system = law, settings.system.load()
        self.domain, self._times = settings.domain(self.system), settings.forecast.steps // EVERY + 1
        starts = FineStarts.stored_in(folder / "truth.h5", read_summary(folder / "truth.h5"))
        self._starts = [starts.read(self.domain.fields, i) for i in range(starts.count)]
        self._interval, kept = EVERY * self.domain.time_step, folder / "reference.npy"
        if not kept.exists():
            np.save(kept, self._converged(settings.grid.true_scheme(self.system), FINER * starts.refinement))
        self._reference = np.load(kept)
        self.truth_error = self._error(fields(folder / "truth.h5", settings)[:, :, ::EVERY])

    def _converged(self, scheme: str, ratio: int) -> Array:
        solver, steps = partial(self._solver, scheme, ratio), partial(self._steps, scheme, REFERENCE_COURANT, ratio)
        return self._run(solver, steps, ratio, self._tiles(scheme, ratio))[0]

    def _error(self, reached: Array) -> float | None:
        is_finite = np.isfinite(reached).all()
        return float(errors(reached, self._reference, self._times - 1).mean()) if is_finite else None

    def _tiles(self, scheme: str, ratio: int) -> int:
        return 1 if scheme == "spectral" else math.ceil(TILES[self.system.ndim] / ratio)

    def _run(self, solver: Callable[[], Any], steps: Steps, ratio: int, tiles: int) -> tuple[Array, float]:
        """(field, trajectory, time, *cells) on the coarse grid, and the seconds of all steps."""
        grid, seconds = self.domain.grid, 0.0
        reached = np.full((len(self.domain.fields), len(self._starts), self._times, *grid.cells), np.nan)
        for i, start in enumerate(self._starts):
            own, state = solver(), np.tile(resampled(start, grid.refined(ratio).cells), (1, *[tiles] * grid.ndim))
            for time in range(self._times):
                if time:
                    state, took = own.advance(state, self._interval, steps(state))
                    seconds += took
                if not np.isfinite(state).all():
                    return reached, seconds
                reached[:, i, time] = block_mean(state, ratio, [1, 2][: grid.ndim])[(..., *grid.whole)]
            del own  # SharpClaw allows one solver at a time
        return reached, seconds

    def _point(self, solver: Callable[[], Any], steps: Steps, ratio: int, tiles: int) -> Point:
        with np.errstate(all="ignore"):
            reached, seconds = self._run(solver, steps, ratio, tiles)
            for _ in range(REPEATS - 1 if seconds < REPEATED_SECONDS else 0):
                seconds = min(seconds, self._run(solver, steps, ratio, tiles)[1])
        boxes = len(self._starts) * tiles**self.system.ndim
        return Point(ratio, self._error(reached), seconds / (boxes * EVERY * (self._times - 1)))

    def _solver(self, scheme: str, ratio: int) -> Any:
        grid = self.domain.grid.refined(ratio)
        shape, width = tuple(self._tiles(scheme, ratio) * cells for cells in grid.cells), grid.spacing[0]
        if scheme == "spectral":
            return SpectralScheme(self._law, self.system, shape[0], width)
        if scheme not in PYCLAW:
            return CompiledScheme(self._law, scheme, shape[0], width)
        from ..rivals.in_pyclaw import PyClawScheme

        return PyClawScheme(self._law, scheme, shape, width)

    def _steps(self, scheme: str, courant: float, ratio: int, state: Array) -> int:
        """For the Courant number as each scheme defines it. The spectral one counts coarse steps instead."""
        system, widths = self.system, self.domain.grid.refined(ratio).spacing
        if scheme == "spectral":
            return math.ceil(EVERY / courant)
        if scheme in PYCLAW:
            rate = np.max([system.speed(state[:, None], axis) for axis in range(system.ndim)]) / widths[0]
        elif self._law == "kdv":
            rate = KDV_RATE * system.dispersion / widths[0] ** 3
        else:
            rate = np.nanmax(system.rate(state[:, None], widths))
        return math.ceil(self._interval * np.nan_to_num(rate, nan=1.0) / courant)

    def untrained(self, scheme: str, courant: float, ratio: int) -> Point:
        """With the longest steps that the present state allows."""
        solver, steps = partial(self._solver, scheme, ratio), partial(self._steps, scheme, courant, ratio)
        return self._point(solver, steps, ratio, self._tiles(scheme, ratio))

    def closed(self, model: Path) -> Point:
        """The compiled solver has no limiter, and nothing to hand over to."""
        grid, tiles = self.domain.grid, self._tiles(self.domain.scheme, 1)
        portable = read_portable(model, {"forecast.fallback": "coarse"})
        (weights := model.with_suffix(".qmcl")).write_bytes(portable.weights)
        box = tiles * grid.cells[0], grid.spacing[0], weights, portable.facts["ghost layers"]
        return self._point(partial(CompiledScheme, self._law, self.domain.scheme, *box), lambda _: EVERY, 1, tiles)
