"""Training from files of inputs and outputs. There is no solver, so a step's error is the closure's own.

A subgrid forcing has nearly all its variance near the grid scale, but a closed run feels its long waves most. With L a
smoothing, y the closure and t the truth, each in units of the truth's spread, the loss is the mean of

    (y - t)² + long_weight (L y - long_gain L t)² / mean (L t)².
"""

from typing import Any

import numpy as np
import scipy.ndimage

from ..base import Array
from ..data.read_ahead import Key
from ..data.snapshot_windows import Snapshots, SnapshotWindows
from ..domain.stencil import Stencil
from .minibatches import Share
from .rollout_loss import RolloutLoss
from .solver_unrolling import push_matrix
from .state_loss import StateLoss
from .unrolling import Land, Unrolling

PASSES = 4  # of the filter (1, 2, 1) / 4 along each axis, which halves a wave of 7.7 cells
LEAST_LONG_SHARE = 1e-3
SAMPLE_TILES = 192


def smoothed(values: Array, cells: tuple[int, ...], beyond: float = 0.0) -> Array:
    """L, for ``values`` (..., cell) on a tile of these ``cells``, which has some value ``beyond`` its ends."""
    in_space = values.reshape(*values.shape[:-1], *cells)
    for axis, count in enumerate(cells, start=-len(cells)):
        for _ in range(min(PASSES, (count - 1) // 2)):
            in_space = scipy.ndimage.convolve1d(in_space, [0.25, 0.5, 0.25], axis, mode="constant", cval=beyond)
    return in_space.reshape(values.shape)


def long_waves(values: Array, counted: Array, cells: tuple[int, ...]) -> Array:
    """L, and zero wherever it would take in a cell that is not ``counted``."""
    return smoothed(values, cells) * (smoothed(1.0 - counted, cells, beyond=1.0) == 0)


class LongWaveLoss(StateLoss[Snapshots]):
    """The whole loss above, for a head that answers for the output of this ``number`` and for its twins."""

    def __init__(self, windows: SnapshotWindows, number: int, weight: float, gain: float) -> None:
        self._cells = windows.cells
        self._gain = gain
        sample = [windows.window(tile) for tile in windows.sample(SAMPLE_TILES)]
        squares = sum(np.square(long_waves(own.target[:, number], own.counted, self._cells)).sum() for own in sample)
        self._weight = weight / max(squares / sum(own.counted.sum() for own in sample), LEAST_LONG_SHARE)

    def __call__(self, error: Array, truth: Snapshots, step: int) -> tuple[Array, Array]:
        is_answered = error.any(axis=(0, 2), keepdims=True)
        missed = error + (1 - self._gain) * truth.target[step] * is_answered
        long_error = long_waves(missed, truth.counted[step][:, None], self._cells)
        cost = (np.square(error, dtype=float) + self._weight * np.square(long_error)).sum(axis=(1, 2))
        return cost, error + np.float32(self._weight) * smoothed(long_error, self._cells)


class SnapshotUnrolling(Unrolling[Snapshots]):
    """Its errors are (window, output, cell). They are zero in outputs for which the ``stencil`` does not answer."""

    def __init__(
        self, windows: SnapshotWindows, loss: StateLoss[Any], share: Share, stencil: Stencil, dtype: Any = np.float32
    ) -> None:
        domain = windows.domain
        super().__init__(windows, share, stencil.on(domain), loss, None, push_matrix(domain, windows.shape), dtype)
        self.answered = np.isin(range(len(domain.outputs)), stencil.targets % len(domain.outputs))[:, None]

    def stencils(self, true_state: Array, error: Array | None, land: Land) -> Array:
        """They are zero on land, as in a forecast, since a site remembers what it saw before its cell fell dry."""
        raw = super().stencils(true_state, error, land)
        return raw if land.in_stencils is None else raw * land.in_stencils[:, self._stencil.anchors[:1]]

    def _step(self, truth: Snapshots, step: int, error: Array | None, terms: Array) -> tuple[Array, None]:
        outputs = self._change(terms, len(self.answered))
        return (outputs - truth.target[step]) * (truth.counted[step][:, None] & self.answered), None

    def _step_backward(
        self, truth: Snapshots, step: int, memo: None, gradient: Array, factor: Array
    ) -> tuple[Array, Array]:
        return gradient, gradient


class SnapshotLoss(RolloutLoss):
    """The plain mean of the windows' losses, so that the closure learns the outputs' conditional mean."""

    undisturbed = slice(None)
    remedy = "look for a few huge values among the inputs and outputs, or raise measurement.regularisation"

    def _there_and_back(self, unrolling: Unrolling[Any], key: Key, level: float) -> Array:
        truth = self._draw(key).truth
        tape = unrolling.forward(self._learner, truth)
        unrolling.backward(self._learner, truth, tape, np.ones(len(tape.losses)))
        return tape.losses
