"""Windows for a user's solver, which steps only whole states. They stream from a scratch file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..domain.ghosts import Ghosts
from ..domain.sites import Sites
from ..parallel.communicator import Communicator
from ..parallel.halo import fold
from ..parallel.partition import Box, box_shape
from .derived import DerivedTrajectories
from .normalisation import StateNormalisation
from .read_ahead import Key
from .steps import Steps, side_by_side
from .windows import DRAWS, Minibatch, TrajectoryWindows

TILES_IN_BLOCK = 2**16  # they serve only the survey, which reads them one by one


@dataclass(frozen=True)
class WholeSteps(Steps):
    """The true states before and after each step, (..., field, *cells), in the user's own units."""

    now: Array
    later: Array


def mirrored_out(domain: Domain, values: Array, box: Box) -> Array:
    """From (..., field, *cells) to a box that reaches beyond the grid. Every end counts as a wall."""
    grid = domain.grid
    for axis, span in enumerate(box):
        if span != grid.whole[axis]:
            index, mirrored = fold(np.arange(span.start, span.stop), grid.cells[axis], grid.periodic[axis])
            values = values.take(index, axis - grid.ndim)
            if not grid.periodic[axis]:
                signs = np.where(mirrored, np.array(domain.parity[axis])[:, None], 1)
                values *= signs.reshape(len(signs), *[1] * axis, -1, *[1] * (grid.ndim - 1 - axis))
    return values


class WholeWindows(TrajectoryWindows):
    """The ``shape`` takes in the faces of the upper ends."""

    def __init__(
        self,
        comm: Communicator,
        data: DerivedTrajectories,
        spec: ModelSpec,
        reach: int,
        units: StateNormalisation | None = None,
    ) -> None:
        assert spec.refinement is not None
        domain, self._data = data.domain, data
        super().__init__(comm, data, spec.refinement, reach, spec.seed, TILES_IN_BLOCK, units)
        if spec.patches and spec.patches.scale_free:  # a scaling leaves zero in its place, and not the mean
            self.survey.forget_means([field for field in spec.stencil.inputs if field not in spec.patches.relative])
        self.short_rounds = spec.short_rounds
        self.cells, self.shape = domain.grid.cells, box_shape(Sites(domain, domain.grid.whole, on_walls=True).box)
        self.unit = self.units.unit.reshape(-1, *[1] * domain.grid.ndim)  # it broadcasts against (..., field, *cells)
        self._ends = np.cumsum(data.lengths)

    def _snapshots(self, rng: np.random.Generator, steps: int) -> Array:
        """(time, variable, *cells) from a random place. Windows that jut out are pushed in; see `Cover`."""
        trajectory = int(np.searchsorted(self._ends, rng.integers(self._ends[-1]), side="right"))
        length = self._data.lengths[trajectory]
        first = min(max(int(rng.integers(1 - steps, length)), 0), length - steps)
        return self._data.snapshots(trajectory, slice(first, first + steps + 1))

    def true_steps(self, rng: np.random.Generator, steps: int) -> Array:
        """(time, field, *cells) from a random place."""
        return self._snapshots(rng, steps)[:, : len(self.domain.fields)]

    def true_terms(self, rng: np.random.Generator) -> Array:
        """(term, *cells): the closure terms of a random step."""
        return self._snapshots(rng, 1)[0, -len(self.domain.terms) :]

    def normalised(self, states: Array) -> Array:
        """For (time, field, ...)."""
        return self.units(states.swapaxes(0, 1), np.float32).swapaxes(0, 1)

    def padded(self, states: Array, box: Box) -> Array:
        """From (time, field, *cells) to a box around the grid, with the ghost cells of a forecast; and `normalised`."""
        around = np.array(mirrored_out(self.domain, states, box))
        Ghosts(self.domain, box).fill(around.swapaxes(0, 1))
        return self.normalised(around)

    def _minibatch(self, key: Key, steps: int, slots: slice) -> Minibatch:
        padded, picks, noise, loudness = tuple(slice(-self.reach, n + self.reach) for n in self.shape), [], [], []
        shape = self.copies, len(self.domain.fields), math.prod(self.cells)
        for slot in range(slots.start, slots.stop):
            rng = np.random.default_rng((self._seed, DRAWS, *key, slot))
            for _ in range(self.copies):
                states = self.true_steps(rng, steps)
                picks.append(WholeSteps(self.padded(states[:-1], padded), states[:-1], states[1:]))
            noise.append(rng.standard_normal(shape, np.float32) if slot % 2 else np.zeros(shape, np.float32))
            loudness.append(self._loudness(np.array(slot), rng.random(self.copies)))
        return Minibatch(side_by_side(picks), np.concatenate(noise), np.concatenate(loudness))

    def draw(self, keys: Sequence[Key], steps: int, slots: slice) -> list[Minibatch]:
        return [self._minibatch(key, steps, slots) for key in keys]
