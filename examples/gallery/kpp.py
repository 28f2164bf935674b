"""The scalar law of Kurganov, Petrova and Popov in two dimensions: a flux that is not convex, and no symmetry."""

import numpy as np

import qmcl_mpi


class RotatingWave(qmcl_mpi.ConservationLaw):
    """u_t + (sin u)_x + (cos u)_y = 0."""

    ndim = 2

    def physical_flux(self, u, axis):
        return np.cos(u) if axis else np.sin(u)

    def speed(self, u, axis):
        return np.ones(u.shape[1:])

    def initial(self, value, x, y):
        rng = np.random.default_rng(int(value))
        numbers = [(1, 0), (0, 1), (1, 1), (1, -1)]
        return [1 + 0.5 * sum(rng.normal() * np.sin(2 * np.pi * (k * x + m * y + rng.random())) for k, m in numbers)]
