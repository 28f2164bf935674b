"""The minibatches of descent: short windows of true steps, the same on any number of ranks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..base import Array
from ..config.sections import RefinementSettings
from ..domain.domain import Domain
from ..domain.stencil import Stencil
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.machine import keep_freed_memory
from ..parallel.partition import extent, inner, share
from ..parallel.sampling import subsample
from .patches import copies_in_slot, deal_tiles, measure_units, patch_shape
from .samples import TrainingData
from .steps import Steps, TileSteps

NOISE_DECADES = 2.5  # between the loudest noise and the quietest
TILES, DRAWS, SAMPLE = range(10, 13)  # keys that give each random choice a stream of its own

AnyTile = TypeVar("AnyTile", bound=TileSteps)


@dataclass(frozen=True)
class Minibatch:
    """This rank's windows. ``truth`` has the leading axes (step, window)."""

    truth: Steps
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


class Windows(ABC, Generic[AnyTile]):
    """This rank's part of the minibatches, for stencils of at most ``reach``. Building it is collective.

    A window has ``warm_up`` and then ``unroll`` steps, and a slot gives ``copies`` of them. Its closure terms lie on a
    box of some ``shape``, and its errors on the first ``cells`` of that. ``coverage`` is the share of the data that is
    drawn from. Units and samples come from up to ``most_tiles`` tiles, which a subclass reads.
    """

    coverage, short_rounds = 1.0, 1
    _truths: list[list[AnyTile]]  # the tiles of each of this rank's slots

    def __init__(
        self,
        comm: Communicator,
        data: TrainingData,
        settings: RefinementSettings,
        reach: int,
        seed: int,
        most_tiles: int,
    ) -> None:
        keep_freed_memory()
        domain = data.domain
        self.comm, self.domain, self.reach, self._seed = comm, domain, reach, seed
        self.warm_up, self.unroll = window_for(settings, data.lengths)
        self.shape = self.cells = patch_shape(domain)
        self.copies = windows_in_slot(settings, domain)
        self.slots, self.own = settings.windows, share(settings.windows, comm.size, comm.rank)
        dealt = deal_tiles(domain, data.lengths, self.warm_up + self.unroll, self.slots, most_tiles, (seed, TILES))
        self._tiles, self._tiles_in_slot = dealt[self.own], len(dealt[0])
        self.units = measure_units(comm, data, self._tiles)

    @abstractmethod
    def draw(self, key: Sequence[int], steps: int) -> Minibatch:
        """Windows of ``steps`` from each slot of this rank, which must have some. Not collective."""

    @property
    def count(self) -> int:
        """Windows in this rank's part of a minibatch."""
        return extent(self.own) * self.copies

    def _noise(self, rng: np.random.Generator, slots: int) -> tuple[Array, Array]:
        """The noise and the loudness of a `Minibatch`, for so many noisy ``slots``, along a leading axis."""
        shape = slots, self.copies, len(self.domain.fields), math.prod(self.cells)
        return rng.standard_normal(shape, np.float32), 10 ** -rng.uniform(0, NOISE_DECADES, shape[:2])

    def _silence(self, slots: int) -> tuple[Array, Array]:
        shape = slots, self.copies, len(self.domain.fields), math.prod(self.cells)
        return np.zeros(shape, np.float32), np.zeros(shape[:2], np.float32)

    def trim(self, states: Array, stencil: Stencil) -> Array:
        """States with only the ghost cells that ``stencil`` takes."""
        return inner(states, len(self.shape), self.reach - stencil.reach)

    def may_change(self, states: Array) -> Array:
        """For states (window, field, *padded): (window, field, cell), false on land and in static fields."""
        cells = states[(..., *(slice(self.reach, self.reach + n) for n in self.cells))].reshape(*states.shape[:2], -1)
        return self.domain.may_change(cells.swapaxes(0, 1)).swapaxes(0, 1)

    def _rows(self, truth: TileSteps, stencil: Stencil, steps: Array | slice) -> Array:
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
