"""The unit in which training reads its data: a small box of cells, with the ghost cells that its outputs depend on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..base import Array, slices
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..domain.grid import Grid
from ..domain.stencil import Stencil
from ..io.data_file import Stretch
from ..io.dataset import Dataset
from ..parallel.communicator import Communicator
from ..parallel.partition import inner, share
from ..parallel.sampling import subsample
from .histories import Histories
from .normalisation import Normalisation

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


class Tiles(Protocol):
    """Numbered tiles, any of which every rank can read."""

    count: int
    tiling: Tiling

    def read(self, index: int) -> Tile: ...


def tiling_for(spec: ModelSpec, shortest: int) -> Tiling:
    """``shortest`` is the least, among training and validation, of their longest runs of snapshots."""
    assert spec.refinement is not None
    warm_up = None if spec.conditioning.memoryless else min(spec.refinement.warm_up or 0, shortest // 2)
    return Tiling(spec.domain.grid, spec.reach, warm_up)


@dataclass(frozen=True)
class Example:
    """A normalised tile: ``inputs`` with their ghosts, and ``targets`` (output, time, *cells); and a view of it."""

    inputs: Array
    valid: Array | None  # None if all are
    ghosts: int
    targets: Array
    counted: Array
    view: int

    def stencils(self, stencil: Stencil, rim: int = 0) -> Array:
        """(feature, time, *sites), at the cells and ``rim`` layers around them. They are zero on land."""
        found = stencil.in_view(self.view, self.inputs, self.valid, self.ghosts - rim).swapaxes(0, 1)
        return found if self.valid is None else found * inner(self.valid, self.valid.ndim - 1, self.ghosts - rim)

    def target(self, stencil: Stencil) -> Array:
        """What a head should give in this view, (time, *cells)."""
        return self.targets[stencil.targets[self.view, 0] % len(self.targets)]


@dataclass(frozen=True)
class Examples:
    """Tiles of a ``domain``'s inputs and outputs, each in any of its views."""

    comm: Communicator
    tiles: Tiles
    domain: Domain
    units: Normalisation

    def get(self, index: int, view: int) -> Example:
        tile, count = self.tiles.read(index), len(self.domain.fields)
        ndim, ghosts = self.domain.grid.ndim, self.tiles.tiling.ghosts
        values = tile.values * tile.valid if self.domain.staggering else tile.values  # as a forecast reads a coast
        values, valid = self.units(values, np.float32), None if tile.valid.all() else tile.valid
        targets, counted = inner(values[count:], ndim, ghosts), inner(tile.counted, ndim, ghosts)
        return Example(values[:count], valid, ghosts, targets, counted, view % len(self.domain.group))

    def own_share(self, most: int) -> Iterator[Example]:
        """This rank's part of a fixed sample of up to ``most`` tiles, which takes the views in turn."""
        chosen = list(enumerate(subsample(self.tiles.count, most, [most])))
        for turn, index in chosen[share(len(chosen), self.comm.size, self.comm.rank)]:
            yield self.get(int(index), turn)

    def histories(self, stencil: Stencil, series: int) -> Histories:
        """About so many time series, at single cells. Collective."""
        found = [np.zeros((0, self.tiles.tiling.shape[0], stencil.size))]
        for example in self.own_share(series):
            at_cells = np.moveaxis(example.stencils(stencil)[:, :, example.counted.any(axis=0)], (0, 2), (2, 0))
            found.append(at_cells[:: math.ceil(len(at_cells) * min(series, self.tiles.count) / series)])
        raw = self.comm.stack(np.concatenate(found))
        return Histories(raw, raw[..., :0], raw, stencil)
