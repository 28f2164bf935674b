"""How a gradient passes back through one step of a user's solver: by its own adjoint, or by one that is learnt.

Arrays are (window, field, *cells). Gradients are those of normalised errors and pushes.
"""

from typing import Protocol

from ..base import Array
from ..data.whole_windows import WholeWindows
from ..solvers.black_box import BlackBox
from ..solvers.user_stepper import UserCalls
from .jacobian import LearntJacobian


class Adjoint(Protocol):
    def __call__(self, state: Array, forcing: Array, gradient: Array) -> list[Array]:
        """For a step from ``state`` under ``forcing``, in the user's units: the gradients of its error and its push."""


class OwnAdjoint:
    def __init__(self, solver: BlackBox, windows: WholeWindows) -> None:
        self._solver, self._time_step, self._unit = solver, windows.domain.time_step, windows.unit

    def __call__(self, state: Array, forcing: Array, gradient: Array) -> list[Array]:
        found = self._solver.adjoint(*(values.swapaxes(0, 1) for values in (state, forcing, gradient / self._unit)))
        of_state, of_forcing = (values.swapaxes(0, 1) * self._unit for values in found)
        return [of_state, of_forcing / self._time_step]


class LearntAdjoint:
    """Building it is collective."""

    def __init__(self, solver: UserCalls, windows: WholeWindows, seed: int) -> None:
        self.of_state, self.of_push = (LearntJacobian(solver, windows, seed, of_state) for of_state in (True, False))

    def __call__(self, state: Array, forcing: Array, gradient: Array) -> list[Array]:
        return [jacobian.transposed(state, gradient) for jacobian in (self.of_state, self.of_push)]
