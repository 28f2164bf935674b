"""The FitzHugh-Nagumo equations: reaction fronts thinner than a coarse cell, closed by a tendency."""

import numpy as np

import qmcl_mpi


class FitzHughNagumo(qmcl_mpi.System):
    """u_t = diffusivity u_xx + u - u³ - v and v_t = recovery (u - v/2)."""

    fields = ("u", "v")
    form = "tendency"
    mirror = {0: ()}

    diffusivity: float = 0.25
    recovery: float = 0.08

    def tendency(self, state, dx):
        u, v = state[..., 1:-1]
        curvature = (state[0, :, 2:] - 2 * u + state[0, :, :-2]) / dx[0] ** 2
        return np.stack([self.diffusivity * curvature + u - u**3 - v, self.recovery * (u - v / 2)])

    def rate(self, state, dx):
        return 2 * self.diffusivity / dx[0] ** 2 + 1.5 * state[0] ** 2

    def initial(self, value, x):
        rng = np.random.default_rng(int(value))

        def waves():
            return sum(rng.normal() * np.sin(2 * np.pi * (k * x / 64 + rng.random())) for k in range(1, 7)) / 2

        return [np.tanh(waves()), 0.2 * waves()]
