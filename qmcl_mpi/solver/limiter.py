"""How much of a closure term a state can take."""

import numpy as np

from ..base import Array
from ..equations.system import System
from ..grid.geometry import Geometry

KEPT = 0.5  # a positive field keeps at least this share of its unclosed value
COURANT = 0.9  # the closure may not raise the Courant number past this
FACTORS = (0.5, 0.25, 0.125, 0.0)


class Limiter:
    """Admits states that keep the positive fields positive and the time step stable."""

    def __init__(self, system: System, geometry: Geometry) -> None:
        self._system, self._dx = system, geometry.grid.spacing
        self._fastest = COURANT / geometry.time_step
        self._positive = [system.fields.index(field) for field in system.positive]
        self.active = bool(self._positive) or type(system).rate is not System.rate

    def _rate(self, states: Array) -> Array:
        merged = states.reshape(len(states), states.shape[1] * states.shape[2], *states.shape[3:])
        rate = np.asarray(self._system.rate(merged, self._dx))
        return rate.reshape(states.shape[1:]) if rate.ndim else np.full(states.shape[1:], rate)

    def _admitted(self, low: Array, trial: Array, fastest: Array | float) -> Array:
        good = self._rate(trial) <= fastest
        for field in self._positive:
            good &= trial[field] >= KEPT * low[field]
        return good

    def factor(self, low: Array, push: Array) -> Array | None:
        """The share of ``push`` that every side of ``low`` admits, or None where that is all of it.

        Both have shape (field, side, batch, *cells); the result is (batch, *cells).
        """
        if self._admitted(low, low + push, self._fastest).all():
            return None
        fastest = np.maximum(self._rate(low), self._fastest)
        factor = np.ones(low.shape[2:])
        for smaller in FACTORS:
            refused = ~self._admitted(low, low + factor * push, fastest).all(axis=0)
            if not refused.any():
                break
            factor[refused] = smaller
        return factor
