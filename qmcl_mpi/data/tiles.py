"""The unit in which training reads its data: a small box of cells, with the ghost cells that its outputs depend on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..base import Array
from ..domain.frame import Frame, SymmetryTransform, pad, with_ghosts
from ..evaluators.from_data.model import Normalisation
from ..evaluators.from_data.settings import DataRecipe
from ..parallel.communicator import Communicator
from ..parallel.partition import inner, share
from ..parallel.sampling import subsample

SIDES = {1: 512, 2: 32, 3: 12}  # the longest, by dimension
FEWEST_CELLS = 256  # a tile of a smaller grid takes several snapshots


@dataclass(frozen=True)
class Tile:
    """``values`` is (input or output, time, *padded). Only the ``counted`` cells are samples."""

    values: Array
    valid: Array
    counted: Array


@dataclass(frozen=True)
class Tiling:
    """Tiles of one ``shape`` (time, *cells) that cover snapshots. Where they overhang, they count no cell."""

    frame: Frame
    ghosts: int

    @property
    def shape(self) -> tuple[int, ...]:
        sides = [math.ceil(n / math.ceil(n / SIDES[self.frame.ndim])) for n in self.frame.cells]
        return (math.ceil(FEWEST_CELLS / math.prod(sides)), *sides)

    @property
    def padded_shape(self) -> tuple[int, ...]:
        return (self.shape[0], *(n + 2 * self.ghosts for n in self.shape[1:]))

    def counts(self, times: int) -> list[int]:
        """Of tiles along each axis."""
        return [math.ceil(n / side) for n, side in zip((times, *self.frame.cells), self.shape, strict=True)]

    def cut(self, values: Array, valid: Array) -> Iterator[Tile]:
        """From snapshots (variable, time, *cells). Tiles without a valid cell are left out."""
        counts, ghosts = self.counts(len(valid)), self.ghosts
        overhang = [(0, count * side - n) for count, side, n in zip(counts, self.shape, valid.shape, strict=True)]
        samples = np.pad(valid, overhang)
        values, valid = pad(values, valid, self.frame.periodic, ghosts)
        values, valid = np.pad(values, [(0, 0), *overhang], "edge"), np.pad(valid, overhang, "edge")
        for place in np.ndindex(*counts):
            box = tuple(slice(i * side, (i + 1) * side) for i, side in zip(place, self.shape, strict=True))
            if samples[box].any():
                around, counted = with_ghosts(box, ghosts), np.zeros(self.padded_shape, bool)
                inner(counted, self.frame.ndim, ghosts)[...] = samples[box]
                yield Tile(values[(..., *around)], valid[around], counted)


class Tiles(Protocol):
    """Numbered tiles, any of which every rank can read."""

    count: int
    tiling: Tiling

    def read(self, index: int) -> Tile: ...


@dataclass(frozen=True)
class Example:
    """A tile in the units of the heads: ``inputs`` with their ghosts, and ``targets`` (output, time, *cells)."""

    inputs: Array
    valid: Array | None  # None if all are
    ghosts: int
    targets: Array
    counted: Array


@dataclass(frozen=True)
class Examples:
    """Tiles, each in any of the declared views."""

    comm: Communicator
    tiles: Tiles
    views: list[SymmetryTransform]
    units: Normalisation
    inputs: int

    @classmethod
    def of(cls, comm: Communicator, tiles: Tiles, spec: DataRecipe, units: Normalisation) -> "Examples":
        return cls(comm, tiles, spec.views, units, len(spec.data.inputs))

    def get(self, index: int, view_index: int) -> Example:
        tile, view, count = self.tiles.read(index), self.views[view_index % len(self.views)], self.inputs
        ndim, ghosts = self.tiles.tiling.frame.ndim, self.tiles.tiling.ghosts
        inputs = view.see(tile.values[:count], view.inputs)
        targets = view.see(inner(tile.values[count:], ndim, ghosts), view.outputs)
        return Example(
            self.units[:count].remove(inputs, np.float32),
            None if tile.valid.all() else view.move(tile.valid),
            ghosts,
            self.units[count:].remove(targets, np.float32),
            view.move(inner(tile.counted, ndim, ghosts)),
        )

    def own_share(self, most: int) -> Iterator[Example]:
        """This rank's part of a fixed sample of up to ``most`` tiles, which takes the views in turn."""
        chosen = list(enumerate(subsample(self.tiles.count, most, [most])))
        return (
            self.get(int(index), turn) for turn, index in chosen[share(len(chosen), self.comm.size, self.comm.rank)]
        )
