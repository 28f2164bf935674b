"""What a sample of the training data tells of a head's queries, before any descent."""

from dataclasses import dataclass

import numpy as np

from ...base import Array
from ...data.tiles import Example, Examples
from ...evaluators.from_data.sight import Sight
from ...kernels.scaling import whitening_matrix

SAMPLE_TILES = 192
NEGLIGIBLE = 1e-10  # of a feature's mean square: a variance below it is round-off


def _stencils(sight: Sight, example: Example) -> Array:
    """(feature, counted cell)."""
    return sight.stencils(example.inputs, example.valid, example.ghosts)[:, example.counted]


def _in_any_order(products: Array) -> Array:
    """Sums of a few single-precision numbers are all but exact in double precision, so ranks do not matter."""
    return products.astype(np.float32).astype(float)


def _size_weights(examples: Examples, sight: Sight) -> Array:
    """Each jump counts alike, in units of its own RMS."""
    squares = np.zeros(sight.size)
    for example in examples.own_share(SAMPLE_TILES):
        squares += _in_any_order(np.square(_stencils(sight, example)).sum(axis=1))
    examples.comm.sum(squares)
    means = squares[: sight.stencil_size] / squares[-1]
    means[sight.levels] = 0.0
    varies = means > NEGLIGIBLE
    return np.where(varies, 1 / np.maximum(means * varies.sum(), NEGLIGIBLE), 0.0).astype(np.float32)


@dataclass(frozen=True)
class Outlook:
    size_weights: Array
    moments: Array  # the mean of query × query

    @classmethod
    def of(cls, examples: Examples, sight: Sight) -> "Outlook":
        """Collective."""
        size_weights, products = _size_weights(examples, sight), np.zeros((sight.size, sight.size))
        for example in examples.own_share(SAMPLE_TILES):
            queries = _stencils(sight, example)
            sight.to_queries(queries, size_weights)
            queries = queries.astype(float)
            products += _in_any_order(queries @ queries.T)
        examples.comm.sum(products)
        return cls(size_weights, products / products[-1, -1])

    def whitening(self, power: float) -> Array:
        """The matrix that centres and partly decorrelates a query. Its rows are the features that vary, and then 1."""
        mean = self.moments[-1]
        covariance = self.moments - np.outer(mean, mean)
        varies = np.flatnonzero(np.diag(covariance) > 1e-6 * np.diag(self.moments) + NEGLIGIBLE**2)
        matrix = np.zeros((len(varies) + 1, len(mean)))
        if len(varies):
            spread = np.sqrt(np.diag(covariance)[varies])
            correlation = covariance[np.ix_(varies, varies)] / np.outer(spread, spread)
            matrix[:-1, varies] = whitening_matrix(correlation, power) / spread
        matrix[:, -1] = np.append(-matrix[:-1] @ mean, 1.0)
        return matrix


class LinearFit:
    """The baseline that regresses one output on its stencil. Building it is collective."""

    def __init__(self, examples: Examples, sight: Sight, output: int) -> None:
        self._sight, products = sight, np.zeros((sight.size, sight.size + 1))
        for example in examples.own_share(SAMPLE_TILES):
            rows = _stencils(sight, example).astype(float)
            products += rows @ np.vstack([rows, example.targets[output][example.counted]]).T
        examples.comm.sum(products)
        lengths = np.sqrt(np.diag(products))
        lengths[lengths == 0] = 1.0
        normal = products[:, :-1] / np.outer(lengths, lengths)
        self._slopes = np.linalg.lstsq(normal, products[:, -1] / lengths, rcond=1e-9)[0] / lengths

    def __call__(self, example: Example) -> Array:
        return np.tensordot(self._slopes, self._sight.stencils(example.inputs, example.valid, example.ghosts), 1)
