"""Memory, disk and time of a closure from data."""

import math
from dataclasses import astuple
from pathlib import Path

from ..config.choices import MINIBATCHES, WINDOWS
from ..config.data import DataConfig
from ..data.tile_cache import cache_bytes, most_tiles
from ..domain.grid import Grid
from ..errors import InputError
from ..fit.patch_finish import VARIANCE_TILES
from ..fit.search.space import SearchSpace
from ..fit.search.spaces import search_spaces
from ..fit.search.supervised_space import SupervisedSpace
from ..io.dataset import BLOCK_CELLS
from ..parallel.communicator import Communicator
from ..parallel.cost import Rates
from ..runtime.data_inputs import grid_of
from ..runtime.job import Job
from ..runtime.splits import Splits, open_splits, snapshots
from .plan import budget_of, job_budget, plan_table, require
from .sizing import DISK_BYTES_PER_SECOND, StagePlan

CUT_BYTES_PER_SECOND = 5e7
COPIES = 5  # of a block of snapshots, while it is read, padded and cut
MATRICES = 8  # of the size query × query, per output
WORK = 3.0  # the arithmetic of a training sample, with all that is no matrix product, over that of a forecast
STEP_SECONDS, WINDOW_SECONDS = 1.5e-3, 3e-4  # per output: the optimiser's step, and the calls for one tile
CALL_SECONDS = 2e-4  # of one time, where the times come in turn
FEWEST_IN_A_ROW = 4


def _plan_search(space: SearchSpace, splits: Splits, ranks: int) -> StagePlan:
    assert isinstance(space, SupervisedSpace)
    if space.title and splits.shortest < FEWEST_IN_A_ROW:
        raise InputError(
            f"memory needs runs of at least {FEWEST_IN_A_ROW} consecutive snapshots, in training and in validation, "
            f"but one of them has only {splits.shortest}; add longer runs, or set closure.memory = false"
        )
    tiling, start = space.tiling(splits.shortest), space.start
    largest, flops, cells = space.spec_of(space.largest()[0]), space.spec_of(start).site_flops, math.prod(tiling.shape)
    space.tiles, outputs = most_tiles(splits.dataset, splits.training, tiling), len(largest.stencils)
    snapshot, times = tiling.grid.size, tiling.shape[0] if space.title else 1
    reading = COPIES * len(splits.dataset.selection.names) * max(BLOCK_CELLS, times * snapshot)
    variance = 3 * math.ceil(VARIANCE_TILES / ranks) * cells * int(largest.conditioning.samples)
    heads = sum(MATRICES * own.size**2 + own.size * math.prod(tiling.padded_shape) for own in largest.stencils)
    short_fits = sum(min(2, len(ladder) - 1) for ladder in space.ladders.values()) * start[MINIBATCHES][0]
    minibatches = short_fits + sum(space.longer(start)[MINIBATCHES])
    window = outputs * WINDOW_SECONDS + cells * WORK * flops / Rates().flops
    seconds = minibatches * (
        outputs * (STEP_SECONDS + times * CALL_SECONDS) + math.ceil(start[WINDOWS] / ranks) * window
    )
    disk = sum(cache_bytes(splits.dataset, part, tiling) for part in (splits.training, splits.validation))
    # The files are checked and cut before the first safe point, and a candidate is validated between two.
    validated = snapshots(splits.validation) * snapshot * flops / Rates().flops
    longest_step = (disk / CUT_BYTES_PER_SECOND + WORK * validated) / ranks + disk / DISK_BYTES_PER_SECOND
    return StagePlan(8 * (max(reading, variance) + heads), disk, seconds, longest_step)


def plan_fitting(config: DataConfig, splits: Splits, grid: Grid, ranks: int) -> StagePlan:
    """Without the user's own score. Memory does not depend on the number of snapshots."""
    plans = [_plan_search(space, splits, ranks) for space in search_spaces(config, config.domain(grid))]
    memory, disk, seconds, longest_step = zip(*map(astuple, plans), strict=True)
    return StagePlan(max(memory), sum(disk), sum(seconds), max(longest_step))


def check_fitting(job: Job, config: DataConfig, splits: Splits, grid: Grid, out: Path) -> None:
    """Collective."""
    plan = plan_fitting(config, splits, grid, job.comm.size)
    require(job, "fit", plan.memory, plan.disk, job_budget(job, config.resources), out)


def describe_fitting(config: DataConfig, ranks: int, ranks_per_node: int | None) -> tuple[str, list[str]]:
    """The plan as text, and what does not fit. Needs no MPI."""
    splits, on_node = open_splits(Communicator(), config), min(ranks, ranks_per_node or ranks)
    config = splits.with_mask(config)
    with splits.dataset as dataset:
        grid = grid_of(Communicator(), dataset, config.data, splits.training)
        plan = plan_fitting(config, splits, grid, ranks)
        windows = search_spaces(config, config.domain(grid))[0].start[WINDOWS]
    stage = "fit", f"{windows} windows on {min(ranks, windows)} rank(s)", plan, plan.memory
    samples = snapshots(splits.training) * grid.size
    return plan_table(samples, ranks, on_node, budget_of(config.resources, on_node), [stage])
