"""The shallow-water equations in two dimensions."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from ..base import Array, Few, Positive
from .system import ConservationLaw, generator, random_waves


class ShallowWater2D(ConservationLaw):
    """Height h and momenta (qx, qy), with the pressure g h² of the one-dimensional system."""

    fields = ("h", "qx", "qy")
    ndim = 2
    positive = ("h",)
    mirror: ClassVar[Mapping[int, tuple[str, ...]]] = {0: ("qx",), 1: ("qy",)}
    swap = ("h", "qy", "qx")
    dimensions: ClassVar[Mapping[str, tuple[float, float]]] = {"qx": (1, -1), "qy": (1, -1), "gravity": (2, -2)}

    gravity: Positive = 9.81
    amplitude: Positive = 0.1
    modes: Few = 2

    def initial(self, value: float, *coordinates: Array) -> Sequence[Array]:
        """Random long waves in height and velocity."""
        rng = generator(value)
        height, u, v = (self.amplitude * random_waves(rng, self.modes, *coordinates) for _ in range(3))
        h = np.exp(height)
        return h, 2 * h * u, 2 * h * v

    def physical_flux(self, u: Array, axis: int) -> Array:
        flux = u * (u[1 + axis] / u[0])
        flux[1 + axis] += self.gravity * u[0] * u[0]
        return flux

    def speed(self, u: Array, axis: int) -> Array:
        return abs(u[1 + axis] / u[0]) + np.sqrt(2 * self.gravity * u[0])
