"""Memory, disk and time of a closure from data."""

import math
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

from ..config.schema import Config
from ..data.tile_cache import cache_bytes
from ..data.tiles import tiling_for
from ..errors import InputError
from ..fit.recipe import Candidate, candidates_for_data
from ..io.dataset import BLOCK_CELLS
from ..parallel.communicator import Communicator
from ..parallel.cost import Load, Rates
from ..runtime.data_inputs import grid_of
from ..runtime.job import Job
from ..runtime.splits import Splits, open_splits, snapshots
from .plan import budget_of, job_budget, require
from .refinement import plan_of_loads, side_by_side
from .sizing import DISK_BYTES_PER_SECOND, StagePlan
from .table import Row, plan_table

VARIANCE_TILES = 64
CUT_BYTES_PER_SECOND = 5e7
COPIES = 5  # of a block of snapshots, while it is read, padded and cut
MATRICES = 8  # of the size query × query, per output
FEWEST_IN_A_ROW = 4
WORK = 3.0  # the arithmetic of a training sample, with all that is no matrix product, over that of a forecast
STEP_SECONDS, TILE_SECONDS = 1.5e-3, 3e-4  # per output: the optimiser's step, and the calls for one tile


def _plan_fit(splits: Splits, candidate: Candidate, ranks: int) -> StagePlan:
    """Without the user's own score. Memory does not depend on the number of snapshots."""
    spec, settings = candidate.spec, candidate.config.refinement
    if candidate.remembers and splits.shortest < FEWEST_IN_A_ROW:
        raise InputError(
            f"memory needs runs of at least {FEWEST_IN_A_ROW} consecutive snapshots, in training and in validation, "
            f"but one of them has only {splits.shortest}; add longer runs, or set closure.memory = false"
        )
    tiling = tiling_for(spec, splits.shortest)
    cells = math.prod(tiling.shape)
    times = tiling.shape[0] if candidate.remembers else 1
    reading = COPIES * len(splits.dataset.selection.names) * max(BLOCK_CELLS, times * tiling.grid.size)
    variance = 3 * math.ceil(VARIANCE_TILES / ranks) * cells * int(spec.conditioning.samples)
    heads = sum(MATRICES * own.size**2 + own.size * math.prod(tiling.padded_shape) for own in spec.stencils)
    disk = sum(cache_bytes(splits.dataset, part, tiling) for part in (splits.training, splits.validation))

    outputs = len(spec.stencils)
    tile_seconds = outputs * TILE_SECONDS + cells * WORK * spec.site_flops / Rates().flops
    cutting = Load("preparing the data", disk / CUT_BYTES_PER_SECOND, ranks, disk / DISK_BYTES_PER_SECOND)
    loads = [cutting]
    for index, length in enumerate(settings.minibatches):
        windows = settings.windows_in_round(index)
        loads.append(Load("the windows", windows * tile_seconds, windows, outputs * times * TILE_SECONDS).times(length))
        loads.append(Load("the optimiser", outputs * STEP_SECONDS, 3 * outputs, collectives=3).times(length))
    return plan_of_loads(loads, ranks, 8 * (max(reading, variance) + heads), disk, cutting.seconds(ranks))


def check_fitting(job: Job, candidates: Sequence[Candidate], splits: Splits, out: Path) -> None:
    """Collective."""
    plan = side_by_side(partial(_plan_fit, splits), candidates, job.comm.size)
    require(job, "fit", plan.memory, plan.disk, job_budget(job, candidates[0].config.resources), out)


def describe_fitting(config: Config, ranks: int, ranks_per_node: int | None) -> tuple[str, list[str]]:
    """The plan as text, and what does not fit. Needs no MPI."""
    splits, on_node = open_splits(Communicator(), config), min(ranks, ranks_per_node or ranks)
    config = splits.with_mask(config)
    with splits.dataset as dataset:
        grid = grid_of(Communicator(), dataset, config.data, splits.training)
        samples = snapshots(splits.training) * grid.size
        candidates = candidates_for_data(config, config.data.domain(grid), samples)

        @cache
        def rows_on(count: int) -> list[Row]:
            plan = side_by_side(partial(_plan_fit, splits), candidates, count)
            return [Row("fit", f"{len(candidates)} candidate(s), which share out their tiles", plan, plan.memory)]

        return plan_table(samples, ranks, on_node, budget_of(config.resources, on_node), rows_on)
