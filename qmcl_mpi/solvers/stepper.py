"""What a run, a validation or a forecast asks of a solver, and a run of one."""

import statistics
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.estimate import Estimate, Estimator
from ..domain.faces import Faces
from ..equations.system import System, positive_values
from ..parallel.communicator import Communicator
from ..parallel.halo import Halo
from ..parallel.partition import Box, box_shape
from .scheme import courant_limit


class Fault(NamedTuple):
    """A value that is not finite, or not positive where it must be."""

    batch: int
    name: str
    cell: tuple[int, ...]  # global
    value: float
    cause: str | None = None  # the call of a user's solver that failed


class Stepper(ABC):
    """Takes states (field, batch, *box) one time step on, where each rank has one of the ``boxes``.

    Steps are collective.
    """

    def __init__(self, system: System, domain: Domain, comm: Communicator, boxes: list[Box]) -> None:
        self.system, self.domain, self.comm = system, domain, comm
        self.box, self._boxes = boxes[comm.rank], boxes
        self.shape, self.faces = box_shape(self.box), Faces(domain, comm, boxes)
        self._dx, self._dt = domain.grid.spacing, domain.time_step
        self.spare_seconds = 0.0  # of all steps so far: what a user's own loop would not spend

    @abstractmethod
    def step(self, u: Array) -> Array:
        """Without a closure."""

    @abstractmethod
    def closed_step(self, u: Array, estimate: Estimate, limit: bool) -> tuple[Array, Array]:
        """With the estimate's terms held over the step. Also gives, per cell, the share of them that was applied."""

    def check_alive(self, comm: Communicator) -> None:  # noqa: B027
        """After a fault, raise a `SolverError` if the solver is to blame, and not the state. Collective on ``comm``."""

    def halo_for_closure(self, reach: int) -> Halo:
        """The exchange that a closure should use."""
        return self.domain.halo(self.comm, self._boxes, reach)

    def first_fault(self, u: Array) -> Fault | None:
        """Not collective."""
        positive = self.system.positive
        with np.errstate(all="ignore"):
            checked = dict(zip(self.system.fields, u, strict=True)) | positive_values(self.system, u)
        for name, values in checked.items():
            sound = np.isfinite(values) & (values > 0) if name in positive else np.isfinite(values)
            if not sound.all():
                batch, *cell = (int(i) for i in np.argwhere(~sound)[0])
                where = tuple(i + part.start for i, part in zip(cell, self.box, strict=True))
                return Fault(batch, name, where, float(values[(batch, *cell)]))
        return None

    def courant(self, u: Array) -> float:
        """The time step over the longest stable one, on this rank's cells. Not collective."""
        fastest = float(np.max(self.system.rate(u, self._dx), initial=0.0))
        return fastest * self._dt / courant_limit(self.system, self.domain.scheme)


class StepClock:
    """The median time of a ``solver``'s last steps, which a first call's compiling or a pause does not move."""

    def __init__(self, solver: Stepper) -> None:
        self._solver, self._seconds = solver, deque[float](maxlen=1000)

    @contextmanager
    def step(self) -> Iterator[None]:
        before = time.perf_counter() - self._solver.spare_seconds
        yield
        self._seconds.append(time.perf_counter() - self._solver.spare_seconds - before)

    def typical(self, comm: Communicator) -> float:
        """On the slowest rank. Collective."""
        return float(comm.max(statistics.median(self._seconds) if self._seconds else 0.0))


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
