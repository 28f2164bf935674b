"""Training data that go on past their end, into the quiet states that a decaying flow reaches.

A closure knows nothing of states that are quieter than all its data. There it is often unstable, since a solver's own
dissipation dies away with the flow. So training also sees late pieces of the unclosed solver's runs, with no closure
term. They teach the closure to do nothing there, but to damp noise.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..base import Array
from ..io.trajectories import Trajectories

LATE_SHARE = 0.25  # the times in the late pieces, over those in the true trajectories


class Continued:
    """A `TrainingData`: the ``true`` trajectories, and then the pieces in turn until they have their share.

    Each piece is a NumPy file that holds an array (field, time, *cells).
    """

    def __init__(self, true: Trajectories, pieces: Sequence[Path]) -> None:
        self.domain = true.domain
        self.names = true.names
        self.count = true.count
        self._true = true
        self._pieces = [np.load(path, mmap_mode="r") for path in pieces]
        times = self._pieces[0].shape[1]
        self.lengths: Sequence[int] = [*true.lengths, *[times] * math.ceil(LATE_SHARE * sum(true.lengths) / times)]

    def block(self, names: Sequence[str], index: tuple) -> Array:
        """(name, time, *cells), for an ``index`` of one trajectory, a slice of times, and perhaps of cells."""
        trajectory, *within = index
        if trajectory < self.count:
            return self._true.block(names, index)
        # The last pieces are the quietest, so they come first.
        piece = self._pieces[(self.count - 1 - trajectory) % len(self._pieces)]
        fields = dict(zip(self.domain.fields, piece[(slice(None), *within)], strict=True))
        no_term = np.zeros_like(fields[self.domain.fields[0]])
        return np.array([fields.get(name, no_term) for name in names])

    def read(self, names: Sequence[str], trajectory: int, times: slice, rows: Array) -> Array:
        if trajectory < self.count:
            return self._true.read(names, trajectory, times, rows)
        return self.block(names, (trajectory, times, rows))

    def with_hidden(self) -> "Continued":
        """Only a closure with memory sees hidden fields, and its data are never continued."""
        return self
