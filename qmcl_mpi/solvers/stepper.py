"""What a run, a validation or a forecast asks of a solver, and a run of one."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.estimate import Estimate, Estimator
from ..parallel.communicator import Communicator
from ..parallel.halo import Halo
from ..parallel.partition import Box


class Fault(NamedTuple):
    """A value that is not finite, or not positive where it must be."""

    batch: int
    name: str
    cell: tuple[int, ...]  # global
    value: float


class Stepper(Protocol):
    """Takes states (field, batch, *box) one time step on. Steps are collective."""

    domain: Domain
    comm: Communicator
    box: Box

    def step(self, u: Array) -> Array:
        """Without a closure."""

    def closed_step(self, u: Array, estimate: Estimate, limit: bool) -> tuple[Array, Array]:
        """With the estimate's terms held over the step. Also gives, per cell, the share of them that was applied."""

    def halo_for_closure(self, reach: int) -> Halo:
        """The exchange that a closure should use, which may also serve the step."""

    def first_fault(self, u: Array) -> Fault | None:
        """Not collective."""


@dataclass(frozen=True)
class Step:
    """One step: the state that it left, the closure's answer to it, and the share that the limiter let through."""

    state: Array
    estimate: Estimate
    applied: Array | None = None


class Run:
    """``state`` is (field, batch, *box)."""

    def __init__(self, solver: Stepper, state: Array, closure: Estimator | None = None, limit: bool = True) -> None:
        self.solver, self.state, self.closure, self.limit = solver, state, closure, limit

    def step(self) -> Step:
        """Collective."""
        solver, state = self.solver, self.state
        if self.closure is None:
            self.state = solver.step(state)
            return Step(state, Estimate(np.zeros((len(solver.domain.terms), *state.shape[1:]))))
        estimate = self.closure.evaluate(state)
        self.state, applied = solver.closed_step(state, estimate, self.limit)
        return Step(state, estimate, applied if self.limit else None)
