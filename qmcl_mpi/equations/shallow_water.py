"""The shallow-water equations of the paper, in one dimension."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from ..base import Array, Positive
from .system import ConservationLaw


class ShallowWater(ConservationLaw):
    """h_t + q_x = 0, q_t + (q²/h + g h²)_x = 0: the paper's Froude number is 1/sqrt(2g)."""

    fields = ("h", "q")
    positive = ("h",)
    mirror: ClassVar[Mapping[int, tuple[str, ...]]] = {0: ("q",)}
    dimensions: ClassVar[Mapping[str, tuple[float, float]]] = {"q": (1, -1), "gravity": (2, -2)}

    gravity: Positive = 9.81

    def initial(self, value: float, *coordinates: Array) -> Sequence[Array]:
        """The paper's family, with δ = ``value``."""
        (x,) = coordinates
        phase = 2 * np.pi * x / (x.size * (x[-1] - x[0]) / (x.size - 1))
        h = 1 + 0.3 * (1 - value / 2) * np.sin(3.5 * (1 - value / 2) * phase + np.pi / 6)
        return h, h * (1 + 0.2 * (1 - value) * np.sin(3 * (1 - value) * phase))

    def physical_flux(self, u: Array, axis: int) -> Array:
        h, q = u[0], u[1]
        flux = np.empty_like(u)
        flux[0] = q
        flux[1] = q * q / h + self.gravity * h * h
        return flux

    def speed(self, u: Array, axis: int) -> Array:
        return abs(u[1] / u[0]) + np.sqrt(2 * self.gravity * u[0])
