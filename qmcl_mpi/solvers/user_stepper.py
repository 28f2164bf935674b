"""A user's `Solver` as a `Stepper`, and the choice between that and our own."""

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.estimate import Estimate
from ..equations.solver import Solver
from ..equations.system import System
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, share
from .black_box import black_box
from .finite_volume import FiniteVolume
from .stepper import Fault, Stepper


class UserStepper(Stepper):
    """The solver needs whole states. So the ranks, which share the cells for the closure, share the batch for it."""

    def __init__(self, solver: Solver, domain: Domain, comm: Communicator, boxes: list[Box]) -> None:
        super().__init__(solver, domain, comm, boxes)
        self._solver = black_box(solver, domain)
        self._failure: str | None = None  # of the last step

    def _advance(self, u: Array, forcing: Array) -> Array:
        comm, (fields, batch) = self.comm, u.shape[:2]
        given = np.zeros((2, fields, batch, *self.domain.grid.cells))
        given[(..., *self.box)] = u, forcing
        own, lost = share(batch, comm.size, comm.rank), self._solver.lost
        comm.sum(given)
        later = np.zeros(given.shape[1:])
        later[:, own] = self._solver.advance(*given[:, :, own])
        failure = self._solver.last_failure if self._solver.lost > lost else None
        self._failure = None if np.isfinite(comm.sum(later)).all() else next(filter(None, comm.gather(failure)), None)
        return np.ascontiguousarray(later[(..., *self.box)])

    def step(self, u: Array) -> Array:
        return self._advance(u, np.zeros_like(u))

    def closed_step(self, u: Array, estimate: Estimate, limit: bool) -> tuple[Array, Array]:
        """Nothing is limited, as in the user's own loop."""
        forcing = estimate.terms
        if self.domain.form == "flux":
            forcing = self.domain.convergence(self.faces.start(estimate.terms, estimate.wall_terms)())
        return self._advance(u, forcing), np.ones(u.shape[1:])

    def first_fault(self, u: Array) -> Fault | None:
        fault = super().first_fault(u)
        return fault and fault._replace(cause=self._failure)


def stepper_for(system: System, domain: Domain, comm: Communicator, boxes: list[Box], muscl: bool = False) -> Stepper:
    if isinstance(system, Solver):
        return UserStepper(system, domain, comm, boxes)
    return FiniteVolume(system, domain, comm, boxes, muscl)
