"""The experts of a head in training: from weights to answers, with the gradient. Arrays are (window, value, site)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..kernels.scaling import whitening_matrix
from ..kernels.softmax import by_group
from .features import Seen, SeenGradient


def linear_start(regressors: Array, seen: Array | int) -> tuple[Array, Array]:
    """The least-squares fit (observable, regressor) on a sample, and a matrix that scales departures from it.

    Parameters times that matrix act on whitened regressors, in units of the fit's residual. If only the number of
    observables is known, the fit is zero, and they are taken to be of size 1.
    """
    whitening = whitening_matrix(regressors.T @ regressors / len(regressors), 1.0)
    if isinstance(seen, int):
        return np.zeros((seen, len(whitening))), whitening
    linear = np.linalg.lstsq(regressors, seen, rcond=1e-6)[0].T
    residual = np.sqrt(np.mean((seen - regressors @ linear.T) ** 2))
    return linear, residual * whitening


@dataclass(frozen=True)
class Measured:
    weights: Array
    seen: Seen
    kept: Array  # whatever else the gradient needs
    answers: Array


class ExpertWeights:
    """Σᵢ wᵢ Bᵢ x, for regressors x. The parameter is each Bᵢ's departure from the fit of ``targets``."""

    groups, axes = 1, (-1,)  # of each parameter, the axis that counts experts

    def __init__(self, regressors: Array, targets: Array | int, samples: int, dtype: Any) -> None:
        self._linear, self.to_table = (values.astype(dtype) for values in linear_start(regressors, targets))
        self.parameters = [np.zeros((*self._linear.shape, samples), dtype)]

    @property
    def values(self) -> Array:
        """The Bᵢ, as (observable, regressor, sample)."""
        return self._linear[:, :, None] + self.to_table @ self.parameters[0]

    def begin(self, windows: int) -> None:
        """The ``table`` is (observable × regressor, sample)."""
        self.table = self.values.reshape(self._linear.size, -1)
        self.grad_table = np.zeros((windows, *self.table.shape), self.table.dtype)

    def measure(self, weights: Array, seen: Seen) -> Measured:
        coefficients = (self.table @ weights).reshape(len(weights), *self._linear.shape, -1)
        return Measured(weights, seen, coefficients, np.einsum("wors,wrs->wos", coefficients, seen.regressors))

    def backward(self, measured: Measured, gradient: Array) -> Array:
        """The gradient of the weights. They sum to one, so it is given less its weighted mean."""
        outer = gradient[:, :, None] * measured.seen.regressors[:, None]
        grad_coefficients = outer.reshape(len(gradient), len(self.table), -1)
        self.grad_table += grad_coefficients @ measured.weights.swapaxes(1, 2)
        grad_weights = self.table.T @ grad_coefficients
        grad_weights -= np.einsum("wos,wos->ws", gradient, measured.answers)[:, None]
        return grad_weights

    def regressor_gradient(self, measured: Measured, gradient: Array) -> Array:
        return np.einsum("wors,wos->wrs", measured.kept, gradient)

    def seen_gradient(self, measured: Measured, gradient: Array, grad_queries: Array) -> SeenGradient:
        """After `backward`: the experts' own part, together with the ``grad_queries`` of the weights."""
        return SeenGradient(grad_queries, self.regressor_gradient(measured, gradient))

    def gradients(self) -> list[Array]:
        return [self.to_table.T @ self.grad_table.reshape(len(self.grad_table), *self.parameters[0].shape)]


class RankOneWeights:
    """`RankOne`, with the table ``parameters[0] @ to_table`` and the patches ``to_patches @ parameters[1]``."""

    axes = 0, -1

    def __init__(self, parameters: list[Array], to_table: Array, to_patches: Array, growth: float, groups: int) -> None:
        self.parameters, self._to_table, self._to_patches, self._growth = parameters, to_table, to_patches, growth
        self.groups = groups

    def begin(self, windows: int) -> None:
        self.table, self.patches = self.parameters[0] @ self._to_table, self._to_patches @ self.parameters[1]
        self._grad_table, self._grad_patches = (
            np.zeros((windows, *values.shape), values.dtype) for values in (self.table, self.patches)
        )

    def measure(self, weights: Array, seen: Seen) -> Measured:
        strengths = self.table @ seen.queries
        answers: Array = self.patches @ (weights * strengths)
        answers *= seen.size**self._growth
        return Measured(weights, seen, strengths, answers)

    def backward(self, measured: Measured, gradient: Array) -> Array:
        """As for `ExpertWeights`, in each group."""
        weights, seen, strengths = measured.weights, measured.seen, measured.kept
        grown = gradient * seen.size**self._growth
        self._grad_patches += grown @ (weights * strengths).swapaxes(1, 2)
        grad_weighted = self.patches.T @ grown
        self._grad_strengths = grad_weighted * weights
        self._grad_table += self._grad_strengths @ seen.queries.swapaxes(1, 2)
        grad_weighted *= strengths
        grouped = by_group(grad_weighted, self.groups)
        grouped -= self.groups * np.einsum("wgks,wgks->wgs", grouped, by_group(weights, self.groups))[:, :, None]
        return grad_weighted

    def seen_gradient(self, measured: Measured, gradient: Array, grad_queries: Array) -> SeenGradient:
        """As for `ExpertWeights`."""
        grad_queries += self.table.T @ self._grad_strengths
        along_answers = np.einsum("wos,wos->ws", gradient, measured.answers)[:, None]
        return SeenGradient(grad_queries, log_size=self._growth * along_answers)

    def gradients(self) -> list[Array]:
        return [self._grad_table @ self._to_table.T, self._to_patches.T @ self._grad_patches]
