"""An excitable medium in two dimensions, seen without its recovery variable."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from ..base import Array, Few, Positive
from .system import System, generator, random_waves


class Excitable(System):
    """FitzHugh-Nagumo: u_t = diffusivity Δu + u - u³ - v, where the hidden v has v_t = recovery (u - v/2)."""

    ndim = 2
    form = "tendency"
    mirror: ClassVar[Mapping[int, tuple[str, ...]]] = {0: (), 1: ()}
    swap: ClassVar[tuple[str, ...]] = ("u",)

    diffusivity: Positive = 0.25
    recovery: Positive = 0.1
    modes: Few = 2

    def tendency(self, u: Array, dx: tuple[float, ...]) -> Array:
        here = u[..., 1:-1, 1:-1]
        along_x = (u[..., 2:, 1:-1] + u[..., :-2, 1:-1] - 2 * here) / dx[0] ** 2
        along_y = (u[..., 1:-1, 2:] + u[..., 1:-1, :-2] - 2 * here) / dx[1] ** 2
        return self.diffusivity * (along_x + along_y) + here - here * here * here

    def rate(self, u: Array, dx: tuple[float, ...]) -> Array | float:
        return sum(2 * self.diffusivity / width**2 for width in dx) + 1.5 * u[0] ** 2

    def fine(self) -> System:
        return _WithRecovery(**self.model_dump())


class _WithRecovery(Excitable):
    fields = ("u", "v")
    swap = ("u", "v")

    def initial(self, value: float, *coordinates: Array) -> Sequence[Array]:
        """Independent random waves in both fields, which wind up into spirals."""
        rng = generator(value)
        u, v = (random_waves(rng, self.modes, *coordinates) for _ in self.fields)
        return np.tanh(u), 0.3 * v

    def tendency(self, u: Array, dx: tuple[float, ...]) -> Array:
        excitation, v = u[..., 1:-1, 1:-1]
        return np.stack([super().tendency(u[0], dx) - v, self.recovery * (excitation - v / 2)])
