"""The features of a head in training, fitted on a sample. Stencils are normalised."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ..base import Array
from ..config.spec import ModelSpec
from ..data.histories import Histories
from ..data.normalisation import StateNormalisation
from ..domain.stencil import Stencil
from ..kernels.scaling import Scaling, whitening_matrix
from ..model.features import LEVEL_GAIN, Features, JumpQuery
from ..model.linear import levels_of_values

BEYOND_ZERO = 1.05  # a level's logarithm is singular a little past the field's zero, which a forecast may reach
CHANGE_WHITENING = 0.5


@dataclass(frozen=True, kw_only=True)
class StencilFeatures(Features):
    """`Features` of the scaled stencils ``matrix @ raw``."""

    stencil: Stencil
    matrix: Any  # dense, or sparse

    def scaled(self, raw: Array) -> Array:
        """From (..., feature) to (row, scaled feature)."""
        return raw.reshape(-1, self.stencil.size) @ self.matrix.T

    def with_change(self, histories: Histories, dtype: Any) -> "StencilFeatures":
        """They see the stencil's change too, partly whitened. It has an RMS length of 1 on the ``histories``."""
        changes = self.scaled(np.diff(histories.raw, axis=1))
        whitening = whitening_matrix(changes.T @ changes / len(changes), CHANGE_WHITENING)
        return replace(self, change_matrix=(whitening / np.sqrt(self.stencil.size)).T.astype(dtype))

    def regression(self, histories: Histories) -> tuple[Array, Array]:
        """The regressors and the observables of the histories, a row for each time but the first."""
        scaled = self.matrix @ histories.raw.swapaxes(1, 2)  # (series, feature, time)
        regressors = self.forward(scaled[:, :, 1:], scaled[:, :, :-1]).regressors
        return np.concatenate(regressors, axis=1).T, np.concatenate(histories.seen[:, 1:])

    def fitted(self, table: Array) -> Array:
        """A table (expert, regressor, observable) as coefficients of 1, the scaled stencil and its change, if any."""
        if self.offset:
            return np.roll(table, 1, axis=1)
        return np.pad(table, [(0, 0), (1 + self.first_regressor, 0), (0, 0)])

    def scaling(self, units: StateNormalisation) -> Scaling:
        """The same map, for stencils in the user's own units."""
        is_field = self.stencil.field >= 0
        mean = np.where(is_field, units.mean[self.stencil.field], 0.0)
        unit = np.where(is_field, units.unit[self.stencil.field], 1.0)
        return Scaling(mean, np.ascontiguousarray((self.matrix / unit).T))


def _are_static(stencil: Stencil) -> Array:
    """Per jump, where there is a balance."""
    is_static = np.isin(stencil.inputs, stencil.domain.changing, invert=True) & (stencil.domain.balance is not None)
    return np.repeat(is_static, stencil.cells - 1)


def _whitening_of_jumps(spec: ModelSpec, units: StateNormalisation, raw: Array) -> Array:
    """(scaled feature, raw feature): the levels, the tag and the coast if there are any, and whitened jumps."""
    stencil, settings = spec.stencil, spec.conditioning
    seen, values = list(stencil.inputs), stencil.values
    if settings.scaling == "none":
        level_gain = jump_gain = units.unit[seen] / units.unit[seen].mean()
    else:
        level_gain, jump_gain = 1 / units.spread[seen], np.ones(len(seen))
    # Helmert's rows are orthonormal, and give zero for a uniform state.
    jumps = np.kron(np.diag(jump_gain), scipy.linalg.helmert(stencil.cells))
    if len(jumps):
        moments = raw[:, :values].T @ raw[:, :values] / len(raw)
        power = settings.whitening * (settings.scaling == "whiten")
        # The jumps that a state at rest has are whitened apart from those that it has not.
        is_static = _are_static(stencil)
        parts = filter(len, [jumps[is_static], jumps[~is_static] @ levels_of_values(stencil, units.unit)])
        jumps = np.vstack([whitening_matrix(own @ moments @ own.T, power) @ own for own in parts]) / np.sqrt(len(jumps))
    matrix, levels = np.zeros((stencil.size, stencil.size)), stencil.size - len(jumps)
    matrix[: len(seen), :values] = LEVEL_GAIN * np.kron(np.diag(level_gain), stencil.centre)
    matrix[len(seen) : levels, values:] = LEVEL_GAIN * np.eye(stencil.size - values)
    matrix[levels:, :values] = jumps
    return matrix


def _log_gains(stencil: Stencil, units: StateNormalisation, raw: Array, matrix: Array) -> Array:
    """Fields that are positive throughout the sample get their level on a logarithmic scale."""
    gains = np.zeros(stencil.size - stencil.values + len(stencil.inputs))
    for level, field in enumerate(stencil.inputs):
        own, zero = stencil.field == field, -units.mean[field] / units.unit[field]
        if zero < 0 and (raw[:, own] > zero).all():
            gains[level] = -1 / (BEYOND_ZERO * zero * matrix[level, own].sum())
    # In single precision a slight gain would only add round-off.
    return np.where(gains > 1e-2, gains, 0.0)


def whitened_features(spec: ModelSpec, units: StateNormalisation, raw: Array, offset: bool) -> StencilFeatures:
    """Fitted on a sample of ``raw`` stencils.

    Without an ``offset`` the regressors are the jumps alone, so that a uniform state gets no flux. With a balance they
    are only the jumps of the levels, so that a state at rest gets none.
    """
    stencil, matrix = spec.stencil, _whitening_of_jumps(spec, units, raw)
    query = JumpQuery.of_whitened(stencil.size, _log_gains(stencil, units, raw, matrix))
    if (offset or stencil.cells == 1) and spec.domain.balance is None:
        return StencilFeatures(query, offset=True, stencil=stencil, matrix=matrix)
    first_regressor = len(query.levels) + int(_are_static(stencil).sum())
    return StencilFeatures(query, first_regressor=first_regressor, stencil=stencil, matrix=matrix)
