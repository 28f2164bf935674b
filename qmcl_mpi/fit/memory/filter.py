"""A closure with memory, as a function of its keys, observables, basis and transfer operator.

With the prior ρ, the basis Φ, the transfer operator P, the fading μ and the uninformative state 1, a step is

    b ∝ exp(keys @ query / 2) ⊙ Φρ,        flux = Σᵢ bᵢ² Bᵢ x,        ρ ← μ t + (1 - μ) 1, where t ∝ P Φᵀ b,

and b and t have unit length. This is what `DensityField` and `Ridge` compute online, here with its gradient
through time. Arrays are (window, feature, site).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base import Array
from ...config.sections import ModelSpec
from ...data.histories import Histories
from ...model.jumps import jump_queries
from ..experts import ExpertWeights, Measured
from ..features import Features
from ..mixture import gaussian_keys
from .senses import Senses
from .start import spectral_start

KEY_RATE, TABLE_RATE, OPERATOR_RATE = 0.03, 0.3, 0.007
LATER_ROUNDS = 0.15  # their highest rate, over that of the first: a closed filter is easily made unstable
LOWEST_EXPONENT = -18.0  # the gradients of lower ones are subnormal numbers, which are slow
TINY = 1e-30  # keeps the length of a state that has vanished from being zero


def _inverse_length(vectors: Array) -> Array:
    return 1 / np.sqrt(np.einsum("wis,wis->ws", vectors, vectors)[:, None] + TINY)


@dataclass(frozen=True)
class _Memo:
    queries: Array
    prior: Array | None  # None for the uninformative state
    effect: Array
    posterior: Array  # b
    posterior_scale: Array
    moved: Array  # t
    moved_scale: Array


class Filter:
    """A `Learner` that begins as the spectral construction on ``histories`` does."""

    def __init__(self, spec: ModelSpec, features: Features, histories: Histories, dtype: Any = np.float32) -> None:
        self._fading, self._histories = spec.conditioning.memory, histories
        self._senses = Senses(spec, features, histories, dtype)
        start = spectral_start(spec, histories)
        scaled = histories.raw[:, -start.times :].reshape(-1, features.stencil.size) @ features.matrix.T
        keys = gaussian_keys(spec, jump_queries(scaled, features.log_gains)[:, :-1], start.chosen)
        self.samples = scaled[start.chosen]
        self.keys = np.pad(keys, [(0, 0), (0, spec.features - features.stencil.size)]).astype(dtype)
        self.table = ExpertWeights(*self._senses.regression(), len(keys), dtype)
        self._basis, self._transfer = start.basis.astype(dtype), start.transfer.astype(dtype)
        self._uninformative = (start.basis.sum(axis=0) / np.sqrt(len(keys))).astype(dtype)
        self.parameters = [self.keys, self.table.departures, self._basis, self._transfer]
        self.rates = [KEY_RATE, TABLE_RATE, OPERATOR_RATE, OPERATOR_RATE]
        self.decays = [spec.measurement.regularisation, 0.0, 0.0, 0.0]
        self.begin(0)

    def begin(self, windows: int) -> None:
        self.table.begin(windows)
        self._senses.begin()
        self._root_keys, self._onward = 0.5 * self.keys, self._transfer @ self._basis.T
        self._prior: Array | None = None
        self._by_prior: Array | None = None
        self._by_root_keys, self._by_basis, self._by_onward = (
            np.zeros((windows, *values.shape), values.dtype) for values in (self.keys, self._basis, self._onward)
        )

    def _step(self, queries: Array) -> _Memo:
        effect, prior = self._root_keys @ queries, self._prior
        effect -= effect.max(axis=1, keepdims=True)
        np.exp(np.maximum(effect, LOWEST_EXPONENT, out=effect), out=effect)
        posterior = effect.copy() if prior is None else effect * (self._basis @ prior)
        posterior_scale = _inverse_length(posterior)
        posterior *= posterior_scale
        moved = self._onward @ posterior
        moved_scale = _inverse_length(moved)
        moved *= moved_scale
        self._prior = self._fading * moved + (1 - self._fading) * self._uninformative[:, None]
        return _Memo(queries, prior, effect, posterior, posterior_scale, moved, moved_scale)

    def _step_backward(self, memo: _Memo, by_posterior: Array | None) -> Array | None:
        """The gradient of the exponents, if anything later depends on this step.

        Nothing depends on the length of the posterior, so its gradient has no part along itself.
        """
        if self._by_prior is not None:
            by_moved = self._by_prior - memo.moved * np.einsum("wis,wis->ws", memo.moved, self._by_prior)[:, None]
            by_moved *= self._fading * memo.moved_scale
            self._by_onward += by_moved @ memo.posterior.swapaxes(1, 2)
            through_transfer = self._onward.T @ by_moved
            by_posterior = through_transfer if by_posterior is None else by_posterior + through_transfer
        if by_posterior is None:
            return None
        by_exponents = by_posterior * memo.posterior
        self._by_root_keys += by_exponents @ memo.queries.swapaxes(1, 2)
        if memo.prior is not None:
            by_posterior *= memo.effect
            by_posterior *= memo.posterior_scale
            self._by_basis += by_posterior @ memo.prior.swapaxes(1, 2)
            self._by_prior = self._basis.T @ by_posterior
        return by_exponents

    def observe(self, raw: Array) -> _Memo:
        return self._step(self._senses.forward(raw)[0])

    def observe_backward(self, memo: _Memo) -> None:
        self._step_backward(memo, None)

    def forward(self, raw: Array) -> tuple[Array, tuple[_Memo, Measured]]:
        queries, regressors = self._senses.forward(raw)
        memo = self._step(queries)
        measured = self.table.measure(np.square(memo.posterior), regressors)
        return measured.observables, (memo, measured)

    def backward(self, memos: tuple[_Memo, Measured], gradient: Array) -> Array:
        memo, measured = memos
        by_posterior, by_regressors = self.table.backward(measured, gradient)
        by_posterior *= 2 * memo.posterior
        by_exponents = self._step_backward(memo, by_posterior)
        return self._senses.backward(memo.queries, self._root_keys.T @ by_exponents, by_regressors)

    def gradients(self) -> list[Array]:
        by_basis = self._by_basis + self._by_onward.swapaxes(1, 2) @ self._transfer
        return [0.5 * self._by_root_keys, self.table.gradient(), by_basis, self._by_onward @ self._basis]

    def residuals(self) -> tuple[Array, Array]:
        """Over the later half of its histories: the weights (sample, conditioning sample), and the errors."""
        raw, seen = self._histories.raw.astype(self.keys.dtype), self._histories.seen
        self.begin(0)
        steps = [self.forward(stencils[None])[1][1] for stencils in raw.transpose(1, 2, 0)]
        later = range(len(steps) // 2, len(steps))
        weights = np.concatenate([steps[time].weights[0].T for time in later]).astype(float)
        return weights, np.concatenate([seen[:, time] - steps[time].observables[0].T for time in later])

    def operators(self) -> dict[str, Array]:
        """Its variables of a model file that not every refined closure has."""
        return self._senses.arrays() | {
            "basis": self._basis.astype(float),
            "transfer": self._transfer[None].astype(float),
            "uninformative": self._uninformative[None].astype(float),
            "block_functions": np.array([len(self._transfer)]),
        }
