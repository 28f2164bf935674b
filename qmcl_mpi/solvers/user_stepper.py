"""A user's `Solver` as a `Stepper`, and the choice between that and our own."""

import time

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.estimate import Estimate
from ..equations.solver import Solver
from ..equations.system import System
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, share
from .black_box import black_box
from .failures import check_alive
from .finite_volume import FiniteVolume
from .stepper import Fault, Stepper


class UserStepper(Stepper):
    """The solver needs whole states. So the ranks, which share the cells for the closure, share the batch for it."""

    def __init__(self, solver: Solver, domain: Domain, comm: Communicator, boxes: list[Box]) -> None:
        super().__init__(solver, domain, comm, boxes)
        self._solver = black_box(solver, domain)
        self._failure: str | None = None  # of the last step

    def _own_members(self, batch: int) -> slice:
        return share(batch, self.comm.size, self.comm.rank)

    def _by_member(self, values: Array) -> Array:
        """From (..., batch, *box) to this rank's members on the whole grid."""
        cells = self.domain.grid.cells
        whole = np.zeros((*values.shape[: -len(cells)], *cells))
        whole[(..., *self.box)] = values
        return self.comm.sum(whole)[(..., self._own_members(whole.shape[-1 - len(cells)]), *self.domain.grid.whole)]

    def _by_box(self, own: Array, batch: int) -> Array:
        """The way back, for the result of a step."""
        whole = np.zeros((len(own), batch, *self.domain.grid.cells))
        whole[:, self._own_members(batch)] = own
        failure, self._failure = None if np.isfinite(own).all() else self._solver.failures.last, None
        if not np.isfinite(self.comm.sum(whole)).all():
            self._failure = next(filter(None, self.comm.gather(failure)), None)
        return np.ascontiguousarray(whole[(..., *self.box)])

    def _advance(self, u: Array, forcing: Array) -> Array:
        before = self._idle_clock()
        later = self._by_box(self._solver.advance(*self._by_member(np.array([u, forcing]))), u.shape[1])
        self.spare_seconds += self._idle_clock() - before
        return later

    def _idle_clock(self) -> float:
        """It stands still while the solver's own code runs."""
        return time.perf_counter() - self._solver.busy_seconds

    def step(self, u: Array) -> Array:
        return self._advance(u, np.zeros_like(u))

    def closed_step(self, u: Array, estimate: Estimate, limit: bool) -> tuple[Array, Array]:
        """Nothing is limited, as in the user's own loop."""
        forcing = estimate.terms
        if self.domain.form == "flux":
            forcing = self.domain.convergence(self.faces.start(estimate.terms, estimate.wall_terms)())
            in_water = self.domain.valid_in(u)
            if in_water is not None:  # a flux on a coast acts on the water alone
                forcing *= in_water
        return self._advance(u, forcing), np.ones(u.shape[1:])

    def check_alive(self, comm: Communicator) -> None:
        check_alive(comm, [self._solver.failures])

    def first_fault(self, u: Array) -> Fault | None:
        fault = super().first_fault(u)
        return fault and fault._replace(cause=self._failure)


def stepper_for(
    system: System, domain: Domain, comm: Communicator, boxes: list[Box], scheme: str | None = None
) -> Stepper:
    if isinstance(system, Solver):
        return UserStepper(system, domain, comm, boxes)
    return FiniteVolume(system, domain, comm, boxes, scheme)
