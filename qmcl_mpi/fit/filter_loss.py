"""What refinement lowers for a closure with memory: the error of short runs that follow a warm-up."""

import math
from typing import Any, Protocol, runtime_checkable

from ..base import Array
from ..data.read_ahead import Key, ReadAhead
from ..data.windows import Minibatch
from .rollout_loss import RolloutLoss
from .unrolling import Unrolling

LOSS_FLOOR = 0.3  # of the typical loss: smaller losses count as squares, and larger ones as their logarithms
LATER_ROUNDS = 0.15  # their highest rate, over that of the first: a closed filter is easily made unstable
LOST = 0.5  # an RMS error, in units of the field, beyond which the linearised scheme says nothing
# Minibatches take these shares of the warm-up in turn. Most are short, which is cheap; the long ones keep the
# density operator from drifting into states that training has never seen.
WARM_UP_SHARES = [1 / 4, 1 / 8, 1, 1 / 8, 1 / 4, 1 / 16, 1 / 2, 1 / 8]


@runtime_checkable
class Observer(Protocol):
    """What a `Learner` with memory can do besides."""

    def observe(self, raw: Array) -> Any:
        """A step of the warm-up, in which nothing is measured. Returns what `observe_backward` will need."""

    def observe_backward(self, memo: Any) -> None:
        """Add to the parameters' gradients."""


def steps_with_memory(index: int, unroll: int) -> int:
    """The second round, the first with closed runs, takes a third of the length."""
    return math.ceil(unroll / 3) if index == 1 else unroll


class FilterLoss(RolloutLoss):
    """The mean logarithm of the windows' errors.

    In the first round every step starts from the truth, so the filter learns cheaply what the past says. Only
    then does it meet its own errors, which it would otherwise copy from step to step.
    """

    def highest_rate(self, index: int) -> float:
        return LATER_ROUNDS if index else 1.0

    def _warm_up(self, key: Key) -> int:
        return math.ceil(self._windows.warm_up * WARM_UP_SHARES[key[2] % len(WARM_UP_SHARES)])

    def _steps(self, key: Key) -> int:
        return self._warm_up(key) + steps_with_memory(key[0], self._windows.unroll)

    def _reader(self, key: Key) -> ReadAhead[Minibatch]:
        """Each minibatch has its own length."""
        return ReadAhead(lambda keys: self._windows.draw(keys, self._steps(keys[0]), self._share.own))

    def _there_and_back(self, unrolling: Unrolling, key: Key, level: float) -> Array:
        learner, batch, warm_up, is_closed = self._learner, self._draw(key), self._warm_up(key), key[0] > 0
        assert isinstance(learner, Observer)
        seen = [
            learner.observe(unrolling.stencils(state, None, unrolling.land(state)))
            for state in batch.truth.state[:warm_up]
        ]

        truth, loudness = batch.truth.after(warm_up), level * self._noise * batch.loudness
        tape = unrolling.forward(learner, truth, loudness[:, None, None] * batch.noise if is_closed else None)
        weights = 1 / (tape.losses + LOSS_FLOOR * (level or 1.0) ** 2)
        weights[tape.losses > max(LOST, 3 * level) ** 2] = 0.0
        unrolling.backward(learner, truth, tape, weights)
        for memo in reversed(seen):
            learner.observe_backward(memo)
        return tape.losses
