"""Runs without a closure on other grids than the closure's, measured against a file's trajectories."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array, slices
from ..domain.resampling import SMOOTH, STEPWISE, resampled
from ..equations.solver import Solver
from ..equations.system import System, positive_values
from ..errors import InputError
from ..io.fine_starts import FineStarts
from ..io.trajectories import Trajectories
from ..parallel.partition import Box, balanced_groups, boxes, deal
from ..report.metrics import error_scales
from ..runtime.job import Job
from ..solvers.black_box import NOT_FINITE
from ..solvers.coarsening import TwoGrids
from ..solvers.scheme import courant_limit
from ..solvers.stepper import Fault, StepClock

FEWEST_CELLS = 256  # on a rank, for steps that are all but free
READ_VALUES = 2**19
SHORTER_STEPS = 3  # times that a run which blows up begins anew, with steps of half the length


@dataclass(frozen=True)
class GridRun:
    """On a grid ``ratio`` times finer than the closure's. After a blow-up the error is infinite."""

    ratio: int
    substeps: int
    error: float
    step_seconds: float  # for all trajectories, and one coarse step
    step_share: float = 1.0  # its steps' mean length, over the longest that each state would have allowed
    failure: str | None = None  # the call of a user's solver that failed


def _holds_cell_means(solver: Solver) -> bool:
    return not solver.staggering and type(solver).coarsen is Solver.coarsen and type(solver).refine is Solver.refine


class OtherGrids:
    """``runner`` takes the steps, by its ``scheme``, and ``system`` coarsens them. All is collective.

    Runs begin from the ``starts``, or else from the ``truth``'s first states, refined. They have no checkpoint, so
    they heed no request to stop. If the truth's time ``steps_suit`` another scheme, they are cut to this one's limit.
    """

    def __init__(
        self,
        job: Job,
        system: System,
        runner: System,
        scheme: str,
        truth: Trajectories,
        starts: FineStarts | None,
        steps_suit: str | None = None,
    ) -> None:
        self._job, self._system, self._runner, self._scheme = job, system, runner, scheme
        self._truth, self._starts = truth, starts
        self._shortening = courant_limit(runner, steps_suit or scheme) / courant_limit(runner, scheme)
        self._scales = error_scales(job.comm, truth)
        # A solver that lays out its fields in its own way is the only one who can move them to another grid.
        self._own_layout = system if isinstance(system, Solver) and not _holds_cell_means(system) else None

    def can_start(self, ratio: int) -> bool:
        if self._own_layout is None or self._starts is None:
            return True
        return self._starts.refinement % ratio == 0 and self._runner.fields == self._system.fields

    def _whole_start(self, trajectory: int, ratio: int) -> Array:
        """(field, 1, *cells)."""
        fields, cells = self._runner.fields, self._truth.domain.grid.refined(ratio).cells
        if self._starts is None or (ratio == 1 and fields == self._system.fields):
            state = self._truth.block(fields, (trajectory, 0))[:, None]
        else:
            state = self._starts.read(fields, trajectory)[:, None]
        if state.shape[2:] == cells:
            return state
        if self._own_layout is None:
            return self._as_cell_means(state, cells)
        method, factor = ("refine", ratio) if self._starts is None else ("coarsen", self._starts.refinement // ratio)
        state = np.asarray(getattr(self._own_layout, method)(state, factor), float)
        if state.shape != (shape := (len(fields), 1, *cells)):
            raise InputError(f"{type(self._system).__name__}.{method} returned the shape {state.shape}, not {shape}")
        return state

    def _as_cell_means(self, state: Array, cells: tuple[int, ...]) -> Array:
        """A spline would reach across a coast, and may ring below zero at a front."""
        smooth = resampled(state, cells, SMOOTH)
        is_positive = all((values > 0).all() for values in positive_values(self._runner, smooth).values())
        return smooth if is_positive and self._runner.mask_field is None else resampled(state, cells, STEPWISE)

    def _substeps(self, ratio: int) -> int:
        """By the power of the ratio that the truth's own steps follow, and more for a scheme of shorter steps."""
        power = 1.0 if self._starts is None else math.log(self._starts.substeps, self._starts.refinement)
        return math.ceil(self._shortening * ratio**power - 1e-9)

    def run(self, ratio: int) -> GridRun:
        substeps = self._substeps(ratio)
        for _ in range(SHORTER_STEPS):
            found = self._run(ratio, substeps)
            if math.isfinite(found.error) or found.failure:
                return found
            substeps *= 2
        return self._run(ratio, substeps)

    def _run(self, ratio: int, substeps: int) -> GridRun:
        comm, truth, domain = self._job.comm, self._truth, self._truth.domain
        mine, grids = self._share(ratio, substeps)
        with comm.agreement():
            parts = [self._whole_start(i, ratio)[(..., *grids.fine.box)].copy() for i in mine]
        state, squares, clock = np.concatenate(parts, axis=1), np.zeros_like(self._scales), StepClock(grids.fine)
        steps, per_time = max(truth.lengths) - 1, len(domain.fields) * truth.count * domain.grid.size
        courants = np.zeros((steps, truth.count))
        with self._job.progress(f"a grid {ratio} times finer", steps) as progress, np.errstate(all="ignore"):
            for times in slices(steps + 1, READ_VALUES // per_time, 1):
                reached = []
                for time in range(times.start, times.stop):
                    reached.append(self._step(grids, state, clock))
                    fault = grids.fine.first_fault(state)
                    if comm.max(int(fault is not None)):
                        grids.fine.check_alive(comm)
                        return GridRun(ratio, substeps, math.inf, clock.typical(comm), failure=self._failure(fault))
                    courants[time - 1, mine] = [grids.fine.courant(state[:, [k]]) for k in range(len(mine))]
                    progress(1)
                with comm.agreement():
                    squares += self._squares(np.stack(reached, axis=2), mine, times, grids.coarse.box)
        error = float(np.sqrt(comm.sum(squares) / self._scales).mean())
        step_share = min(1.0, float(comm.max(courants).mean())) or 1.0  # a system may declare no rate
        return GridRun(ratio, substeps, float(f"{error:.6g}"), clock.typical(comm), step_share)

    def _step(self, grids: TwoGrids, state: Array, clock: StepClock) -> Array:
        """Take the ``state`` one coarse step on, in place; returns it on the coarse grid."""
        with self._job.comm.agreement():
            with clock.step():
                for batch in grids.batches(state.shape[1]):
                    state[:, batch] = grids.advance(state[:, batch], grids.substeps)
            is_coarse = grids.refinement == 1 and self._runner is self._system
            coarse = state.copy() if is_coarse else grids.coarsen(state)
        return coarse

    def _share(self, ratio: int, substeps: int) -> tuple[list[int], TwoGrids]:
        """The trajectories of this rank's group, and its cells of them.

        A `Solver` stays on one rank, as in the closed run that it is timed against.
        """
        comm, count, domain = self._job.comm, self._truth.count, self._truth.domain
        is_solver = isinstance(self._system, Solver)
        groups = deal([1.0] * count, comm.size, 1) if is_solver else balanced_groups([1.0] * count, comm.size)
        mine, group = list(groups.items_of(comm.rank)), comm.split(groups.colours)
        busy = 1 if is_solver else domain.grid.refined(ratio).size * len(mine) // FEWEST_CELLS
        layout = boxes(domain.grid.cells, group.size, busy)
        return mine, TwoGrids(self._system, self._runner, domain, group, layout, ratio, substeps, self._scheme)

    def _failure(self, fault: Fault | None) -> str | None:
        """One that shorter steps would not mend."""
        causes = self._job.comm.gather(fault and fault.cause)
        return next((cause for cause in causes if cause and NOT_FINITE not in cause), None)

    def _squares(self, reached: Array, mine: Sequence[int], times: slice, box: Box) -> Array:
        """(trajectory, measured field): summed squares of the error, without the land."""
        truth, domain = self._truth, self._truth.domain
        found = np.zeros_like(self._scales)
        for k, i in enumerate(mine if reached.size else ()):
            if (count := min(truth.lengths[i], times.stop) - times.start) > 0:
                true = truth.block(domain.fields, (i, slice(times.start, times.start + count), *box))
                errors = (reached[:, k, :count] - true) * domain.may_change(true)
                found[i] = np.square(errors[domain.changing]).reshape(len(domain.changing), -1).sum(axis=1)
        return found
