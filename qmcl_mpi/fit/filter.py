"""The density operator as a filter, as a function of its basis and its transfer operator.

With the prior ρ, the basis Φ, the transfer operator P, the fading μ and the uninformative state 1, a step is

    b ∝ exp(exponents / 2) ⊙ Φρ,        weights = b²,        ρ ← μ t + (1 - μ) 1, where t ∝ P Φᵀ b,

and b and t have unit length. This is what `DensityField` computes online, here with its gradient through time.
Arrays are (window, value, site).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array

LOWEST_EXPONENT = -18.0  # the gradients of lower ones are subnormal numbers, which are slow
TINY = 1e-30  # keeps the length of a state that has vanished from being zero


def _inverse_length(vectors: Array) -> Array:
    return 1 / np.sqrt(np.einsum("wis,wis->ws", vectors, vectors)[:, None] + TINY)


@dataclass(frozen=True)
class Filtered:
    prior: Array | None  # None for the uninformative state
    effect: Array
    posterior: Array  # b
    posterior_scale: Array
    moved: Array  # t
    moved_scale: Array


class Filter:
    def __init__(self, basis: Array, transfer: Array, fading: float, dtype: Any) -> None:
        self._basis, self._transfer = self.parameters = [basis.astype(dtype), transfer.astype(dtype)]
        self._uninformative, self._fading = (basis.sum(axis=0) / np.sqrt(len(basis))).astype(dtype), fading

    def begin(self, windows: int) -> None:
        self._onward = self._transfer @ self._basis.T
        self._prior: Array | None = None
        self._grad_prior: Array | None = None
        self._grad_basis, self._grad_onward = (
            np.zeros((windows, *values.shape), values.dtype) for values in (self._basis, self._onward)
        )

    def step(self, exponents: Array) -> Filtered:
        effect, prior = 0.5 * exponents, self._prior
        effect -= effect.max(axis=1, keepdims=True)
        np.exp(np.maximum(effect, LOWEST_EXPONENT, out=effect), out=effect)
        posterior = effect.copy() if prior is None else effect * (self._basis @ prior)
        posterior_scale = _inverse_length(posterior)
        posterior *= posterior_scale
        moved = self._onward @ posterior
        moved_scale = _inverse_length(moved)
        moved *= moved_scale
        self._prior = self._fading * moved + (1 - self._fading) * self._uninformative[:, None]
        return Filtered(prior, effect, posterior, posterior_scale, moved, moved_scale)

    def step_backward(self, step: Filtered, grad_weights: Array | None) -> Array:
        """The gradient of the exponents. In a warm-up the weights have none of their own.

        Nothing depends on the length of the posterior, so its gradient has no part along itself.
        """
        grad_posterior = np.zeros_like(step.posterior) if grad_weights is None else grad_weights * (2 * step.posterior)
        if self._grad_prior is not None:
            grad_moved = self._grad_prior - step.moved * np.einsum("wis,wis->ws", step.moved, self._grad_prior)[:, None]
            grad_moved *= self._fading * step.moved_scale
            self._grad_onward += grad_moved @ step.posterior.swapaxes(1, 2)
            grad_posterior += self._onward.T @ grad_moved
        grad_exponents = 0.5 * (grad_posterior * step.posterior)
        if step.prior is not None:
            grad_posterior *= step.effect
            grad_posterior *= step.posterior_scale
            self._grad_basis += grad_posterior @ step.prior.swapaxes(1, 2)
            self._grad_prior = self._basis.T @ grad_posterior
        return grad_exponents

    def gradients(self) -> list[Array]:
        return [self._grad_basis + self._grad_onward.swapaxes(1, 2) @ self._transfer, self._grad_onward @ self._basis]

    def arrays(self) -> dict[str, Array]:
        found = {"basis": self._basis, "transfer": self._transfer[None], "uninformative": self._uninformative[None]}
        return {name: values.astype(float) for name, values in found.items()}
