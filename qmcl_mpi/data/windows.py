"""The minibatches of descent: short windows of true steps, the same on any number of ranks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..config.sections import RefinementSettings
from ..domain.domain import Domain
from ..domain.reading import TrainingData
from ..domain.stencil import Stencil
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.machine import keep_freed_memory
from ..parallel.partition import inner
from .normalisation import StateNormalisation
from .patches import Cover, copies_in_slot, patch_shape
from .read_ahead import Key
from .steps import Steps
from .survey import Survey

NOISE_DECADES = 2.5  # between the loudest noise and the quietest
TILES, DRAWS, SAMPLE = range(10, 13)  # keys that give each random choice a stream of its own


@dataclass(frozen=True)
class Minibatch:
    """The windows of some slots. ``truth`` has the leading axes (step, window)."""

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


class Windows(ABC):
    """A source of minibatches, for stencils of at most ``reach``. Nothing but building it is collective on ``comm``.

    A minibatch has a number of *slots*, each of which draws ``copies`` windows from all the data. A window has
    ``warm_up`` and then ``unroll`` steps. Its closure terms lie on a box of some ``shape``, and its errors on the first
    ``cells`` of that.
    """

    comm: Communicator
    domain: Domain
    reach: int
    shape: tuple[int, ...]
    cells: tuple[int, ...]
    unroll: int
    warm_up = 0
    copies = 1
    short_rounds = 1

    @abstractmethod
    def draw(self, keys: Sequence[Key], steps: int, slots: slice) -> list[Minibatch]:
        """For each key, windows of so many ``steps`` in these ``slots``."""

    def minibatches_at_once(self, steps: int, slots: slice) -> int:
        """How many are best drawn together."""
        return 1

    def trim(self, states: Array, stencil: Stencil) -> Array:
        """States with only the ghost cells that ``stencil`` takes."""
        return inner(states, len(self.shape), self.reach - stencil.reach)

    def may_change(self, states: Array) -> Array:
        """For states (window, field, *padded): (window, field, cell), false on land and in static fields."""
        cells = states[(..., *(slice(self.reach, self.reach + n) for n in self.cells))].reshape(*states.shape[:2], -1)
        return self.domain.may_change(cells.swapaxes(0, 1)).swapaxes(0, 1)


class TrajectoryWindows(Windows):
    """Windows of true trajectories. In a family, all members but the reference are given the ``units`` of that one."""

    def __init__(
        self,
        comm: Communicator,
        data: TrainingData,
        settings: RefinementSettings,
        reach: int,
        seed: int,
        tiles_in_block: int,
        units: StateNormalisation | None,
    ) -> None:
        keep_freed_memory()
        domain = data.domain
        self.comm, self.domain, self.reach, self._seed = comm, domain, reach, seed
        self.warm_up, self.unroll = window_for(settings, data.lengths)
        self.shape = self.cells = patch_shape(domain)
        self.copies, length = windows_in_slot(settings, domain), self.warm_up + self.unroll
        self._cover = Cover(domain, data.lengths, length, tiles_in_block, (seed, TILES))
        true_cover = Cover(domain, data.lengths[: data.count], length, tiles_in_block, (seed, TILES))
        self.survey = Survey(comm, data, true_cover, length, reach, (seed, SAMPLE), units)
        self.units = self.survey.units

    @staticmethod
    def _loudness(slots: Array, chances: Array) -> Array:
        return np.where(slots % 2, 10 ** (-NOISE_DECADES * chances), 0.0).astype(np.float32)
