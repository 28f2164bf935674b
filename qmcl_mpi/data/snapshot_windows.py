"""Windows for files of inputs and outputs. A snapshot is a window of one step, whose target is the outputs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base import Array
from ..domain.boundary import OPEN
from ..domain.domain import Domain
from ..domain.stencil import Stencil, flat_positions
from ..parallel.communicator import Communicator
from ..parallel.partition import inner
from ..parallel.sampling import subsample, uniform
from .histories import Histories
from .normalisation import Normalisation
from .read_ahead import Key
from .steps import Steps, side_by_side
from .tile_cache import TileCache
from .windows import DRAWS, Minibatch, Windows

VALID = " valid"  # the name of one more field, which holds the mask; no variable of a file has it


@dataclass(frozen=True)
class Snapshots(Steps):
    """The ``state`` holds the normalised inputs, and then the mask if there is one."""

    target: Array  # (..., output, cell), normalised
    counted: Array  # (..., cell): true in the cells that are samples


class SnapshotWindows(Windows):
    """The ``tiles`` of files on some ``domain``, in these ``units``. Each tile is a small grid with open ends."""

    def __init__(self, comm: Communicator, tiles: TileCache, domain: Domain, units: Normalisation, seed: int) -> None:
        self.comm = comm
        self.tiles = tiles
        self._units = units
        self._seed = seed
        self._transforms = domain.group
        self._inputs = len(domain.fields)
        self.unroll = tiles.tiling.shape[0]
        self.cells = tiles.tiling.shape[1:]
        self._upper_faces = int(domain.form == "flux")
        self.shape = tuple(count + self._upper_faces for count in self.cells)
        self.reach = tiles.tiling.ghosts - self._upper_faces
        self.domain = replace(domain, grid=domain.grid.resized(self.cells).with_boundary(OPEN))
        if domain.has_coast:
            self.domain = replace(self.domain, fields=(*domain.fields, VALID), mask=VALID)

    def window(self, number: int) -> Snapshots:
        """The tile with this ``number``."""
        tile = self.tiles.read(number)
        ndim = len(self.cells)
        # A staggered value on a coast may be held by a cell on land, where a forecast reads zero.
        values = self._units(tile.values * tile.valid if self.domain.staggering else tile.values, np.float32)
        state = values[: self._inputs]
        if self.domain.mask:
            state = np.concatenate([state, tile.valid[None]])
        state = state[(..., *[slice(self._upper_faces, None)] * ndim)]
        target = inner(values[self._inputs :], ndim, self.tiles.tiling.ghosts).reshape(
            -1, self.unroll, math.prod(self.cells)
        )
        counted = inner(tile.counted, ndim, self.tiles.tiling.ghosts).reshape(self.unroll, -1)
        return Snapshots(state.swapaxes(0, 1), target.swapaxes(0, 1), counted)

    def draw(self, keys: Sequence[Key], steps: int, slots: slice) -> list[Minibatch]:
        found = []
        for key in keys:
            numbers = self.tiles.count * uniform(self._seed, DRAWS, *key, np.arange(slots.start, slots.stop))
            truth = side_by_side([self.window(int(number)) for number in numbers])
            found.append(Minibatch(truth, noise=np.zeros(0), loudness=np.zeros(0)))
        return found

    def sample(self, most: int) -> Array:
        """The numbers of up to so many tiles, which are always the same."""
        return subsample(self.tiles.count, most, [most])

    def series(self, stencil: Stencil, tiles: int, cells: int) -> Iterator[tuple[Array, Array, Array]]:
        """For a sample of ``tiles``, which take the views in turn: up to so many ``cells`` of each.

        Yields their raw stencils (time, cell, feature); the output that this view answers for, (time, cell); and
        which of those are samples.
        """
        stencil = stencil.on(self.domain)
        padded_sites = flat_positions((self.unroll, *(n + 2 * self.reach for n in self.shape)), self.reach)
        sites = padded_sites.reshape(self.unroll, *self.shape)[(..., *self.domain.grid.whole)].reshape(self.unroll, -1)
        for turn, number in enumerate(self.sample(tiles)):
            window = self.window(number)
            view = turn % stencil.views
            chosen = np.flatnonzero(window.counted.any(axis=0))
            chosen = chosen[subsample(len(chosen), cells, [number])]
            state = np.ascontiguousarray(window.state.swapaxes(0, 1))
            raw = stencil.only([view]).at_sites(state, self.domain.valid_in(state), sites[:, chosen].ravel())[0]
            output = stencil.targets[view, 0] % len(self.domain.outputs)
            sign = self._transforms[view].outputs[stencil.targets[0, 0]].sum()
            yield (
                raw.reshape(self.unroll, len(chosen), -1),
                sign * window.target[:, output, chosen],
                window.counted[:, chosen],
            )

    def rows(self, stencil: Stencil, tiles: int, count: int) -> tuple[Array, Array]:
        """About ``count`` samples from so many ``tiles``: their raw stencils (sample, feature), and their outputs."""
        cells = math.ceil(count / (min(tiles, self.tiles.count) * self.unroll))
        parts = [(raw[counted], outputs[counted]) for raw, outputs, counted in self.series(stencil, tiles, cells)]
        raw, outputs = map(np.concatenate, zip(*parts, strict=True))
        return raw.astype(float), outputs

    def histories(self, stencil: Stencil, count: int) -> Histories:
        """About so many time series, at single cells."""
        cells = math.ceil(count / min(count, self.tiles.count))
        raw = np.concatenate([raw for raw, _, _ in self.series(stencil, count, cells)], axis=1).swapaxes(0, 1)
        return Histories(raw.astype(float), raw[..., :0], raw.astype(float), stencil)
