"""From a scaled stencil to what the weights and the experts see, with the gradient. Features lie along axis 1."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base import Array
from ..config.spec import PatchSpec
from ..domain.stencil import Stencil
from ..kernels.bandwidth import LocalBandwidth
from ..kernels.gaussian import keys, queries
from ..kernels.scaling import Scaling

# Stored keys rest on these, so they are part of the file format. Sizes are shares of the training data's RMS jump.
LEAST_WHITENED_SIZE, LEAST_PLAIN_SIZE, LEAST_SCALE_FREE_SIZE = 0.15, 0.5, 1e-12
LEVEL_GAIN = 2.0  # the RMS of each level, where all whitened jumps together have an RMS of 1
SHAPE_POWER = 0.25  # whitened jumps give a shape of the length (number of jumps) ** SHAPE_POWER
LEAST_RATIO = 0.02  # of a level, before its logarithm is taken


@dataclass(frozen=True)
class JumpQuery:
    """It compares the shape of a stencil apart from its size.

    A scaled stencil holds *levels*, such as each field's value at the site, and *jumps* d, its departure from a
    uniform state. With the size s² = Σ c d² + least_size², the query has the levels as they are and each jump as
    shape_length d / s; and then log s and 1.

    A level x with a log gain b > 0 enters as log(1 + b x) / b. Positive fields act through their ratios, which are then
    differences, so keys that are linear in the query reach further beyond their data.
    """

    levels: Array  # their numbers among the features
    log_gains: Array  # per level
    size_weights: Array | None  # c per feature; None if it is 1, and the levels come first
    least_size: float
    shape_length: float = 1.0
    scale_free: bool = False  # log s is left at zero

    @classmethod
    def of_whitened(cls, features: int, log_gains: Array) -> "JumpQuery":
        levels = len(log_gains)
        return cls(np.arange(levels), log_gains, None, LEAST_WHITENED_SIZE, max(features - levels, 1) ** SHAPE_POWER)

    @classmethod
    def of_plain(cls, stencil: Stencil, scale_free: bool, size_weights: Array) -> "JumpQuery":
        """For a `plain_scaling`, with a weight for each value."""
        levels = np.append(stencil.anchors[:0] if scale_free else stencil.anchors, np.flatnonzero(stencil.field < 0))
        least_size = LEAST_SCALE_FREE_SIZE if scale_free else LEAST_PLAIN_SIZE
        weights = np.pad(size_weights, (0, stencil.size - stencil.values))
        return cls(levels, np.zeros(len(levels)), weights, least_size, scale_free=scale_free)

    def size(self, scaled: Array) -> Array:
        if self.size_weights is None:
            jumps = scaled[:, len(self.levels) :]
            squares = np.einsum("ij...,ij...->i...", jumps, jumps)
        else:
            squares = np.einsum("j,ij...,ij...->i...", self.size_weights.astype(scaled.dtype), scaled, scaled)
        return np.sqrt(squares[:, None] + self.least_size**2)

    def __call__(self, scaled: Array, size: Array | None = None) -> Array:
        size = self.size(scaled) if size is None else size
        found = np.empty((len(scaled), scaled.shape[1] + 2, *scaled.shape[2:]), scaled.dtype)
        np.multiply(scaled, self.shape_length / size, out=found[:, :-2])
        found[:, self.levels] = scaled[:, self.levels]
        for i in np.flatnonzero(self.log_gains):
            level, gain = self.levels[i], float(self.log_gains[i])
            found[:, level] = np.log(np.maximum(1 + gain * scaled[:, level], LEAST_RATIO)) / gain
        found[:, -2:-1], found[:, -1] = 0.0 if self.scale_free else np.log(size), 1.0
        return found

    def backward(self, query: Array, gradient: Array, size: Array, grad_log_size: Array | float = 0.0) -> Array:
        """From the gradient of a query, and any other of its log size, to that of the scaled stencil. Overwrites it."""
        shape, grad_scaled = query[:, :-2], gradient[:, :-2]
        grad_levels = grad_scaled[:, self.levels]
        for i in np.flatnonzero(self.log_gains):
            ratio = np.exp(float(self.log_gains[i]) * query[:, self.levels[i]])
            grad_levels[:, i] *= (ratio > 1.001 * LEAST_RATIO) / ratio
        grad_scaled[:, self.levels] = 0.0
        # A change along the shape itself alters the size, and hardly the shape.
        grad_log_size = grad_log_size - np.einsum("ij...,ij...->i...", grad_scaled, shape)[:, None]
        if not self.scale_free:
            grad_log_size += gradient[:, -2:-1]
        through_size = shape * (grad_log_size / (self.shape_length * size))
        if self.size_weights is not None:
            through_size *= self.size_weights.reshape(-1, *[1] * (query.ndim - 2))
        grad_scaled *= self.shape_length / size
        grad_scaled += through_size
        grad_scaled[:, self.levels] = grad_levels
        return grad_scaled


class Seen(NamedTuple):
    """Each is (window, value, site)."""

    queries: Array
    regressors: Array
    size: Array  # of the jumps


class SeenGradient(NamedTuple):
    queries: Array
    regressors: Array | None = None
    log_size: Array | float = 0.0


@dataclass(frozen=True)
class Features:
    """What a `Mixture` sees of scaled stencils (window, feature, site).

    Linear experts multiply the *regressors*: the features from the ``first_regressor`` on or, with an ``offset``, all
    of them and a constant. With a ``change_matrix`` (feature, change), the stencil's change over the last step, times
    that matrix, follows the features in both the query and the regressors.
    """

    query: JumpQuery
    change_matrix: Array | None = None
    first_regressor: int = 0
    offset: bool = False

    def regressors(self, inputs: Array) -> Array:
        if self.offset:
            return np.hstack([inputs, np.ones_like(inputs[:, :1])])
        return inputs[:, self.first_regressor :]

    def add_regressor_gradient(self, grad_scaled: Array, grad_regressors: Array) -> None:
        regressed = grad_scaled[:, self.first_regressor :]
        regressed += grad_regressors[:, : regressed.shape[1]]

    def forward(self, scaled: Array, earlier: Array) -> Seen:
        """``earlier`` are the scaled stencils of the last step. In the first step they are the present ones."""
        size = self.query.size(scaled)
        queries = self.query(scaled, size)
        if self.change_matrix is not None:
            change = self.change_matrix.T @ (scaled - earlier)
            queries = np.hstack([queries, change])
            scaled = np.hstack([scaled, change])
        return Seen(queries, self.regressors(scaled), size)

    def backward(self, seen: Seen, gradient: SeenGradient, grad_later: Array | float) -> tuple[Array, Array | float]:
        """The gradients of the scaled stencils and of the earlier ones, which is that step's ``grad_later``."""
        count = seen.queries.shape[1] - 2
        if self.change_matrix is not None:
            count = len(self.change_matrix)
        present = np.s_[:, : count + 2]
        grad_scaled = self.query.backward(
            seen.queries[present], gradient.queries[present], seen.size, gradient.log_size
        )
        if gradient.regressors is not None:
            self.add_regressor_gradient(grad_scaled, gradient.regressors)
        if self.change_matrix is None:
            return grad_scaled, 0.0
        grad_change = gradient.queries[:, -count:]
        if gradient.regressors is not None:
            grad_change += gradient.regressors[:, count - self.first_regressor :][:, :count]
        grad_difference = self.change_matrix @ grad_change
        return grad_scaled + grad_difference + grad_later, -grad_difference


def plain_scaling(stencil: Stencil, patches: PatchSpec, mean: Array, spread: Array) -> Scaling:
    """Each window's level in the place of its anchor, and the jumps from there to its other cells.

    ``mean`` and ``spread`` are those of each field.
    """
    values = np.arange(stencil.values)
    matrix = np.eye(stencil.size)
    matrix[np.repeat(stencil.anchors, stencil.window_sizes), values] = -1.0
    matrix[stencil.anchors, stencil.anchors] = [field not in patches.relative for field in stencil.inputs]
    matrix[:, values] /= spread[stencil.field[values]]
    return Scaling(np.where(stencil.field >= 0, mean[stencil.field], 0.0), matrix)


@dataclass(frozen=True, kw_only=True)
class JumpKernel(Features):
    """The `Features` of a learnt model, with the ``scaling`` that leads to them from stencils in the user's units."""

    scaling: Scaling


@dataclass(frozen=True)
class GaussianKernel:
    """The paper's f(z, z') = exp(-‖z - z'‖² / (width b(z) b(z'))) on scaled stencils, where width = ε' J."""

    scaling: Scaling
    width: float
    local: LocalBandwidth | None

    def bandwidths(self, stencils: Array) -> Array:
        return np.ones(len(stencils)) if self.local is None else self.local(stencils)

    def queries(self, stencils: Array) -> Array:
        """``queries @ keys.T`` is log √f."""
        return queries(stencils, 1 / self.bandwidths(stencils))

    def keys(self, stencils: Array, bandwidths: Array) -> Array:
        return keys(stencils, 0.5 / (self.width * bandwidths))
