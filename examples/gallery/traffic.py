"""The traffic model of Aw, Rascle and Zhang: jams and contact waves, with no mirror symmetry."""

import numpy as np

import qmcl_mpi


class Traffic(qmcl_mpi.ConservationLaw):
    """The density of cars rho, and w = rho (speed + rho²)."""

    fields = ("rho", "w")
    positive = ("rho",)

    def velocity(self, u):
        return u[1] / u[0] - u[0] ** 2

    def physical_flux(self, u, axis):
        return self.velocity(u) * u

    def speed(self, u, axis):
        return np.maximum(abs(self.velocity(u)), abs(self.velocity(u) - 2 * u[0] ** 2))

    def initial(self, value, x):
        rng = np.random.default_rng(int(value))

        def waves():
            return np.tanh(sum(rng.normal() / k * np.sin(2 * np.pi * (k * x + rng.random())) for k in (1, 2, 3)))

        rho, velocity = 0.6 + 0.15 * waves(), 0.4 + 0.1 * waves()
        return [rho, rho * (velocity + rho**2)]
