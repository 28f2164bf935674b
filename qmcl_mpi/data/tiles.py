"""The unit in which training reads its data: a small box of cells, with the ghost cells that its outputs depend on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base import Array, slices
from ..config.spec import ModelSpec
from ..domain.grid import Grid
from ..io.data_file import Stretch
from ..io.dataset import Dataset
from ..parallel.partition import inner

SIDES, SIDES_IN_TIME = {1: 512, 2: 32, 3: 12}, {1: 64, 2: 12, 3: 6}  # the longest, by dimension
FEWEST_CELLS = 256  # a tile of a smaller grid takes several snapshots
FEWEST_TIMES = 32  # that count in a tile with a warm-up


def _padded(values: Array, valid: Array, grid: Grid, width: int) -> tuple[Array, Array]:
    """Add ghost cells to whole snapshots, (variable, time, *cells). Those beyond an open end are not valid."""
    for axis, (cells, wraps) in enumerate(zip(grid.cells, grid.periodic, strict=True), start=-grid.ndim):
        index = np.arange(-width, cells + width)
        values, valid = values.take(index, axis, mode="wrap"), valid.take(index, axis, mode="wrap")
        if not wraps:
            valid &= ((index >= 0) & (index < cells)).reshape(-1, *[1] * (-1 - axis))
    return values, valid


@dataclass(frozen=True)
class Tile:
    """``values`` is (input or output, time, *padded). Only the ``counted`` cells are samples."""

    values: Array
    valid: Array
    counted: Array


@dataclass(frozen=True)
class Tiling:
    """Tiles of one ``shape`` (time, *cells) that cover snapshots. Where they overhang, they count no cell.

    With a ``warm_up`` they are long in time, and their first so many times only lead up to those that count.
    """

    grid: Grid
    ghosts: int
    warm_up: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        longest = (SIDES if self.warm_up is None else SIDES_IN_TIME)[self.grid.ndim]
        sides = [math.ceil(n / math.ceil(n / longest)) for n in self.grid.cells]
        if self.warm_up is None:
            return (math.ceil(FEWEST_CELLS / math.prod(sides)), *sides)
        return (self.warm_up + max(self.warm_up, FEWEST_TIMES), *sides)

    def blocks(self, dataset: Dataset, stretches: Sequence[Stretch]) -> list[Stretch]:
        """The snapshots that are cut together."""
        if self.warm_up is None:
            return dataset.blocks(stretches)
        return [
            replace(stretch, first=counted.start - self.warm_up, stop=counted.stop)
            for stretch in stretches
            for counted in slices(stretch.stop, self.shape[0] - self.warm_up, stretch.first + self.warm_up)
        ]

    @property
    def padded_shape(self) -> tuple[int, ...]:
        return (self.shape[0], *(n + 2 * self.ghosts for n in self.shape[1:]))

    def counts(self, times: int) -> list[int]:
        """Of tiles along each axis."""
        return [math.ceil(n / side) for n, side in zip((times, *self.grid.cells), self.shape, strict=True)]

    def cut(self, values: Array, valid: Array) -> Iterator[Tile]:
        """From snapshots (variable, time, *cells). Tiles without a valid cell are left out."""
        counts, ghosts = self.counts(len(valid)), self.ghosts
        overhang = [(0, count * side - n) for count, side, n in zip(counts, self.shape, valid.shape, strict=True)]
        samples = np.pad(valid, overhang)
        samples[: self.warm_up or 0] = False
        values, valid = _padded(values, valid, self.grid, ghosts)
        values, valid = np.pad(values, [(0, 0), *overhang], "edge"), np.pad(valid, overhang, "edge")
        for place in np.ndindex(*counts):
            box = tuple(slice(i * side, (i + 1) * side) for i, side in zip(place, self.shape, strict=True))
            if samples[box].any():
                around = (box[0], *(slice(part.start, part.stop + 2 * ghosts) for part in box[1:]))
                counted = np.zeros(self.padded_shape, bool)
                inner(counted, self.grid.ndim, ghosts)[...] = samples[box]
                yield Tile(values[(..., *around)], valid[around], counted)


def tiling_for(spec: ModelSpec, shortest: int) -> Tiling:
    """``shortest`` is the least, among training and validation, of their longest runs of snapshots."""
    assert spec.refinement is not None
    warm_up = None if spec.conditioning.memoryless else min(spec.refinement.warm_up or 0, shortest // 2)
    return Tiling(spec.domain.grid, spec.reach + (spec.domain.form == "flux"), warm_up)
