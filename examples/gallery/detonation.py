"""Majda's model of detonation in two dimensions: curved shocks, with reaction zones thinner than a coarse cell."""

import numpy as np

import qmcl_mpi


class Detonation(qmcl_mpi.ConservationLaw):
    """u_t + (u²/2)_x + (u²/2)_y = heat r and Z_t = -r. The fuel Z burns at the rate r = burning Z u⁴ / (1 + u⁴)."""

    fields = ("u", "Z")
    ndim = 2
    swap = ("u", "Z")
    form = "tendency"  # a flux could not carry the burning that the grid misses

    heat: float = 0.5
    burning: float = 60.0

    def physical_flux(self, u, axis):
        return np.stack([0.5 * u[0] ** 2, np.zeros_like(u[1])])

    def speed(self, u, axis):
        return abs(u[0])

    def tendency(self, u, dx):
        temperature, fuel = u[..., 1:-1, 1:-1]
        power = np.square(np.square(temperature))
        reaction = self.burning * fuel * power / (1 + power)
        return np.stack([self.heat * reaction, -reaction])

    def initial(self, value, x, y):
        """Hot, burnt patches in cold fuel."""
        rng, numbers = np.random.default_rng(int(value)), [(1, 0), (0, 1), (1, 1), (1, -1)]
        waves = sum(rng.normal() * np.sin(2 * np.pi * (k * x + m * y + rng.random())) for k, m in numbers)
        burnt = 0.5 + 0.5 * np.tanh(2 * (waves / waves.std() - 0.5))
        return [rng.uniform(1.0, 1.4) * burnt, 1 - burnt]
