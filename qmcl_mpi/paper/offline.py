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
from ..parallel.partition import extent, share, shares
from ..parallel.sampling import collect, subsample
from ..parallel.squares import SquareMatrices
from .bistochastic import (
    Eigenbasis,
    exact_basis,
    low_rank_basis,
)
from .cholesky import Pivots, pivoted_cholesky
from .operators import observable_matrices, restrict, rows_at, transfer_matrix
from .samples import Samples, basis_view
from .selection import choose_samples, fit_novelty

# Keys that give each random choice a stream of its own.
REFERENCE, TUNING, ANCHORS, PIVOTS, SELECTION = range(5)


@dataclass(frozen=True)
class BlockPlan:
    """The sizes of one diagonal block."""

    index: int
    trajectories: range
    samples: int
    rank: int
    functions: int
    kept: int  # samples in the conditioning set


def plan_blocks(spec: ModelSpec, lengths: Sequence[int]) -> list[BlockPlan]:
    """Share L, r and the conditioning set evenly among the blocks, and check that they fit."""
    basis = spec.basis
    times = [length - spec.skipped for length in lengths]
    delays = f"basis.delays (Q = {basis.delays})"
    if min(times) < 1:
        raise InputError(
            f"{delays} is longer than training trajectory {np.argmin(times)}, which has {min(lengths)} samples"
        )
    if min(times) == 1 and not spec.conditioning.memoryless:
        raise InputError(f"{delays} leaves one time of a trajectory; the transfer operator needs two")
    count = len(times) if basis.kind == "per_trajectory" else 1
    size = 0 if basis.kind == "none" else basis.size
    if 0 < size < count:
        raise InputError(f"basis.size = {size} leaves no function for some of {count} blocks")
    plans = []
    ranks = shares(basis.rank or basis.size, count)
    for index, functions in enumerate(shares(size, count)):
        own = share(len(times), count, index)
        samples = kept = spec.domain.grid.size * spec.stencil.views * sum(times[own])
        if spec.conditioning.samples != "all":
            kept = extent(share(spec.conditioning.samples, count, index))
        if kept > samples:
            raise InputError(f"conditioning.samples asks {kept} of block {index}, which has only {samples}")
        if functions > kept:
            raise InputError(
                f"basis.size gives block {index} {functions} functions, more than its {kept} conditioning samples"
            )
        plans.append(BlockPlan(index, range(len(times))[own], samples, min(ranks[index], samples), functions, kept))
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
    """(1 + stencil value, observable), by least squares."""
    size = samples.series.shape[1] + 1
    normal = np.zeros((size, size + samples.observables.shape[1]))
    for part in slices(len(samples.position), PANEL_ROWS):
        design = np.insert(samples.series[samples.position[part]], 0, 1.0, axis=1)
        normal += design.T @ np.hstack([design, samples.targets(part)])
    matrix, right = np.hsplit(comm.sum(normal), [size])
    return np.linalg.lstsq(matrix, right, rcond=1e-12)[0]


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


def _preview(
    comm: Communicator, data: TrainingData, spec: ModelSpec, plan: BlockPlan, basis: Tall, own: slice
) -> Array:
    """(function, time, cell): the first four eigenfunctions along x, at the start of the block's first trajectory."""
    cells, *across = data.domain.grid.cells
    per_cell = math.prod(across) * spec.stencil.views * (data.lengths[plan.trajectories[0]] - spec.skipped)
    shown = np.add.outer(per_cell * np.arange(min(256, cells)), range(min(200, min(data.lengths) - spec.skipped)))
    values = np.zeros((shown.size, 4))
    values[:, : basis.columns] = rows_at(comm, basis, own, shown.ravel(), min(4, basis.columns))
    return np.sqrt(plan.samples) * values.reshape(*shown.shape, 4).T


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
        whole["preview"] = _preview(comm, data, spec, plan, basis, samples.own)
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
