"""The nudged run of training, and the windows of it that are kept for descent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import Array
from .following import Follower, LostError, Tendency
from .knob import knob
from .truth import Stretch, Truth

GAIN_SHARE = knob("GAIN", 1.0)  # of the strong gain
EPISODE = knob("EPISODE", 128)  # steps along one trajectory, after which the solver is brought to another place
KEPT_CELLS, FEWEST_KEPT, MOST_KEPT = (
    2**22,
    4,
    knob("KEPT", 512),
)  # in all steps of the windows that are kept; and those windows
LOST_GAP = 1.0
EPISODES, KEEPING, DRAWS = 61, 62, 63  # the keys of these random streams


class Window(NamedTuple):
    """Some consecutive steps of the nudged run. Each array has them as its first axis, and is normalised.

    In a minibatch, an axis of windows comes before that of the cells, or last.
    """

    state: Array  # (step, field, *padded), before the step
    push: Array  # (step, field, *box): all that the solver was handed, by the closure and by the nudge
    gap: Array  # (step + 1, field, *box), from before the first step on
    trust: Array  # (step + 1,)
    length: Array  # (step,): the time that each step took


class Episodes:
    """Random places in the truth. Every simulation gets its own, and all follow theirs for equally many steps.

    ``stretches`` has those of each simulation, with its ``time_steps``. This one has the ``number``.
    """

    def __init__(
        self, stretches: Sequence[Sequence[Stretch]], time_steps: Sequence[float], number: int, seed: int
    ) -> None:
        self._stretches = stretches
        self._number = number
        self._time_step = time_steps[number]
        self.seed = seed
        # For each simulation, the steps in each of its stretches.
        self.steps = [
            np.array([round((own.last - own.first) / step) for own in some])
            for some, step in zip(stretches, time_steps, strict=True)
        ]

    def draw(self, key: int) -> tuple[int, float, int]:
        """A trajectory, a time in it, and the steps from there on."""
        random = np.random.default_rng([self.seed, EPISODES, key])
        drawn = [random.choice(len(steps), p=steps / steps.sum()) for steps in self.steps]
        steps = int(min(EPISODE, *(own[which] for own, which in zip(self.steps, drawn, strict=True))))
        room = self.steps[self._number][drawn[self._number]] - steps
        # Starts that jut out are pushed back in, or else the two ends of a trajectory would be seen the least.
        start = np.clip(random.random(len(drawn))[self._number] * (room + steps) - steps / 2, 0, room).round()
        stretch = self._stretches[self._number][drawn[self._number]]
        return stretch.trajectory, stretch.first + self._time_step * start, steps


class NudgedRun:
    """It keeps a fixed number of windows of so many ``steps``, in which each new one replaces a random old one.

    It takes no step after the loop's ``last_step``. All is collective on the ranks that train.

    Attributes:
        closure: What the solver runs with, beside the nudge. The better it is, the nearer the windows lie to the truth.
        pulled_back: How often the run has started to blow up. It then goes on without that closure.
    """

    def __init__(
        self, follower: Follower, truth: Truth, episodes: Episodes, steps: int, cells: int, last_step: float
    ) -> None:
        self._follower = follower
        self._truth = truth
        self._episodes = episodes
        self._steps = steps
        self._last_step = last_step
        self.capacity = int(np.clip(KEPT_CELLS // (steps * cells), FEWEST_KEPT, MOST_KEPT))
        self.windows: list[Window] = []
        self.closure: Tendency | None = None
        self.pulled_back = 0
        self._taken: list[tuple] = []
        self._steps_left = 0
        self._random = np.random.default_rng([episodes.seed, KEEPING])

    def _begin_episode(self) -> None:
        trajectory, time, steps = self._episodes.draw(self._follower.loop.steps)
        self._taken = []
        self._resting = 0
        self._steps_left = max(1, steps // self._steps) * self._steps
        try:
            self._follower.approach(self._truth, trajectory, time, self.closure)
        except LostError:
            self._pull_back()

    def _pull_back(self) -> None:
        self.pulled_back += 1
        self.closure = None
        self._steps_left = 0

    def step(self, values: Array) -> Array:
        """One more step of the run. Its reduction also gives the mean of these ``values`` over the simulations."""
        follower = self._follower
        while not self._steps_left:
            if follower.loop.steps + 2 * follower.lead_in + EPISODE > self._last_step and self.windows:
                return follower.agree(values)
            self._begin_episode()
        before = follower.units(follower.padded, np.float32), follower.gap.astype(np.float32), follower.trust
        is_free = not self._resting
        follower.step(self.closure, max(1e-9, follower.strong_gain * (GAIN_SHARE if is_free else 1.0)))
        means = follower.agree(values)
        self._steps_left -= 1
        if follower.is_outside or (follower.weight > 0.5 and follower.error > LOST_GAP and self.closure):
            self._pull_back()
            return means
        if self._resting:
            self._resting -= 1
            return means
        self._taken.append((*before, follower.handed.astype(np.float32), follower.loop.elapsed))
        if len(self._taken) == self._steps:
            self._keep()
        return means

    def _keep(self) -> None:
        state, gap, trust, push, length = map(np.array, zip(*self._taken, strict=True))
        gap = np.concatenate([gap, self._follower.gap[None]], dtype=np.float32)
        window = Window(state, push, gap, np.append(trust, self._follower.trust), length)
        self._taken = []
        self._resting = knob("REST", 0)
        if len(self.windows) < self.capacity:
            self.windows.append(window)
        else:
            self.windows[self._random.integers(self.capacity)] = window

    def draw(self, key: Sequence[int], count: int) -> Window:
        """A minibatch of so many windows."""
        numbers = np.random.default_rng([self._episodes.seed, DRAWS, *key]).integers(len(self.windows), size=count)
        by_array = zip(*(self.windows[number] for number in numbers), strict=True)
        return Window(*(np.stack(arrays, axis=min(2, arrays[0].ndim)) for arrays in by_array))
