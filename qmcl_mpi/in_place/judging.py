"""The runs of the verdict, in the solver's own loop: free forecasts, a tuned damping, and long runs.

Each run starts from a true state, to which the solver is nudged. One that starts to blow up is ended there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ..base import Array
from ..verdict.damping import Damping, tuned_damping
from ..verdict.forecasts import LONGEST, LOST, SHORTEST
from ..verdict.judgement import Evidence, judge
from ..verdict.long_run import Climate, Climates, long_steps
from .following import Follower, Tendency
from .loop import LoopCheckpoint
from .sample import TrueSample
from .setting import Setting
from .truth import Split, Stretch, Truth

STARTS = 4  # of the forecasts
TUNING_RUNS = 14  # the most forecasts from one start by which the damping is tuned
STRONGEST_DAMPING = 0.5  # that every explicit time scheme bears
HOPELESS = 2.0  # times the unclosed run's error, at which a damping is given up before it can do harm
LONG_SHARE = 0.2  # of the verdict's steps, for each of its long runs


@dataclass(frozen=True)
class Course:
    """The verdict's runs: forecasts of so many ``steps`` from so many ``starts``, and long runs of ``long_steps``.

    The longest true trajectory has ``training_steps``.
    """

    starts: int
    steps: int
    long_steps: int
    tunes_damping: bool
    training_steps: int

    @classmethod
    def within(cls, allowed: float, steps: int, training_steps: int, lead_in: int) -> "Course":
        """The fullest one that takes no more than the ``allowed`` steps."""
        steps = min(steps, LONGEST)
        long = int(min(max(long_steps(training_steps), steps), LONG_SHARE * allowed))
        for starts in (STARTS, STARTS // 2, 1):
            if (course := cls(starts, steps, long, True, training_steps)).total(lead_in) <= allowed:
                return course
        return cls(1, max(1, min(steps, int(allowed - 2 * long - 5 * lead_in) // 3)), long, False, training_steps)

    def total(self, lead_in: int) -> int:
        """The most steps that it takes."""
        forecasts = 3 * self.starts + self.tunes_damping * (self.starts + TUNING_RUNS * math.ceil(self.starts / 2))
        return forecasts * (lead_in + self.steps) + (2 + self.tunes_damping) * (lead_in + self.long_steps)


def _starts(stretches: Sequence[Stretch], count: int, duration: float, settling: float) -> list[tuple[int, float]]:
    """So many trajectories and times, from which forecasts of some ``duration`` begin. All differ, if there is room."""
    each = math.ceil(count / len(stretches))
    found = []
    for turn in range(each):
        for own in stretches:
            first = min(max(own.first, settling), max(own.first, own.last - duration))
            found.append((own.trajectory, first + max(0.0, own.last - duration - first) * turn / max(1, each - 1)))
    return found[:count]


class Judge:
    """For the trained ``closure``. All is collective, and what is finished is kept in the ``checkpoint``."""

    def __init__(
        self,
        setting: Setting,
        follower: Follower,
        closure: Tendency,
        course: Course,
        checkpoint: LoopCheckpoint,
        progress: Callable[[float], None],
    ) -> None:
        self._setting = setting
        self._follower = follower
        self._closure = closure
        self._course = course
        self._checkpoint = checkpoint
        self._progress = progress
        self._doubling = math.inf

    def _free_run(self, truth: Truth, start: tuple[int, float], closure: Tendency | None, steps: int) -> Iterator[int]:
        """The steps from 0 to ``steps``, or as far as the run gets."""
        for step in islice(self._follower.free_run(truth, start, self._closure, closure, self._doubling), steps + 1):
            self._progress(1)
            yield step

    def _forecasts(
        self,
        name: str,
        truth: Truth,
        starts: Sequence[tuple[int, float]],
        closure: Tendency | None,
        limits: Array | None = None,
    ) -> Array:
        """(start, step, 1 + changing field): the trust in the truth, and each field's squared error times that."""
        follower = self._follower
        changing = self._setting.domain.changing
        follower.loop.activity = f"in a free forecast with {name}"

        def fill(values: Array) -> None:
            for start, of_start in zip(starts, values, strict=True):
                for step in islice(self._free_run(truth, start, closure, self._course.steps), 1, None):
                    if limits is not None and follower.squares[changing].sum() > HOPELESS**2 * limits[step - 1]:
                        break
                    of_start[step - 1] = follower.weight, *follower.squares[changing]

        return self._checkpoint.of_free_runs(name, (len(starts), self._course.steps, 1 + len(changing)), fill)

    def _climate(
        self, name: str, climates: Climates, truth: Truth, start: tuple[int, float], closure: Tendency | None
    ) -> Climate:
        loop = self._follower.loop
        loop.activity = f"in a long free run with {name}"
        sizes = [climates.truth.moments[..., 0].size, *map(len, climates.truth.statistics)]

        def fill(values: Array) -> None:
            steps = self._free_run(truth, start, closure, climates.steps)
            samples = [climates.sample(loop.state[:, None]) for step in steps if step in climates.sampled]
            if samples:
                climate = climates.climate_of(samples)
                values[:, : len(samples)] = np.concatenate([climate.moments.reshape(sizes[0], -1), *climate.statistics])

        values = self._checkpoint.of_free_runs(f"long {name}", (sum(sizes), len(climates.sampled)), fill)
        moments, *statistics = np.split(values, np.cumsum(sizes)[:-1])
        return Climate(climates.sampled, moments.reshape(3, -1, len(climates.sampled)), statistics)

    def _damped(self, damping: Damping) -> Tendency:
        follower = self._follower
        domain = self._setting.domain
        is_closed = np.isin(domain.fields, domain.static, invert=True).reshape(follower.unit.shape)
        rate = is_closed * damping.strength / domain.time_step
        return lambda padded: rate * follower.cells.damping(padded, damping.order)

    def verdict(self, sample: TrueSample, training: Split, held_out: Split) -> dict[str, Any]:
        """The first simulation's long runs stand for all, but a blow-up of any counts."""
        course = self._course
        follower = self._follower
        domain = self._setting.domain
        times = course.steps * domain.time_step, follower.lead_in / 2 * domain.time_step
        seen = training.truth, _starts(training.stretches, course.starts, *times)
        unseen = held_out.truth, _starts(held_out.stretches, course.starts, *times)
        steps = np.rint(sample.times / domain.time_step)
        climates = Climates(
            self._setting.system, domain, course.long_steps, steps, sample.states, (), follower.cells.averages
        )
        if follower.loop.agree(np.array([not climates.is_steady]))[0]:  # in any simulation
            self._doubling = course.training_steps
        rivals: dict[str, Tendency | None] = {"qmcl": self._closure, "none": None}
        runs = {name: self._forecasts(name, *unseen, closure) for name, closure in rivals.items()}
        # Under chaos all forecasts end equally wrong, so they are compared until the unclosed one has lost the truth.
        by_step = np.sqrt(runs["none"][..., 1:].sum(axis=0) / runs["none"][..., :1].sum(axis=0)).mean(axis=1)
        horizon = min(course.steps, max(SHORTEST, int(np.argmax(np.append(by_step > LOST, True)))))

        def error_of(forecasts: Array) -> float:
            sums = forecasts[:, :horizon].sum(axis=1)
            return float(np.nan_to_num(np.sqrt(sums[:, 1:] / sums[:, :1]).mean(), nan=math.inf))

        damping = None
        if course.tunes_damping:
            damping = tuned_damping(self._tuning(training.truth, seen[1][: math.ceil(course.starts / 2)], error_of))
        if damping is not None:
            rivals[damping.name] = self._damped(damping)
            runs[damping.name] = self._forecasts(damping.name, *unseen, rivals[damping.name])
        errors = {name: error_of(forecasts) for name, forecasts in runs.items()}
        on_training = error_of(self._forecasts("qmcl on training", *seen, self._closure))
        long_runs = {
            name: self._climate(name, climates, unseen[0], unseen[1][0], closure) for name, closure in rivals.items()
        }
        evidence = Evidence(
            steps=horizon,
            error=errors.pop("qmcl"),
            baselines=errors,
            training_error=on_training,
            long_run=climates.finding(long_runs.pop("qmcl"), long_runs),
            damping_constant=damping.constant(domain) if damping else None,
        )
        return judge(evidence, self._setting.system)

    def _tuning(
        self, truth: Truth, starts: Sequence[tuple[int, float]], error_of: Callable[[Array], float]
    ) -> Callable[[Damping | None], float]:
        """The error of each damping that is tried, for as long as the course has steps for them."""
        unclosed = self._forecasts("none on training", truth, starts, None)
        limits = np.fmax.accumulate(unclosed[..., 1:].sum(axis=2).max(axis=0))
        tried: list[Damping] = []

        def error_with(damping: Damping | None) -> float:
            if damping is None:
                return error_of(unclosed)
            if abs(damping.strength) > STRONGEST_DAMPING or len(tried) + 1 == TUNING_RUNS:
                return math.inf
            tried.append(damping)
            name = f"a {damping.name} of strength {damping.strength:g}"
            return error_of(self._forecasts(name, truth, starts, self._damped(damping), limits))

        return error_with
