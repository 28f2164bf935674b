"""The offline stage: kernels from all samples, then a basis and operators block by block."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array, slices
from ..basis.bistochastic import (
    Eigenbasis,
    exact_basis,
    exact_cost,
    exact_values,
    low_rank_basis,
    low_rank_cost,
    low_rank_values,
)
from ..basis.cholesky import Pivots, cholesky_cost, factor_values, pivoted_cholesky, regeneration_cost
from ..closure.model import ConditioningKernel
from ..closure.novelty import Novelty
from ..closure.settings import KernelSettings, Recipe
from ..errors import InputError
from ..grid.stencil import Stencil
from ..kernels.bandwidth import REFERENCE_SAMPLES, TUNING_SAMPLES, LocalBandwidth, tune_width
from ..kernels.gaussian import Gaussian, Points
from ..kernels.scaling import Scaling, fit_scaling
from ..parallel.algebra import PANEL_ROWS, StoredTall, Tall
from ..parallel.cost import Cost, reductions
from ..parallel.partition import shares
from ..parallel.sampling import collect, subsample
from ..parallel.squares import Crew, Squares, is_shared
from ..parallel.team import Team
from .operators import observable_matrices, operator_cost, operator_values, restrict, rows_at, transfer_matrix
from .samples import Samples, TrainingData, basis_view, series_values
from .selection import candidate_count, choose_samples, fit_novelty

# Keys that give each random choice a stream of its own.
REFERENCE, TUNING, ANCHORS, PIVOTS, SELECTION = range(5)


@dataclass(frozen=True)
class BlockPlan:
    """The sizes of one diagonal block."""

    index: int
    trajectories: tuple[int, ...]
    samples: int
    rank: int
    functions: int
    kept: int  # samples in the conditioning set


def plan_blocks(recipe: Recipe, lengths: Sequence[int]) -> list[BlockPlan]:
    """Share L, r and the conditioning set evenly among the blocks, and check that they fit."""
    basis, wanted = recipe.basis, recipe.conditioning.samples
    if min(lengths) <= recipe.skipped:
        raise InputError(
            f"basis.delays (Q = {basis.delays}) is longer than training trajectory "
            f"{int(np.argmin(lengths))}, which has {min(lengths)} samples"
        )
    if min(lengths) == recipe.skipped + 1 and not recipe.conditioning.memoryless:
        raise InputError(
            f"basis.delays (Q = {basis.delays}) leaves one time of a trajectory; the transfer operator needs two"
        )
    sites = recipe.geometry.grid.size * recipe.stencil.views
    everyone = tuple(range(len(lengths)))
    members = [(i,) for i in everyone] if basis.kind == "per_trajectory" else [everyone]
    sizes = shares(0 if basis.kind == "none" else basis.size, len(members))
    ranks = shares(basis.rank or basis.size, len(members))
    wanted_by_block = None if wanted == "all" else shares(int(wanted), len(members))
    plans = []
    for index, trajectories in enumerate(members):
        samples = sites * sum(lengths[i] - recipe.skipped for i in trajectories)
        kept = samples if wanted_by_block is None else wanted_by_block[index]
        if basis.kind != "none" and sizes[index] == 0:
            raise InputError(f"basis.size = {basis.size} leaves no function for some of {len(members)} blocks")
        if kept > samples:
            raise InputError(f"conditioning.samples asks {kept} of block {index}, which has only {samples}")
        if sizes[index] > kept:
            raise InputError(
                f"basis.size gives block {index} {sizes[index]} functions, more than its {kept} conditioning samples"
            )
        plans.append(BlockPlan(index, trajectories, samples, min(ranks[index], samples), sizes[index], kept))
    return plans


@dataclass(frozen=True)
class Survey:
    """What is learnt from all trajectories together."""

    kernel: ConditioningKernel
    novelty: Novelty
    linear: Array
    basis_scaling: Scaling | None


def load_samples(team: Team, data: TrainingData, recipe: Recipe, only: Sequence[int] | None = None) -> Samples:
    return Samples(team, data, only or range(len(data.lengths)), recipe.stencil, recipe.skipped)


def _basis_samples(
    team: Team, data: TrainingData, recipe: Recipe, only: Sequence[int] | None = None
) -> tuple[Samples, Stencil]:
    whole, stencil = basis_view(data, recipe)
    return Samples(team, whole, only or range(len(data.lengths)), stencil, recipe.skipped, observed=False), stencil


def _draw(team: Team, points: Points, count: int, seed: Sequence[int]) -> Array:
    return collect(team, subsample(points.total, count, seed), points.own, points.at)


def _width(
    team: Team,
    points: Points,
    settings: KernelSettings,
    cells: int,
    seed: Sequence[int],
    local: LocalBandwidth | None = None,
) -> float:
    if settings.bandwidth != "auto":
        return float(settings.bandwidth) * settings.bandwidth_factor * cells
    drawn = _draw(team, points, TUNING_SAMPLES, seed)
    return settings.bandwidth_factor * team.on_root(lambda: tune_width(drawn, local(drawn) if local else None))


def _linear_fit(team: Team, samples: Samples) -> Array:
    points, size = samples.points(), samples.series.shape[1] + 1
    normal = np.zeros((size, size + samples.observables.shape[1]))
    for part in slices(points.count, PANEL_ROWS):
        design = np.insert(points.at(part), 0, 1.0, axis=1)
        normal += design.T @ np.hstack([design, samples.targets(part)])
    team.sum(normal)
    return np.linalg.lstsq(normal[:, :size], normal[:, size:], rcond=1e-12)[0]


def survey(team: Team, data: TrainingData, recipe: Recipe) -> Survey:
    """Collective."""

    def scaled(settings: KernelSettings, samples: Samples, stencil: Stencil) -> tuple[Samples, Scaling]:
        scaling = fit_scaling(
            team, samples.series, samples.position, stencil.field, settings.scaling, settings.whitening
        )
        return samples.rescale(scaling), scaling

    basis, conditioning = recipe.basis, recipe.conditioning
    basis_scaling = None if basis.kind == "none" else scaled(basis, *_basis_samples(team, data, recipe))[1]
    samples, scaling = scaled(conditioning, load_samples(team, data, recipe), recipe.stencil)
    points, local = samples.points(), None
    if conditioning.variable_bandwidth:
        local = LocalBandwidth(_draw(team, points, REFERENCE_SAMPLES, (recipe.seed, REFERENCE)))
    width = _width(team, points, conditioning, recipe.stencil.cells, (recipe.seed, TUNING), local)
    novelty = fit_novelty(team, points, (recipe.seed, ANCHORS))
    return Survey(ConditioningKernel(scaling, width, local), novelty, _linear_fit(team, samples), basis_scaling)


@dataclass(frozen=True)
class Factoring:
    """How to run a block's factorisation; none of this changes its result."""

    solver: str
    store: bool = True
    shares: bool = False  # the ranks of a node hold each large square matrix together
    start: Pivots | None = None
    after_round: Callable[[Pivots], None] | None = None


@dataclass(frozen=True)
class Block:
    """A trained block. Per-sample arrays hold this rank's rows, which begin at ``first``."""

    first: int
    rows: dict[str, Array]
    basis: Tall | None
    whole: dict[str, Array]  # the same on every rank
    facts: dict[str, float]


def _eigenbasis(
    squares: Squares, data: TrainingData, recipe: Recipe, scaling: Scaling, plan: BlockPlan, how: Factoring
) -> tuple[Eigenbasis, dict[str, float]]:
    team, settings = squares.team, recipe.basis
    samples = _basis_samples(team, data, recipe, plan.trajectories)[0].rescale(scaling)
    points = samples.points(settings.delays)
    cells = settings.delays * recipe.basis_stencil.cells
    kernel = Gaussian(_width(team, points, settings, cells, (recipe.seed, TUNING, plan.index)), settings.floor)
    facts = {"bandwidth": kernel.width / cells}
    if settings.route == "exact":
        return exact_basis(team, points, kernel, samples.weight, plan.functions, how.solver), facts
    seed = (recipe.seed, PIVOTS, plan.index)
    factor = pivoted_cholesky(team, points, kernel, plan.rank, seed, how.store, how.start, how.after_round)
    facts |= {"rank": len(factor.pivots), "trace_error": factor.trace_error}
    count = min(plan.functions, len(factor.pivots))
    return low_rank_basis(squares, factor.rows, samples.weight, count, how.solver), facts


def preview_shape(recipe: Recipe, lengths: Sequence[int]) -> tuple[int, int, int]:
    return 4, min(200, min(lengths) - recipe.skipped), min(256, recipe.geometry.grid.cells[0])


def _preview(team: Team, data: TrainingData, recipe: Recipe, plan: BlockPlan, basis: Tall, samples: Samples) -> Array:
    """The first four eigenfunctions along x, for the start of the block's first trajectory."""
    cells, times = data.geometry.grid.cells, data.lengths[plan.trajectories[0]] - recipe.skipped
    per_row = plan.samples // sum(data.lengths[i] - recipe.skipped for i in plan.trajectories) // cells[0]
    shape = preview_shape(recipe, data.lengths)
    chosen = (np.arange(shape[2])[:, None] * per_row * times + np.arange(shape[1])).ravel()
    values = rows_at(team, basis, samples.own, chosen, min(4, basis.columns))
    values *= np.sqrt(len(plan.trajectories) * cells[0] * per_row * times)
    found = np.zeros(shape)
    found[: values.shape[1]] = values.reshape(shape[2], shape[1], -1).T
    return found


def learn_block(
    squares: Squares, data: TrainingData, recipe: Recipe, found: Survey, plan: BlockPlan, how: Factoring
) -> Block:
    """Collective. The block's arrays last as long as the ``squares`` do."""
    team = squares.team
    basis: Tall | None = None
    whole: dict[str, Array] = {}
    facts: dict[str, float] = {}
    if found.basis_scaling is not None:
        eigenbasis, facts = _eigenbasis(squares, data, recipe, found.basis_scaling, plan, how)
        basis, whole["eigenvalue"] = eigenbasis.vectors, eigenbasis.values
    samples = load_samples(team, data, recipe, plan.trajectories)
    points = samples.rescale(found.kernel.scaling).points()
    if basis is not None:
        whole["preview"] = _preview(team, data, recipe, plan, basis, samples)
        whole["transfer"] = transfer_matrix(squares, basis, samples.continues)
        whole["uninformative"] = np.eye(1, basis.columns)[0]
    local: Array | slice = slice(None)
    first, weight = samples.own.start, samples.weight
    if plan.kept < plan.samples:
        seed = (recipe.seed, SELECTION, plan.index)
        chosen = choose_samples(team, points, found.kernel.width, plan.kept, seed)
        own = points.subset(chosen).own
        first, local = own.start, chosen[own] - samples.own.start
        weight = np.full(len(local), 1 / plan.kept)
        if basis is not None:
            values = rows_at(team, basis, samples.own, chosen, basis.columns)
            values /= np.sqrt(collect(team, chosen, samples.own, lambda index: samples.weight[index, None]))
            values, whole["transfer"] = restrict(team, values, whole["transfer"])
            whole["uninformative"] = values.sum(axis=0) / np.sqrt(plan.kept)
            basis = StoredTall(values[own])
    stencils, targets = points.at(local), samples.targets(local)
    if basis is not None and recipe.measurement.kind == "expectation":
        whole["observable_matrix"] = observable_matrices(squares, basis, targets)
    rows = {
        "stencil": stencils,
        "term": targets,
        "weight": weight,
        "bandwidth": found.kernel.bandwidths(stencils),
    }
    return Block(first, rows, basis, whole, facts)


def matrix_count(recipe: Recipe) -> int:
    """Observable matrices in a block."""
    return recipe.stencil.observables if recipe.measurement.kind == "expectation" else 0


def block_cost(recipe: Recipe, plan: BlockPlan, ranks: int, store: bool) -> Cost:
    """Of `learn_block`, without the eigensolver."""
    basis, rows, cost = recipe.basis, math.ceil(plan.samples / ranks), Cost()
    embedded = recipe.basis_stencil.size * basis.delays
    if plan.kept < plan.samples:
        cost += cholesky_cost(candidate_count(plan.samples, plan.kept) / ranks, plan.kept, recipe.stencil.size)
        cost += reductions(0, 2 * plan.kept * plan.functions + plan.functions**2)  # the restricted basis
    if basis.kind == "none":
        return cost.on(ranks)
    cost += operator_cost(rows, math.ceil(plan.kept / ranks), plan.functions, matrix_count(recipe))
    if basis.route == "exact":
        cost += exact_cost(rows, plan.samples, embedded, plan.functions)
    else:
        cost += cholesky_cost(rows, plan.rank, embedded) + low_rank_cost(rows, plan.rank, plan.functions, ranks)
        cost += Cost() if store else regeneration_cost(rows, plan.rank, embedded)
    return cost.on(ranks)


def shared_values(recipe: Recipe, plan: BlockPlan, store: bool) -> float:
    """The most numbers that `learn_block` holds in a node's shared memory."""
    operators, replayed = (1 + matrix_count(recipe)) * plan.functions**2, 3 * plan.rank**2 * (not store)
    return is_shared(plan.rank) * (max(3 * plan.rank**2, operators) + replayed) * (recipe.basis.kind != "none")


def block_values(recipe: Recipe, plan: BlockPlan, crew: Crew, store: bool) -> float:
    """The most numbers that `learn_block` holds, per rank of its first node."""
    ranks = crew.ranks
    basis, stencil, rows = recipe.basis, recipe.stencil, math.ceil(plan.samples / ranks)
    after_basis = series_values(rows, stencil)
    if plan.kept < plan.samples:
        selection_factor = candidate_count(plan.samples, plan.kept) / ranks * plan.kept
        after_basis += selection_factor + 3 * plan.kept * plan.functions
    else:
        after_basis += rows * (stencil.size + stencil.observables + 1)
    if basis.kind == "none":
        return after_basis
    after_basis += operator_values(rows, plan.functions, matrix_count(recipe), crew)
    if basis.route == "exact":
        return exact_values(rows, plan.samples, plan.functions, basis.solver) + after_basis
    during_basis = series_values(rows, recipe.basis_stencil)
    during_basis += low_rank_values(rows, plan.rank, plan.functions, crew, basis.solver)
    return factor_values(rows, plan.rank, store) + max(during_basis, after_basis)
