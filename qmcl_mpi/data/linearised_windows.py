"""Windows for our own solver: patches, on which its steps are linearised once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base import Array
from ..config.sections import RefinementSettings
from ..domain.domain import Domain
from ..equations.system import System
from ..parallel.communicator import Communicator
from ..parallel.partition import extent
from ..solvers.scheme import cells_read, method_of
from .linearised import LinearisedTrajectory, linearise, truth_values
from .patches import most_starts, patch_shape, tile_count, window_starts
from .samples import TrainingData
from .steps import side_by_side
from .windows import DRAWS, Minibatch, Windows, window_for, windows_in_slot, wraps

HELD_VALUES = 2**28  # single-precision numbers on all ranks together; of more data, a random part is used


def _tile_values(domain: Domain, system: System, reach: int, unroll: int) -> int:
    return (most_starts(unroll) + unroll - 1) * truth_values(domain, patch_shape(domain), system, reach)


def held_bytes(
    domain: Domain, lengths: Sequence[int], system: System, reach: int, settings: RefinementSettings, ranks: int
) -> float:
    """What `LinearisedWindows` holds on the first rank, with a minibatch."""
    unroll = sum(window_for(settings, lengths))
    per_tile = _tile_values(domain, system, reach, unroll)
    tiles = min(tile_count(domain, lengths, unroll), HELD_VALUES // per_tile)
    per_slot = math.ceil(tiles / settings.windows) + windows_in_slot(settings, domain)
    return 4 * per_tile * per_slot * math.ceil(settings.windows / ranks)


class Places(NamedTuple):
    """Per window of this rank: its tile and its first step there, and then as in a `Minibatch`."""

    tiles: Array
    starts: Array
    noise: Array
    loudness: Array


class LinearisedWindows(Windows[LinearisedTrajectory]):
    """Each slot draws from its own tiles. ``offsets`` lists the neighbours that the scheme really reads."""

    def __init__(
        self,
        comm: Communicator,
        system: System,
        data: TrainingData,
        settings: RefinementSettings,
        reach: int,
        seed: int,
    ) -> None:
        domain, length = data.domain, sum(window_for(settings, data.lengths))
        # The count must not depend on the reach, or a chosen config would not repeat the search's minibatches.
        most = HELD_VALUES // _tile_values(domain, system, system.halo, length)
        super().__init__(comm, data, settings, reach, seed, most)
        self.method, self.wraps = method_of(system, domain.scheme), wraps(settings, domain)
        self.coverage = min(1.0, self.slots * self._tiles_in_slot / tile_count(domain, data.lengths, length))
        with comm.agreement():
            self._truths = [[linearise(system, data, tile, self.units, reach) for tile in slot] for slot in self._tiles]
        self.offsets = self._drop_unread(cells_read(system, domain.scheme))
        self.tiles = [truth for slot in self._truths for truth in slot]
        if not self.wraps:
            self._cut_off_outside()
        # Each row has a tile's number, a step at which a window may begin, and the tile's steps.
        starts = [
            [
                (number, start, extent(tile.steps))
                for start in window_starts(tile, length, data.lengths[tile.trajectory])
            ]
            for number, tile in enumerate(tile for slot in self._tiles for tile in slot)
        ]
        self._starts = np.array([row for of_tile in starts for row in of_tile], int).reshape(-1, 3)
        self._starts_in_slot = np.reshape(list(map(len, starts)), (-1, self._tiles_in_slot)).sum(axis=1, keepdims=True)

    def _cut_off_outside(self) -> None:
        """Errors outside a patch are taken as zero, so the Jacobians need no entries for them."""
        reached = np.indices(self.shape).reshape(len(self.shape), -1).T + self.offsets[:, None]
        is_inside = ((reached >= 0) & (reached < self.shape)).all(axis=2)
        for truth in self.tiles:
            truth.jacobian[...] *= is_inside

    def _drop_unread(self, offsets: Array) -> Array:
        """Most schemes read no diagonal neighbour."""
        read = (offsets == 0).all(axis=1)
        for truth in (truth for slot in self._truths for truth in slot):
            read |= truth.jacobian.any(axis=(0, 1, 2, 4))
        kept = np.flatnonzero(self.comm.max(read.astype(np.int64)))
        for slot in self._truths:
            for i, truth in enumerate(slot):
                slot[i] = replace(truth, jacobian=truth.jacobian.take(kept, axis=3))
        return offsets[kept]

    def places(self, key: Sequence[int], steps: int) -> Places:
        """Where `draw` takes its windows. One stream for all slots is cheaper than one for each of its own."""
        rng, counts = np.random.default_rng((self._seed, DRAWS, *key)), self._starts_in_slot
        chances = rng.random((self.slots, self.copies))[self.own]
        shifts = rng.integers(self.warm_up + self.unroll - steps + 1, size=(self.slots, self.copies))[self.own]
        noise, loudness = self._silence(self.slots)
        noise[1::2], loudness[1::2] = self._noise(rng, self.slots // 2)
        rows = counts.cumsum(axis=0) - counts + (chances * counts).astype(int)
        tiles, starts, lengths = self._starts[rows.ravel()].T
        starts = np.minimum(np.maximum(starts + shifts.ravel(), 0), lengths - steps)
        return Places(tiles, starts, noise[self.own].reshape(-1, *noise.shape[2:]), loudness[self.own].ravel())

    def draw(self, key: Sequence[int], steps: int) -> Minibatch:
        tiles, starts, noise, loudness = self.places(key, steps)
        picks = [
            self.tiles[tile].during(slice(start, start + steps)) for tile, start in zip(tiles, starts, strict=True)
        ]
        return Minibatch(side_by_side(picks), noise, loudness)
