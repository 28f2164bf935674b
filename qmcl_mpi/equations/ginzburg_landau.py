"""An oscillating medium, of which one phase is seen."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from ..base import Array, Few
from .system import System, generator, random_waves


class GinzburgLandau(System):
    """The real part u of A, where A_t = (1 + i frequency) A + (1 + i dispersion) A_xx - (1 + i detuning) |A|² A.

    The imaginary part v is hidden. With the default parameters the waves break up into defect turbulence.
    """

    form = "tendency"
    mirror: ClassVar[Mapping[int, tuple[str, ...]]] = {0: ()}

    frequency: float = 0.0
    dispersion: float = 2.0
    detuning: float = -1.2
    modes: Few = 8

    def _change(self, a: Array, dx: float) -> Array:
        here = a[..., 1:-1]
        curvature = (a[..., 2:] + a[..., :-2] - 2 * here) / dx**2
        growth = 1 + 1j * self.frequency - (1 + 1j * self.detuning) * (here.real**2 + here.imag**2)
        return growth * here + (1 + 1j * self.dispersion) * curvature

    def tendency(self, u: Array, dx: tuple[float, ...]) -> Array:
        return self._change(u, dx[0]).real

    def rate(self, u: Array, dx: tuple[float, ...]) -> Array | float:
        return 2 / dx[0] ** 2 + 1.5 * u[0] ** 2

    def fine(self) -> System:
        return _BothParts(**self.model_dump())


class _BothParts(GinzburgLandau):
    fields = ("u", "v")

    def initial(self, value: float, *coordinates: Array) -> Sequence[Array]:
        rng = generator(value)
        return [0.5 * random_waves(rng, self.modes, *coordinates) for _ in self.fields]

    def tendency(self, u: Array, dx: tuple[float, ...]) -> Array:
        change = self._change(u[0] + 1j * u[1], dx[0])
        return np.stack([change.real, change.imag])
