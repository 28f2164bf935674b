"""Crossing shock fronts in two dimensions, cheap enough to make 10⁸ samples of."""

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array

SHORTEST_WAVE = 6  # the most waves across the square


class Fronts(qmcl_mpi.ConservationLaw):
    """u_t + (u²/2)_x + (u³/3)_y = 0."""

    ndim = 2

    def physical_flux(self, u: Array, axis: int) -> Array:
        return u * u * u / 3 if axis else u * u / 2

    def speed(self, u: Array, axis: int) -> Array:
        return u[0] * u[0] if axis else abs(u[0])

    def initial(self, value: float, x: Array, y: Array) -> list[Array]:
        rng = np.random.default_rng(int(value))
        waves = rng.integers(-SHORTEST_WAVE, SHORTEST_WAVE + 1, (12, 2))
        return [np.tanh(0.5 * sum(np.sin(2 * np.pi * (k * x + m * y + rng.random())) for k, m in waves))]
