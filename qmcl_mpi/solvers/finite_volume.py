"""Our own `Stepper`: a finite-volume scheme on one rank's box, with an optional closure term."""

from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.estimate import Estimate
from ..equations.system import System
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.halo import Halo
from ..parallel.partition import Box
from .closed import ClosedStep, closed_ghosts
from .scheme import Scheme, method_of
from .stepper import Stepper

ALIKE = 0.7  # the product of two forces, over the larger square


class FiniteVolume(Stepper):
    """States are (field, batch, *box); closure terms are (term, batch, *box), with fluxes at lower faces.

    The scheme is the domain's, unless another has its ``name`` given. Methods that take a state are collective.
    """

    def __init__(
        self, system: System, domain: Domain, comm: Communicator, boxes: list[Box], name: str | None = None
    ) -> None:
        super().__init__(system, domain, comm, boxes)
        self.method = method_of(system, name or domain.scheme)
        self._scheme = scheme = Scheme(system, domain, name or domain.scheme)
        self._halo = domain.halo(comm, boxes, scheme.ghosts)
        closed_halo = domain.halo(comm, boxes, closed_ghosts(scheme.ghosts))
        self._closed = ClosedStep(system, domain, scheme, self.method, self.faces, closed_halo)

    def _euler(self, u: Array) -> tuple[Array, list[Array]]:
        return self._scheme.forward(u, self._halo.pad(u))

    def stage_and_resolved(self, u: Array) -> tuple[Array, Array]:
        """An unclosed forward Euler step; and the scheme's own fluxes or tendencies, laid out like closure terms."""
        stepped, fluxes = self._euler(u)
        if self.domain.form == "tendency":
            return stepped, (stepped - u) / self._dt
        return stepped, np.concatenate([flux[lower] for flux, lower in zip(fluxes, self._scheme.lower, strict=True)])

    def resolved(self, u: Array) -> Array:
        return self.stage_and_resolved(u)[1]

    def check_balance(self, u: Array) -> None:
        """Refuse a `tendency` that repeats the force of a `balance`. ``u`` gives the static fields."""
        scheme, padded = self._scheme, self._halo.pad(u)
        if scheme.balance is None or type(self.system).tendency is System.tendency:
            return
        padded = scheme.balance.at_rest(padded, padded)
        cells, around = (scheme.trimmed(padded, scheme.ghosts - layers) for layers in (0, self.system.halo))
        both: Any = scheme.force(cells, padded), self.system.tendency(around.copy(), self._dx)
        ours, theirs = (np.where(self.domain.may_change(u), own, 0.0) for own in both)
        shared, of_ours, of_theirs = self.comm.sum(
            np.array([np.vdot(ours, theirs), np.vdot(ours, ours), np.vdot(theirs, theirs)])
        )
        if shared > ALIKE * max(of_ours, of_theirs):
            raise InputError(
                f"{type(self.system).__name__}.tendency repeats the force that its `balance` gives; leave it out"
            )

    def open_places(self, u: Array) -> Array | bool:
        """It broadcasts against the terms of training data: false where they are zero, on land and at its faces."""
        if self.domain.mask is None:
            return True
        valid = self.domain.valid_in(self._halo.pad(u))
        assert valid is not None
        return self.domain.valid_terms(valid, self._halo.width)

    def increment(self, terms: Array) -> Array:
        """What closure terms add to the state over one time step."""
        if self.domain.form == "tendency":
            return self._dt * terms
        return self._scheme.convergence(self.faces.start(terms)(), self._dt)

    def stage(self, u: Array) -> Array:
        """An unclosed forward Euler step."""
        return self._euler(u)[0]

    def step(self, u: Array, push: Array | None = None) -> Array:
        """Without a closure, or with the ``push`` that `increment` gives for its terms."""
        return self.method.step(u, lambda _, state: self.stage(state), push)

    def step_adding_fluxes(self, u: Array, totals: list[Array]) -> Array:
        """An unclosed step. Its mean flux at all faces is added to the ``totals`` of each axis, or begins them."""
        weights = self.method.weights

        def euler(stage: int, state: Array) -> Array:
            stepped, fluxes = self._euler(state)
            if not totals:
                totals.extend(np.zeros_like(flux) for flux in fluxes)
            for total, flux in zip(totals, fluxes, strict=True):
                total += weights[stage] * flux
            return stepped

        return self.method.step(u, euler)

    def closed_step(self, u: Array, estimate: Estimate, limit: bool) -> tuple[Array, Array]:
        """One step with the estimate's terms frozen, and per cell the smallest share of them that was applied.

        Where it has distrust, that share of the difference between MUSCL and a first-order scheme joins the terms.
        A flux that has no MUSCL gets that share of a damping instead.
        """
        self.faces.mask_walls(estimate.terms)
        return self._closed(u, estimate, limit)

    def halo_for_closure(self, reach: int) -> Halo:
        """With this halo, the exchange of a closure also serves the first stage of `closed_step`."""
        is_enough = self._closed.halo.width >= reach
        return self._closed.halo if is_enough else super().halo_for_closure(reach)
