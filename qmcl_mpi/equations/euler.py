"""The Euler equations of an ideal gas, in one dimension."""

from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from ..base import Array
from ..errors import InputError
from .system import ConservationLaw


class Euler(ConservationLaw):
    """Density rho, momentum m and total energy E."""

    fields = ("rho", "m", "E")
    positive = ("rho", "pressure")
    mirror: ClassVar[Mapping[int, tuple[str, ...]]] = {0: ("m",)}
    dimensions: ClassVar[Mapping[str, tuple[float, float]]] = {"m": (1, -1), "E": (2, -2)}

    gamma: Annotated[float, Field(gt=1, le=10)] = 1.4

    def initial(self, value: float, *coordinates: Array) -> Sequence[Array]:
        """Three random waves each in density, velocity and pressure, of period 1. They steepen into shocks."""
        if value < 0 or value % 1:
            raise InputError(f"an initial value of the euler system is a seed: a whole number from 0, not {value:g}")
        (x,), rng = coordinates, np.random.default_rng(int(value))
        waves = np.zeros((3, len(x)))
        for quantity in waves:
            for number in (1, 2, 3):
                amplitude, phase = 0.3 * rng.normal() / number, rng.random()
                quantity += amplitude * np.sin(2 * np.pi * (number * x + phase))
        density, velocity, pressure = np.exp(waves[0]), waves[1], np.exp(waves[2])
        return density, density * velocity, pressure / (self.gamma - 1) + 0.5 * density * velocity**2

    def pressure(self, u: Array) -> Array:
        density, momentum, energy = u
        return (self.gamma - 1) * (energy - 0.5 * momentum**2 / density)

    def physical_flux(self, u: Array, axis: int) -> Array:
        density, momentum, energy = u
        velocity, pressure = momentum / density, self.pressure(u)
        return np.stack([momentum, momentum * velocity + pressure, (energy + pressure) * velocity])

    def speed(self, u: Array, axis: int) -> Array:
        density, momentum, _ = u
        return abs(momentum / density) + np.sqrt(self.gamma * self.pressure(u) / density)
