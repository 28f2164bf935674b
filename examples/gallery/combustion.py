"""A model of detonation after Majda: shocks in u heat the fuel Z, whose burning drives them."""

import numpy as np

import qmcl_mpi


class Combustion(qmcl_mpi.ConservationLaw):
    """u_t + (u²/2)_x = heat r and Z_t = -r, with the reaction rate r = Z exp(sensitivity (u - 1))."""

    fields = ("u", "Z")
    positive = ("Z",)

    heat: float = 0.5
    sensitivity: float = 3.0

    def physical_flux(self, u, axis):
        return np.stack([0.5 * u[0] ** 2, np.zeros_like(u[1])])

    def speed(self, u, axis):
        return abs(u[0])

    def tendency(self, u, dx):
        temperature, fuel = u[..., 1:-1]
        burning = fuel * np.exp(self.sensitivity * (temperature - 1))
        return np.stack([self.heat * burning, -burning])

    def initial(self, value, x):
        rng = np.random.default_rng(int(value))

        def waves():
            return np.tanh(sum(rng.normal() / k * np.sin(2 * np.pi * (k * x + rng.random())) for k in (1, 2, 3)))

        return [0.7 + 0.4 * waves(), 0.7 + 0.3 * waves()]
