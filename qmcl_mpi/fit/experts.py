"""The observables of a refined closure: Σᵢ wᵢ Bᵢ x for weights w and regressors x, with its gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..kernels.scaling import whitening_matrix


def linear_start(regressors: Array, seen: Array) -> tuple[Array, Array]:
    """The least-squares fit (observable, regressor) on a sample, and a matrix that scales departures from it.

    Parameters times that matrix act on whitened regressors, in units of the fit's residual.
    """
    linear = np.linalg.lstsq(regressors, seen, rcond=1e-6)[0].T
    residual = np.sqrt(np.mean((seen - regressors @ linear.T) ** 2))
    return linear, residual * whitening_matrix(regressors.T @ regressors / len(regressors), 1.0)


@dataclass(frozen=True)
class Measured:
    weights: Array
    regressors: Array
    coefficients: Array  # Σᵢ wᵢ Bᵢ: (window, observable, regressor, site)
    observables: Array


class ExpertWeights:
    """Every Bᵢ starts as the fit of ``seen`` on ``regressors``; ``departures`` from that fit are the parameter."""

    def __init__(self, regressors: Array, seen: Array, samples: int, dtype: Any) -> None:
        self._linear, self._to_table = (values.astype(dtype) for values in linear_start(regressors, seen))
        self.departures = np.zeros((*self._linear.shape, samples), dtype)

    @property
    def values(self) -> Array:
        """The Bᵢ, as (observable, regressor, sample)."""
        return self._linear[:, :, None] + self._to_table @ self.departures

    def begin(self, windows: int) -> None:
        self._flat = self.values.reshape(-1, self.departures.shape[2])
        self._by_flat = np.zeros((windows, *self._flat.shape), self._flat.dtype)

    def measure(self, weights: Array, regressors: Array) -> Measured:
        coefficients = (self._flat @ weights).reshape(len(weights), *self._linear.shape, -1)
        return Measured(weights, regressors, coefficients, np.einsum("wors,wrs->wos", coefficients, regressors))

    def backward(self, measured: Measured, gradient: Array) -> tuple[Array, Array]:
        """The gradients of the weights and of the regressors.

        Weights sum to one, so theirs is given less its weighted mean.
        """
        outer = gradient[:, :, None] * measured.regressors[:, None]
        by_coefficients = outer.reshape(len(gradient), len(self._flat), -1)
        self._by_flat += by_coefficients @ measured.weights.swapaxes(1, 2)
        by_weights = self._flat.T @ by_coefficients
        by_weights -= np.einsum("wos,wos->ws", gradient, measured.observables)[:, None]
        return by_weights, np.einsum("wors,wos->wrs", measured.coefficients, gradient)

    def gradient(self) -> Array:
        return self._to_table.T @ self._by_flat.reshape(len(self._by_flat), *self.departures.shape)
