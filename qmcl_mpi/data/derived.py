"""True trajectories with the closure terms that a user's solver misses on them, in a scratch file.

The terms only start a fit, and give its variance. Every start of a job derives them anew.
"""

import copy
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..base import Array, slices
from ..io.trajectories import Trajectories
from ..parallel.communicator import Communicator
from ..parallel.partition import extent, share
from ..solvers.black_box import BlackBox
from ..solvers.coarsening import gradient_flux
from .continued import Continued
from .scratch import Scratch

BLOCK_VALUES, BLOCK_STEPS = 2**17, 64  # the most in one call of the solver
ITERATIONS = 3  # in which a step's forcing is found
WORTH_ANOTHER = 0.5  # the share of the squared gap that a later iteration may leave


def exact_forcing(solver: BlackBox, now: Array, later: Array, time_step: float) -> Array:
    """The held forcing with which each step lands nearly on the truth; zero where the solver fails.

    A solver may remove a part of any forcing, as a pressure solve does. So each member stops once it gains little.
    """
    space = tuple(range(2, now.ndim))
    weights = 1 / np.maximum(now.var(axis=(1, *space), keepdims=True), 1e-300)
    forcing = np.zeros_like(now)
    gap = later - solver.advance(now, forcing)
    for iteration in range(ITERATIONS):
        tried = forcing + gap / time_step
        left = later - solver.advance(now, tried)
        before, after = ((weights * own**2).sum(axis=(0, *space)) for own in (gap, left))
        gains = after < (WORTH_ANOTHER if iteration else 1.0) * before
        forcing[:, gains], gap[:, gains] = tried[:, gains], left[:, gains]
    return forcing


class DerivedTrajectories:
    """A `TrainingData`. Building it is collective.

    ``lengths`` count the times that have a step after them. Each trajectory's last state can be read too.
    """

    def __init__(self, comm: Communicator, solver: BlackBox, data: Trajectories | Continued, scratch: Path) -> None:
        self.domain, self._data = data.domain, data
        self.count = data.count
        self.lengths: Sequence[int] = [length - 1 for length in data.lengths]
        self._names = [*data.names, *data.domain.terms]
        self._shape = (len(self._names), *data.domain.grid.cells)
        size = min(BLOCK_STEPS, BLOCK_VALUES // (data.domain.grid.size * len(data.names)))
        blocks = [(i, times) for i, length in enumerate(data.lengths) for times in slices(length, size)]
        own = blocks[share(len(blocks), comm.size, comm.rank)]
        # A record is one time, and they are counted through the trajectories.
        self._first_records = np.cumsum([0, *data.lengths]).tolist()
        derived = (self._derive(solver, trajectory, times).swapaxes(0, 1) for trajectory, times in own)
        record, room = np.dtype([("values", float, self._shape)]), sum(extent(times) for _, times in own)
        self.scratch = Scratch(comm, scratch, record, room, derived)

    def _derive(self, solver: BlackBox, trajectory: int, times: slice) -> Array:
        domain, count = self.domain, len(self.domain.fields)
        with_next = slice(times.start, min(times.stop + 1, self._data.lengths[trajectory]))
        values = self._data.block(self._data.names, (trajectory, with_next))
        now, forcing = values[:count, :-1], np.zeros((count, extent(times), *domain.grid.cells))
        if now.size:
            found = exact_forcing(solver, now, values[:count, 1:], domain.time_step)
            forcing[:, : now.shape[1]] = found * domain.may_change(now)
        terms = gradient_flux(domain, forcing) if domain.form == "flux" else forcing
        return np.concatenate([values[:, : extent(times)], terms])

    def snapshots(self, trajectory: int, times: slice) -> Array:
        """(time, variable, *cells), with the fields first. Not collective."""
        first, stop = (self._first_records[trajectory] + time for time in (times.start, times.stop))
        return self.scratch.read(first, stop)["values"]

    def read(self, names: Sequence[str], trajectory: int, times: slice, rows: Array) -> Array:
        wanted, most = [self._names.index(name) for name in names], 8 * BLOCK_VALUES // math.prod(self._shape)
        parts = (self.snapshots(trajectory, part) for part in slices(times.stop, most, times.start))
        return np.concatenate([part.take(rows, axis=2)[:, wanted] for part in parts]).swapaxes(0, 1)

    def with_hidden(self) -> "DerivedTrajectories":
        whole = copy.copy(self)
        whole.domain = self._data.with_hidden().domain
        return whole
