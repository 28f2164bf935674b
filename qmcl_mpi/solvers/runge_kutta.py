"""Strong-stability-preserving Runge-Kutta methods, in the form of Shu and Osher (1988).

With E a forward Euler step and p a push that is held over the step, stage k is

    x ← kept_k u + (1 - kept_k) (E(x) + p),        from x = u.

Every part that steps, linearises or inverts a step goes through this file.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base import Array

EulerStep = Callable[[int, Array], Array]  # from the number of a stage and its input to a new array


@dataclass(frozen=True)
class RungeKutta:
    kept: tuple[float, ...]  # per stage, the share of the step's first state

    @property
    def stages(self) -> int:
        return len(self.kept)

    @property
    def weights(self) -> list[float]:
        """The share of each stage's rate of change in that of the step."""
        return [math.prod(1 - kept for kept in self.kept[stage:]) for stage in range(self.stages)]

    def step(self, start: Array, euler: EulerStep, push: Array | None = None) -> Array:
        state = start
        for stage, kept in enumerate(self.kept):
            state = euler(stage, state)
            if kept:
                state *= 1 - kept
                state += kept * start
            if push is not None:
                state += (1 - kept) * push
        return state

    def step_backward(self, gradient: Array, euler_transposed: EulerStep) -> tuple[Array, Array]:
        """For a linear E: from the gradient of a step's result to those of its start and of its push."""
        grad_start, grad_push = np.zeros_like(gradient), np.zeros_like(gradient)
        for stage, kept in reversed(list(enumerate(self.kept))):
            grad_start += kept * gradient
            gradient = (1 - kept) * gradient
            grad_push += gradient
            gradient = euler_transposed(stage, gradient)
        return grad_start + gradient, grad_push


METHODS = {"heun": RungeKutta((0.0, 1 / 2)), "ssprk3": RungeKutta((0.0, 3 / 4, 1 / 3))}
