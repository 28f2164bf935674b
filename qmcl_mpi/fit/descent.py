"""One round of minibatch descent, with its rate falling to zero."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..base import Array
from ..data.read_ahead import Key
from ..errors import QmclError
from ..parallel.communicator import Communicator
from .optimiser import Optimiser

WARM_UP = 40  # minibatches over which the rate rises
LATER_ROUNDS = 0.6  # their usual highest rate, over that of the first
ATTEMPTS = 4  # after each divergence the round begins anew, at a quarter of the rate
RUNAWAY, SETBACK = 100.0, 5.0  # times the error at a round's start: the most during it, and at its end
ROUND_OFF = 1e-7  # the least error that single precision can tell
PROBES = 4  # minibatches on which the error at the start is measured
OUTLIER = 30.0  # times the typical error
LONGEST_GRADIENT = 2.0  # times its typical length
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
    expert_axes: list[int | None]  # its axis that counts experts, if it has one


class Objective(Protocol):
    """A loss of a learner's present parameters, on minibatches of windows that a communicator shares."""

    comm: Communicator
    undisturbed: slice  # the windows that show the typical error
    remedy: str  # for a fit that diverges

    def highest_rate(self, index: int) -> float:
        """Of a round, over that of the first."""

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        """Its flat gradient, and the loss of each window. Collective.

        ``level`` is the typical error, or 0 while that is being measured.
        """


@dataclass(frozen=True)
class Snapshot:
    """All that a round needs in order to go on."""

    state: TrainingState
    arrays: dict[str, Array]


class Round:
    """Methods are collective."""

    def __init__(self, learner: Trainable, objective: Objective, index: int, length: int) -> None:
        self._highest_rate = objective.highest_rate(index)
        self._learner, self._objective, self._index, self._length = learner, objective, index, length
        self._start = [values.copy() for values in learner.parameters]
        self._optimiser = Optimiser(objective.comm, learner.parameters, learner.expert_axes)
        self.state = TrainingState()

    def _arrays(self) -> dict[str, Array]:
        return {f"parameter{i}": values for i, values in enumerate(self._learner.parameters)}

    def snapshot(self) -> Snapshot:
        copies = {name: values.copy() for name, values in self._arrays().items()}
        return Snapshot(replace(self.state), copies | self._optimiser.state())

    def restore(self, snapshot: Snapshot) -> None:
        self.state = replace(snapshot.state)
        self._optimiser.restore(snapshot.arrays)
        for name, values in self._arrays().items():
            values[...] = snapshot.arrays[name].reshape(values.shape)

    def _gradient(self, number: int) -> tuple[Array, Array]:
        return self._objective.minibatch((self._index, self.state.attempt, number), self.state.level)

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
        if 2 * np.count_nonzero(errors < RUNAWAY * state.first_level) <= len(errors):
            return False
        # The mean, since most windows may lie in quiet regions; capped, since a few may have blown up.
        level = max(float(np.minimum(errors, OUTLIER * state.level).mean()), ROUND_OFF)
        state.level += (1 - LEVEL_MEMORY) * (level - state.level)
        if norm := math.sqrt(np.square(gradient).sum()):
            state.norm = state.norm or norm
            clipped = min(norm, LONGEST_GRADIENT * state.norm)
            state.norm += (1 - NORM_MEMORY) * (clipped - state.norm)
            self._descend((gradient * (clipped / norm / state.norm)).astype(np.float32))
        state.done += 1
        return state.done < self._length or min(level, state.level) < SETBACK * state.first_level

    def _descend(self, gradient: Array) -> None:
        learner, state = self._learner, self.state
        schedule = min(1.0, (state.done + 1) / WARM_UP) * (1 - state.done / self._length)
        pace = schedule * self._highest_rate / 4**state.attempt
        for i, step in enumerate(self._optimiser.steps(gradient, state.done)):
            values, rate = learner.parameters[i], pace * learner.rates[i]
            values -= rate * step
            values *= 1 / (1 + rate * learner.decays[i])

    def _begin_anew(self) -> None:
        if self.state.attempt + 1 == ATTEMPTS:
            raise DivergedError(
                f"the fit diverged {ATTEMPTS} times in round {self._index + 1}, at ever smaller steps: "
                f"{self._objective.remedy}"
            )
        for values, start in zip(self._learner.parameters, self._start, strict=True):
            values[...] = start
        self._optimiser = Optimiser(self._objective.comm, self._start, self._learner.expert_axes)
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
