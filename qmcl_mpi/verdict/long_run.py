"""Free runs, many times longer than a training trajectory, and what they show beside the truth.

The truth is known only for as long as its trajectories last. If its statistics are steady, they hold for all times.
If not, a long run can still be caught at drifting, or at keeping up waves where the flow should die away.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..config.sections import ForecastSettings
from ..domain.domain import Domain
from ..domain.grid import AXES
from ..domain.reading import TrainingData
from ..equations.system import System
from ..parallel.communicator import Communicator
from .averages import Averages
from .forecasts import ClosureMaker, ValidationRollouts, whole_spans
from .statistics import BUILT_IN, SPIN_UP, STRETCHES, Statistics, misfit_of, starts_in, true_states

LONG_RUN, MOST_STEPS = 10, 10_000  # its length over that of a training trajectory; and the most steps
STARTS = 4
TRUE_VALUES = 2**19  # in the sample of true states
SAMPLES = 192  # of a run's states
LEAST_TREND, SIGNIFICANT = 0.1, 3.0  # of the truth: in units of a field's variation, and of the scatter about it
LEAST_DRIFT = 0.25  # of a field's mean, in units of its variation
CLEARLY_MORE = 2.0  # than the unclosed run has of a drift, or of roughness
LEVELLED_OFF = 0.9  # of the roughness halfway through a run; with more at its end, the run no longer decays
SHOWN_FIELDS, SHOWN_POINTS = 4, 32  # of the curves that a report draws


def long_steps(training_times: int) -> int:
    return min(LONG_RUN * training_times, MOST_STEPS)


def few_starts(
    comm: Communicator, system: System, rollouts: ValidationRollouts, options: ForecastSettings
) -> ValidationRollouts:
    """For long runs, from the same data as these ``rollouts``. Collective."""
    starts = starts_in(rollouts.data, rollouts.spans, STARTS, options)
    return ValidationRollouts(comm, system, rollouts.data, starts, 1, options, effort=STARTS, largest=rollouts.largest)


@dataclass(frozen=True)
class Climate:
    """What a run, or the truth, does over time. Its arrays are means over the runs, and NaN after a blow-up.

    Attributes:
        steps: (sample,): the step of each sample.
        moments: (3, changing field, sample): the mean over the cells, the RMS about that, and the RMS of the
            differences between neighbours. The last is called the roughness.
        statistics: for each of `Statistics.names`, an array (value, sample).
    """

    steps: Array
    moments: Array
    statistics: list[Array]

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.moments).all())

    def late(self, values: Array) -> Array:
        """The samples, along the last axis, that come after the spin-up."""
        return values[..., int(SPIN_UP * len(self.steps)) :]


@dataclass(frozen=True)
class LongRunFinding:
    """``misfits`` has that of each run's statistics, where 1 is noise. It is empty unless the truth is steady."""

    steps: int
    is_bounded: bool
    faults: list[str]
    misfits: dict[str, float]
    curves: dict[str, Any]


def _in_stretches(values: Array) -> Array:
    """The means over a few stretches of the last axis."""
    parts = np.array_split(values, min(STRETCHES, values.shape[-1]), axis=-1)
    return np.stack([part.mean(axis=-1) for part in parts], axis=-1)


def _sampling_error(stretches: Array) -> Array:
    """Of the mean along the last axis."""
    return stretches.std(axis=-1) / math.sqrt(stretches.shape[-1])


def _trend(values: Array) -> Array:
    """Along the last axis: the change from first to last by a fitted line, or zero where that may be chance."""
    stretches = _in_stretches(values)
    phases = np.linspace(-0.5, 0.5, stretches.shape[-1])
    change = stretches @ phases / (phases @ phases)
    scatter = (stretches - change[..., None] * phases).std(axis=-1)
    return np.where(abs(change) > np.maximum(LEAST_TREND, SIGNIFICANT * scatter), change, 0.0)


def _thinned(values: Array) -> list[Any]:
    """For a figure: the first fields, and a few points of each. NaN becomes None."""
    shown = values[:SHOWN_FIELDS, :: math.ceil(values.shape[1] / SHOWN_POINTS)]
    return [[float(f"{value:.4g}") if math.isfinite(value) else None for value in row] for row in shown]


Sample = list[Array]  # of one step of some runs: this rank's part of their moments, and of each statistic


class Climates:
    """It compares runs of so many ``steps`` with true ``states`` (field, sample, *box), which lie at some ``times``.

    ``names`` are the statistics that the user has asked for. They count beside the built-in ones. The box is that of
    the ``averages``, on whose ranks the methods are collective.
    """

    def __init__(
        self,
        system: System,
        domain: Domain,
        steps: int,
        times: Array,
        states: Array,
        names: Sequence[str] = (),
        averages: Averages | None = None,
    ) -> None:
        self._domain = domain
        self.steps = steps
        self.sampled = np.unique(np.linspace(0, steps, SAMPLES).round().astype(int))  # the steps that count
        self._statistics = Statistics([*dict.fromkeys([*BUILT_IN, *names])], system, domain, states, averages)
        self._comm = self._statistics.averages.comm
        self._variation = self._statistics.variation.ravel()
        order = np.argsort(times, kind="stable")
        moments = self._moments(self._comm.sum(self._sums(states)))
        self.truth = Climate(times[order], moments[..., order], [own[:, order] for own in self._statistics.of_truth])
        self._trends = _trend(self.truth.moments / self._variation[:, None])  # (3, changing field)

    def _sums(self, states: Array) -> Array:
        """(3, changing field, batch): this rank's part of the means from which the `_moments` follow."""
        scaled = self._statistics.scaled(states)
        averages = self._statistics.averages
        return np.array([averages.mean(scaled), averages.mean(scaled**2), averages.squared_jumps(scaled)])

    def _moments(self, sums: Array) -> Array:
        """(3, changing field, ...), as in a `Climate`."""
        mean, square, squared_jump = sums
        by_field = (-1, *[1] * (mean.ndim - 1))
        moments = np.array([mean, np.sqrt(np.maximum(square - mean**2, 0.0)), np.sqrt(squared_jump)])
        moments *= self._variation.reshape(by_field)
        moments[0] += self._statistics.centre.reshape(by_field)
        return moments

    @property
    def is_steady(self) -> bool:
        return not self._trends[:2].any()

    @property
    def dies_away(self) -> bool:
        """Whether the truth's variation falls in some field."""
        return bool((self._trends[1] < 0).any())

    def sample(self, states: Array) -> Sample:
        """Of states (field, run, *box), at one of the `sampled` steps. After a blow-up they are NaN on every rank."""
        return [self._sums(states), *self._statistics.mean_of(states)]

    def climate_of(self, samples: Sequence[Sample]) -> Climate:
        sums, *statistics = (self._comm.sum(np.stack(values, axis=-1)) for values in zip(*samples, strict=True))
        return Climate(self.sampled, self._moments(sums).mean(axis=2), statistics)

    def _misfit(self, climate: Climate) -> float:
        means = [climate.late(values).mean(axis=1) for values in climate.statistics]
        return misfit_of(self._statistics.residuals(means))

    def _drift(self, climate: Climate) -> Array:
        """Per field, in units of its variation: how far its mean ends from a steady truth's, or else from its start."""
        means = climate.moments[0]
        origin = self.truth.moments[0].mean(axis=1) if self.is_steady else means[:, 0]
        return abs(climate.late(means).mean(axis=1) - origin) / self._variation

    def _faults(self, closed: Climate, unclosed: Climate) -> list[str]:
        """Those that the unclosed run has not."""
        drift, unclosed_drift = self._drift(closed), self._drift(unclosed)
        true_drift = abs(self._trends[0]) * self.steps / max(1, self.truth.steps[-1])
        chance = SIGNIFICANT * _sampling_error(_in_stretches(closed.late(closed.moments[0]))) / self._variation
        drifts = drift - chance > np.maximum(LEAST_DRIFT, CLEARLY_MORE * np.fmax(unclosed_drift, true_drift))
        roughness, unclosed_roughness = (_in_stretches(own.moments[2]) for own in (closed, unclosed))
        has_levelled_off = roughness[:, -1] > LEVELLED_OFF * roughness[:, roughness.shape[1] // 2]
        keeps_waves = has_levelled_off & (roughness[:, -1] > CLEARLY_MORE * unclosed_roughness[:, -1])
        keeps_waves &= (self._trends[1] < 0) & (roughness[:, -1] > LEAST_TREND * self.truth.moments[2].mean(axis=1))
        faults = []
        for i, field in enumerate(self._domain.changing):
            name = self._domain.fields[field]
            if drifts[i]:
                faults.append(
                    f"The mean of {name} drifts by {drift[i]:.2g} times its variation, and without the closure by "
                    f"{unclosed_drift[i]:.2g}."
                )
            if keeps_waves[i]:
                faults.append(f"The closure keeps up waves in {name}, which dies away in the truth and without it.")
        return faults

    def _curves(self, climate: Climate, is_whole: bool = False) -> dict[str, Any]:
        """For the report. Profiles are means over time, each with its sampling error."""
        stride = math.ceil(len(climate.steps) / SHOWN_POINTS)
        steps, moments = (own[..., : len(climate.steps) // stride * stride] for own in (climate.steps, climate.moments))
        steps, moments = (own.reshape(*own.shape[:-1], -1, stride).mean(axis=-1) for own in (steps, moments))
        curves = {
            "step": steps.round().tolist(),
            "drift": _thinned(moments[0] - moments[0, :, :1]),
            "variation": _thinned(moments[1]),
        }
        by_name = dict(zip(self._statistics.names, climate.statistics, strict=True))
        mean, square = (
            _in_stretches(by_name[name] if is_whole else climate.late(by_name[name])) for name in ("mean", "rms")
        )
        for name, stretches in self._statistics.profiles(mean, square).items():
            places = self._domain.grid.centres(AXES.index(name[-1]))
            curves[name] = {
                "place": _thinned(places[None])[0],
                "value": _thinned(stretches.mean(axis=2)),
                "error": _thinned(_sampling_error(stretches)),
            }
        return curves

    def finding(self, closed: Climate, rivals: dict[str, Climate]) -> LongRunFinding:
        """The ``rivals`` are the climates with "none", and with other closures."""
        climates = {"qmcl": closed, **rivals}
        with np.errstate(all="ignore"):
            misfits = {name: self._misfit(climate) for name, climate in climates.items() if self.is_steady}
            curves = {name: self._curves(climate) for name, climate in climates.items()}
            curves["truth"] = self._curves(self.truth, is_whole=True)
            return LongRunFinding(self.steps, closed.is_bounded, self._faults(closed, rivals["none"]), misfits, curves)


class LongRuns(Climates):
    """Runs of our own, from a few ``held_out`` states, for the ``training`` data of one system. All is collective."""

    def __init__(
        self,
        comm: Communicator,
        system: System,
        training: TrainingData,
        held_out: ValidationRollouts,
        options: ForecastSettings,
        names: Sequence[str] = (),
    ) -> None:
        self._rollouts = few_starts(comm, system, held_out, options)
        steps = max(long_steps(max(training.lengths)), held_out.steps)
        with comm.agreement():
            places, states = true_states(training, whole_spans(training.lengths), TRUE_VALUES)
            super().__init__(system, training.domain, steps, np.array([place.first for place in places]), states, names)

    def on(self, comm: Communicator) -> "LongRuns":
        """The same runs, for other ranks."""
        same = copy.copy(self)
        same._rollouts = self._rollouts.on(comm)
        return same

    def is_quieter_than_truth(self, states: Array) -> bool:
        """Whether all these states, (field, batch, *cells), vary less than every true one, in all fields together."""
        own, true = (
            np.linalg.norm(moments[1] / self._variation[:, None], axis=0)
            for moments in (self._moments(self._sums(states)), self.truth.moments)
        )
        return bool((own < true.min()).all())

    def climate(self, closure: ClosureMaker | None) -> Climate:
        """Make the runs."""
        samples = []
        self._rollouts.free_run(closure, self.sampled.tolist(), lambda _, states: samples.append(self.sample(states)))
        return self.climate_of(samples)
