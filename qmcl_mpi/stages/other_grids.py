"""Runs without a closure on other grids than the closure's, measured against a file's trajectories."""

import math
from typing import NamedTuple

import numpy as np

from ..base import Array, slices
from ..domain.reading import READ_VALUES
from ..domain.resampling import SMOOTH, STEPWISE, resampled
from ..equations.solver import Solver
from ..equations.system import System, positive_values
from ..errors import InputError
from ..io.fine_starts import FineStarts
from ..io.trajectories import Trajectories
from ..parallel.partition import balanced_groups, boxes, deal
from ..planning.sizing import FEWEST_CELLS
from ..report.comparison import Comparison, measured_fields, valid_cells
from ..runtime.job import Job
from ..solvers.black_box import NOT_FINITE
from ..solvers.coarsening import TwoGrids
from ..solvers.scheme import courant_limit
from ..solvers.stepper import StepClock

SHORTER_STEPS = (1, 2, 4, 8)  # factors on the number of steps, which a run that blows up takes in turn


class GridRun(NamedTuple):
    """A run on a grid ``ratio`` times finer than the closure's. After a blow-up its error is None."""

    ratio: int
    substeps: int
    error: float | None
    step_seconds: float  # for all trajectories, and one coarse step
    step_share: float = 1.0  # its steps' mean length, over the longest that each state would have allowed
    failure: str | None = None  # the call of a user's solver that failed, which shorter steps would not mend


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
        self._job = job
        self._system = system
        self._runner = runner
        self._scheme = scheme
        self._starts = starts
        self._comparison = Comparison(job.comm, truth, max(truth.lengths))
        self._shortening = courant_limit(runner, steps_suit or scheme) / courant_limit(runner, scheme)
        # A solver that lays out its fields in its own way is the only one who can move them to another grid.
        kind = type(system)
        self._has_own_layout = issubclass(kind, Solver) and (
            kind.staggering or kind.coarsen is not Solver.coarsen or kind.refine is not Solver.refine
        )

    def can_start(self, ratio: int) -> bool:
        if self._has_own_layout and self._starts:
            return self._starts.refinement % ratio == 0 and self._runner.fields == self._system.fields
        return True

    def _whole_start(self, trajectory: int, ratio: int) -> Array:
        """(field, 1, *cells)."""
        runner = self._runner
        starts = self._starts
        truth = self._comparison.truth
        cells = truth.domain.grid.refined(ratio).cells
        if starts is None or (ratio == 1 and runner.fields == self._system.fields):
            state = truth.block(runner.fields, (trajectory, slice(0, 1)))
        else:
            state = starts.read(runner.fields, trajectory)[:, None]
        if state.shape[2:] == cells:
            return state
        if not self._has_own_layout:
            # A spline would reach across a coast, and may ring below zero at a front.
            smooth = resampled(state, cells, SMOOTH)
            is_positive = all(values.min() > 0 for values in positive_values(runner, smooth).values())
            return smooth if is_positive and runner.mask_field is None else resampled(state, cells, STEPWISE)
        method, factor = ("coarsen", starts.refinement // ratio) if starts else ("refine", ratio)
        state = np.asarray(getattr(self._system, method)(state, factor), float)
        if state.shape != (shape := (len(runner.fields), 1, *cells)):
            raise InputError(f"{type(self._system).__name__}.{method} returned the shape {state.shape}, not {shape}")
        return state

    def run(self, ratio: int) -> GridRun:
        """The steps shrink by the power of the ratio that the truth's own follow."""
        power = math.log(self._starts.substeps, self._starts.refinement) if self._starts else 1.0
        for factor in SHORTER_STEPS:
            found = self._run(ratio, factor * math.ceil(self._shortening * ratio**power - 1e-9))
            if found.error is not None or found.failure:
                break
        return found

    def _run(self, ratio: int, substeps: int) -> GridRun:
        """Groups of ranks take trajectories, and share out their cells."""
        comm = self._job.comm
        comparison = self._comparison
        truth = comparison.truth
        domain = truth.domain
        groups = balanced_groups([1.0] * truth.count, comm.size)
        busy = domain.grid.refined(ratio).size * truth.count // len(groups.items) // FEWEST_CELLS
        if isinstance(self._system, Solver):  # it stays on one rank, as in the closed run that it is timed against
            groups = deal([1.0] * truth.count, comm.size, 1)
            busy = 1
        mine = list(groups.items_of(comm.rank))
        group = comm.split(groups.colours)
        layout = boxes(domain.grid.cells, group.size, busy)
        grids: TwoGrids = TwoGrids(self._system, self._runner, domain, group, layout, ratio, substeps, self._scheme)
        fine = grids.fine
        with comm.agreement():
            state = np.hstack([self._whole_start(i, ratio)[(..., *fine.box)].copy() for i in mine])
        is_coarse = ratio == 1 and self._runner is self._system
        clock = StepClock(fine)
        courants = np.zeros(comparison.is_compared.shape)
        squares = np.zeros((len(domain.changing), *courants.shape))
        with self._job.progress(f"a grid {ratio} times finer", comparison.steps) as progress, np.errstate(all="ignore"):
            for steps in slices(comparison.steps, READ_VALUES // (len(squares) * truth.count * domain.grid.size)):
                reached = []
                for step in range(steps.start, steps.stop):
                    with comm.agreement():
                        with clock.step():
                            for batch in grids.batches(len(mine)):
                                state[:, batch] = grids.advance(state[:, batch], substeps)
                        reached.append((state if is_coarse else grids.coarsen(state))[domain.changing])
                    if faults := list(filter(None, comm.gather(fine.first_fault(state)))):
                        fine.check_alive(comm)
                        causes = (fault.cause for fault in faults if fault.cause and NOT_FINITE not in fault.cause)
                        return GridRun(ratio, substeps, None, clock.typical(comm), failure=next(causes, None))
                    courants[mine, step] = [fine.courant(state[:, [k]]) for k in range(len(mine))]
                    progress(1)
                with comm.agreement():
                    box = grids.coarse.box
                    for i, values in zip(mine if state.size else (), np.array(reached).swapaxes(0, 2), strict=False):
                        true = truth.block(measured_fields(truth), (i, slice(steps.start + 1, steps.stop + 1), *box))
                        valid = valid_cells(truth, i)
                        squares[:, i, steps] = np.square(values - true)[..., valid[box]].sum(axis=-1) / valid.sum()
            error = comparison.error(comm.sum(squares))
        step_share = min(1.0, float(comm.max(courants).mean())) or 1.0  # a system may declare no rate
        return GridRun(ratio, substeps, error and float(f"{error:.6g}"), clock.typical(comm), step_share)
