"""The viscous Burgers equation."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from ..base import Array, Few, Positive
from .system import ConservationLaw, generator, random_waves


class Burgers(ConservationLaw):
    """u_t + (u²/2)_x = viscosity u_xx."""

    mirror: ClassVar[Mapping[int, tuple[str, ...]]] = {0: ("u",)}
    dimensions: ClassVar[Mapping[str, tuple[float, float]]] = {"u": (1, -1), "viscosity": (2, -1)}

    viscosity: Positive = 0.01
    modes: Few = 4

    def initial(self, value: float, *coordinates: Array) -> Sequence[Array]:
        """Random long waves, which steepen into shocks."""
        return [0.5 * random_waves(generator(value), self.modes, *coordinates)]

    def physical_flux(self, u: Array, axis: int) -> Array:
        return 0.5 * u * u

    def speed(self, u: Array, axis: int) -> Array:
        return abs(u[0])

    def diffusivity(self) -> float:
        return self.viscosity
