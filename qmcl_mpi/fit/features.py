"""What a refined closure is given to see, fitted on a sample of the training stencils.

Everything here is in `Normalisation`, and every rank computes it from the same sample.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..base import Array
from ..config.sections import ModelSpec
from ..data.patches import Normalisation
from ..domain.stencil import Stencil
from ..kernels.scaling import Scaling, whitening_matrix
from ..model.jumps import level_count

LEVEL_GAIN = 2.0  # the RMS of each level, where all jumps together have an RMS of 1
BEYOND_ZERO = 1.05  # a bent level is singular a little past the field's zero, which a forecast may reach


def _scaling_matrix(spec: ModelSpec, units: Normalisation, raw: Array) -> Array:
    """(scaled feature, raw feature): levels, the tag if there is one, and whitened jumps."""
    stencil, settings = spec.stencil, spec.conditioning
    count, values = stencil.observables, stencil.observables * stencil.cells
    if settings.scaling == "none":
        level_gain = jump_gain = units.unit / units.unit.mean()
    else:
        level_gain, jump_gain = 1 / units.spread, np.ones(count)
    # Helmert's rows are orthonormal, and give zero for a uniform state.
    jumps = np.kron(np.diag(jump_gain), scipy.linalg.helmert(stencil.cells))
    if len(jumps):
        moments = jumps @ (raw[:, :values].T @ raw[:, :values] / len(raw)) @ jumps.T
        power = settings.whitening if settings.scaling == "whiten" else 0.0
        jumps = whitening_matrix(moments, power) @ jumps / np.sqrt(len(jumps))
    matrix = np.zeros((stencil.size, stencil.size))
    matrix[:count, :values] = LEVEL_GAIN * np.kron(np.diag(level_gain), stencil.centre)
    matrix[count : level_count(stencil), values:] = LEVEL_GAIN
    matrix[level_count(stencil) :, :values] = jumps
    return matrix


@dataclass(frozen=True)
class Features:
    """Scaled stencils are ``matrix @ raw``. The observables multiply the *regressors*.

    These are the jumps alone, so that a uniform state gets no flux; or, with ``offset``, the whole scaled
    stencil and a constant. Features lie along axis 1.
    """

    stencil: Stencil
    matrix: Array
    offset: bool
    log_gains: Array  # per level; see `jump_queries`

    @property
    def levels(self) -> int:
        return level_count(self.stencil)

    @property
    def first_regressor(self) -> int:
        return 0 if self.offset else self.levels

    def regressors(self, scaled: Array) -> Array:
        return (
            np.concatenate([scaled, np.ones_like(scaled[:, :1])], axis=1) if self.offset else scaled[:, self.levels :]
        )

    def fitted(self, table: Array) -> Array:
        """A table (sample, regressor, observable) as coefficients of 1, the scaled stencil and its change, if any."""
        size, own = self.stencil.size, self.stencil.size - self.first_regressor
        found = np.zeros((len(table), 1 + size, table.shape[2]))
        found[:, 1 + self.first_regressor :] = table[:, :own]
        if self.offset:
            found[:, 0] = table[:, own]
        return np.concatenate([found, table[:, own + self.offset :]], axis=1)

    def add_regressor_gradient(self, by_scaled: Array, by_regressors: Array) -> None:
        by_scaled[:, self.first_regressor :] += by_regressors[:, : self.stencil.size - self.first_regressor]

    def scaling(self, units: Normalisation) -> Scaling:
        """The same map, for stencils in the user's own units."""
        is_field = self.stencil.field >= 0
        mean = np.where(is_field, units.mean[self.stencil.field], 0.0)
        unit = np.where(is_field, units.unit[self.stencil.field], 1.0)
        return Scaling(mean, np.ascontiguousarray((self.matrix / unit).T))


def _log_gains(stencil: Stencil, units: Normalisation, raw: Array, matrix: Array) -> Array:
    """Fields that are positive throughout the sample get their level on a logarithmic scale."""
    log_gains = np.zeros(level_count(stencil))
    for field, zero in enumerate(-units.mean / units.unit):
        own = stencil.field == field
        if zero < 0 and (raw[:, own] > zero).all():
            log_gains[field] = -1 / (BEYOND_ZERO * zero * matrix[field, own].sum())
    # In single precision a slight bend would only add round-off.
    return np.where(log_gains > 1e-2, log_gains, 0.0)


def fit_features(spec: ModelSpec, units: Normalisation, raw: Array, offset: bool) -> Features:
    stencil, matrix = spec.stencil, _scaling_matrix(spec, units, raw)
    return Features(stencil, matrix, offset or stencil.cells == 1, _log_gains(stencil, units, raw, matrix))
