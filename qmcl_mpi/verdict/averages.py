"""Means over the cells of a grid, of which a rank may hold only a box."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..base import Array
from ..domain.grid import Grid
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, box_shape
from ..parallel.redistribution import Fourier, Redistribution


class Averages:
    """Each method gives this rank's part of a mean, so that the parts of all ranks add up to it.

    Cells count by their volume. Without ``boxes``, this rank holds the whole grid alone.
    """

    def __init__(self, grid: Grid, comm: Communicator | None = None, boxes: Sequence[Box] | None = None) -> None:
        self.grid = grid
        self.comm = comm or Communicator()
        self._boxes = boxes or [grid.whole]
        self.box = self._boxes[self.comm.rank]
        self._space = tuple(range(-grid.ndim, 0))
        self._shares = [grid.widths(axis) / grid.widths(axis).sum() for axis in range(grid.ndim)]
        self.volumes = np.prod(np.meshgrid(*map(np.ndarray.__getitem__, self._shares, self.box), indexing="ij"), axis=0)

    def mean(self, values: Array) -> Array:
        """From (..., *box) to (...)."""
        return (values * self.volumes).sum(axis=self._space)

    def profile(self, values: Array, axis: int) -> Array:
        """From (..., *box) to (..., cell): the mean over all other axes, at each cell along the whole ``axis``."""
        others = tuple(other for other in self._space if other != self._space[axis])
        sums = np.zeros((*values.shape[: -self.grid.ndim], self.grid.cells[axis]))
        sums[..., self.box[axis]] = (values * self.volumes).sum(axis=others)
        return sums / self._shares[axis]

    @cached_property
    def fourier(self) -> Fourier:
        return Fourier(self.comm, self._boxes, self.grid.cells)

    @cached_property
    def _with_upper_neighbours(self) -> Redistribution:
        cells = self.grid.cells
        wider = [
            tuple(slice(span.start, min(span.stop + 1, count)) for span, count in zip(box, cells, strict=True))
            for box in self._boxes
        ]
        return Redistribution(self.comm, self._boxes, wider)

    def squared_jumps(self, values: Array) -> Array:
        """From (..., *box) to (...): the squares of the differences between neighbours, per cell. Collective."""
        wider = self._with_upper_neighbours(values)
        own = (..., *map(slice, box_shape(self.box)))
        jumps = (np.diff(wider, axis=axis)[own] for axis in self._space)
        return np.sum([np.square(along_axis).sum(axis=self._space) for along_axis in jumps], axis=0) / self.grid.size
