"""The Buckley-Leverett equation: water of saturation s pushes oil through porous rock."""

import numpy as np

import qmcl_mpi


class BuckleyLeverett(qmcl_mpi.ConservationLaw):
    fields = ("s",)
    mobility: float = 0.5  # annotated attributes can be set in the config's [system]

    def physical_flux(self, u, axis):
        return u**2 / (u**2 + self.mobility * (1 - u) ** 2)

    def speed(self, u, axis):
        return np.full(u.shape[1:], 2.1)  # a bound on the flux's slope

    def initial(self, value, x):
        rng = np.random.default_rng(int(value))
        waves = sum(rng.normal() * np.sin(2 * np.pi * (k * x + rng.random())) for k in (1, 2, 3))
        return [0.5 + 0.4 * np.tanh(waves)]
