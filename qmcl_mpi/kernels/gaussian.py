"""Gaussian kernel blocks, with the squared distance as one matrix product."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..parallel.algebra import product
from ..parallel.partition import extent

LOWEST_EXPONENT = -100.0  # lower ones lead to subnormal numbers, which are slow


def queries(points: Array, scale: Array | float = 1.0) -> Array:
    """Rows such that ``queries(x, a) @ keys(y, b).T`` is -a b ‖x - y‖²."""
    squares = np.einsum("ij,ij->i", points, points)
    return np.column_stack([points, squares, np.ones(len(points))]) * np.reshape(scale, (-1, 1))


def keys(points: Array, scale: Array | float = 1.0) -> Array:
    """The partner of `queries`."""
    squares = np.einsum("ij,ij->i", points, points)
    return np.column_stack([2 * points, np.full(len(points), -1.0), -squares]) * np.reshape(scale, (-1, 1))


@dataclass(frozen=True)
class Gaussian:
    """k(x, y) = floor + (1 - floor) exp(-‖x - y‖² / width), which is 1 on the diagonal."""

    width: float
    floor: float = 0.0

    def keys(self, points: Array) -> Array:
        return keys(points, 1 / self.width)

    def block(self, points: Array, others: Array) -> Array:
        """The kernel between ``points`` and the points behind the keys ``others``."""
        values = product(queries(points), others.T)
        np.exp(np.clip(values, LOWEST_EXPONENT, 0.0, out=values), out=values)
        if self.floor:
            values *= 1 - self.floor
            values += self.floor
        return values


@dataclass(frozen=True)
class Points:
    """Points spread by rows over a communicator and built on demand."""

    total: int
    own: slice  # the global indices that this rank holds
    at: Callable[[Array | slice], Array]  # coordinates by local index

    @property
    def count(self) -> int:
        return extent(self.own)

    def subset(self, chosen: Array) -> "Points":
        """The points at ascending global indices, left where they are."""
        first, last = (int(i) for i in np.searchsorted(chosen, [self.own.start, self.own.stop]))
        local = chosen[first:last] - self.own.start
        return Points(len(chosen), slice(first, last), lambda index: self.at(local[index]))
