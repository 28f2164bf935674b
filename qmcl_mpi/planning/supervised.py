"""Memory, disk and time of a closure from data."""

import math
from collections import Counter
from functools import cache
from pathlib import Path

from ..config.data import DataConfig
from ..data.tile_cache import cache_bytes, most_tiles
from ..domain.grid import Grid
from ..errors import InputError
from ..fit.patch_finish import VARIANCE_TILES
from ..fit.search.rehearsal import rehearse
from ..fit.search.space import SearchSpace
from ..fit.search.spaces import search_spaces
from ..fit.search.supervised_space import SupervisedSpace
from ..io.dataset import BLOCK_CELLS
from ..parallel.communicator import Communicator
from ..parallel.cost import seconds_of
from ..runtime.data_inputs import grid_of
from ..runtime.job import Job
from ..runtime.splits import Splits, open_splits, snapshots
from .plan import budget_of, job_budget, require
from .sizing import DISK_BYTES_PER_SECOND, StagePlan, in_turn
from .table import Row, plan_table

CUT_BYTES_PER_SECOND = 5e7
COPIES = 5  # of a block of snapshots, while it is read, padded and cut
MATRICES = 8  # of the size query × query, per output
FEWEST_IN_A_ROW = 4


def _plan_search(space: SearchSpace, splits: Splits, ranks: int, timed: bool) -> StagePlan:
    assert isinstance(space, SupervisedSpace)
    if space.title and splits.shortest < FEWEST_IN_A_ROW:
        raise InputError(
            f"memory needs runs of at least {FEWEST_IN_A_ROW} consecutive snapshots, in training and in validation, "
            f"but one of them has only {splits.shortest}; add longer runs, or set closure.memory = false"
        )
    tiling, start = space.tiling(splits.shortest), space.start
    largest, cells = space.spec_of(space.largest()[0]), math.prod(tiling.shape)
    space.take_data(tiling, most_tiles(splits.dataset, splits.training, tiling))
    snapshot, times = tiling.grid.size, tiling.shape[0] if space.title else 1
    reading = COPIES * len(splits.dataset.selection.names) * max(BLOCK_CELLS, times * snapshot)
    variance = 3 * math.ceil(VARIANCE_TILES / ranks) * cells * int(largest.conditioning.samples)
    heads = sum(MATRICES * own.size**2 + own.size * math.prod(tiling.padded_shape) for own in largest.stencils)
    memory = 8 * (max(reading, variance) + heads)
    disk = sum(cache_bytes(splits.dataset, part, tiling) for part in (splits.training, splits.validation))
    # The files are checked and cut before the first safe point, and a candidate is validated between two.
    cutting = disk / CUT_BYTES_PER_SECOND / ranks + disk / DISK_BYTES_PER_SECOND
    longest_step = cutting + seconds_of(space.validation_loads(start), 1)
    waves = rehearse(space) if timed else []
    parts = sum((wave.parts(ranks) for wave in waves), Counter({"preparing the data": cutting}))
    return StagePlan(memory, disk, parts.total(), longest_step, parts=parts)


def plan_fitting(spaces: list[SearchSpace], splits: Splits, ranks: int, timed: bool = True) -> StagePlan:
    """Without the user's own score. Memory does not depend on the number of snapshots."""
    plans = [_plan_search(space, splits, ranks, timed) for space in spaces]
    return in_turn(plans, disk=sum(plan.disk for plan in plans))


def check_fitting(job: Job, config: DataConfig, splits: Splits, grid: Grid, out: Path) -> None:
    """Collective."""
    plan = plan_fitting(search_spaces(config, config.domain(grid)), splits, job.comm.size, timed=False)
    require(job, "fit", plan.memory, plan.disk, job_budget(job, config.resources), out)


def describe_fitting(config: DataConfig, ranks: int, ranks_per_node: int | None) -> tuple[str, list[str]]:
    """The plan as text, and what does not fit. Needs no MPI."""
    splits, on_node = open_splits(Communicator(), config), min(ranks, ranks_per_node or ranks)
    config = splits.with_mask(config)
    with splits.dataset as dataset:
        grid = grid_of(Communicator(), dataset, config.data, splits.training)
        spaces = search_spaces(config, config.domain(grid))

        @cache
        def rows_on(count: int) -> list[Row]:
            plan = plan_fitting(spaces, splits, count)
            return [Row("fit", "candidates side by side, tiles within each", plan, plan.memory)]

        samples = snapshots(splits.training) * grid.size
        return plan_table(samples, ranks, on_node, budget_of(config.resources, on_node), rows_on)
