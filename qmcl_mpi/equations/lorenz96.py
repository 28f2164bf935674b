"""The two-scale Lorenz 96 system: one cell per slow variable, with its fast variables hidden."""

from collections.abc import Sequence

import numpy as np

from ..base import Array, Few, Positive
from .system import System, generator


class Lorenz96(System):
    """du_k/dt = u_{k-1} (u_{k+1} - u_{k-2}) - u_k + forcing, closed by a tendency."""

    halo = 2
    form = "tendency"

    forcing: float = 10.0
    fast_variables: Few = 8
    hx: float = -0.8
    hy: float = 1.0
    epsilon: Positive = 1 / 128

    def tendency(self, u: Array, dx: tuple[float, ...]) -> Array:
        return u[..., 1:-3] * (u[..., 3:-1] - u[..., :-4]) - u[..., 2:-2] + self.forcing

    def fine(self) -> System:
        class WithFastFields(_TwoScale):
            fields = ("u", *(f"v{j}" for j in range(self.fast_variables)))

        return WithFastFields(**self.model_dump())


class _TwoScale(Lorenz96):
    """Adds hx mean(v) to du/dt, with ε dv_j/dt = v_{j+1} (v_{j-1} - v_{j+2}) - v_j + hy u on one ring."""

    def initial(self, value: float, *coordinates: Array) -> Sequence[Array]:
        return list(generator(value).normal(size=(len(self.fields), coordinates[0].size)))

    def tendency(self, u: Array, dx: tuple[float, ...]) -> Array:
        count, batch, cells = self.fast_variables, u.shape[1], u.shape[2] - 4
        ring = u[1:].transpose(1, 2, 0).reshape(batch, count * (cells + 4))
        behind, here, ahead, beyond = (ring[:, 2 * count + j :][:, : count * cells] for j in (-1, 0, 1, 2))
        fast = (ahead * (behind - beyond) - here).reshape(batch, cells, count).transpose(2, 0, 1)
        slow = super().tendency(u[0], dx) + self.hx / count * u[1:, :, 2:-2].sum(axis=0)
        return np.concatenate([slow[None], (fast + self.hy * u[0, :, 2:-2]) / self.epsilon])

    def rate(self, u: Array, dx: tuple[float, ...]) -> Array | float:
        return 1 / self.epsilon
