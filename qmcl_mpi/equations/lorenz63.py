"""Lorenz's convection model of 1963, with one variable hidden."""

from collections.abc import Sequence
from typing import Any

from ..base import Array
from .ode import ODE
from .system import generator


class Lorenz63(ODE):
    """In the coordinates of its empirical orthogonal functions, as Freeman, Giannakis and Slawinska close it."""

    fields = ("a1", "a2")
    hidden = ("a3",)

    def initial(self, value: float, *coordinates: Array) -> Sequence[Any]:
        """A random point; a spin-up carries it onto the attractor."""
        return list(generator(value).normal(scale=5.0, size=3))

    def derivative(self, u: Array) -> Sequence[Any]:
        x, y, z = u
        return (
            2.3 * x - 6.2 * z - 0.49 * x * y - 0.57 * y * z,
            -62 - 2.7 * y + 0.49 * x * x - 0.49 * z * z + 0.14 * x * z,
            -0.63 * x - 13 * z + 0.43 * x * y + 0.49 * y * z,
        )
