"""Cutting the training trajectories into tiles: a patch of cells over a few dozen steps.

A trajectory's steps lie in *bands*, which overlap so that every window lies whole in one. Tiles that are neighbours
in space or time form a *block*, and are read together. Nothing here depends on the number of ranks.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array, slices
from ..domain.domain import Domain
from ..parallel.partition import Box, box_shape, extent, pieces
from ..parallel.sampling import uniform

PATCH_SIDE = {1: 32, 2: 8, 3: 4}  # cells, by the number of dimensions
STARTS = 24
MOST_BANDS = 16  # of a block


@dataclass(frozen=True)
class Tile:
    trajectory: int
    steps: slice  # the times that are stepped from
    box: Box  # it may reach past an end of the grid


def patch_shape(domain: Domain) -> tuple[int, ...]:
    return tuple(min(cells, PATCH_SIDE[domain.grid.ndim]) for cells in domain.grid.cells)


def copies_in_slot(domain: Domain) -> int:
    """On a grid of very few cells a slot takes several windows, so that its arrays are worth a call."""
    return max(1, PATCH_SIDE[1] // domain.grid.size)


def most_steps(window: int) -> int:
    """Of a tile, for windows of so many steps. With fewer starts than that, tiles would mostly overlap."""
    return max(STARTS, window) + window - 1


def _origin(length: int, size: int, number: int) -> int:
    """Of one among the fewest evenly spread pieces of ``size`` that cover ``length``."""
    return round(number * (length - size) / max(1, math.ceil(length / size) - 1))


def around(tiles: Sequence[Tile]) -> Tile:
    """The smallest one that holds all these, which are of one trajectory."""
    by_axis = zip(*((tile.steps, *tile.box) for tile in tiles), strict=True)
    steps, *box = (slice(min(part.start for part in parts), max(part.stop for part in parts)) for parts in by_axis)
    return Tile(tiles[0].trajectory, steps, tuple(box))


@dataclass(frozen=True)
class Block:
    """A window may begin at the first so many ``starts`` of each band. ``places`` counts patches along each axis."""

    trajectory: int
    bands: slice
    starts: int
    places: Box
    is_last: bool  # in time

    @property
    def patches(self) -> int:
        return math.prod(box_shape(self.places))

    @property
    def count(self) -> int:
        """Of tiles."""
        return extent(self.bands) * self.patches


class Cover:
    """The ``count`` tiles that hold every window of so many steps, in ``blocks`` of up to ``most_tiles``.

    Laid end to end, the tiles' steps are numbered too: those of a block begin at its place in ``first_steps``.
    """

    def __init__(
        self, domain: Domain, lengths: Sequence[int], window: int, most_tiles: int, seed: Sequence[int]
    ) -> None:
        self._cells, self._shape, self._lengths = domain.grid.cells, patch_shape(domain), lengths
        self._window, self._seed = window, seed
        self._ends = [domain.grid.ends(axis) for axis in range(domain.grid.ndim)]
        patches = [math.ceil(cells / side) for cells, side in zip(self._cells, self._shape, strict=True)]
        fits_whole, side = math.prod(patches) <= most_tiles, max(1, int(most_tiles ** (1 / len(patches))))
        places = list(pieces(patches, patches if fits_whole else [side] * len(patches)))
        self.blocks: list[Block] = []
        for trajectory, length in enumerate(lengths):
            bands = math.ceil((length - window) / max(STARTS, window))
            starts = math.ceil((length - window) / bands)
            for own in slices(bands, min(MOST_BANDS, most_tiles // math.prod(patches))):
                self.blocks += [Block(trajectory, own, starts, box, own.stop == bands) for box in places]
        self._first_tiles = np.cumsum([0, *(block.count for block in self.blocks)])
        self.first_steps = np.cumsum([0, *(block.count * (block.starts + window - 1) for block in self.blocks)])
        self.count = int(self._first_tiles[-1])

        # At a trajectory's ends the starts jut out, and such windows are pushed back in. Otherwise the first steps,
        # whose errors a forecast carries the longest, would be seen the least.
        rows = [(extent(b.bands), b.starts, b.patches, b.bands.start == 0, b.is_last) for b in self.blocks]
        self._bands, self._starts, self._patches, is_first, is_last = np.array(rows, np.int64).T
        self._early = (window - 1) * is_first
        chances = (self._bands * self._starts + self._early + (window - 1) * is_last) * self._patches
        self._first_chances = np.cumsum([0, *chances])

    def _tile(self, block: Block, band: int, place: Sequence[int]) -> Tile:
        """Each band is cut at its own cells, so that no cell is always at the edge of a patch."""
        first = _origin(self._lengths[block.trajectory] - self._window, block.starts, band)
        chances, box = uniform(*self._seed, block.trajectory, band, np.arange(len(place))), []
        for cells, side, number, chance, (lower, upper) in zip(
            self._cells, self._shape, place, chances, self._ends, strict=True
        ):
            corner = _origin(cells, side, number) + int(chance * side) - side // 2
            # Nothing moves behind an inflow or an outflow. An upper one is the lower face of the first cell there.
            corner = min(corner, cells + 1 - side) if upper.lets_through else corner
            corner = max(corner, 0) if lower.lets_through else corner
            box.append(slice(corner, corner + side))
        return Tile(block.trajectory, slice(first, first + block.starts + self._window - 1), tuple(box))

    def tiles_of(self, block: Block) -> list[Tile]:
        ranges = (range(part.start, part.stop) for part in (block.bands, *block.places))
        return [self._tile(block, band, place) for band, *place in itertools.product(*ranges)]

    def tile(self, number: int) -> Tile:
        index = int(np.searchsorted(self._first_tiles, number, side="right")) - 1
        block = self.blocks[index]
        parts = (block.bands, *block.places)
        within = np.unravel_index(number - self._first_tiles[index], box_shape(parts))
        band, *place = (part.start + int(own) for part, own in zip(parts, within, strict=True))
        return self._tile(block, band, place)

    def windows(self, chances: Array, delays: Array, steps: int) -> Array:
        """The numbers of the first steps of random windows, from two arrays of uniform numbers below 1.

        A window with fewer ``steps`` than the longest begins later within that, by a share of the ``delays``.
        """
        drawn = (chances * self._first_chances[-1]).astype(np.int64)
        block = np.searchsorted(self._first_chances, drawn, side="right") - 1
        starts, patches = self._starts[block], self._patches[block]
        start, patch = np.divmod(drawn - self._first_chances[block], patches)
        start -= self._early[block]
        band = np.clip(start // starts, 0, self._bands[block] - 1)
        start += (delays * (self._window - steps + 1)).astype(np.int64) - band * starts
        length = starts + self._window - 1
        return self.first_steps[block] + (band * patches + patch) * length + np.clip(start, 0, length - steps)
