"""Memory, disk and work of each stage, modelled from sizes alone.

Memory is per rank, above that of the interpreter with its libraries loaded.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..config.schema import Config
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..equations.system import System
from ..fit.ridge import ridge_cost, ridge_solve_flops, ridge_values
from ..model.layout import Workload
from ..paper.eigensolvers import eigensolver_flops
from ..paper.offline import BlockPlan, block_cost, block_values, matrix_count, plan_blocks, preview_shape, shared_values
from ..paper.samples import series_values
from ..paper.selection import candidate_count, novelty_cost
from ..parallel.cost import VALUE_BYTES, Cost, Rates, reductions
from ..parallel.partition import Groups, balanced_groups, box_shape, boxes
from ..parallel.squares import RankLayout
from ..solvers.closed import closed_ghosts
from ..solvers.finite_volume import stage_seconds
from ..solvers.scheme import method_of

BUFFERS = 20 * 2**20  # slabs in flight, and the libraries' own work space
BUFFER_VALUES, PIECE_VALUES = 2**17, 2**14  # closure terms on a rank, and of one trajectory
SPIN_UP_STEPS = 50  # fine steps between two safe points
SURVEY_COLLECTIVES = 15
DISK_BYTES_PER_SECOND = 5e8


@dataclass(frozen=True)
class StagePlan:
    memory: float
    disk: float
    seconds: float
    longest_step: float  # seconds between two safe points, with the writing of a checkpoint
    parts: Mapping[str, float] = field(default_factory=dict, kw_only=True)  # of the seconds, where they are known


def in_turn(plans: Sequence[StagePlan], disk: float) -> StagePlan:
    """Of several pieces of work that run one after another."""
    seconds, parts = sum(plan.seconds for plan in plans), sum((Counter(plan.parts) for plan in plans), Counter[str]())
    return StagePlan(
        max(plan.memory for plan in plans), disk, seconds, max(plan.longest_step for plan in plans), parts=parts
    )


def buffered_times(domain: Domain, trajectories: int, ranks: int) -> int:
    """Between two writes of a generation. Each trajectory is finished and written apart, so its piece is never tiny."""
    per_time = domain.grid.size * len(domain.terms)
    return max(1, BUFFER_VALUES * ranks // (per_time * trajectories), PIECE_VALUES // per_time)


def plan_generation(config: Config, system: System, split: str, ranks: int) -> StagePlan:
    assert config.grid is not None
    domain, lengths = config.domain(system), config.lengths(split)
    cells = domain.grid.refined(config.grid.refinement).size
    one = cells * len(system.fine().fields)
    own = one * math.ceil(len(lengths) / ranks) / max(1, ranks // max(1, len(lengths)))
    stages = method_of(system.fine(), config.grid.true_scheme(system)).stages * (
        config.spin_up(split) + max(lengths) * config.grid.fine_steps
    )
    per_stage = stage_seconds(own, domain.grid.ndim, config.grid.true_scheme(system))
    variables = len(domain.fields) + len(domain.terms)
    times = min(max(lengths), buffered_times(domain, len(lengths), ranks))
    buffered = 2 * times * variables * domain.grid.size * own / one
    return StagePlan(
        memory=BUFFERS + 8 * (own + 16 * min(own, one) + 3 * one + buffered),
        disk=8 * (variables * len(lengths) * max(lengths) * domain.grid.size + 2 * one * len(lengths)),
        seconds=stages * per_stage,
        longest_step=2 * max(SPIN_UP_STEPS, config.grid.fine_steps) * per_stage
        + 8 * one * len(lengths) / DISK_BYTES_PER_SECOND,
    )


@dataclass(frozen=True)
class TrainingPlan(StagePlan):
    blocks: list[BlockPlan]
    groups: Groups
    store: bool  # the kernel factor is held, not regenerated
    cost: Cost
    shared: float  # bytes that a group of ranks holds together on a node

    @property
    def samples(self) -> int:
        return sum(block.samples for block in self.blocks)


def plan_training(
    config: Config,
    domain: Domain,
    lengths: Sequence[int],
    ranks: int,
    budget: float,
    rates: Rates,
    on_node: int = 0,
) -> TrainingPlan:
    """``budget`` is the memory of one rank. ``on_node`` ranks share a node; by default, all."""
    spec = config.spec(domain)
    blocks, stencil = plan_blocks(spec, lengths), spec.stencil
    groups = balanced_groups([block.samples for block in blocks], ranks)
    rank_layouts = [
        RankLayout(size, min(size, on_node or size)) for size in map(groups.size_of, range(len(groups.items)))
    ]
    placed = [
        (blocks[i], rank_layout) for rank_layout, own in zip(rank_layouts, groups.items, strict=True) for i in own
    ]
    store = _stores_factor(spec, placed, config.resources.factor_gib, budget)
    samples, kept = sum(block.samples for block in blocks), sum(block.kept for block in blocks)
    rows = math.ceil(samples / ranks)

    series = series_values(rows, stencil)
    peaks = [block_values(spec, block, rank_layout, store) for block, rank_layout in placed]
    peaks.append(series + candidate_count(samples, spec.conditioning.anchors) / ranks * spec.conditioning.anchors)
    previews = len(groups.items[0]) * math.prod(preview_shape(spec, lengths)) * (groups.size_of(0) > 1)
    cost = novelty_cost(samples, stencil.size, ranks) + reductions(SURVEY_COLLECTIVES, previews)
    solver_flops = 0.0
    if spec.measurement.kind == "ridge":
        peaks.append(series + ridge_values(kept, stencil.size))
        cost += ridge_cost(rows, kept, stencil.size, max(block.functions for block in blocks))
        solver_flops += ridge_solve_flops(kept, stencil.size)
    cost = cost.on(ranks)
    steps = [rates.seconds(cost, ranks, 0.7) + solver_flops / rates.flops]  # the survey and the fit, then each block
    for block in (blocks[i] for i in groups.items[0]):
        own = block_cost(spec, block, groups.size_of(0), store)
        own_flops = eigensolver_flops(block.rank, block.functions, groups.size_of(0)) * (block.functions > 0)
        steps.append(rates.seconds(own, ranks, 0.7) + own_flops / rates.flops)
        cost += own

    stored = sum(b.kept * (b.functions + stencil.size + stencil.observables + 2) for b in blocks)
    stored += sum((1 + matrix_count(spec)) * block.functions**2 for block in blocks)
    disk = 2 * VALUE_BYTES * stored  # finished blocks stay on disk until the model is whole
    writing, shared = disk / DISK_BYTES_PER_SECOND, max(shared_values(spec, block, store) for block in blocks)
    return TrainingPlan(
        memory=BUFFERS + VALUE_BYTES * max(peaks),
        disk=disk,
        seconds=sum(steps) + writing,
        longest_step=steps[0] + max(steps[1:]) + writing,
        blocks=blocks,
        groups=groups,
        store=store,
        cost=cost,
        shared=VALUE_BYTES * shared,
    )


def _stores_factor(
    spec: ModelSpec, placed: list[tuple[BlockPlan, RankLayout]], limit_gib: float | None, budget: float
) -> bool:
    """Whether the kernel factor is held whole. ``placed`` gives each block with its ranks."""
    if spec.basis.kind == "none" or spec.basis.route == "exact":
        return True
    if limit_gib:
        return all(
            VALUE_BYTES * block.samples / rank_layout.ranks * block.rank <= limit_gib * 2**30
            for block, rank_layout in placed
        )
    return all(
        VALUE_BYTES * block_values(spec, block, rank_layout, True) <= 0.7 * budget for block, rank_layout in placed
    )


@dataclass(frozen=True)
class ForecastPlan(StagePlan):
    cell_groups: int
    sample_groups: int
    shard: float  # the part of `memory` that cell groups on one node share
    cost: Cost  # of one step


def plan_forecast(work: Workload, ranks: int, budget: float, rates: Rates) -> ForecastPlan:
    cells, samples = work.choose_grid(ranks, 0.7 * budget)
    domain, options, columns = work.domain, work.options, work.columns(cells)
    shard, states = work.shard_bytes(samples), work.state_bytes(cells, samples)
    own_copy = work.weights_bytes * (samples == 1 and work.suits_compiled)  # the compiled evaluator's
    memory = BUFFERS + shard + 3 * own_copy + 3 * states + 8 * columns * (3 * work.stencil.size + 20)
    sites = work.batch * domain.grid.size
    per_time = 8 * sites * (2 * len(domain.fields) + 2 * len(domain.terms) + 2)
    disk = per_time * (options.steps + 1) + 16 * sites * work.stencil.views * sum(work.functions) * work.transfers
    conditioning = work.spec.conditioning
    kernel_values = conditioning.anchors + sum(work.samples) / samples / conditioning.every
    overhead = 4e-4 + 1e-8 * columns * kernel_values / 4
    seconds = (options.steps + 1) * (work.step_seconds(cells, samples, rates) + overhead)
    own = work.step_cost(cells, samples)
    # Both stages exchange the state, and fluxes travel once, with their distrust.
    stage_ghosts, face_values = closed_ghosts(1), domain.grid.ndim * (1 + work.hands_over)
    widths = [max(work.stencil.reach, stage_ghosts), stage_ghosts] + ([face_values] if domain.form == "flux" else [])
    ghosts = _ghost_cells(domain, cells)
    neighbours = min(cells - 1, 3**domain.grid.ndim - 1)
    cost = Cost(
        own.flops + 2 * columns * work.spec.conditioning.anchors * (work.stencil.size + 2),
        own.collectives + (ranks > 1),
        own.collective_bytes + 24 * (ranks > 1),
        len(widths) * neighbours,
        8 * work.batch * len(domain.fields) * ghosts * sum(widths),
    )
    # The warm-up has no safe point.
    longest_step = (options.warm_up + 1) * seconds / (options.steps + 1) + (
        shard + states
    ) * ranks / DISK_BYTES_PER_SECOND
    return ForecastPlan(memory, disk, seconds, longest_step, cells, samples, shard, cost)


def _ghost_cells(domain: Domain, cell_groups: int) -> float:
    """Cells that the first box sends per unit of halo width, corners aside."""

    shape = box_shape(boxes(domain.grid.cells, cell_groups)[0])
    return sum(2 * math.prod(shape) / n for n, whole in zip(shape, domain.grid.cells, strict=True) if n < whole)
