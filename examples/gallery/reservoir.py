"""The Buckley-Leverett equation in a vertical section: water pushes oil sideways, and sinks through it."""

import numpy as np

import qmcl_mpi


class Reservoir(qmcl_mpi.ConservationLaw):
    """s_t + f_x + (f (1 - gravity (1 - s)²))_y = 0, with f = s² / (s² + (1 - s)²)."""

    fields = ("s",)
    ndim = 2

    gravity: float = 5.0

    def physical_flux(self, u, axis):
        oil = (1 - u) ** 2
        flow = u**2 / (u**2 + oil)
        return flow * (1 - self.gravity * oil) if axis else flow

    def speed(self, u, axis):
        return np.full(u.shape[1:], (50 + 7 * self.gravity) / 25 if axis else 2.0)  # bounds on the fluxes' slopes

    def initial(self, value, x, y):
        rng, numbers = np.random.default_rng(int(value)), [(1, 0), (0, 1), (1, 1), (1, -1)]
        waves = sum(rng.normal() * np.sin(2 * np.pi * (k * x + m * y + rng.random())) for k, m in numbers)
        return [0.5 + 0.45 * np.tanh(waves / waves.std())]
