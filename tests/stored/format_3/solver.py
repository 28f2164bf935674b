"""The user's solver that the stored models `solver` and `patches` were trained in."""

import numpy as np

import qmcl_mpi


class Burgers(qmcl_mpi.Solver):
    """Upwind differences, and one Euler step."""

    mirror = {0: ("u",)}  # noqa: RUF012
    viscosity: float = 0.01

    def advance(self, state, forcing):
        (width,) = self.spacing
        left = np.roll(state, 1, -1)
        flux = (np.maximum(left, 0) ** 2 + np.minimum(state, 0) ** 2) / 2 - self.viscosity * (state - left) / width
        return state + self.time_step * (forcing + (flux - np.roll(flux, -1, -1)) / width)

    def initial(self, value, x):
        phases = np.random.default_rng(int(value)).uniform(0, 2 * np.pi, 2)
        return [0.5 * np.sin(x + phases[0]) + 0.2 * np.sin(2 * x + phases[1])]
