"""The simplest closures, which a learnt one must beat: an eddy viscosity or a hyperviscosity with a tuned constant."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.estimate import Estimator
from ..domain.stencil import Stencil
from ..evaluators.online import LinearClosure
from ..model.linear import damping_pattern, linear_spec
from ..solvers.stepper import Stepper

WEAKEST = 2.0**-8  # the strength at which tuning begins
LEAST_GAIN = 0.99  # of the error; a stronger damping that gains less ends the tuning


@dataclass(frozen=True)
class Damping:
    """A `ClosureMaker`. Its ``order`` is 1 for a viscosity, and 2 for a hyperviscosity.

    At a ``strength`` of 1, one step removes the shortest wave of the grid. A negative one undoes a scheme's diffusion.
    """

    order: int
    strength: float

    @property
    def name(self) -> str:
        return "viscosity" if self.order == 1 else "hyperviscosity"

    def constant(self, domain: Domain) -> float:
        """The viscosity or the hyperviscosity itself, in the user's units, for the narrowest side of a cell."""
        return self._per_step(domain) * min(domain.grid.spacing) ** (2 * self.order) / domain.time_step

    def _per_step(self, domain: Domain) -> float:
        return self.strength / (domain.grid.ndim * 4**self.order)

    def _coefficients(self, stencil: Stencil) -> Array:
        """(1 + raw stencil, observable)."""
        domain = stencil.domain
        unit = np.ones(len(domain.fields))
        found = np.zeros((1 + stencil.size, stencil.observables))
        for observable, field in enumerate(domain.changing):
            found[1:, observable] = damping_pattern(stencil, field, self.order, unit)
        return found * self._per_step(domain) * domain.term_length / domain.time_step

    def __call__(self, solver: Stepper, _: Sequence[int]) -> Estimator:
        domain = solver.domain.alone
        if domain.form == "flux":
            widths = [2 * self.order] + [1] * (domain.grid.ndim - 1)
        else:
            widths = [2 * self.order + 1] * domain.grid.ndim
        spec = linear_spec(domain, widths, symmetric=False)
        return LinearClosure(spec, self._coefficients(spec.stencil), solver.halo_for_closure(spec.reach))


def tuned_damping(error_with: Callable[[Damping | None], float]) -> Damping | None:
    """The one with the least error; None if all are worse than no closure.

    Each kind grows fourfold in strength for as long as that gains. The best is then tried at half and at twice that.
    """
    errors: dict[Damping | None, float] = {None: error_with(None)}
    for order, strength in ((1, WEAKEST), (1, -WEAKEST), (2, WEAKEST)):
        last_error = errors[None]
        while abs(strength) <= 1:
            tried = Damping(order, strength)
            errors[tried] = error_with(tried)
            # The weakest may change too little to show a gain, so it only has to do no harm.
            if errors[tried] > last_error * (1.0 if abs(strength) == WEAKEST else LEAST_GAIN):
                break
            last_error = errors[tried]
            strength *= 4
    best = min(errors, key=errors.__getitem__)
    if best is None:
        return None
    for factor in (0.5, 2.0):
        tried = Damping(best.order, factor * best.strength)
        errors[tried] = error_with(tried)
    return min(errors, key=errors.__getitem__)
