"""What a user's own solver declares."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..base import Array
from ..domain.grid import AXES
from ..domain.resampling import on_coarse_grid, on_fine_grid
from .system import System


class Solver(System):
    """A coarse solver of your own, as a black box. Write `advance`.

    It declares `fields`, `ndim`, `form`, `positive`, symmetries and parameters as a `System` does. It runs in a process
    of its own, so that a crash or a hang costs no training. Keep what you like on ``self``, but for the state.

    Attributes:
        time_step: Set before the first call.
        spacing: The cells' width along each axis, likewise.
        derived_fields: Those that `advance` works out from the others, such as a pressure. The closure reads them, and
            gives them no term.
        closed_fields: Those that get a closure term. By default, all that are neither static nor derived.
        refinable: Whether `advance` also works on finer grids, with shorter steps. The verdict then compares them.
        time_limit: The seconds after which a call counts as hung. By default, 20 times the longest so far.
        check_time_step: Set it to False if what the closure must learn is as large as the solver's own step.
    """

    derived_fields: ClassVar[tuple[str, ...]] = ()
    closed_fields: ClassVar[tuple[str, ...] | None] = None
    refinable: ClassVar[bool] = False
    time_limit: ClassVar[float | None] = None
    check_time_step: ClassVar[bool] = True

    if TYPE_CHECKING:  # they are no parameters
        time_step: float
        spacing: tuple[float, ...]
        _origin: Any

    def __setattr__(self, name: str, value: Any) -> None:
        if name in type(self).model_fields:
            super().__setattr__(name, value)
        else:
            object.__setattr__(self, name, value)

    def advance(self, state: Array, forcing: Array) -> Array:
        """The state one time step later, with ``forcing`` added to the rate of change and held over the step.

        All three are (field, batch, x[, y[, z]]). The members of the batch have nothing to do with each other.
        """
        raise NotImplementedError

    def adjoint(self, state: Array, forcing: Array, gradient: Array) -> tuple[Array, Array]:
        """Optional: from the gradient of the result of `advance`, those of its ``state`` and of its ``forcing``."""
        raise NotImplementedError

    def coarsen(self, state: Array, factor: int) -> Array:
        """A fine state on a grid ``factor`` times coarser. By default, the mean over each coarse cell or face."""
        return np.array(
            [
                on_coarse_grid(values, factor, self._places(field))
                for field, values in zip(self.fields, state, strict=True)
            ]
        )

    def refine(self, state: Array, factor: int) -> Array:
        """The reverse, if it is `refinable`. By default, a spline that keeps those means."""
        return np.array(
            [
                on_fine_grid(values, factor, self._places(field))
                for field, values in zip(self.fields, state, strict=True)
            ]
        )

    def _places(self, field: str) -> list[float]:
        return [self.staggering.get(field, {}).get(axis, 0.0) for axis in AXES[: self.ndim]]

    @property
    def has_adjoint(self) -> bool:
        return type(self).adjoint is not Solver.adjoint

    def _without_terms(self) -> tuple[str | None, ...]:
        unclosed = set(self.fields) - set(self.closed_fields or self.fields)
        return (*super()._without_terms(), *self.derived_fields, *unclosed)

    def _makes_its_own_ends(self) -> bool:
        return True
