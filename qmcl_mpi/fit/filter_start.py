"""The spectral construction on a sample of time series: the basis and transfer operator that a filter starts from.

The sample is small, so every rank does all of this alone.
"""

from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..data.histories import Histories
from ..kernels.gaussian import Gaussian, Points
from ..kernels.scaling import fit_scaling
from ..paper.bistochastic import exact_basis, low_rank_basis
from ..paper.cholesky import pivoted_cholesky
from ..paper.operators import restrict, rows_at, transfer_matrix
from ..paper.selection import choose_samples
from ..parallel.communicator import Communicator
from ..parallel.squares import SquareMatrices

TIMES = 16  # the last of each series, on which the basis is built
RANK_PER_FUNCTION = 4
PIVOTS, SELECTION = 22, 23  # keys that give each random choice a stream of its own


@dataclass(frozen=True)
class SpectralStart:
    times: int  # the last so many of each series are its points
    chosen: Array  # those of them that make the conditioning set
    basis: Array  # (chosen sample, function), orthonormal
    transfer: Array


def total_variance(points: Array) -> float:
    return float(points.var(axis=0).sum()) or 1.0


def gaussian_keys(spec: ModelSpec, points: Array, chosen: Array) -> Array:
    """Keys for which ``keys @ query`` is the exponent of a Gaussian around each of the ``chosen`` points."""
    settings, centres = spec.conditioning, points[chosen]
    # Left to itself, the kernel is a quarter as wide as the mean squared distance between samples.
    is_open = settings.bandwidth == "auto"
    width = total_variance(points) / 2 if is_open else float(settings.bandwidth) * spec.stencil.cells
    return np.column_stack([2 * centres, -(centres**2).sum(axis=1)]) / (width * settings.bandwidth_factor)


def _delay_windows(spec: ModelSpec, histories: Histories, times: int) -> Array:
    """(series × time, delay × scaled feature)."""
    settings, series = spec.basis, histories.for_basis
    rows, field = series.reshape(-1, series.shape[2]), histories.basis_stencil.field
    scaled = fit_scaling(Communicator(), rows, np.arange(len(rows)), field, settings.scaling, settings.whitening)(
        series
    )
    ends = range(series.shape[1], series.shape[1] - settings.delays, -1)
    return np.concatenate([scaled[:, end - times : end] for end in ends], axis=2).reshape(len(series) * times, -1)


def spectral_start(spec: ModelSpec, histories: Histories) -> SpectralStart:
    settings, alone = spec.basis, Communicator()
    times = min(TIMES, histories.raw.shape[1] - spec.skipped)
    windows = _delay_windows(spec, histories, times)
    count, variance = len(windows), total_variance(windows)
    points, weights = Points(count, slice(0, count), windows.__getitem__), np.full(count, 1 / count)
    cells = settings.delays * histories.basis_stencil.cells
    width = variance if settings.bandwidth == "auto" else float(settings.bandwidth) * cells
    kernel = Gaussian(width * settings.bandwidth_factor, settings.floor)
    if settings.route == "exact":
        functions = exact_basis(alone, points, kernel, weights, settings.size, "lapack").vectors
    else:
        rank = min(count, settings.rank or RANK_PER_FUNCTION * settings.size)
        factor = pivoted_cholesky(alone, points, kernel, rank, (spec.seed, PIVOTS))
        size = min(settings.size, len(factor.pivots))
        functions = low_rank_basis(SquareMatrices(alone), factor.rows, weights, size, "lapack").vectors
    transfer = transfer_matrix(SquareMatrices(alone), functions, continues=np.arange(count) % times > 0)
    chosen = choose_samples(alone, points, 2 * variance, int(spec.conditioning.samples), (spec.seed, SELECTION))
    values = rows_at(alone, functions, points.own, chosen, functions.columns) * np.sqrt(count)
    return SpectralStart(times, chosen, *restrict(alone, values, transfer))
