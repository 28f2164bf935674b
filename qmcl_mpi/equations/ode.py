"""Ordinary differential equations, as systems on a single cell."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..base import Array
from ..errors import InputError
from .system import System


class ODE(System):
    """du/dt = derivative(u), for the ``fields`` and then the ``hidden`` variables.

    The coarse model has only the fields. It takes the hidden variables for zero, and the closure supplies what
    that leaves out. `initial` gets no coordinates, and returns one number per variable.
    """

    form = "tendency"
    hidden: ClassVar[tuple[str, ...]] = ()

    def derivative(self, u: Array) -> Sequence[Any]:
        """One rate of change per variable. ``u[i]`` is an array with variable i of many states."""
        raise NotImplementedError

    def tendency(self, u: Array, dx: tuple[float, ...]) -> Array:
        seen = u[..., self.halo : -self.halo]
        whole = np.concatenate([seen, np.zeros((len(self.hidden), *seen.shape[1:]))]) if self.hidden else seen
        rates = self.derivative(whole)
        if len(rates) != len(whole):
            raise InputError(f"{type(self).__name__}.derivative returned {len(rates)} rates for {len(whole)} variables")
        found = np.empty(seen.shape)
        for row, rate in zip(found, rates, strict=False):
            row[...] = rate
        return found

    def fine(self) -> System:
        if not self.hidden:
            return self
        names = {"fields": (*self.fields, *self.hidden), "hidden": (), "__module__": type(self).__module__}
        whole: Any = type(type(self).__name__, (type(self),), names)
        return whole(**self.model_dump())
