"""One round of minibatch descent, with its rate falling to zero."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..base import Array
from ..errors import QmclError
from ..parallel.communicator import Communicator
from .optimiser import Soap

WARM_UP = 40  # minibatches over which the rate rises
LATER_ROUNDS = 0.6  # their usual highest rate, over that of the first
ATTEMPTS = 4  # after each divergence the round begins anew, at a quarter of the rate
RUNAWAY, SETBACK = 100.0, 5.0  # times the error at a round's start: the most during it, and at its end
ROUND_OFF = 1e-7  # the least error that single precision can tell
PROBES = 4  # minibatches on which the error at the start is measured
OUTLIER = 30.0  # times the typical error
LEVEL_MEMORY, NORM_MEMORY = 0.98, 0.95  # of the running means in `TrainingState`


class DivergedError(QmclError):
    """A fit whose error grew, however small its steps."""


def check_finite(arrays: dict[str, Array]) -> None:
    """For a model's arrays, before it is used or written."""
    if spoilt := [name for name, values in arrays.items() if not np.isfinite(values).all()]:
        raise DivergedError(f"the fit left NaN or infinity in {', '.join(spoilt)}")


@dataclass
class TrainingState:
    """How far a round has come."""

    done: int = 0  # minibatches of this attempt
    attempt: int = 0
    first_level: float = 0.0
    level: float = 0.0  # the typical RMS error of a window that starts from the truth
    norm: float = 0.0  # the typical length of the gradient


class Trainable(Protocol):
    parameters: list[Array]
    rates: list[float]  # the largest step of each, at the start
    decays: list[float]  # its pull toward zero, per unit of step


class Objective(Protocol):
    """A loss of a learner's present parameters, on minibatches of ``slots`` windows that a communicator shares."""

    comm: Communicator
    slots: int
    undisturbed: slice  # the windows that show the typical error
    remedy: str  # for a fit that diverges
    arrays: dict[str, Array]  # of its own, which a checkpoint must hold

    def highest_rate(self, index: int) -> float:
        """Of a round, over that of the first."""

    def own_gradients(self, key: tuple[int, int, int], level: float) -> tuple[slice, Array, Array]:
        """This rank's windows of the minibatch (round, attempt, number), the loss of each, and its flat gradient.

        ``level`` is the typical error, or 0 while that is being measured.
        """


class Round:
    """Methods are collective."""

    def __init__(self, learner: Trainable, objective: Objective, index: int, length: int) -> None:
        self._highest_rate = objective.highest_rate(index)
        self._learner, self._objective, self._index, self._length = learner, objective, index, length
        self._start = [values.copy() for values in learner.parameters]
        self._optimisers = [Soap(values.shape) for values in learner.parameters]
        self._ends = np.cumsum([values.size for values in learner.parameters])
        self.state = TrainingState()

    def arrays(self) -> dict[str, Array]:
        """With the `TrainingState`, all that a checkpoint must hold. To restore one, write into these."""
        found = dict(self._objective.arrays)
        for i, (values, optimiser) in enumerate(zip(self._learner.parameters, self._optimisers, strict=True)):
            found[f"parameter{i}"] = values
            found |= {f"{name}_of_{i}": moments for name, moments in optimiser.state.items()}
        return found

    def _gradient(self, number: int) -> tuple[Array, Array]:
        """A minibatch's gradient as one vector, and the loss of every window."""
        objective, state = self._objective, self.state
        total = np.zeros(self._ends[-1] + objective.slots)
        gradient, losses = total[: self._ends[-1]], total[self._ends[-1] :]
        own, own_losses, each = objective.own_gradients((self._index, state.attempt, number), state.level)
        if len(own_losses):
            sound = np.isfinite(each).all(axis=1)
            # Sums of a few single-precision numbers are all but exact in double precision, in any order.
            gradient += each[sound].sum(axis=0, dtype=float)
            losses[own] = np.where(sound, own_losses, np.inf)
        objective.comm.sum(total)
        return gradient.astype(np.float32), losses

    def _measure_start(self) -> bool:
        """Find the error before the first step, which sets the weights and the noise; false if it is not finite."""
        errors = np.sqrt([self._gradient(self._length + probe)[1] for probe in range(PROBES)])
        if not np.isfinite(np.median(errors)):
            return False
        self.state.first_level = self.state.level = max(float(errors[np.isfinite(errors)].mean()), ROUND_OFF)
        return True

    def _step(self) -> bool:
        """One minibatch; false if the fit has run away."""
        state = self.state
        if not state.first_level:
            return self._measure_start()
        gradient, losses = self._gradient(state.done)
        errors = np.sqrt(losses[self._objective.undisturbed])
        if not np.median(errors) < RUNAWAY * state.first_level:
            return False
        # The mean, since most windows may lie in quiet regions; capped, since a few may have blown up.
        level = max(float(np.minimum(errors, OUTLIER * state.level).mean()), ROUND_OFF)
        state.level += (1 - LEVEL_MEMORY) * (level - state.level)
        if norm := math.sqrt(np.square(gradient, dtype=float).sum()):
            state.norm = state.norm or norm
            clipped = min(norm, 2 * state.norm)
            state.norm += (1 - NORM_MEMORY) * (clipped - state.norm)
            self._descend(gradient * np.float32(clipped / norm / state.norm))
        state.done += 1
        return state.done < self._length or min(level, state.level) < SETBACK * state.first_level

    def _descend(self, gradient: Array) -> None:
        learner, state = self._learner, self.state
        schedule = min(1.0, (state.done + 1) / WARM_UP) * (1 - state.done / self._length)
        pace = schedule * self._highest_rate / 4**state.attempt
        for i, part in enumerate(np.split(gradient, self._ends[:-1])):
            values, rate = learner.parameters[i], pace * learner.rates[i]
            values -= rate * self._optimisers[i].step(part.reshape(values.shape), state.done)
            values *= 1 / (1 + rate * learner.decays[i])
            self._objective.comm.fill_from(values)  # unlike processors would round differently, and drift apart

    def _begin_anew(self) -> None:
        if self.state.attempt + 1 == ATTEMPTS:
            raise DivergedError(
                f"the fit diverged {ATTEMPTS} times in round {self._index + 1}, at ever smaller steps: "
                f"{self._objective.remedy}"
            )
        for values, start in zip(self._learner.parameters, self._start, strict=True):
            values[...] = start
        self._optimisers = [Soap(values.shape) for values in self._start]
        self.state = TrainingState(attempt=self.state.attempt + 1)

    def run(self, after_step: Callable[[], None]) -> None:
        """Go on to the end. The parameters are finite afterwards."""
        while self.state.done < self._length:
            with np.errstate(all="ignore"):
                sound = self._step() and all(np.isfinite(values).all() for values in self._learner.parameters)
            if sound:
                after_step()
            else:
                self._begin_anew()
