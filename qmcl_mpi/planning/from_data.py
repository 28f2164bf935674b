"""Memory, disk and time of a closure from data."""

import math
from pathlib import Path

from ..config.data import DataConfig
from ..data.tile_cache import cache_bytes, most_tiles
from ..domain.frame import Frame
from ..evaluators.from_data.settings import views_of
from ..fit.candidates import MINIBATCHES
from ..fit.from_data.candidates import WINDOWS
from ..fit.from_data.finishing import VARIANCE_TILES
from ..fit.spaces import data_candidates
from ..io.dataset import BLOCK_CELLS
from ..parallel.communicator import Communicator
from ..parallel.cost import Rates
from ..runtime.data_inputs import frame_of
from ..runtime.job import Job
from ..runtime.splits import Splits, open_splits, snapshots
from .plan import budget_of, job_budget, plan_table, require
from .sizing import DISK_BYTES_PER_SECOND, StagePlan

CUT_BYTES_PER_SECOND = 5e7
COPIES = 5  # of a block of snapshots, while it is read, padded and cut
MATRICES = 8  # of the size query × query, per output
WORK = 3.0  # the arithmetic of a training sample, with all that is no matrix product, over that of a forecast
STEP_SECONDS, WINDOW_SECONDS = 1.5e-3, 3e-4  # per output: the optimiser's step, and the calls for one tile


def plan_fitting(config: DataConfig, splits: Splits, frame: Frame, ranks: int) -> StagePlan:
    """Without the user's own score. Memory does not depend on the number of snapshots."""
    tiling = data_candidates(config, frame, 0).tiling
    candidates = data_candidates(config, frame, most_tiles(splits.dataset, splits.training, tiling))
    largest, start, cells = candidates.largest, candidates.start, math.prod(tiling.shape)
    reading = COPIES * len(config.data.names) * max(BLOCK_CELLS, math.prod(frame.cells))
    variance = 3 * math.ceil(VARIANCE_TILES / ranks) * cells * largest.conditioning.samples
    heads = sum(MATRICES * sight.size**2 + sight.size * math.prod(tiling.padded_shape) for sight in largest.sights)
    short_fits = sum(min(2, len(ladder) - 1) for ladder in candidates.ladders.values()) * start[MINIBATCHES][0]
    minibatches, outputs = short_fits + sum(candidates.in_full(start)[MINIBATCHES]), len(config.data.outputs)
    window = outputs * WINDOW_SECONDS + cells * WORK * candidates.spec(start).flops / Rates().flops
    seconds = minibatches * (outputs * STEP_SECONDS + math.ceil(start[WINDOWS] / ranks) * window)
    disk = sum(cache_bytes(splits.dataset, part, tiling) for part in (splits.training, splits.validation))
    # The files are checked and cut before the first safe point, and a candidate is validated between two.
    validated = snapshots(splits.validation) * math.prod(frame.cells) * candidates.spec(start).flops / Rates().flops
    longest_step = (disk / CUT_BYTES_PER_SECOND + WORK * validated) / ranks + disk / DISK_BYTES_PER_SECOND
    return StagePlan(8 * (max(reading, variance) + heads), disk, seconds, longest_step)


def check_fitting(job: Job, config: DataConfig, splits: Splits, frame: Frame, out: Path) -> None:
    """Collective."""
    views_of(config.data, frame)  # checks the symmetries against the axes
    plan = plan_fitting(config, splits, frame, job.comm.size)
    require(job, "fit", plan.memory, plan.disk, job_budget(job, config.resources), out)


def describe_fitting(config: DataConfig, ranks: int, ranks_per_node: int | None) -> tuple[str, list[str]]:
    """The plan as text, and what does not fit. Needs no MPI."""
    splits, on_node = open_splits(Communicator(), config), min(ranks, ranks_per_node or ranks)
    config = splits.with_mask(config)
    with splits.dataset as dataset:
        frame = frame_of(Communicator(), dataset, config.data, splits.training)
        plan, windows = plan_fitting(config, splits, frame, ranks), data_candidates(config, frame, 0).start[WINDOWS]
    stage = "fit", f"{windows} windows on {min(ranks, windows)} rank(s)", plan, plan.memory
    samples = snapshots(splits.training) * math.prod(frame.cells)
    return plan_table(samples, ranks, on_node, budget_of(config.resources, on_node), [stage])
