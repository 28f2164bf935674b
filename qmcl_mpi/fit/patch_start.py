"""How the training of a head with patches starts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..base import Array
from ..config.spec import ModelSpec
from ..data.tiles import Examples
from ..kernels.scaling import whitening_matrix
from ..model.features import JumpQuery, plain_scaling
from .experts import RankOneWeights
from .features import RecurrentFeatures, StencilFeatures
from .filter import Filter
from .filter_start import gaussian_keys, spectral_start
from .learner import HeadLearner, Heads

SAMPLE_TILES, SERIES = 192, 256
NEGLIGIBLE = 1e-10  # of a feature's mean square: a variance below it is round-off
# Parameters have entries of size 1 at the start, and these are their largest steps.
RATES = [0.3, 0.3, 0.1]  # of the keys, the table and the patches
RATES_WITH_MEMORY = [0.1, 0.3, 0.1, 0.007, 0.007]  # and of the basis and the transfer operator
FIRST_SHARPNESS, FIRST_PATCHES = 0.5, 0.1
START = 30  # the key of this random stream


def _in_any_order(products: Array) -> Array:
    """Sums of a few single-precision numbers are all but exact in double precision, so ranks do not matter."""
    return products.astype(np.float32).astype(float)


@dataclass(frozen=True)
class QueryStatistics:
    """What a sample of the training data tells of a head's queries."""

    features: StencilFeatures
    moments: Array  # the mean of query × query

    @classmethod
    def of(cls, examples: Examples, spec: ModelSpec, head: int) -> "QueryStatistics":
        """In the size, each jump counts alike, in units of its own RMS. Collective."""
        assert spec.patches is not None
        stencil, count, scale_free = spec.stencils[head], len(spec.domain.fields), spec.patches.scale_free
        matrix = scipy.sparse.csr_matrix(plain_scaling(stencil, spec.patches, np.zeros(count), np.ones(count)).matrix.T)

        def sample() -> Iterator[Array]:
            return (matrix @ own.stencils(stencil)[:, own.counted] for own in examples.own_share(SAMPLE_TILES))

        squares = np.zeros(stencil.size + 1)
        for scaled in sample():
            squares += _in_any_order(np.append(np.square(scaled).sum(axis=1), scaled.shape[1]))
        means = examples.comm.sum(squares)[: stencil.values] / squares[-1]
        if not scale_free:
            means[stencil.anchors] = 0.0
        varies = means > NEGLIGIBLE
        size_weights = np.where(varies, 1 / np.maximum(means * varies.sum(), NEGLIGIBLE), 0.0).astype(np.float32)
        query, products = JumpQuery.of_plain(stencil, scale_free, size_weights), np.zeros([stencil.size + 2] * 2)
        for scaled in sample():
            (queries,) = query(scaled[None])
            products += _in_any_order(queries @ queries.T)
        return cls(StencilFeatures(stencil, matrix, query), examples.comm.sum(products) / products[-1, -1])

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


def _patterns(spec: ModelSpec, output: int) -> Array:
    """The map from parameters to patches. Conserving ones sum to zero, and so only move the quantity about."""
    assert spec.patches is not None
    cells = spec.stencils[output].observables * spec.stencils[output].patch_cells
    conserves = spec.patches.conserving and cells > 1 and output in spec.centred
    return (np.eye(cells) - conserves / cells) * math.sqrt(int(spec.conditioning.samples) / cells)


def start_heads(
    spec: ModelSpec, examples: Examples, statistics: list[QueryStatistics], dtype: Any = np.float32
) -> Heads:
    """The keys and the table act on the whitened query. They start at random, or with memory as the paper's do."""
    assert spec.patches is not None
    random, samples, heads = np.random.default_rng([spec.seed, START]), int(spec.conditioning.samples), []
    for output, own in enumerate(statistics):
        whitening, features, memory, histories = own.whitening(spec.conditioning.whitening), own.features, None, None
        if not spec.conditioning.memoryless:
            histories = examples.histories(features.stencil, SERIES)
            start = spectral_start(spec, histories)
            memory, samples = Filter(start.basis, start.transfer, spec.conditioning.memory, dtype), len(start.basis)
        recurrent = RecurrentFeatures(features, histories if spec.conditioning.sees_change else None, dtype)
        to_keys = scipy.linalg.block_diag(whitening / math.sqrt(len(whitening)), np.eye(len(recurrent.to_change)))
        keys, table = random.standard_normal((2, samples, len(to_keys)))
        keys *= FIRST_SHARPNESS
        if histories:
            scaled = histories.raw[:, -start.times :].reshape(-1, features.stencil.size) @ features.matrix.T
            gaussian = gaussian_keys(spec, (features.query(scaled) @ whitening.T)[:, :-1], start.chosen)
            keys = np.pad(gaussian * math.sqrt(len(whitening)), [(0, 0), (0, len(recurrent.to_change))])
        patterns, to_keys = _patterns(spec, output).astype(dtype), to_keys.astype(dtype)
        patches = FIRST_PATCHES * random.standard_normal((len(patterns), samples))
        experts = RankOneWeights([table.astype(dtype), patches.astype(dtype)], to_keys, patterns, spec.patches.growth)
        rates = RATES_WITH_MEMORY if memory else RATES
        decays = [spec.measurement.regularisation] * len(RATES) + [0.0] * (len(rates) - len(RATES))
        heads.append(HeadLearner(recurrent, keys.astype(dtype), experts, memory, rates, decays, to_keys))
    return Heads(heads)
