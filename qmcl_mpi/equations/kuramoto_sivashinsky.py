"""The Kuramoto-Sivashinsky equation."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from ..base import Array, Few
from .system import System, generator, random_waves


class KuramotoSivashinsky(System):
    """u_t + (u²/2 + u_x + u_xxx)_x = 0, with second-order differences."""

    halo = 2
    mirror: ClassVar[Mapping[int, tuple[str, ...]]] = {0: ("u",)}

    modes: Few = 12

    def initial(self, value: float, *coordinates: Array) -> Sequence[Array]:
        """Random waves; a spin-up carries them onto the attractor."""
        return [random_waves(generator(value), self.modes, *coordinates)]

    def flux(self, u: Array, dx: float, axis: int) -> Array:
        left, right = u[..., 1:-2], u[..., 2:-1]
        # This form of u²/2 conserves energy, so that an unclosed coarse run stays bounded.
        advection = (left * (left + right) + right * right) / 6
        return advection + (1 / dx - 3 / dx**3) * (right - left) + (u[..., 3:] - u[..., :-3]) / dx**3

    def rate(self, u: Array, dx: tuple[float, ...]) -> Array | float:
        """Heun's method holds a decay rate up to 2/dt; the shortest wave decays fastest."""
        return max(0.0, 8 / dx[0] ** 4 - 2 / dx[0] ** 2)
