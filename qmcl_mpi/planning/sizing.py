"""Memory, disk and work of each stage, modelled from sizes alone.

Memory is per rank, above that of the interpreter with its libraries loaded.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..basis.cholesky import proposals_per_round
from ..closure.layout import Cost, Rates, Workload
from ..closure.novelty import ANCHORS
from ..closure.settings import Recipe
from ..equations.system import System
from ..grid.geometry import Geometry
from ..parallel.algebra import PANEL_ROWS
from ..parallel.partition import Groups, balanced_groups, box_shape, boxes
from ..settings import Config
from ..training.selection import CANDIDATES
from ..training.spectral import BlockPlan, plan_blocks, preview_shape

BUFFERS = 20 * 2**20  # slabs in flight, and the libraries' own work space
SECONDS_PER_VALUE = 1.2e-8  # one stage of the fine solver, per field, axis and cell
SECONDS_PER_STAGE = 3e-5  # and its fixed cost


@dataclass(frozen=True)
class StagePlan:
    memory: float
    disk: float
    seconds: float


def plan_generation(config: Config, system: System, split: str, ranks: int) -> StagePlan:
    assert config.grid is not None
    geometry, lengths = config.geometry(system), config.lengths(split)
    cells = geometry.grid.refined(config.grid.refinement).size
    one = cells * len(system.fine().fields)
    own = one * math.ceil(len(lengths) / ranks) / max(1, ranks // max(1, len(lengths)))
    stages = 2 * (config.spin_up(split) + max(lengths) * config.grid.fine_steps)
    variables = len(geometry.fields) + len(geometry.terms)
    return StagePlan(
        memory=BUFFERS + 8 * (own + 16 * min(own, one) + 3 * one),
        disk=8 * (variables * len(lengths) * max(lengths) * geometry.grid.size + 2 * one * len(lengths)),
        seconds=stages * (SECONDS_PER_STAGE + SECONDS_PER_VALUE * own * geometry.grid.ndim),
    )


@dataclass(frozen=True)
class TrainingPlan(StagePlan):
    blocks: list[BlockPlan]
    groups: Groups
    store: bool  # the kernel factor is held, not regenerated
    cost: Cost

    @property
    def samples(self) -> int:
        return sum(block.samples for block in self.blocks)


class _TrainingModel:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, stencil = recipe, recipe.stencil
        self.features, self.observables = stencil.size, stencil.observables
        self.embedded = recipe.basis_stencil.size
        self.matrices = self.observables * (recipe.measurement.kind == "expectation")

    def series(self, rows: float, features: int) -> float:
        """Values held by `Samples`."""
        return rows * (features + self.observables + 3)

    def block_memory(self, block: BlockPlan, parts: int, store: bool) -> float:
        basis, rows, r, size = (
            self.recipe.basis,
            math.ceil(block.samples / parts),
            block.rank,
            block.functions,
        )
        after = self.series(rows, self.features)
        if block.kept < block.samples:
            after += min(block.samples, max(CANDIDATES, 4 * block.kept)) / parts * block.kept + 3 * block.kept * size
        else:
            after += rows * (self.features + self.observables + 1)
        if basis.kind == "none":
            return 8 * after
        after += (1 + self.matrices + bool(self.matrices)) * size**2 + 2 * min(rows, PANEL_ROWS) * size
        if basis.route == "exact":
            whole = 3 * block.samples**2 * (basis.solver == "lapack")
            return 8 * (rows * (block.samples + 4 * size) + whole + after)
        factor = rows * r if store else 3 * r**2 + 2 * PANEL_ROWS * r
        during = self.series(rows, self.embedded) + 5 * rows + (4 + 3 / parts) * r**2
        return 8 * (factor + max(during, after))

    def block_cost(self, block: BlockPlan, parts: int, store: bool) -> list[float]:
        """Flops, collectives and their bytes; the eigensolver's own are left out."""
        basis, rows, r, size = (
            self.recipe.basis,
            math.ceil(block.samples / parts),
            block.rank,
            block.functions,
        )
        width, flops, calls, values = self.embedded * basis.delays + 2, 0.0, 0.0, 0.0
        if block.kept < block.samples:
            candidates = min(block.samples, max(CANDIDATES, 4 * block.kept)) / parts
            flops, calls, values = _cholesky_cost(candidates, block.kept, self.features + 2)
            values += block.kept * size * 2 + size**2
        if basis.kind != "none":
            flops += 2 * rows * size**2 + self.matrices * math.ceil(block.kept / parts) * size**2
            calls, values = calls + 3 + 2 * self.matrices, values + (1 + self.matrices) * size**2
        if basis.kind != "none" and basis.route == "exact":
            flops += rows * block.samples * (2 * width + 4 * 20 * 3 * size)  # memory-bound products count 20-fold
        elif basis.kind != "none":
            factoring = _cholesky_cost(rows, r, width)
            flops += factoring[0] + 4 * rows * r**2 + 2 * rows * r * size + (1 + 6 / parts) * r**3
            if not store:
                flops += rows * r * (r / proposals_per_round(r) * width + 10 * 2 * width + 22 * r)
            calls, values = calls + factoring[1] + 22, values + factoring[2] + 5 * r**2 + 2 * r * size
        return [flops, calls * (parts > 1), 8 * values * (parts > 1)]


def _cholesky_cost(rows: float, rank: int, width: int) -> tuple[float, float, float]:
    proposals = proposals_per_round(rank)
    rounds = 2 + 1.15 * rank / proposals  # rejection wastes some proposals, and most in the first rounds
    return rows * rank * (rank + 2 * width), 5 * rounds, rounds * proposals * (width + rank / 2 + proposals)


def plan_training(
    config: Config, geometry: Geometry, lengths: Sequence[int], ranks: int, budget: float, rates: Rates
) -> TrainingPlan:
    """``budget`` is the memory of one rank."""
    recipe = config.recipe(geometry)
    model = _TrainingModel(recipe)
    blocks = plan_blocks(recipe, lengths)
    groups = balanced_groups([block.samples for block in blocks], ranks)
    placed = [(blocks[i], groups.size_of(g)) for g, own in enumerate(groups.items) for i in own]
    factor = max(8 * block.samples / parts * block.rank for block, parts in placed)
    held = max(model.block_memory(block, parts, True) for block, parts in placed)
    limit = config.resources.factor_gib
    store = factor <= limit * 2**30 if limit else held <= 0.7 * budget
    store = store or recipe.basis.kind == "none" or recipe.basis.route == "exact"
    total, kept = sum(block.samples for block in blocks), sum(block.kept for block in blocks)
    rows = math.ceil(total / ranks)
    memory = max(model.block_memory(block, parts, store) for block, parts in placed)
    candidates = min(total, CANDIDATES) / ranks
    memory = max(memory, 8 * (model.series(rows, model.features) + candidates * ANCHORS))
    flops, calls, sent = _cholesky_cost(candidates, ANCHORS, model.features + 2)
    flops += 2 * rows * ANCHORS * (model.features + 2)
    previews = len(groups.items[0]) * math.prod(preview_shape(recipe, lengths)) * (groups.size_of(0) > 1)
    calls, sent, solving = calls + 15, 8 * (sent + previews), 0.0
    if recipe.measurement.kind == "ridge":
        unknowns, size = kept * (model.features + 1), max(block.functions for block in blocks)
        pairs = kept * (kept + 1) * (model.features + 1) * (model.features + 2) / 4
        memory = max(memory, 8 * (model.series(rows, model.features) + 1.3 * unknowns**2 + 4096 * kept))
        flops += rows * (2 * pairs + 2 * kept**2 + 8 * kept * (size + model.features + 2))
        calls, sent = calls + 3, sent + 8 * pairs
        solving += unknowns**3 / 3 / rates.flops  # on the first rank alone
    totals = [flops, calls * (ranks > 1), sent * (ranks > 1)]
    for i in groups.items[0]:
        totals = [a + b for a, b in zip(totals, model.block_cost(blocks[i], groups.size_of(0), store), strict=True)]
        # Krylov-Schur's memory-bound products, and its replicated projected problem.
        subspace = min(blocks[i].rank, 2 * blocks[i].functions)
        solving += (30 * blocks[i].rank ** 2 * subspace / groups.size_of(0) + 3 * subspace**3) / rates.flops
    stored = sum(b.kept * (b.functions + model.features + model.observables + 2) for b in blocks)
    stored += sum((1 + model.matrices) * block.functions**2 for block in blocks)
    cost = Cost(*totals)
    seconds = rates.seconds(cost, ranks, 0.7) + solving + 16 * stored / 5e8
    # Finished blocks stay on disk until the model is whole.
    return TrainingPlan(BUFFERS + memory, 2 * 8 * stored, seconds, blocks, groups, store, cost)


@dataclass(frozen=True)
class ForecastPlan(StagePlan):
    cell_groups: int
    sample_groups: int
    shard: float  # the part of `memory` that cell groups on one node share
    cost: Cost  # of one step


def plan_forecast(work: Workload, ranks: int, budget: float, rates: Rates) -> ForecastPlan:
    cells, samples = work.choose_grid(ranks, 0.7 * budget)
    geometry, options, columns = work.geometry, work.options, work.columns(cells)
    shard, states = work.shard_bytes(samples), work.state_bytes(cells, samples)
    memory = BUFFERS + shard + 3 * states + 8 * columns * (3 * work.stencil.size + 20)
    sites = work.batch * geometry.grid.size
    per_time = 8 * sites * (2 * len(geometry.fields) + 2 * len(geometry.terms) + 2)
    disk = per_time * (options.steps + 1) + 16 * sites * work.stencil.views * sum(work.functions) * work.transfers
    overhead = 4e-4 + 1e-8 * columns * (ANCHORS + sum(work.samples) / samples / work.recipe.conditioning.every) / 4
    seconds = (options.steps + 1) * (work.step_seconds(cells, samples, rates) + overhead)
    own = work.step_cost(cells, samples)
    # Per step: the stencil, two stages, and for fluxes their own exchange and the limiter's two.
    widths = [work.stencil.reach, 1, 1] + [1] * (geometry.form == "flux") * (1 + 2 * options.limiter)
    ghosts = _ghost_cells(geometry, cells)
    neighbours = min(cells - 1, 3**geometry.grid.ndim - 1)
    cost = Cost(
        own.flops + 2 * columns * ANCHORS * (work.stencil.size + 2),
        own.collectives + (ranks > 1),
        own.collective_bytes + 24 * (ranks > 1),
        len(widths) * neighbours,
        8 * work.batch * len(geometry.fields) * ghosts * sum(widths),
    )
    return ForecastPlan(memory, disk, seconds, cells, samples, shard, cost)


def _ghost_cells(geometry: Geometry, cell_groups: int) -> float:
    """Cells that the first box sends per unit of halo width, corners aside."""

    shape = box_shape(boxes(geometry.grid.cells, cell_groups)[0])
    return sum(2 * math.prod(shape) / n for n, whole in zip(shape, geometry.grid.cells, strict=True) if n < whole)
