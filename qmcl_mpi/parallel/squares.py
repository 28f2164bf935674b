"""Square matrices that every rank reads. Each node holds a large one once, and no rank all of it alone."""

from collections.abc import Callable

import numpy as np

from ..base import Array, slices
from .communicator import MESSAGE_BYTES, Communicator
from .window import NodeArrays

SHARED_FROM = 2**17  # numbers; a smaller matrix is not worth a window


def is_shared(size: int) -> bool:
    return size**2 >= SHARED_FROM


def slab_height(size: int, rows: int) -> int:
    """The rows of a square that are summed at a time, by ranks that have ``rows`` of a tall matrix each.

    Each slab takes a pass over those rows. One will do if it needs no more memory than they do.
    """
    return size if rows >= size else max(1, MESSAGE_BYTES // (8 * size))


class SquareMatrices:
    """Every method is collective. Without ``shares``, each rank has its own copies, and `close` need not be called."""

    def __init__(self, comm: Communicator, shares: bool = False) -> None:
        self.comm = comm
        self._arrays = NodeArrays(comm.node if shares else Communicator())
        self.fills = self._arrays.fills  # whether this rank writes its node's copy
        self._fillers = comm.split(comm.gather(self.fills)) if shares else comm

    def zeros(self, *shape: int) -> Array:
        """For the ranks that fill."""
        values = self._arrays.empty(shape, float)
        if self.fills:
            values[...] = 0.0
        return values

    def publish(self) -> None:
        self._arrays.publish()

    def spread(self, matrix: Array) -> Array:
        """Give one of our matrices the values that it has on the first rank."""
        if self.fills:
            self._fillers.fill_from(matrix)
        self.publish()
        return matrix

    def stacked(self, rows: Array) -> Array:
        """Every rank's rows, in rank order."""
        if self._fillers is self.comm:
            return self.comm.stack(rows)
        counts = self.comm.gather(len(rows))
        whole, first = self.zeros(sum(counts), rows.shape[1]), sum(counts[: self.comm.rank])
        self.publish()
        whole[first : first + len(rows)] = rows
        self.publish()
        if self.fills:
            self._fillers.sum(whole)
        self.publish()
        return whole

    def add_up(self, total: Array, height: int, add: Callable[[slice, Array], None]) -> None:
        """Sum over the ranks into our zeros ``total``. ``add`` adds this rank's share of some rows to a slab."""
        for rows in slices(len(total), height):
            slab = total[rows] if self.fills else np.zeros_like(total[rows])
            add(rows, slab)
            self.comm.sum(slab)

    def release(self, *matrices: Array) -> None:
        """They must not be used after this."""
        for matrix in matrices:
            self._arrays.release(matrix)

    def close(self) -> None:
        self._arrays.free()
