"""Windows for our own solver: patches, on which its steps are linearised once."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base import Array
from ..config.sections import RefinementSettings
from ..domain.domain import Domain
from ..equations.system import System
from ..parallel.communicator import Communicator
from ..solvers.scheme import cells_read, method_of
from .linearised import LinearisedTrajectory, linearise, truth_values
from .patches import most_starts, patch_shape, tile_count, window_starts
from .samples import TrainingData
from .windows import Windows, window_for, windows_in_slot, wraps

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
        self._starts = [
            [(i, t) for i, tile in enumerate(slot) for t in window_starts(tile, length, data.lengths[tile.trajectory])]
            for slot in self._tiles
        ]
        self.offsets = self._drop_unread(cells_read(system, domain.scheme))

    def _drop_unread(self, offsets: Array) -> Array:
        """Most schemes read no diagonal neighbour."""
        read = (offsets == 0).all(axis=1)
        for truth in (truth for slot in self._truths for truth in slot):
            read |= truth.jacobian.any(axis=(0, 1, 2, 3, 5))
        kept = np.flatnonzero(self.comm.max(read.astype(np.int64)))
        for slot in self._truths:
            for i, truth in enumerate(slot):
                slot[i] = replace(truth, jacobian=truth.jacobian.take(kept, axis=4))
        return offsets[kept]

    def _pick(self, slot: int, rng: np.random.Generator, steps: int) -> list[LinearisedTrajectory]:
        places = rng.integers(len(self._starts[slot]), size=self.copies)
        shifts, picks = rng.integers(self.warm_up + self.unroll - steps + 1, size=self.copies), []
        for place, shift in zip(places.tolist(), shifts.tolist(), strict=True):
            tile, start = self._starts[slot][place]
            truth = self._truths[slot][tile]
            start = min(max(start + shift, 0), len(truth.state) - steps)
            picks.append(truth.during(slice(start, start + steps)))
        return picks
