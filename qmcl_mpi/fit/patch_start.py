"""How the training of a head with patches starts."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..base import Array
from ..config.spec import ModelSpec
from ..data.histories import Histories
from ..domain.stencil import Stencil
from ..kernels.scaling import whitening_matrix
from ..model.features import JumpQuery, plain_scaling
from ..model.linear import levels_of_values
from .experts import RankOneWeights
from .features import RecurrentFeatures, StencilFeatures
from .filter import Filter
from .filter_start import gaussian_keys, spectral_start
from .learner import HeadLearner

NEGLIGIBLE = 1e-10  # of a feature's mean square: a variance below it is round-off
# Parameters have entries of size 1 at the start, and these are their largest steps.
RATES = [0.3, 0.3, 0.1]  # of the keys, the table and the patches
RATES_WITH_MEMORY = [0.1, 0.3, 0.1, 0.007, 0.007]  # and of the basis and the transfer operator
FIRST_SHARPNESS, FIRST_PATCHES = 0.5, 0.1
SHARPER_IN_GROUPS = 2.0  # a factor on the exponents, since an expert there has few rivals
START = 30  # the key of this random stream


def _features(spec: ModelSpec, number: int, raw: Array) -> StencilFeatures:
    """From a sample of ``raw`` stencils (site, feature). In their size, each jump counts in units of its RMS."""
    assert spec.patches is not None
    stencil = spec.stencils[number]
    count = len(spec.domain.fields)
    matrix = scipy.sparse.csr_matrix(plain_scaling(stencil, spec.patches, np.zeros(count), np.ones(count)).matrix.T)
    squares = np.square(raw @ matrix.T).mean(axis=0)[: stencil.values]
    if not spec.patches.scale_free:
        squares[stencil.anchors] = 0.0
    varies = squares > NEGLIGIBLE
    size_weights = np.where(varies, 1 / np.maximum(squares * varies.sum(), NEGLIGIBLE), 0.0).astype(np.float32)
    return StencilFeatures(stencil, matrix, JumpQuery.of_plain(stencil, spec.patches.scale_free, size_weights))


def _whitening(queries: Array, power: float) -> Array:
    """The matrix that centres and partly decorrelates such ``queries``. Its rows are the features that vary, and 1."""
    mean = queries.mean(axis=0)
    variance = queries.var(axis=0)
    varies = np.flatnonzero(variance > 1e-6 * (variance + mean**2) + NEGLIGIBLE**2)
    matrix = np.zeros((len(varies) + 1, len(mean)))
    if len(varies):
        correlation = np.atleast_2d(np.corrcoef(queries[:, varies].T))
        matrix[:-1, varies] = whitening_matrix(correlation, power) / np.sqrt(variance[varies])
    matrix[:, -1] = np.append(-matrix[:-1] @ mean, 1.0)
    return matrix


def _patterns(spec: ModelSpec, output: int) -> Array:
    """The map from parameters to patches. Conserving ones sum to zero, and so only move the quantity about."""
    assert spec.patches is not None
    cells = spec.stencils[output].observables * spec.stencils[output].patch_cells
    conserves = spec.patches.conserving and cells > 1 and output in spec.centred
    return (np.eye(cells) - conserves / cells) * math.sqrt(int(spec.conditioning.samples) / cells)


def balanced(table: Array, stencil: Stencil, unit: Array) -> Array:
    """Coefficients (row, query) that act on the jumps of the levels, if there is a balance, and on no others."""
    if stencil.domain.balance is None:
        return table
    table, changes = table.astype(float), np.isin(stencil.field[: stencil.values], stencil.domain.changing)
    table[:, : stencil.values] = (changes * table[:, : stencil.values]) @ levels_of_values(stencil, unit)
    return table


def start_patch_head(
    spec: ModelSpec,
    number: int,
    raw: Array,
    random: np.random.Generator,
    dtype: Any = np.float32,
    histories: Histories | None = None,
    sizes: Array | None = None,
    has_offset: bool = True,
    unit: Array | None = None,
) -> HeadLearner:
    """The keys and the table act on the whitened query. They start at random, or with ``histories`` as the paper's do.

    ``raw`` is a sample of stencils (site, feature). ``sizes`` are those of the observables, if not 1.
    Unless it ``has_offset``, a uniform state gets no answer. A balance needs the ``unit`` of each field.
    """
    assert spec.patches is not None
    features = _features(spec, number, raw)
    whitening = _whitening(features.query(raw @ features.matrix.T), spec.conditioning.whitening)
    samples, memory = int(spec.conditioning.samples), None
    if histories:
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
    to_table, patterns = to_keys.copy(), _patterns(spec, number)
    if spec.patches.groups > 1:
        to_keys *= SHARPER_IN_GROUPS
    if not has_offset or spec.domain.balance is not None:
        to_table[:, [*features.stencil.anchors, *range(features.stencil.values, to_table.shape[1])]] = 0.0
    if unit is not None:
        to_table = balanced(to_table, features.stencil, unit)
    if sizes is not None:
        patterns *= np.repeat(sizes, features.stencil.patch_cells)[:, None]
    patches = FIRST_PATCHES * random.standard_normal((len(patterns), samples))
    keys, to_keys, table, to_table, patches, patterns = (
        values.astype(dtype) for values in (keys, to_keys, table, to_table, patches, patterns)
    )
    rates = RATES_WITH_MEMORY if memory else RATES
    decays = [spec.measurement.regularisation] * len(RATES) + [0.0] * (len(rates) - len(RATES))
    experts = RankOneWeights([table, patches], to_table, patterns, spec.patches.growth, spec.patches.groups)
    return HeadLearner(recurrent, keys, experts, memory, rates, decays, to_keys)
