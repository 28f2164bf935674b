"""The nudged run of training, and the windows of it that are kept for descent.

The solver takes turns: it runs freely for one window, and is then nudged back to the truth. A window has no nudge,
since a solver may undo some of that, as its walls and its pressure do. The closure would then chase that part for ever.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import Array
from .following import FAR, Follower, LostError, Tendency
from .truth import Stretch, Truth

EPISODE = 128  # steps along one trajectory, after which the solver is brought to another place
KEPT_CELLS, FEWEST_KEPT, MOST_KEPT = 2**21, 4, 256  # in all steps of the windows that are kept; and those windows
RETURN = 2.0  # after a window the nudge acts for this over its gain in steps, which leaves a tenth of the gap
EPISODES, DRAWS = 61, 63  # the keys of these random streams


class Window(NamedTuple):
    """Some consecutive steps of the nudged run. Each array has them as its first axis, and is normalised.

    In a minibatch, an axis of windows comes before that of the cells, or last.
    """

    state: Array  # (step, field, *padded), before the step
    push: Array  # (step, field, *box): what the solver was handed
    gap: Array  # (step + 1, field, *box), from before the first step on
    trust: Array  # (step + 1,)
    length: Array  # (step,): the time that each step took


class Episodes:
    """Random places in the ``truth``. Every simulation gets its own, and all follow theirs for equally many steps.

    ``stretches`` has those of each simulation, with its ``time_steps``. This one has the ``number``.

    Attributes:
        longest: The steps of the longest stretch.
    """

    def __init__(
        self, truth: Truth, stretches: Sequence[Sequence[Stretch]], time_steps: Sequence[float], number: int, seed: int
    ) -> None:
        self.truth = truth
        self.seed = seed
        self._stretches = stretches[number]
        self._time_step = time_steps[number]
        self._number = number
        self._steps = [
            np.array([stretch.steps(time_step) for stretch in of_simulation])
            for of_simulation, time_step in zip(stretches, time_steps, strict=True)
        ]
        self.longest = int(max(map(max, self._steps)))

    def draw(self, key: int) -> tuple[int, float, int]:
        """A trajectory, a time in it, and the steps from there on."""
        random = np.random.default_rng([self.seed, EPISODES, key])
        drawn = [random.choice(len(steps), p=steps / steps.sum()) for steps in self._steps]
        lengths = [steps[which] for steps, which in zip(self._steps, drawn, strict=True)]
        steps = int(min(EPISODE, *lengths))
        room = lengths[self._number] - steps
        # Starts that jut out are pushed back in, or else the two ends of a trajectory would be seen the least.
        start = np.clip(random.random(len(drawn))[self._number] * (room + steps) - steps / 2, 0, room).round()
        stretch = self._stretches[drawn[self._number]]
        return stretch.trajectory, stretch.first + self._time_step * start, steps


class NudgedRun:
    """It keeps its latest windows, of ``window`` steps each. Older ones had a poorer closure, and so larger gaps.

    Their number follows from the ``cells`` of the grid. The run takes no step after the loop's ``last_step``. All is
    collective on the ranks that train.

    Attributes:
        closure: What the solver runs with, beside the nudge.
        pulled_back: How often the run has started to blow up. It then goes on without that closure.
    """

    def __init__(self, follower: Follower, episodes: Episodes, window: int, cells: int, last_step: float) -> None:
        self._follower = follower
        self._episodes = episodes
        self.window = window
        self.last_step = last_step
        self.capacity = int(np.clip(KEPT_CELLS // (window * cells), FEWEST_KEPT, MOST_KEPT))
        self.windows: deque[Window] = deque(maxlen=self.capacity)
        self.closure: Tendency | None = None
        self.pulled_back = 0
        self._taken: list[tuple] = []
        self._steps_left = 0
        self._nudges_left = 0

    def _begin_episode(self) -> None:
        trajectory, time, steps = self._episodes.draw(self._follower.loop.steps)
        self._taken = []
        self._nudges_left = 0
        self._steps_left = max(steps, self.window)
        try:
            self._follower.approach(self._episodes.truth, trajectory, time, self.closure)
        except LostError:
            self._pull_back()

    def _pull_back(self) -> None:
        self.pulled_back += 1
        self.closure = None
        self._steps_left = 0

    def _has_steps_for(self, steps: int) -> bool:
        return self._follower.loop.steps + 2 * self._follower.lead_in + steps <= self.last_step

    def step(self, values: Array) -> Array:
        """One more step of the run. Its reduction also gives the mean of these ``values`` over the simulations."""
        follower = self._follower
        while not self._steps_left:
            if not self._has_steps_for(EPISODE):
                follower.check(bool(self.windows), "Each time, it left the range of the true values.")
                return follower.agree(values)
            self._begin_episode()
        before = follower.units(follower.padded, np.float32), follower.gap.astype(np.float32), follower.trust
        follower.step(self.closure, follower.strong_gain if self._nudges_left else 0.0, is_guarded=True)
        means = follower.agree(values)
        self._steps_left -= 1
        if follower.is_outside or (self.closure and follower.weight > 0.5 and follower.error > FAR):
            self._pull_back()
            follower.check(bool(self.windows) or self.pulled_back < FEWEST_KEPT, "It leaves the true values' range.")
            return means
        if self._nudges_left:
            self._nudges_left -= 1
            return means
        self._taken.append((*before, follower.handed.astype(np.float32), follower.loop.elapsed))
        if len(self._taken) == self.window:
            self._keep()
        return means

    def _keep(self) -> None:
        state, gap, trust, push, length = map(np.array, zip(*self._taken, strict=True))
        gap = np.concatenate([gap, self._follower.gap[None]], dtype=np.float32)
        self.windows.append(Window(state, push, gap, np.append(trust, self._follower.trust), length))
        self._taken = []
        self._nudges_left = max(self.window, round(RETURN / self._follower.strong_gain))

    def draw(self, key: Sequence[int], count: int) -> Window:
        """A minibatch of so many windows."""
        numbers = np.random.default_rng([self._episodes.seed, DRAWS, *key]).integers(len(self.windows), size=count)
        by_array = zip(*(self.windows[number] for number in numbers), strict=True)
        return Window(*(np.stack(arrays, axis=min(2, arrays[0].ndim)) for arrays in by_array))

    def stays_bounded(self, closure: Tendency, steps: int) -> bool:
        """In a free run with this ``closure``, from a random true state. Its steps do not count as the run's."""
        follower = self._follower
        first_step = follower.loop.steps
        trajectory, time, _ = self._episodes.draw(first_step)
        run = follower.free_run(self._episodes.truth, (trajectory, time), closure, closure, self._episodes.longest)
        has_survived = steps in run
        self._steps_left = 0
        self.last_step += follower.loop.steps - first_step
        return has_survived
