"""The plan of a closure from data."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..fit.recipe import Candidate
from ..parallel.cost import Rates
from ..runtime.job import Job
from ..runtime.splits import Splits, snapshots
from .needs import Allocation, StagePlan
from .sizing import plan_descent

TILE_CELLS = {1: 512, 2: 32**2, 3: 12**3}  # the most in a window, by the number of dimensions
TIMES_WITH_MEMORY = 64  # the snapshots of a window, which then has an eighth of the cells
FEWEST_IN_A_ROW = 4


def plan_fitting(candidates: Sequence[Candidate], splits: Splits, allocation: Allocation, rates: Rates) -> StagePlan:
    """The user's own score is left out. Candidates with memory come last."""
    grid = candidates[0].spec.domain.grid
    times = 1
    if candidates[-1].remembers:
        times = min(TIMES_WITH_MEMORY, splits.shortest)
        if times < FEWEST_IN_A_ROW:
            raise InputError(
                f"memory needs runs of at least {FEWEST_IN_A_ROW} consecutive snapshots, in training and in "
                f"validation, but one of them has only {times}; add longer runs, or set closure.memory = false"
            )
    sites = min(grid.size, TILE_CELLS[grid.ndim]) * max(1, times // 8)
    samples = grid.size * snapshots(splits.training + splits.validation)
    sample_bytes = 5 * len(splits.dataset.selection.names)  # in single precision, and with the tiles' ghost cells
    plan = plan_descent("fit", [(own, sites) for own in candidates], samples, sample_bytes, allocation, rates)
    # A rank holds several copies of whole snapshots while it pads and cuts them.
    return replace(plan, memory=plan.memory + 8 * sample_bytes * times * grid.size)


def check_fitting(job: Job, candidates: Sequence[Candidate], splits: Splits, out: Path) -> None:
    """Collective."""
    allocation = Allocation.of(job, candidates[0].config.resources)
    plan_fitting(candidates, splits, allocation, Rates()).require(job, allocation, out)
