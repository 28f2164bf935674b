"""Halo exchange between arbitrary boxes, in any number of dimensions.

Each rank works out which cell every ghost copies and who owns it. Corners, halos wider than a
neighbour, empty boxes, periodic ends and walls all follow from that one rule.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..base import Array
from .communicator import Communicator
from .partition import Box, box_shape, inner


def fold(index: Array, cells: int | Array, periodic: bool) -> tuple[Array, Array]:
    """The cell that each index stands for, and whether it is seen in a wall's mirror."""
    if periodic:
        return index % cells, np.zeros(index.shape, bool)
    index = index % (2 * cells)
    mirrored = index >= cells
    return np.where(mirrored, 2 * cells - 1 - index, index), mirrored


class Halo:
    """Pads arrays of shape (field, batch, *box) with ``width`` ghost cells on every side.

    Behind an end that is not periodic lies the mirror image. For a state, ``at_ends`` then puts that right, in place.
    """

    def __init__(
        self,
        comm: Communicator,
        boxes: Sequence[Box],
        cells: Sequence[int],
        periodic: Sequence[bool],
        width: int,
        at_ends: Callable[[Array], object] | None = None,
    ) -> None:
        self._comm, self._cells, self._periodic, self.width = comm, cells, periodic, width
        self.box = boxes[comm.rank]
        self.own_shape = shape = box_shape(self.box)
        self.padded_shape = tuple(n + 2 * width for n in shape)
        self._empty = math.prod(shape) == 0
        self._interior = (..., *(slice(width, width + n) for n in shape))
        self._sends: dict[int, Array] = {}
        self._receives: dict[int, Array] = {}
        ghosts, sources = self._ghosts(self.box)
        for rank, box in enumerate(boxes):
            if (owned := _inside(sources, box)).any():
                self._receives[rank] = ghosts[owned]
            if self._within_reach(box):
                wanted = self._ghosts(box)[1]
                if (owned := _inside(wanted, self.box)).any():
                    local = wanted[:, owned] - np.array([[part.start - width] for part in self.box])
                    self._sends[rank] = np.ravel_multi_index(tuple(local), self.padded_shape)
        none = np.zeros(0, int)
        self._own = self._receives.pop(comm.rank, none), self._sends.pop(comm.rank, none)
        self._at_ends = at_ends

    def _axes(self, box: Box) -> list[Array]:
        return [
            fold(np.arange(part.start - self.width, part.stop + self.width), cells, periodic)[0]
            for part, cells, periodic in zip(box, self._cells, self._periodic, strict=True)
        ]

    def _within_reach(self, box: Box) -> bool:
        pairs = zip(self._axes(box), self.box, strict=True)
        return all(((index >= own.start) & (index < own.stop)).any() for index, own in pairs)

    def _ghosts(self, box: Box) -> tuple[Array, Array]:
        """Flat positions of a box's ghosts; and per axis, the cells that they copy."""
        shape = box_shape(box)
        ghost = np.full([n + 2 * self.width for n in shape], math.prod(shape) > 0)
        ghost[tuple(slice(self.width, self.width + n) for n in shape)] = False
        sources = np.array([index[at] for index, at in zip(self._axes(box), np.nonzero(ghost), strict=True)])
        return np.flatnonzero(ghost), sources

    def start(self, values: Array, is_state: bool = True) -> Callable[[], Array]:
        """Begin an exchange; the returned call ends it and gives the padded array. Collective."""
        lead = values.shape[:2]
        if self._empty:
            return lambda: np.ones(lead + self.padded_shape)
        padded = np.empty(lead + self.padded_shape)
        padded[self._interior] = values
        flat = padded.reshape(*lead, math.prod(self.padded_shape))
        incoming = {rank: np.empty((*lead, len(at))) for rank, at in self._receives.items()}
        outgoing = {rank: flat.take(at, axis=2) for rank, at in self._sends.items()}
        wait = self._comm.exchange(outgoing, incoming) if incoming or outgoing else None
        flat[:, :, self._own[0]] = flat.take(self._own[1], axis=2)

        def finish() -> Array:
            if wait is not None:
                wait()
            for rank, buffer in incoming.items():
                flat[:, :, self._receives[rank]] = buffer
            if self._at_ends is not None and is_state:
                self._at_ends(padded)
            return padded

        return finish

    def pad(self, values: Array, layers: int | None = None, is_state: bool = True) -> Array:
        """With all ghosts, or only the innermost ``layers``. Collective."""
        spare = 0 if layers is None else self.width - layers
        return inner(self.start(values, is_state)(), len(self.box), spare)


class Overlap:
    """In the place of a `Halo`: it pads the values of the ``wide`` one's box for a longer box, with one layer less.

    That box takes in the neighbour's first layer of cells along the ``axes`` that are true.
    """

    def __init__(self, wide: Halo, axes: Sequence[bool]) -> None:
        self._wide, self.width, self.own_shape = wide, wide.width - 1, wide.own_shape
        self.box = tuple(slice(part.start, part.stop + more) for part, more in zip(wide.box, axes, strict=True))
        self._kept = (..., *(slice(1, None if more else -1) for more in axes))

    def start(self, values: Array) -> Callable[[], Array]:
        arriving = self._wide.start(values)
        return lambda: arriving()[self._kept]

    def pad(self, values: Array, is_state: bool = True) -> Array:
        return self._wide.pad(values, is_state=is_state)[self._kept]


class GivenGhosts:
    """In the place of a `Halo`, for values that already have ``width`` layers of ghost cells."""

    def __init__(self, box: Box, width: int) -> None:
        self.box, self.width = box, width

    def start(self, padded: Array) -> Callable[[], Array]:
        return lambda: padded


def _inside(cells: Array, box: Box) -> Array:
    return np.all([(at >= part.start) & (at < part.stop) for at, part in zip(cells, box, strict=True)], axis=0)
