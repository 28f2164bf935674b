"""Observables fitted so that measuring them returns the training fluxes."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from ..base import Array, slices
from ..errors import InputError
from ..model.layout import COLUMNS
from ..model.shards import ModelPart
from ..paper.density import DensityField
from ..paper.samples import Samples
from ..parallel.algebra import add_product
from ..parallel.communicator import Communicator
from ..parallel.partition import extent

DESIGN_ROWS = 512


def _filtered(part: ModelPart, samples: Samples) -> Iterator[tuple[Array, Array, Array]]:
    """Run the density operators along the training series.

    It gives batches of this rank's samples: their weights on the conditioning set, (1, stencil), and their fluxes.
    """
    is_owned = np.zeros(len(samples.series), bool)
    is_owned[samples.position] = True
    held: list[tuple[Array, Array]] = []

    def batch() -> tuple[Array, Array, Array]:
        weights, at = map(np.concatenate, zip(*held, strict=True))
        held.clear()
        affine = np.insert(samples.series[at], 0, 1.0, axis=1)
        return weights / weights.sum(axis=1, keepdims=True), affine, samples.observables[at]

    for positions in samples.segments:
        if part.model.spec.conditioning.memoryless:
            positions = positions[is_owned[positions], None]  # times are independent, so batch them too
        for sites in slices(len(positions), COLUMNS):
            field = DensityField(part.heads[0], extent(sites))
            for step, at in enumerate(positions[sites].T):
                field.prepare(step)
                field.observe(step, samples.series[at])
                if (wanted := is_owned[at]).any():
                    held.append((np.hstack([panel for _, _, panel in field.weights()])[wanted], at[wanted]))
                if len(held) * len(at) >= DESIGN_ROWS:
                    yield batch()
    if held:
        yield batch()


def _solve_normal_equations(pair_sums: Array, right: Array, penalty: float) -> Array:
    """``right`` is (sample, feature, observable). ``pair_sums`` is (pair of samples, pair of features)."""
    kept, width, count = right.shape
    pairs = np.tril_indices(width)
    place = np.empty((width, width), int)
    place[pairs] = place.T[pairs] = range(pair_sums.shape[1])
    lower = np.zeros((kept, width, kept, width))
    for i, sums in enumerate(np.split(pair_sums, np.cumsum(range(1, kept)))):
        lower[i, :, : i + 1] = sums[:, place].swapaxes(0, 1)
    lower = lower.reshape(kept * width, -1)
    lower.flat[:: len(lower) + 1] += penalty
    _, solution, is_singular = lapack.dposv(lower.T, right.reshape(-1, count), overwrite_a=True)
    if is_singular:
        raise InputError("the ridge fit is singular; raise measurement.regularisation")
    return np.reshape(solution, right.shape)


def fit_observables(comm: Communicator, part: ModelPart, samples: Samples, progress: Callable[[int], None]) -> Array:
    """Per conditioning sample i: a_i, b_i and two for the variance. Collective; ``part`` is a whole model.

    With w(s) the state's weights at training sample s, this minimises the mean over s of
    |Σ_i w_i(s) (a_i + b_i·z_s) - g_s|², plus λ times the mean over i of the squared departure of
    (a_i, √D b_i) from the global linear fit. The normal matrix Σ_s w_i w_j z_k z_l is symmetric in (i, j) and in (k, l)
    separately, so only a quarter of its entries are summed.

    For the variance, an observable's expectation is then fitted to the log of the squared residual, under a ceiling.
    """
    linear = part.model.read("linear", ())
    width, count = linear.shape
    kept = sum(part.workload.samples)
    penalty = part.model.spec.measurement.regularisation * samples.total / kept
    scale = np.full(width, (width - 1) ** -0.5)
    scale[0] = 1.0
    first, second = np.tril_indices(kept)
    left_feature, right_feature = np.tril_indices(width)
    pair_sums = np.zeros((len(first), len(left_feature)))
    right = np.zeros((kept, width, count))
    for weights, affine, fluxes in _filtered(part, samples):
        residual: Array = fluxes - affine @ linear
        affine *= scale
        right += np.tensordot(weights.T, affine[:, :, None] * residual[:, None], 1)
        by_sample = weights.T.copy()
        features = np.ascontiguousarray(affine[:, left_feature] * affine[:, right_feature])
        for pairs in slices(len(first), DESIGN_ROWS):
            products = by_sample[first[pairs]]
            products *= by_sample[second[pairs]]
            add_product(pair_sums[pairs], products, features)
        progress(len(weights))
    comm.sum(pair_sums)
    comm.sum(right)
    fitted = comm.on_root(lambda: _solve_normal_equations(pair_sums, right, penalty)) * scale[:, None] + linear

    normal = np.zeros((kept, kept))
    right = np.zeros((kept, count))
    ceiling = np.full((kept, count), -np.inf)
    for weights, affine, fluxes in _filtered(part, samples):
        logs = np.log((np.einsum("sf,sfk->sk", affine, np.tensordot(weights, fitted, 1)) - fluxes) ** 2 + 1e-30)
        normal += weights.T @ weights
        right += weights.T @ logs
        ceiling = np.maximum(ceiling, logs.max(axis=0))
    comm.sum(normal)
    mean = comm.sum(right).sum(axis=0) / samples.total
    departure = np.linalg.solve(normal + penalty * np.eye(kept), right - np.outer(normal.sum(axis=1), mean))
    # The log of a squared standard normal number has the mean -(γ + log 2).
    return np.hstack([fitted.reshape(kept, -1), mean + departure + np.euler_gamma + np.log(2), comm.max(ceiling)])
