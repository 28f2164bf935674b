"""The offline stage: kernels from all samples, then a basis and operators block by block."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array, slices
from ..config.sections import KernelSettings
from ..config.spec import ModelSpec
from ..domain.reading import TrainingData
from ..domain.stencil import Stencil
from ..errors import InputError
from ..kernels.bandwidth import REFERENCE_SAMPLES, TUNING_SAMPLES, LocalBandwidth, tune_width
from ..kernels.gaussian import Gaussian, Points
from ..kernels.scaling import Scaling, fit_scaling
from ..model.features import GaussianKernel
from ..model.novelty import AnchorNovelty
from ..parallel.algebra import PANEL_ROWS, StoredTall, Tall
from ..parallel.communicator import Communicator
from ..parallel.cost import Cost, reductions
from ..parallel.partition import shares
from ..parallel.sampling import collect, subsample
from ..parallel.squares import RankLayout, SquareMatrices, is_shared
from .bistochastic import (
    Eigenbasis,
    exact_basis,
    exact_cost,
    exact_values,
    low_rank_basis,
    low_rank_cost,
    low_rank_values,
)
from .cholesky import Pivots, cholesky_cost, factor_values, pivoted_cholesky, regeneration_cost
from .operators import observable_matrices, operator_cost, operator_values, restrict, rows_at, transfer_matrix
from .samples import Samples, basis_view, series_values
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


def plan_blocks(spec: ModelSpec, lengths: Sequence[int]) -> list[BlockPlan]:
    """Share L, r and the conditioning set evenly among the blocks, and check that they fit."""
    basis, wanted = spec.basis, spec.conditioning.samples
    if min(lengths) <= spec.skipped:
        raise InputError(
            f"basis.delays (Q = {basis.delays}) is longer than training trajectory "
            f"{int(np.argmin(lengths))}, which has {min(lengths)} samples"
        )
    if min(lengths) == spec.skipped + 1 and not spec.conditioning.memoryless:
        raise InputError(
            f"basis.delays (Q = {basis.delays}) leaves one time of a trajectory; the transfer operator needs two"
        )
    sites = spec.domain.grid.size * spec.stencil.views
    everyone = tuple(range(len(lengths)))
    members = [(i,) for i in everyone] if basis.kind == "per_trajectory" else [everyone]
    sizes = shares(0 if basis.kind == "none" else basis.size, len(members))
    ranks = shares(basis.rank or basis.size, len(members))
    wanted_by_block = None if wanted == "all" else shares(int(wanted), len(members))
    plans = []
    for index, trajectories in enumerate(members):
        samples = sites * sum(lengths[i] - spec.skipped for i in trajectories)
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

    kernel: GaussianKernel
    novelty: AnchorNovelty
    linear: Array
    basis_scaling: Scaling | None


def load_samples(comm: Communicator, data: TrainingData, spec: ModelSpec, only: Sequence[int] | None = None) -> Samples:
    return Samples(comm, data, only or range(len(data.lengths)), spec.stencil, spec.skipped)


def _basis_samples(
    comm: Communicator, data: TrainingData, spec: ModelSpec, only: Sequence[int] | None = None
) -> tuple[Samples, Stencil]:
    whole, stencil = basis_view(data, spec)
    return Samples(comm, whole, only or range(len(data.lengths)), stencil, spec.skipped, observed=False), stencil


def _draw(comm: Communicator, points: Points, count: int, seed: Sequence[int]) -> Array:
    return collect(comm, subsample(points.total, count, seed), points.own, points.at)


def _width(
    comm: Communicator,
    points: Points,
    settings: KernelSettings,
    cells: int,
    seed: Sequence[int],
    local: LocalBandwidth | None = None,
) -> float:
    if settings.bandwidth != "auto":
        return float(settings.bandwidth) * settings.bandwidth_factor * cells
    drawn = _draw(comm, points, TUNING_SAMPLES, seed)
    return settings.bandwidth_factor * comm.on_root(lambda: tune_width(drawn, local(drawn) if local else None))


def _linear_fit(comm: Communicator, samples: Samples) -> Array:
    points, size = samples.points(), samples.series.shape[1] + 1
    normal = np.zeros((size, size + samples.observables.shape[1]))
    for part in slices(points.count, PANEL_ROWS):
        design = np.insert(points.at(part), 0, 1.0, axis=1)
        normal += design.T @ np.hstack([design, samples.targets(part)])
    comm.sum(normal)
    return np.linalg.lstsq(normal[:, :size], normal[:, size:], rcond=1e-12)[0]


def survey(comm: Communicator, data: TrainingData, spec: ModelSpec) -> Survey:
    """Collective."""

    def scaled(settings: KernelSettings, samples: Samples, stencil: Stencil) -> tuple[Samples, Scaling]:
        scaling = fit_scaling(
            comm, samples.series, samples.position, stencil.field, settings.scaling, settings.whitening
        )
        return samples.rescale(scaling), scaling

    basis, conditioning = spec.basis, spec.conditioning
    basis_scaling = None if basis.kind == "none" else scaled(basis, *_basis_samples(comm, data, spec))[1]
    samples, scaling = scaled(conditioning, load_samples(comm, data, spec), spec.stencil)
    points, local = samples.points(), None
    if conditioning.variable_bandwidth:
        local = LocalBandwidth(_draw(comm, points, REFERENCE_SAMPLES, (spec.seed, REFERENCE)))
    width = _width(comm, points, conditioning, spec.stencil.cells, (spec.seed, TUNING), local)
    novelty = fit_novelty(comm, points, spec.conditioning.anchors, (spec.seed, ANCHORS))
    return Survey(GaussianKernel(scaling, width, local), novelty, _linear_fit(comm, samples), basis_scaling)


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
    squares: SquareMatrices, data: TrainingData, spec: ModelSpec, scaling: Scaling, plan: BlockPlan, how: Factoring
) -> tuple[Eigenbasis, dict[str, float]]:
    comm, settings = squares.comm, spec.basis
    samples = _basis_samples(comm, data, spec, plan.trajectories)[0].rescale(scaling)
    points = samples.points(settings.delays)
    cells = settings.delays * spec.basis_stencil.cells
    kernel = Gaussian(_width(comm, points, settings, cells, (spec.seed, TUNING, plan.index)), settings.floor)
    facts = {"bandwidth": kernel.width / cells}
    if settings.route == "exact":
        return exact_basis(comm, points, kernel, samples.weight, plan.functions, how.solver), facts
    seed = (spec.seed, PIVOTS, plan.index)
    factor = pivoted_cholesky(comm, points, kernel, plan.rank, seed, how.store, how.start, how.after_round)
    facts |= {"rank": len(factor.pivots), "trace_error": factor.trace_error}
    count = min(plan.functions, len(factor.pivots))
    return low_rank_basis(squares, factor.rows, samples.weight, count, how.solver), facts


def preview_shape(spec: ModelSpec, lengths: Sequence[int]) -> tuple[int, int, int]:
    return 4, min(200, min(lengths) - spec.skipped), min(256, spec.domain.grid.cells[0])


def _preview(
    comm: Communicator, data: TrainingData, spec: ModelSpec, plan: BlockPlan, basis: Tall, samples: Samples
) -> Array:
    """The first four eigenfunctions along x, for the start of the block's first trajectory."""
    cells, times = data.domain.grid.cells, data.lengths[plan.trajectories[0]] - spec.skipped
    per_row = plan.samples // sum(data.lengths[i] - spec.skipped for i in plan.trajectories) // cells[0]
    shape = preview_shape(spec, data.lengths)
    chosen = (np.arange(shape[2])[:, None] * per_row * times + np.arange(shape[1])).ravel()
    values = rows_at(comm, basis, samples.own, chosen, min(4, basis.columns))
    values *= np.sqrt(len(plan.trajectories) * cells[0] * per_row * times)
    found = np.zeros(shape)
    found[: values.shape[1]] = values.reshape(shape[2], shape[1], -1).T
    return found


def learn_block(
    squares: SquareMatrices, data: TrainingData, spec: ModelSpec, found: Survey, plan: BlockPlan, how: Factoring
) -> Block:
    """Collective. The block's arrays last as long as the ``squares`` do."""
    comm = squares.comm
    basis: Tall | None = None
    whole: dict[str, Array] = {}
    facts: dict[str, float] = {}
    if found.basis_scaling is not None:
        eigenbasis, facts = _eigenbasis(squares, data, spec, found.basis_scaling, plan, how)
        basis, whole["eigenvalue"] = eigenbasis.vectors, eigenbasis.values
    samples = load_samples(comm, data, spec, plan.trajectories)
    points = samples.rescale(found.kernel.scaling).points()
    if basis is not None:
        whole["preview"] = _preview(comm, data, spec, plan, basis, samples)
        whole["transfer"] = transfer_matrix(squares, basis, samples.continues)
        whole["uninformative"] = np.eye(1, basis.columns)[0]
    local: Array | slice = slice(None)
    first, weight = samples.own.start, samples.weight
    if plan.kept < plan.samples:
        seed = (spec.seed, SELECTION, plan.index)
        chosen = choose_samples(comm, points, found.kernel.width, plan.kept, seed)
        own = points.subset(chosen).own
        first, local = own.start, chosen[own] - samples.own.start
        weight = np.full(len(local), 1 / plan.kept)
        if basis is not None:
            values = rows_at(comm, basis, samples.own, chosen, basis.columns)
            values /= np.sqrt(collect(comm, chosen, samples.own, lambda index: samples.weight[index, None]))
            values, whole["transfer"] = restrict(comm, values, whole["transfer"])
            whole["uninformative"] = values.sum(axis=0) / np.sqrt(plan.kept)
            basis = StoredTall(values[own])
    stencils, targets = points.at(local), samples.targets(local)
    if basis is not None and spec.measurement.kind == "expectation":
        whole["observable_matrix"] = observable_matrices(squares, basis, targets)
    rows = {"stencil": stencils, "term": targets, "weight": weight, "bandwidth": found.kernel.bandwidths(stencils)}
    return Block(first, rows, basis, whole, facts)


def matrix_count(spec: ModelSpec) -> int:
    """Observable matrices in a block."""
    return spec.stencil.observables if spec.measurement.kind == "expectation" else 0


def block_cost(spec: ModelSpec, plan: BlockPlan, ranks: int, store: bool) -> Cost:
    """Of `learn_block`, without the eigensolver."""
    basis, rows, cost = spec.basis, math.ceil(plan.samples / ranks), Cost()
    embedded = spec.basis_stencil.size * basis.delays
    if plan.kept < plan.samples:
        cost += cholesky_cost(candidate_count(plan.samples, plan.kept) / ranks, plan.kept, spec.stencil.size)
        cost += reductions(0, 2 * plan.kept * plan.functions + plan.functions**2)  # the restricted basis
    if basis.kind == "none":
        return cost.on(ranks)
    cost += operator_cost(rows, math.ceil(plan.kept / ranks), plan.functions, matrix_count(spec))
    if basis.route == "exact":
        cost += exact_cost(rows, plan.samples, embedded, plan.functions)
    else:
        cost += cholesky_cost(rows, plan.rank, embedded) + low_rank_cost(rows, plan.rank, plan.functions, ranks)
        cost += Cost() if store else regeneration_cost(rows, plan.rank, embedded)
    return cost.on(ranks)


def shared_values(spec: ModelSpec, plan: BlockPlan, store: bool) -> float:
    """The most numbers that `learn_block` holds in a node's shared memory."""
    operators, replayed = (1 + matrix_count(spec)) * plan.functions**2, 3 * plan.rank**2 * (not store)
    return is_shared(plan.rank) * (max(3 * plan.rank**2, operators) + replayed) * (spec.basis.kind != "none")


def block_values(spec: ModelSpec, plan: BlockPlan, rank_layout: RankLayout, store: bool) -> float:
    """The most numbers that `learn_block` holds, per rank of its first node."""
    ranks = rank_layout.ranks
    basis, stencil, rows = spec.basis, spec.stencil, math.ceil(plan.samples / ranks)
    after_basis = series_values(rows, stencil)
    if plan.kept < plan.samples:
        selection_factor = candidate_count(plan.samples, plan.kept) / ranks * plan.kept
        after_basis += selection_factor + 3 * plan.kept * plan.functions
    else:
        after_basis += rows * (stencil.size + stencil.observables + 1)
    if basis.kind == "none":
        return after_basis
    after_basis += operator_values(rows, plan.functions, matrix_count(spec), rank_layout)
    if basis.route == "exact":
        return exact_values(rows, plan.samples, plan.functions, basis.solver) + after_basis
    during_basis = series_values(rows, spec.basis_stencil)
    during_basis += low_rank_values(rows, plan.rank, plan.functions, rank_layout, basis.solver)
    return factor_values(rows, plan.rank, store) + max(during_basis, after_basis)
