"""How a gradient passes back through one step of a user's solver: by its own adjoint, or by one that is learnt.

Arrays are (window, field, *cells). Gradients are those of normalised errors and pushes.
"""

from typing import Protocol

from ..base import Array
from ..config.spec import ModelSpec
from ..data.whole_windows import WholeWindows
from ..solvers.black_box import BlackBox
from .jacobian import LearntJacobian, affordable_degree

GOOD_FIT = 0.15  # a misfit with which long windows still get a useful gradient


def highest_degree(spec: ModelSpec) -> int:
    """Of a learnt Jacobian. Its error adds up over the long windows on which patches train."""
    return 2 if spec.patches else 1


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
    """Each Jacobian has the first degree, or a higher one if that misfits. Building it is collective."""

    def __init__(self, solver: BlackBox, windows: WholeWindows, spec: ModelSpec) -> None:
        def learnt(of_state: bool) -> LearntJacobian:
            lowest, highest = (affordable_degree(windows.domain, own) for own in (1, highest_degree(spec)))
            found = LearntJacobian(solver, windows, spec.seed, of_state, lowest)
            if highest > lowest and found.misfit > GOOD_FIT:
                return LearntJacobian(solver, windows, spec.seed, of_state, highest)
            return found

        self.of_state, self.of_push = learnt(of_state=True), learnt(of_state=False)

    def __call__(self, state: Array, forcing: Array, gradient: Array) -> list[Array]:
        return [jacobian.transposed(state, gradient) for jacobian in (self.of_state, self.of_push)]
