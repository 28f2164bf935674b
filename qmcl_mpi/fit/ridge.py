"""Observables fitted so that measuring them returns the training fluxes."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from ..base import Array, slices
from ..errors import InputError
from ..model.layout import COLUMNS
from ..model.shards import ModelPart
from ..paper.density import DensityField
from ..paper.samples import Samples
from ..parallel.algebra import add_product
from ..parallel.communicator import Communicator
from ..parallel.cost import Cost, reductions

DESIGN_ROWS = 512


def _filtered(part: ModelPart, samples: Samples) -> Iterator[tuple[Array, Array]]:
    """Run the density operators along the training series; give sample weights and their positions."""
    owned = np.zeros(len(samples.series), bool)
    owned[samples.position] = True
    for segment in samples.segments:
        positions = np.arange(segment.positions.start, segment.positions.stop).reshape(-1, segment.length)
        if part.model.spec.conditioning.memoryless:
            positions = positions[owned[positions]][:, None]  # times are independent, so batch them too
        for sites in slices(len(positions), COLUMNS):
            field = DensityField(part.heads[0], sites.stop - sites.start)
            for step, at in enumerate(positions[sites].T):
                field.prepare(step)
                field.observe(step, samples.series[at])
                if (wanted := owned[at]).any():
                    weights = np.hstack([panel for _, _, panel in field.weights()])[wanted]
                    yield weights / weights.sum(axis=1, keepdims=True), at[wanted]


def _batched(pairs: Iterator[tuple[Array, Array]]) -> Iterator[tuple[Array, ...]]:
    held: list[tuple[Array, Array]] = []
    for pair in pairs:
        held.append(pair)
        if sum(len(at) for _, at in held) >= DESIGN_ROWS:
            yield tuple(map(np.concatenate, zip(*held, strict=True)))
            held = []
    if held:
        yield tuple(map(np.concatenate, zip(*held, strict=True)))


class _PairSums:
    """Σ_s w_i w_j z_k z_l, the normal matrix of the design w ⊗ z.

    It is symmetric in (i, j) and in (k, l) separately, so a quarter of its entries are enough.
    """

    def __init__(self, kept: int, width: int) -> None:
        self._kept, self._width = kept, width
        self._weights, self._features = np.tril_indices(kept), np.tril_indices(width)
        self.values = np.zeros((len(self._weights[0]), len(self._features[0])))

    def add(self, weights: Array, affine: Array) -> None:
        by_sample = np.ascontiguousarray(weights.T)
        features = np.ascontiguousarray(affine[:, self._features[0]] * affine[:, self._features[1]])
        for pairs in slices(len(self.values), DESIGN_ROWS):
            products = by_sample[self._weights[0][pairs]]
            products *= by_sample[self._weights[1][pairs]]
            add_product(self.values[pairs], products, features)

    def expand(self) -> Array:
        """The lower triangle of the whole matrix."""
        place = np.empty((self._width, self._width), int)
        place[self._features] = place.T[self._features] = np.arange(self.values.shape[1])
        matrix = np.zeros((self._kept, self._width, self._kept, self._width))
        for i in range(self._kept):
            first = i * (i + 1) // 2
            matrix[i, :, : i + 1] = self.values[first : first + i + 1][:, place].swapaxes(0, 1)
        return matrix.reshape(self._kept * self._width, -1)


def fit_observables(comm: Communicator, part: ModelPart, samples: Samples, progress: Callable[[int], None]) -> Array:
    """Per conditioning sample i: a_i, b_i and two for the variance. Collective; ``part`` is a whole model.

    With w(s) the state's weights at training sample s, this minimises the mean over s of
    |Σ_i w_i(s) (a_i + b_i·z_s) - g_s|², plus λ times the mean over i of the squared departure of
    (a_i, √D b_i) from the global linear fit.
    """
    model, linear = part.model, part.model.read("linear", ())
    kept, (width, count) = sum(part.workload.samples), linear.shape
    scale = np.array([1.0, *[(width - 1) ** -0.5] * (width - 1)])
    sums, right = _PairSums(kept, width), np.zeros((kept, width * count))
    for weights, at in _batched(_filtered(part, samples)):
        affine = np.insert(samples.series[at], 0, 1.0, axis=1)
        residual = samples.observables[at] - affine @ linear
        affine *= scale
        sums.add(weights, affine)
        right += weights.T @ (affine[:, :, None] * residual[:, None, :]).reshape(len(at), -1)
        progress(len(at))
    comm.sum(sums.values), comm.sum(right)

    def solve() -> Array:
        normal = sums.expand()
        normal.flat[:: len(normal) + 1] += model.spec.measurement.regularisation * samples.total / kept
        try:
            factor = scipy.linalg.cho_factor(normal.T, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            raise InputError("the ridge fit is singular; raise measurement.regularisation") from None
        return scipy.linalg.cho_solve(factor, right.reshape(-1, count), check_finite=False)

    fitted = comm.on_root(solve).reshape(kept, width, count) * scale[:, None] + linear
    fitted = fitted.reshape(kept, -1)
    return np.hstack([fitted, _fit_variance(comm, part, samples, fitted)])


def _fit_variance(comm: Communicator, part: ModelPart, samples: Samples, fitted: Array) -> Array:
    """An observable c whose expectation fits the log of the squared residual, and a ceiling for it."""
    kept, (width, count) = len(fitted), part.model.read("linear", ()).shape
    normal, right, largest = np.zeros((kept, kept)), np.zeros((kept, count)), np.full(count, -np.inf)
    for weights, at in _batched(_filtered(part, samples)):
        affine = np.insert(samples.series[at], 0, 1.0, axis=1)
        predicted = np.einsum("sf,sfk->sk", affine, (weights @ fitted).reshape(len(at), width, count))
        logs = np.log((predicted - samples.observables[at]) ** 2 + 1e-30)
        normal += weights.T @ weights
        right += weights.T @ logs
        largest = np.maximum(largest, logs.max(axis=0))
    comm.sum(normal), comm.sum(right), comm.max(largest)
    mean = right.sum(axis=0) / samples.total
    penalty = part.model.spec.measurement.regularisation * samples.total / kept
    departure = np.linalg.solve(normal + penalty * np.eye(kept), right - np.outer(normal.sum(axis=1), mean))
    # The log of a squared standard normal number has the mean -(γ + log 2).
    return np.hstack([mean + departure + np.euler_gamma + np.log(2), np.tile(largest, (kept, 1))])


def ridge_cost(rows: int, kept: int, features: int, functions: int) -> Cost:
    """Of `fit_observables`, without the solve."""
    pair_sums = kept * (kept + 1) * (features + 1) * (features + 2) / 4
    filtering, variance = 8 * kept * (functions + features + 2), 2 * kept**2
    return Cost(rows * (2 * pair_sums + variance + filtering)) + reductions(3, pair_sums)


def ridge_solve_flops(kept: int, features: int) -> float:
    """The first rank does these alone."""
    return (kept * (features + 1)) ** 3 / 3


def ridge_values(kept: int, features: int) -> float:
    """Numbers that `fit_observables` holds: the normal matrix with its pair sums, and batches of weights."""
    return 1.3 * (kept * (features + 1)) ** 2 + 8 * DESIGN_ROWS * kept
