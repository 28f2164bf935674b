"""The minibatches of refinement: short windows of true steps, the same on any number of ranks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ..base import Array
from ..config.sections import RefinementSettings
from ..domain.domain import Domain
from ..domain.stencil import Stencil
from ..equations.system import System
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.machine import keep_freed_memory
from ..parallel.partition import extent, inner, share
from ..parallel.sampling import subsample
from ..solvers.runge_kutta import METHODS
from .linearised import LinearisedTrajectory, linearise, neighbours, truth_values
from .patches import copies_in_slot, deal_tiles, measure_units, most_starts, patch_shape, tile_count, window_starts
from .samples import TrainingData

HELD_VALUES = 2**28  # single-precision numbers on all ranks together; of more data, a random part is used
NOISE_DECADES = 2.5  # between the loudest noise and the quietest
TILES, DRAWS, SAMPLE = range(10, 13)  # keys that give each random choice a stream of its own


@dataclass(frozen=True)
class Minibatch:
    """This rank's windows. ``truth`` has the leading axes (step, window)."""

    truth: LinearisedTrajectory
    noise: Array  # (window, field, cell): standard normal
    loudness: Array  # per window, a factor of at most 1 on the noise; zero in the even slots


def window_for(settings: RefinementSettings, lengths: Sequence[int]) -> tuple[int, int]:
    """The steps of a window's warm-up and of its closed run. Short trajectories shorten both alike."""
    if min(lengths) < 2:
        raise InputError(f"training trajectory {int(np.argmin(lengths))} has one time, and so no step to learn from")
    wanted = (settings.warm_up or 0) + settings.unroll
    whole = min(wanted, min(lengths) - 1)
    warm_up = (settings.warm_up or 0) * whole // wanted
    return warm_up, whole - warm_up


def wraps(settings: RefinementSettings, domain: Domain) -> bool:
    """Whether the errors in a patch are taken as periodic, and not as zero outside it.

    Over a long window, a closure would learn to lean on edges that are held at the truth.
    """
    return settings.warm_up is not None or domain.grid.size == 1


def windows_in_slot(settings: RefinementSettings, domain: Domain) -> int:
    return copies_in_slot(domain) if wraps(settings, domain) else 1


def _tile_values(domain: Domain, system: System, reach: int, unroll: int) -> int:
    return (most_starts(unroll) + unroll - 1) * truth_values(domain, patch_shape(domain), system, reach)


def held_bytes(
    domain: Domain, lengths: Sequence[int], system: System, reach: int, settings: RefinementSettings, ranks: int
) -> float:
    """What `Windows` holds on the first rank, with a minibatch."""
    unroll = sum(window_for(settings, lengths))
    per_tile = _tile_values(domain, system, reach, unroll)
    tiles = min(tile_count(domain, lengths, unroll), HELD_VALUES // per_tile)
    per_slot = math.ceil(tiles / settings.windows) + windows_in_slot(settings, domain)
    return 4 * per_tile * per_slot * math.ceil(settings.windows / ranks)


class Windows:
    """The linearised tiles of this rank's slots, for stencils of at most ``reach``. Building it is collective.

    Attributes: ``coverage`` is the share of the data that is held, and ``offsets`` lists the neighbours that
    the scheme really reads. A window has ``warm_up`` and then ``unroll`` steps, and a slot gives ``copies`` of them.
    """

    def __init__(
        self,
        comm: Communicator,
        system: System,
        data: TrainingData,
        settings: RefinementSettings,
        reach: int,
        seed: int,
    ) -> None:
        keep_freed_memory()
        domain = data.domain
        self.comm, self.domain, self.reach, self._seed = comm, domain, reach, seed
        self.method = METHODS[system.time_stepper]
        self.warm_up, self.unroll = window_for(settings, data.lengths)
        self._length = length = self.warm_up + self.unroll
        self.shape, self.wraps = patch_shape(domain), wraps(settings, domain)
        self.copies = windows_in_slot(settings, domain)
        self.slots, self.own = settings.windows, share(settings.windows, comm.size, comm.rank)
        # The count must not depend on the reach, or a chosen config would not repeat the search's minibatches.
        most = HELD_VALUES // _tile_values(domain, system, system.halo, length)
        dealt = deal_tiles(domain, data.lengths, length, self.slots, most, (seed, TILES))
        self.coverage = min(1.0, self.slots * len(dealt[0]) / tile_count(domain, data.lengths, length))
        tiles = dealt[self.own]
        self.units = measure_units(comm, data, tiles)
        with comm.agreement():
            self._truths = [[linearise(system, data, tile, self.units, reach) for tile in slot] for slot in tiles]
        self._starts = [
            [(i, t) for i, tile in enumerate(slot) for t in window_starts(tile, length, data.lengths[tile.trajectory])]
            for slot in tiles
        ]
        self.offsets = self._drop_unread(neighbours(system.halo, domain.grid.ndim))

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

    @property
    def count(self) -> int:
        """Windows in this rank's part of a minibatch."""
        return extent(self.own) * self.copies

    def draw(self, key: Sequence[int], steps: int) -> Minibatch:
        """Windows of ``steps`` from each slot of this rank, which must have some. Not collective."""
        picks, loudness = [], np.zeros(self.count, np.float32)
        noise = np.zeros((self.count, len(self.domain.fields), math.prod(self.shape)), np.float32)
        for i, slot in enumerate(range(self.own.start, self.own.stop)):
            rng = np.random.default_rng((self._seed, DRAWS, *key, slot))
            places = rng.integers(len(self._starts[i]), size=self.copies)
            shifts = rng.integers(self._length - steps + 1, size=self.copies)
            for place, shift in zip(places.tolist(), shifts.tolist(), strict=True):
                tile, start = self._starts[i][place]
                truth = self._truths[i][tile]
                start = min(max(start + shift, 0), len(truth.state) - steps)
                picks.append((truth, slice(start, start + steps)))
            if slot % 2:
                own = slice(i * self.copies, (i + 1) * self.copies)
                noise[own] = rng.standard_normal(noise[own].shape, np.float32)
                loudness[own] = 10 ** -rng.uniform(0, NOISE_DECADES, self.copies)
        arrays = (
            np.stack([getattr(truth, item.name)[span] for truth, span in picks], 1)
            for item in fields(LinearisedTrajectory)
        )
        return Minibatch(LinearisedTrajectory(*arrays), noise, loudness)

    def trim(self, states: Array, stencil: Stencil) -> Array:
        """States with only the ghost cells that ``stencil`` takes."""
        spare = self.reach - stencil.reach
        return states[(..., *(slice(spare, n + 2 * self.reach - spare) for n in self.shape))]

    def may_change(self, states: Array) -> Array:
        """For states (window, field, *padded): (window, field, cell), false on land and in static fields."""
        cells = inner(states, len(self.shape), self.reach).reshape(*states.shape[:2], -1)
        return self.domain.may_change(cells.swapaxes(0, 1)).swapaxes(0, 1)

    def _rows(self, truth: LinearisedTrajectory, stencil: Stencil, steps: Array | slice) -> Array:
        """(sample, feature + observable), without the sites whose terms must be zero."""
        states, terms = self.trim(truth.state[steps].swapaxes(0, 1), stencil), truth.terms[steps].swapaxes(0, 1)
        rows = np.concatenate([stencil.features(states), stencil.observe(terms)], axis=3)
        if (valid := self.domain.valid_in(states)) is not None:
            return rows[stencil.observe(self.domain.valid_terms(valid, stencil.reach)).any(axis=3)]
        return rows.reshape(-1, rows.shape[3])

    def stencils(self, stencil: Stencil) -> Iterator[Array]:
        """All of this rank's raw stencils, a tile at a time. Not collective."""
        for truth in (truth for slot in self._truths for truth in slot):
            yield stencil.features(self.trim(truth.state.swapaxes(0, 1), stencil)).reshape(-1, stencil.size)

    def sample(self, stencil: Stencil, count: int) -> tuple[Array, Array]:
        """About ``count`` raw stencils and their observables, the same on every rank. Collective."""
        found = [np.zeros((0, stencil.size + stencil.observables))]
        for slot, truths in enumerate(self._truths, self.own.start):
            for i, truth in enumerate(truths):
                key = (self._seed, SAMPLE, slot, i)
                wanted = math.ceil(count / (self.slots * len(truths)))
                steps = subsample(len(truth.state), max(2, wanted // 16), key)
                rows = self._rows(truth, stencil, steps)
                found.append(rows[subsample(len(rows), wanted, key)])
        rows = self.comm.stack(np.concatenate(found))
        return rows[:, : stencil.size], rows[:, stencil.size :]
