"""A coarse state that moves in time, with a closure or without."""

from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..grid.estimate import Estimate, Estimator
from .heun import Solver


@dataclass(frozen=True)
class Step:
    """One step: the state that it left, the closure's answer to it, and the share that the limiter let through."""

    state: Array
    estimate: Estimate
    applied: Array | None = None


class Run:
    """``state`` is (field, batch, *box)."""

    def __init__(self, solver: Solver, state: Array, closure: Estimator | None = None, limit: bool = True) -> None:
        self.solver, self.state, self.closure, self.limit = solver, state, closure, limit

    def step(self) -> Step:
        """Collective."""
        solver, state = self.solver, self.state
        if self.closure is None:
            self.state = solver.step(state)
            return Step(state, Estimate(np.zeros((len(solver.geometry.terms), *state.shape[1:]))))
        estimate = self.closure.evaluate(state)
        solver.faces.mask_walls(estimate.terms)
        self.state, applied = solver.closed_step(state, estimate, self.limit)
        return Step(state, estimate, applied if self.limit else None)
