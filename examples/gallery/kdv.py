"""The Korteweg-de Vries equation with slight viscosity: long waves break up into solitons."""

import numpy as np

import qmcl_mpi


class KortewegDeVries(qmcl_mpi.System):
    """u_t + (u²/2 + dispersion u_xx - viscosity u_x)_x = 0."""

    halo = 2

    dispersion: float = 4.84e-4
    viscosity: float = 1e-4

    def flux(self, u, dx, axis):
        behind, left, right, ahead = u[..., :-3], u[..., 1:-2], u[..., 2:-1], u[..., 3:]
        advection = (left**2 + left * right + right**2) / 6  # this form conserves energy
        curvature = (behind - left - right + ahead) / (2 * dx**2)
        return advection + self.dispersion * curvature - self.viscosity * (right - left) / dx

    def initial(self, value, x):
        rng = np.random.default_rng(int(value))
        return [0.4 * sum(rng.normal() / k * np.sin(np.pi * (k * x + 2 * rng.random())) for k in (1, 2, 3))]
