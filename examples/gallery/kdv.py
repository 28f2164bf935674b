"""The Korteweg-de Vries equation with slight viscosity: long waves break up into solitons."""

import numpy as np

import qmcl_mpi


class KortewegDeVries(qmcl_mpi.System):
    """u_t + (u²/2 + dispersion u_xx - viscosity u_x)_x = 0, by finite volumes of fourth order."""

    halo = 3
    time_stepper = "ssprk3"

    dispersion: float = 4.84e-4
    viscosity: float = 1e-4

    def flux(self, u, dx, axis):
        lefts, rights = (u[..., 2:-3], u[..., 1:-4], u[..., :-5]), (u[..., 3:-2], u[..., 4:-1], u[..., 5:])
        near, middle, far = (left + right for left, right in zip(lefts, rights, strict=True))
        value = (7 * near - middle) / 12
        slope = (15 * (rights[0] - lefts[0]) - (rights[1] - lefts[1])) / (12 * dx)
        curvature = (7 * middle - 6 * near - far) / (8 * dx**2)
        return value**2 / 2 + self.dispersion * curvature - self.viscosity * slope

    def initial(self, value, x):
        rng = np.random.default_rng(int(value))
        waves = sum(rng.normal() / k * np.sin(np.pi * (k * x + 2 * rng.random())) for k in (1, 2, 3))
        return [rng.uniform(0.25, 0.5) * waves / waves.std()]  # taller solitons would be too thin for the coarse grid
