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
from .features import StencilFeatures
from .filter_start import gaussian_keys, spectral_start
from .learner import HeadLearner, Parameter

NEGLIGIBLE = 1e-10  # of a feature's mean square: a variance below it is round-off
# Parameters have entries of size 1 at the start, and these are their largest steps.
KEY_RATE = 0.3
KEY_RATE_WITH_MEMORY = 0.1
TABLE_RATE = 0.3
PATCH_RATE = 0.1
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
    query = JumpQuery.of_plain(stencil, spec.patches.scale_free, size_weights)
    return StencilFeatures(query, stencil=stencil, matrix=matrix)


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
    whitening = _whitening(features.query(features.scaled(raw)), spec.conditioning.whitening)
    samples = int(spec.conditioning.samples)
    key_rate = KEY_RATE
    start = None
    changes = 0
    if histories:
        start = spectral_start(spec, histories)
        samples = len(start.basis)
        key_rate = KEY_RATE_WITH_MEMORY
        if spec.conditioning.sees_change:
            features = features.with_change(histories, dtype)
            changes = features.stencil.size
    to_keys = scipy.linalg.block_diag(whitening / math.sqrt(len(whitening)), np.eye(changes))
    keys, table = random.standard_normal((2, samples, len(to_keys)))
    keys *= FIRST_SHARPNESS
    if histories and start:
        scaled = features.scaled(histories.raw[:, -start.times :])
        gaussian = gaussian_keys(spec, (features.query(scaled) @ whitening.T)[:, :-1], start.chosen)
        keys = np.pad(gaussian * math.sqrt(len(whitening)), [(0, 0), (0, changes)])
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

    def parameter(values: Array, rate: float, expert_axis: int, matrix: Array) -> Parameter:
        return Parameter(values.astype(dtype), rate, spec.measurement.regularisation, expert_axis, matrix.astype(dtype))

    parameters = {
        "keys": parameter(keys, key_rate, 0, to_keys),
        "table": parameter(table, TABLE_RATE, 0, to_table),
        "patches": parameter(patches, PATCH_RATE, -1, patterns),
    }
    return HeadLearner(
        features,
        parameters,
        memory=start,
        fading=spec.conditioning.memory,
        growth=spec.patches.growth,
        groups=spec.patches.groups,
    )
