"""The heads of a closure from files, one for each output: how they start, how well they do, and what they leave."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..data.normalisation import Normalisation
from ..data.snapshot_windows import SnapshotWindows
from ..data.steps import side_by_side
from ..parallel.communicator import Communicator
from .learner import HeadLearner
from .minibatches import Share
from .patch_finish import LEAST_VARIANCE, VARIANCE_CELLS, Observed, fit_variance, head_arrays, observe, ranges_of
from .patch_start import START, start_patch_head
from .snapshot_unrolling import SAMPLE_TILES, SnapshotUnrolling
from .state_loss import StateLoss

SAMPLE_ROWS = 2**16  # on which a head's features are fitted, and the linear regression that it must beat
SERIES = 256  # from which a memory starts
ERROR_TILES, RANGE_TILES = 384, 1536


class SnapshotHead:
    """The head for the output with this ``number``. Every rank builds the same one."""

    def __init__(
        self, spec: ModelSpec, number: int, training: SnapshotWindows, units: Normalisation, dtype: Any = np.float32
    ) -> None:
        self._number = number
        self._stencil = spec.in_all_views[number]
        self._training = training
        self._units = units
        self.turns = self._stencil.in_turns()
        raw, outputs = training.rows(self._stencil, SAMPLE_TILES, SAMPLE_ROWS)
        self._regression = np.linalg.lstsq(np.insert(raw, 0, 1.0, axis=1), outputs, rcond=1e-6)[0]
        histories = None if spec.conditioning.memoryless else training.histories(self._stencil, SERIES)
        random = np.random.default_rng([spec.seed, START, number])
        self.learner: HeadLearner = start_patch_head(spec, number, raw, random, dtype, histories, unit=units.unit)

    def _observed(
        self, windows: SnapshotWindows, numbers: Array, comm: Communicator
    ) -> Iterator[tuple[Observed, float]]:
        """On this rank's share of some tiles, which take the views in turn. With each, the squares of its targets."""
        for turn, stencil in enumerate(self.turns[: len(numbers)]):
            unrolling = SnapshotUnrolling(windows, StateLoss(), Share.of(Communicator(), 1), stencil)
            scales = unrolling.answered.ravel() / unrolling.answered.sum()
            for number in numbers[turn :: len(self.turns)][comm.rank :: comm.size]:
                truth = side_by_side([windows.window(number)])
                squares = (scales @ np.square(truth.target, dtype=float) * truth.counted).sum(axis=(1, 2))
                yield from zip(observe(self.learner, unrolling, truth, scales), squares, strict=True)

    def relative_error(self, windows: SnapshotWindows) -> float:
        """The RMS error over that of giving the training data's mean. Collective."""
        sums = np.zeros(2)
        for observed, target_squares in self._observed(windows, windows.sample(ERROR_TILES), windows.comm):
            sums += observed.squared_error.sum(), target_squares
        of_errors, of_targets = windows.comm.sum(sums)
        return math.sqrt(of_errors / max(of_targets, LEAST_VARIANCE))

    def regression_error(self, windows: SnapshotWindows) -> float:
        """The same for the linear regression of its output on its stencil."""
        raw, outputs = windows.rows(self._stencil, ERROR_TILES, SAMPLE_ROWS)
        errors = self._regression[0] + raw @ self._regression[1:] - outputs
        return math.sqrt(np.square(errors).sum() / max(np.square(outputs).sum(), LEAST_VARIANCE))

    def arrays(self, validation: SnapshotWindows) -> dict[str, Array]:
        """Its variables of the model file. The variance is fitted on data that training has not seen. Collective."""
        training = self._training
        self.learner.begin(0)
        seen = self._observed(training, training.sample(RANGE_TILES), training.comm)
        ranges = training.comm.max(ranges_of(self.learner, ((own.queries, own.size) for own, _ in seen)))
        tiles = validation.sample(math.ceil(VARIANCE_CELLS / math.prod(validation.tiles.tiling.shape)))
        errors = (own for own, _ in self._observed(validation, tiles, Communicator()))
        variance = fit_variance(self.learner, validation.domain, errors)
        return head_arrays(self.learner, self._number, ranges, variance, self._units.unit)
