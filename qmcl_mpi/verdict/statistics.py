"""The long-run statistics that a user may name. Each is a mean over time of some numbers per state."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import scipy.fft

from ..base import Array, suggestion
from ..config.sections import ForecastSettings
from ..domain.domain import Domain
from ..domain.reading import TrainingData, read_box
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from .averages import Averages
from .forecasts import LONGEST_WARM_UP, Span

BUILT_IN = ("spectrum", "distribution", "mean", "rms")
FEWEST_STATES, MOST_STATES = 8, 4096  # from which the truth's statistics are taken
START_CELLS = 2048  # in all runs together, from which fewer runs will do
GOLDEN = 0.618  # the golden ratio, less 1
SPIN_UP = 1 / 3  # the share of a run that its statistics leave out
BANDS, LEVELS = 12, 15  # of a spectrum, and of a distribution
QUIET = 1e-7  # of a field's power: a band with less counts as that
DISTRIBUTION_GAIN = 3.0  # a shift by one deviation moves the shares below the levels by about a third
STRETCHES = 8  # of time, whose scatter shows how well a run fixes each number
LEAST_NOISE = 0.05  # that a number of the truth is taken to have


def evenly(spans: Sequence[Span], count: int, times: int = 1) -> list[Span]:
    """Up to ``count`` pieces of so many ``times``, spread over the spans."""
    ends = np.cumsum([0, *(max(0, span.times - times + 1) for span in spans)])
    # The golden ratio keeps the pieces from falling on the same time of every span.
    places = np.unique(((np.arange(count) + (0.5 + GOLDEN * np.arange(count)) % 1) / count * ends[-1]).astype(int))
    owners = np.searchsorted(ends, places, side="right") - 1
    return [
        Span(spans[i].trajectory, spans[i].first + int(at - ends[i]), times)
        for i, at in zip(owners, places, strict=True)
    ]


def start_count(domain: Domain, most: int) -> int:
    return min(most, max(1, START_CELLS // domain.grid.size))


def starts_in(
    data: TrainingData, spans: Sequence[Span], most: int, options: ForecastSettings, sets: int = 1
) -> list[Span]:
    """For long runs: some ``sets`` of a few states of the spans, each with its warm-up."""
    times = min(2 + min(options.warm_up, LONGEST_WARM_UP), max(span.times for span in spans))
    return evenly(spans, sets * start_count(data.domain, most), times)


def true_states(data: TrainingData, spans: Sequence[Span], values: int) -> tuple[list[Span], Array]:
    """A sample of about so many ``values``: its places, and its states (field, sample, *cells)."""
    domain = data.domain
    places = evenly(spans, min(MOST_STATES, max(FEWEST_STATES, values // (domain.grid.size * len(domain.fields)))))
    states = [
        read_box(data, domain.fields, place.trajectory, slice(place.first, place.first + 1), domain.grid.whole)
        for place in places
    ]
    return places, np.concatenate(states, axis=1)


def misfit_of(residuals: Array) -> float:
    """It is infinite after a blow-up."""
    return float(np.nan_to_num(np.linalg.norm(residuals), nan=math.inf, posinf=math.inf))


def check_names(names: Sequence[str], system: System) -> None:
    own = [name for name in dir(type(system)) if not hasattr(Solver, name) and callable(getattr(type(system), name))]
    for name in names:
        if name not in (*BUILT_IN, *own):
            raise InputError(
                f"closure.statistics names {name!r}, which is neither built in nor a method of "
                f"{type(system).__name__}; {suggestion(name, (*BUILT_IN, *own))}"
            )


def user_statistic(system: System, domain: Domain, name: str, states: Array) -> Array:
    """(..., batch): what the method of this ``name`` makes of states (field, batch, *cells)."""
    if isinstance(system, Solver):
        system.time_step = domain.time_step
        system.spacing = domain.grid.spacing
    values = np.asarray(getattr(system, name)(states), float)
    if values.shape[-1:] != states.shape[1:2]:
        raise InputError(
            f"{type(system).__name__}.{name} returned the shape {values.shape}, but its last axis must be "
            f"the batch, of {states.shape[1]}"
        )
    return values


class Statistics:
    """``truth`` holds true states (field, time, *box), in their order. Building it and `of` are collective.

    The box is that of the ``averages``, and by default the whole grid.
    """

    def __init__(
        self, names: Sequence[str], system: System, domain: Domain, truth: Array, averages: Averages | None = None
    ) -> None:
        self.names = names
        self._system = system
        self._domain = domain
        self.averages = averages = averages or Averages(domain.grid)
        by_field = (-1, *[1] * (truth.ndim - 1))
        measured = truth[domain.changing]
        self.centre = averages.comm.sum(averages.mean(measured).mean(axis=1)).reshape(by_field)
        variance = averages.comm.sum(averages.mean(np.square(measured - self.centre)).mean(axis=1))
        self.variation = np.where(variance > 0, np.sqrt(variance), 1.0).reshape(by_field)
        self._in_band = self._bands()
        self._axis_ends = np.cumsum(domain.grid.cells)[:-1]
        self._true_profiles = averages.comm.sum(self._mean(self.scaled(truth)).mean(axis=2))
        self.of_truth = each = [averages.comm.sum(values) for values in self.of(truth)]
        self._scales = [1.0 if name in BUILT_IN else own.std() or 1.0 for name, own in zip(names, each, strict=True)]
        self._true = self._comparable([values.mean(axis=1) for values in each])
        stretches = np.array_split(np.arange(truth.shape[1]), min(STRETCHES, truth.shape[1]))
        parts = [self._comparable([values[:, times].mean(axis=1) for values in each]) for times in stretches]
        self._noise = [np.sqrt(np.var(own, axis=0) / len(parts) + LEAST_NOISE**2) for own in zip(*parts, strict=True)]

    def scaled(self, states: Array) -> Array:
        """The changing fields, about the truth's mean and in units of its variation."""
        return (states[self._domain.changing] - self.centre) / self.variation

    def _bands(self) -> Array:
        """(wave, band): true where one of this rank's waves lies in a band of wavenumbers. The mean lies in none."""
        cells, comm = self._domain.grid.cells, self.averages.comm
        by_axis = (scipy.fft.fftfreq(n)[span] for n, span in zip(cells, self.averages.fourier.box, strict=True))
        lengths = np.linalg.norm(np.meshgrid(*by_axis, indexing="ij"), axis=0).reshape(-1, 1)
        in_band = np.digitize(lengths, np.geomspace(1.2 / max(cells), 0.5, BANDS)) == np.arange(BANDS + 1)
        return (in_band & (lengths > 0))[:, comm.sum(in_band.sum(axis=0)) > 0]

    def _spectrum(self, scaled: Array) -> Array:
        power = np.square(abs(self.averages.fourier(scaled)))
        return (power.reshape(*scaled.shape[:2], len(self._in_band)) @ self._in_band).swapaxes(1, 2)

    def _distribution(self, scaled: Array) -> Array:
        """The shares of the cells below some levels, which would cut a normal distribution into equal parts."""
        levels = map(NormalDist().inv_cdf, (np.arange(LEVELS) + 0.5) / LEVELS)
        return DISTRIBUTION_GAIN * np.array([self.averages.mean(scaled <= level) for level in levels])

    def _mean(self, scaled: Array) -> Array:
        """(field, cell of one axis after another, batch): the means over all other axes."""
        profiles = [self.averages.profile(scaled, axis) for axis in range(self._domain.grid.ndim)]
        return np.concatenate(profiles, axis=2).swapaxes(1, 2)

    def _rms(self, scaled: Array) -> Array:
        """The mean squares about the truth's mean profile along each axis."""
        squares = []
        for axis, profile in enumerate(np.split(self._true_profiles, self._axis_ends, axis=1)):
            others = [other for other in range(1, scaled.ndim) if other != 2 + axis]
            departures = scaled - np.expand_dims(profile[:, self.averages.box[axis]], others)
            squares.append(self.averages.profile(np.square(departures), axis))
        return np.concatenate(squares, axis=2).swapaxes(1, 2)

    def profiles(self, mean: Array, square: Array) -> dict[str, Array]:
        """From means over time of "mean" and "rms", (value, sample), to profiles (field, cell, sample) by name."""
        mean, square = (values.reshape(len(self.variation), -1, values.shape[1]) for values in (mean, square))
        rms = np.sqrt(np.maximum(square - (mean - self._true_profiles[..., None]) ** 2, 0.0))
        unit = self.variation.reshape(-1, 1, 1)
        found: dict[str, Array] = {}
        for name, values in (("mean", self.centre.reshape(unit.shape) + unit * mean), ("rms", unit * rms)):
            parts = np.split(values, self._axis_ends, axis=1)
            found |= {f"{name}_{axis}": part for axis, part in zip(self._domain.grid.axes, parts, strict=True)}
        return found

    def _of_one(self, name: str, states: Array) -> Array:
        if name in BUILT_IN:
            return getattr(self, f"_{name}")(self.scaled(states))
        return user_statistic(self._system, self._domain, name, states)

    def of(self, states: Array) -> list[Array]:
        """Per name, this rank's part of (value, batch), for states (field, batch, *box)."""
        return [self._of_one(name, states).reshape(-1, states.shape[1]) for name in self.names]

    def mean_of(self, states: Array) -> list[Array]:
        """Per name, (value,): the mean over the batch. After a blow-up it is NaN, and the user's code is spared."""
        if not np.isfinite(states).all():
            return [np.full_like(true, np.nan) for true in self._true]
        return [values.mean(axis=1) for values in self.of(states)]

    def _comparable(self, means: list[Array]) -> list[Array]:
        parts = zip(self.names, means, self._scales, strict=True)
        found = []
        for name, values, scale in parts:
            if name == "spectrum":
                values = np.log(values + QUIET)
            elif name == "rms":
                values = np.sqrt(values)
            found.append(values / scale)
        return found

    def residuals(self, means: list[Array]) -> Array:
        """For the means of `of` over a run. Their length is the *misfit*, in which each name counts alike.

        A misfit of 1 is the noise of the truth, which is at least `LEAST_NOISE`.
        """
        parts = zip(self._comparable(means), self._true, self._noise, strict=True)
        return np.concatenate([(own - true) / noise / np.sqrt(len(own) * len(means)) for own, true, noise in parts])

    @property
    def size(self) -> int:
        return sum(map(len, self._true))
