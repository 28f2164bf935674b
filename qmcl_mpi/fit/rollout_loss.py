"""What refinement lowers: the error of short closed runs, some of which start off the truth."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base import Array
from ..data.windows import Minibatch, Windows
from ..parallel.partition import extent
from .descent import LATER_ROUNDS
from .learner import Learner

LOSS_FLOOR = 0.03  # of the typical loss: smaller losses count as squares, and larger ones as their roots


def steps_in_round(index: int, unroll: int, short_rounds: int) -> int:
    """The windows double in length after each of the short rounds: early on, more minibatches are worth more."""
    return math.ceil(unroll / 2 ** max(0, short_rounds - index))


class RolloutLoss:
    """The mean of the windows' RMS errors, so that a few shocks do not outweigh all else.

    Every second window starts with noise of up to ``noise`` times the typical error. Its size spans decades:
    loud noise shows the closure the grid-scale wiggles that true states never have and that it would otherwise
    amplify, and costs little accuracy, because it looks nothing like the data. A rank without windows has no
    ``unrollings``; minibatches take them in turn.
    """

    def __init__(self, learner: Learner, windows: Windows, unrollings: Sequence[Any], noise: float) -> None:
        self._learner, self._windows, self._unrollings, self._noise = learner, windows, unrollings, noise
        self.comm, self.slots, self.undisturbed = windows.comm, windows.slots, slice(None, None, 2)
        self.arrays: dict[str, Array] = {}
        self.remedy = (
            f"errors grow without bound within {windows.unroll} coarse steps. Lower the time step or refinement.unroll"
        )

    def highest_rate(self, index: int) -> float:
        """It falls whenever the windows grow."""
        return LATER_ROUNDS ** min(index, self._windows.short_rounds)

    def own_gradients(self, key: tuple[int, int, int], level: float) -> tuple[slice, Array, Array]:
        windows, slots = self._windows, extent(self._windows.own)
        if not self._unrollings:
            return windows.own, np.zeros(0), np.zeros(0)
        self._learner.begin(slots)
        losses = self._there_and_back(self._unrollings[key[2] % len(self._unrollings)], key, level)
        by_slot = np.sqrt(losses).reshape(slots, -1).mean(axis=1) ** 2 if windows.copies > 1 else losses
        each = [part.reshape(slots, -1) for part in self._learner.gradients()]
        return windows.own, by_slot, np.concatenate(each, axis=1)

    def _steps(self, key: tuple[int, int, int]) -> int:
        return steps_in_round(key[0], self._windows.unroll, self._windows.short_rounds)

    def _draw(self, key: tuple[int, int, int]) -> Minibatch:
        return self._windows.draw(key, self._steps(key))

    def _weights(self, losses: Array, loudness: Array, level: float) -> Array:
        """A window counts by its error relative to what it began with, or the loudest would outweigh the rest."""
        unit = level or 1.0
        return 1 / (unit * np.hypot(1, loudness) * np.sqrt(losses + LOSS_FLOOR * unit**2))

    def _there_and_back(self, unrolling: Any, key: tuple[int, int, int], level: float) -> Array:
        """Give the learner its gradients; returns each window's loss."""
        batch = self._draw(key)
        loudness = self._noise * batch.loudness
        noise = level * loudness[:, None, None] * unrolling.loss.coloured(batch.noise)
        tape = unrolling.forward(self._learner, batch.truth, noise)
        unrolling.backward(self._learner, batch.truth, tape, self._weights(tape.losses, loudness, level))
        return tape.losses
