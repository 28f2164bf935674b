"""The effect of a refined closure, which compares the shape of a stencil apart from its size.

A scaled stencil holds *levels*, the value of each field at the site, and then *jumps* d, which say how the
stencil departs from a uniform state. Features lie along axis 1 of every array here.
"""

from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..domain.stencil import Stencil
from ..kernels.scaling import Scaling

# Stored keys rest on these, so they are part of the file format.
SMALLEST_JUMP = 0.15  # of the training data's RMS jump; below it the shape fades out
SHAPE_POWER = 0.25  # the shape has the length (number of jumps) ** SHAPE_POWER
LEAST_RATIO = 0.02  # of a bent level, before its logarithm is taken


def level_count(stencil: Stencil) -> int:
    """One level per field, and the tag that tells unlike axes apart."""
    return stencil.size - stencil.observables * (stencil.cells - 1)


def _size(jumps: Array) -> Array:
    return np.sqrt(np.einsum("ij...,ij...->i...", jumps, jumps)[:, None] + SMALLEST_JUMP**2)


def jump_queries(stencils: Array, log_gains: Array) -> Array:
    """(levels, shape, log size, 1), where size² = ‖d‖² + SMALLEST_JUMP² and the shape is d / size, lengthened.

    A level x with a bend b > 0 enters as log(1 + b x) / b. Positive fields act through their ratios, which are
    then differences, and so keys that are linear in the query reach further beyond their data.
    """
    levels = len(log_gains)
    jumps = stencils[:, levels:]
    size, length = _size(jumps), jumps.shape[1] ** SHAPE_POWER
    queries = np.empty((len(stencils), stencils.shape[1] + 2, *stencils.shape[2:]), stencils.dtype)
    queries[:, :levels] = stencils[:, :levels]
    for level in np.flatnonzero(log_gains):
        log_gain = float(log_gains[level])
        queries[:, level] = np.log(np.maximum(1 + log_gain * stencils[:, level], LEAST_RATIO)) / log_gain
    np.multiply(jumps, length / size, out=queries[:, levels:-2])
    np.log(size, out=queries[:, -2:-1])
    queries[:, -1] = 1.0
    return queries


def pull_back_queries(queries: Array, gradient: Array, log_gains: Array) -> Array:
    """From a gradient with respect to `jump_queries` to one with respect to the stencils. Overwrites it."""
    levels = len(log_gains)
    for level in np.flatnonzero(log_gains):
        ratio = np.exp(float(log_gains[level]) * queries[:, level])
        gradient[:, level] *= (ratio > 1.001 * LEAST_RATIO) / ratio
    shape, by_shape = queries[:, levels:-2], gradient[:, levels:-2]
    if not shape.size:
        return gradient[:, :-2]
    length, size = shape.shape[1] ** SHAPE_POWER, np.exp(queries[:, -2:-1])
    # A change along the shape itself alters the size, and hardly the shape.
    by_log_size = gradient[:, -2:-1] - np.einsum("ij...,ij...->i...", by_shape, shape)[:, None]
    by_shape *= length / size
    by_shape += shape * (by_log_size / (length * size))
    return gradient[:, :-2]


@dataclass(frozen=True)
class JumpKernel:
    """``queries @ keys.T`` is log √f, for keys that training has learnt.

    With a ``change_matrix`` a scaled stencil is followed by its change over the last step, times that matrix.
    """

    scaling: Scaling
    log_gains: Array
    change_matrix: Array | None = None

    def with_change(self, stencils: Array, earlier: Array) -> Array:
        assert self.change_matrix is not None
        return np.hstack([stencils, (stencils - earlier) @ self.change_matrix])

    def queries(self, stencils: Array) -> Array:
        if self.change_matrix is None:
            return jump_queries(stencils, self.log_gains)
        present, change = np.hsplit(stencils, 2)
        return np.hstack([jump_queries(present, self.log_gains), change])
