"""What a head in training is given to see, with the gradient. Arrays are normalised, and (window, feature, site)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..base import Array
from ..config.spec import ModelSpec
from ..data.histories import Histories
from ..data.normalisation import StateNormalisation
from ..domain.stencil import Stencil
from ..kernels.scaling import Scaling, whitening_matrix
from ..model.features import LEVEL_GAIN, JumpQuery
from ..model.linear import levels_of_values

BEYOND_ZERO = 1.05  # a level's logarithm is singular a little past the field's zero, which a forecast may reach
CHANGE_WHITENING = 0.5
MANY_SITES = 512  # a window with so many is worth a sparse product of its own


@dataclass(frozen=True)
class StencilFeatures:
    """Scaled stencils are ``matrix @ raw``, and the ``query`` is made from those.

    Experts of full rank multiply the *regressors*. These are the jumps alone, so that a uniform state gets no flux; or,
    with ``offset``, the whole scaled stencil and a constant. With a balance they leave out the first so many
    ``static_jumps``, and the others are those of the levels, so that a state at rest gets none.
    """

    stencil: Stencil
    matrix: Any  # dense, or sparse
    query: JumpQuery
    offset: bool = False
    static_jumps: int = 0

    @property
    def first_regressor(self) -> int:
        return 0 if self.offset else len(self.query.levels) + self.static_jumps

    def regressors(self, scaled: Array) -> Array:
        if self.offset:
            return np.concatenate([scaled, np.ones_like(scaled[:, :1])], axis=1)
        return scaled[:, self.first_regressor :]

    def add_regressor_gradient(self, grad_scaled: Array, grad_regressors: Array) -> None:
        grad_scaled[:, self.first_regressor :] += grad_regressors[:, : self.stencil.size - self.first_regressor]

    def fitted(self, table: Array) -> Array:
        """A table (sample, regressor, observable) as coefficients of 1, the scaled stencil and its change, if any."""
        size, own = self.stencil.size, self.stencil.size - self.first_regressor
        found = np.zeros((len(table), 1 + size, table.shape[2]))
        found[:, 1 + self.first_regressor :] = table[:, :own]
        if self.offset:
            found[:, 0] = table[:, own]
        return np.concatenate([found, table[:, own + self.offset :]], axis=1)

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


def _by_balance(stencil: Stencil, jumps: Array, unit: Array) -> list[Array]:
    """The jumps that a state at rest has, and those that it has not."""
    is_static = _are_static(stencil)
    return [jumps[is_static], jumps[~is_static] @ levels_of_values(stencil, unit)]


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
        moments, power = (
            raw[:, :values].T @ raw[:, :values] / len(raw),
            settings.whitening * (settings.scaling == "whiten"),
        )
        parts = [own for own in _by_balance(stencil, jumps, units.unit) if len(own)]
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
    """Fitted on a sample of ``raw`` stencils."""
    stencil, matrix = spec.stencil, _whitening_of_jumps(spec, units, raw)
    query = JumpQuery.of_whitened(stencil.size, _log_gains(stencil, units, raw, matrix))
    has_offset = (offset or stencil.cells == 1) and spec.domain.balance is None
    return StencilFeatures(stencil, matrix, query, has_offset, int(_are_static(stencil).sum()))


class Seen(NamedTuple):
    queries: Array
    regressors: Array
    size: Array  # of the jumps


class SeenGradient(NamedTuple):
    queries: Array
    regressors: Array | None = None
    log_size: Array | float = 0.0


def _on_each_window(matrix: Any, values: Array) -> Array:
    if not scipy.sparse.issparse(matrix):
        return matrix @ values
    if values.shape[2] >= MANY_SITES:
        return np.stack([matrix @ own for own in values])
    side_by_side = matrix @ values.swapaxes(0, 1).reshape(values.shape[1], -1)
    return side_by_side.reshape(values.shape[1], len(values), -1).swapaxes(0, 1)


class RecurrentFeatures:
    """From raw stencils to what a head sees, step after step.

    With ``changing`` histories, the stencil's change since the last step comes last in the queries and the regressors.
    It has an RMS length of 1 on those, and is zero in the first step.
    """

    def __init__(self, features: StencilFeatures, changing: Histories | None, dtype: Any) -> None:
        self.features, self._matrix, size = features, features.matrix.astype(dtype), features.stencil.size
        self.to_change = np.zeros((0, size), dtype)
        if changing is not None:
            changes = np.diff(changing.raw, axis=1).reshape(-1, size) @ features.matrix.T
            whitening = whitening_matrix(changes.T @ changes / len(changes), CHANGE_WHITENING)
            self.to_change = (whitening / np.sqrt(size)).astype(dtype)
        self.begin()

    def begin(self) -> None:
        self._earlier: Array | None = None
        self._grad_later_change: Array | float = 0.0

    def forward(self, raw: Array) -> Seen:
        scaled = _on_each_window(self._matrix, raw)
        size = self.features.query.size(scaled)
        queries, regressors = self.features.query(scaled, size), self.features.regressors(scaled)
        if not len(self.to_change):
            return Seen(queries, regressors, size)
        change = self.to_change @ (scaled - (scaled if self._earlier is None else self._earlier))
        self._earlier = scaled
        return Seen(np.concatenate([queries, change], axis=1), np.concatenate([regressors, change], axis=1), size)

    def backward(self, seen: Seen, gradient: SeenGradient) -> Array:
        """The gradient of the raw stencils. Steps come in reverse order."""
        own, query = self._matrix.shape[0] + 2, self.features.query
        grad_scaled = query.backward(seen.queries[:, :own], gradient.queries[:, :own], seen.size, gradient.log_size)
        if gradient.regressors is not None:
            self.features.add_regressor_gradient(grad_scaled, gradient.regressors)
        if changes := len(self.to_change):
            assert gradient.regressors is not None
            grad_change = self.to_change.T @ (gradient.queries[:, own:] + gradient.regressors[:, -changes:])
            grad_scaled += grad_change - self._grad_later_change
            self._grad_later_change = grad_change
        return _on_each_window(self._matrix.T, grad_scaled)

    def regression(self, histories: Histories) -> tuple[Array, Array]:
        """The regressors and the observables of the histories, a row for each time but the first."""
        self.begin()
        steps = [self.forward(raw[None]).regressors[0].T for raw in histories.raw.transpose(1, 2, 0)]
        return np.concatenate(steps[1:]), np.concatenate(histories.seen.swapaxes(0, 1)[1:])
