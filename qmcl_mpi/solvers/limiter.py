"""How much of a closure term a state can take."""

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..equations.system import System, positive_values
from .scheme import courant_limit

KEPT = 0.5  # a positive quantity keeps at least this share of its unclosed value
# The closure may not raise the Courant number past the first. A scheme with longer steps gets the second, times its
# limit: the states that are tried exaggerate a push, and a strict bound would blunt the shocks that set the step.
COURANT, WITH_LONG_STEPS = 0.9, 1.25
FACTORS = (0.5, 0.25, 0.125, 0.0)


def _merged(states: Array) -> Array:
    """(field, side, batch, *cells) as the (field, batch, *cells) that a system takes."""
    return states.reshape(len(states), states.shape[1] * states.shape[2], *states.shape[3:])


class Limiter:
    """Admits states that keep the positive quantities positive and the time step stable."""

    def __init__(self, system: System, domain: Domain) -> None:
        self._system, self._dx = system, domain.grid.spacing
        limit = courant_limit(system, domain.scheme)
        self._fastest = (WITH_LONG_STEPS * limit if limit > 1 else COURANT) / domain.time_step
        self.active = bool(system.positive) or type(system).rate is not System.rate

    def _rate(self, states: Array) -> Array:
        rate = np.asarray(self._system.rate(_merged(states), self._dx))
        return rate.reshape(states.shape[1:]) if rate.ndim else np.full(states.shape[1:], rate)

    def _positives(self, states: Array) -> list[Array]:
        return [values.reshape(states.shape[1:]) for values in positive_values(self._system, _merged(states)).values()]

    def _admitted(self, floors: list[Array], trial: Array, fastest: Array | float) -> Array:
        good = self._rate(trial) <= fastest
        for values, floor in zip(self._positives(trial), floors, strict=True):
            good &= values >= floor
        return good

    def factor(self, low: Array, push: Array) -> Array | None:
        """The share of ``push`` that every side of ``low`` admits, or None where that is all of it.

        Both have shape (field, side, batch, *cells); the result is (batch, *cells).
        """
        floors = [KEPT * values for values in self._positives(low)]
        if self._admitted(floors, low + push, self._fastest).all():
            return None
        fastest = np.maximum(self._rate(low), self._fastest)
        factor = np.ones(low.shape[2:])
        for smaller in FACTORS:
            refused = ~self._admitted(floors, low + factor * push, fastest).all(axis=0)
            if not refused.any():
                break
            factor[refused] = smaller
        return factor
