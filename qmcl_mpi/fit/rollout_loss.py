"""What refinement lowers: the error of short closed runs, some of which start off the truth."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..base import Array
from ..data.read_ahead import Key, ReadAhead
from ..data.windows import Minibatch, Windows
from ..parallel.ledger import ledger
from ..parallel.partition import extent
from .descent import LATER_ROUNDS
from .learner import Learner
from .minibatches import Share, Totals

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

    undisturbed = slice(None, None, 2)
    remedy = "errors grow without bound within a window. Lower the time step or refinement.unroll"

    def __init__(
        self, learner: Learner, windows: Windows, share: Share, unrollings: Sequence[Any], noise: float = 0.0
    ) -> None:
        self._learner, self._windows, self._unrollings, self._noise = learner, windows, unrollings, noise
        self._share = share
        self.comm = share.comm
        self._readers: dict[int, ReadAhead[Minibatch]] = {}  # by round

    def highest_rate(self, index: int) -> float:
        """It falls whenever the windows grow."""
        return LATER_ROUNDS ** min(index, self._windows.short_rounds)

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        totals = Totals(self._share, sum(values.size for values in self._learner.parameters))
        if self._unrollings:
            unrolling = self._unrollings[key[2] % len(self._unrollings)]
            self._add_own(totals, unrolling, key, level)
            ledger["flops"] += 3 * 2 * len(totals.quanta) * unrolling.sites * self._share.rows * self._steps(key)
        return totals.of_all_ranks()

    def _add_own(self, totals: Totals, unrolling: Any, key: Key, level: float) -> None:
        self._learner.begin(self._share.rows)
        losses = self._there_and_back(unrolling, key, level)
        if self._windows.copies > 1:
            losses = np.sqrt(losses).reshape(extent(self._share.own), -1).mean(axis=1) ** 2
        gradients = [part.reshape(self._share.rows, -1) for part in self._learner.gradients()]
        totals.add(self._share.own, losses, np.hstack(gradients))

    def _steps(self, key: Key) -> int:
        return steps_in_round(key[0], self._windows.unroll, self._windows.short_rounds)

    def _reader(self, key: Key) -> ReadAhead[Minibatch]:
        """For the round of this minibatch."""
        windows, steps, own = self._windows, self._steps(key), self._share.own
        return ReadAhead(partial(windows.draw, steps=steps, slots=own), windows.minibatches_at_once(steps, own))

    def _draw(self, key: Key) -> Minibatch:
        if key[0] not in self._readers:
            self._readers[key[0]] = self._reader(key)
        return self._readers[key[0]][key]

    def _gains(self, loudness: Array, level: float) -> Array:
        """A window counts by its error relative to what it began with, or the loudest would outweigh the rest."""
        return 1 / ((level or 1.0) * np.hypot(1, loudness))

    def _loss_floor(self, level: float) -> float:
        return LOSS_FLOOR * (level or 1.0) ** 2

    def _there_and_back(self, unrolling: Any, key: Key, level: float) -> Array:
        """Give the learner its gradients; returns each window's loss."""
        batch = self._draw(key)
        loudness = self._noise * batch.loudness
        noise = level * loudness[:, None, None] * unrolling.loss.coloured(batch.noise)
        tape = unrolling.forward(self._learner, batch.truth, noise)
        weights = self._gains(loudness, level) / np.sqrt(tape.losses + self._loss_floor(level))
        unrolling.backward(self._learner, batch.truth, tape, weights)
        return tape.losses
