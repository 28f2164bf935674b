"""The long-run statistics that a user may name. Each is a mean over time of some numbers per state."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from ...base import Array, suggestion
from ...domain.domain import Domain
from ...equations.solver import Solver
from ...equations.system import System
from ...errors import InputError

BUILT_IN = ("spectrum", "distribution", "mean")
BANDS, LEVELS = 12, 15  # of a spectrum, and of a distribution
QUIET = 1e-7  # of a field's power: a band with less counts as that
DISTRIBUTION_GAIN = 3.0  # a shift by one deviation moves the shares below the levels by about a third
STRETCHES, LEAST_NOISE = 8, 0.05  # of the true states, whose scatter shows how well they fix each number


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
    """``truth`` holds true states (field, time, *cells), in their order."""

    def __init__(self, names: Sequence[str], system: System, domain: Domain, truth: Array) -> None:
        self.names, self._system, self._domain = names, system, domain
        self._space, measured = tuple(range(2, truth.ndim)), truth[domain.changing].reshape(len(domain.changing), -1)
        self._spread = np.where(measured.std(axis=1) > 0, measured.std(axis=1), 1.0).reshape(
            -1, 1, *[1] * len(self._space)
        )
        self._levels = np.quantile(measured, (np.arange(LEVELS) + 0.5) / LEVELS, axis=1)
        waves = np.meshgrid(*(scipy.fft.fftfreq(n) for n in domain.grid.cells), indexing="ij")
        lengths = np.sqrt(np.square(waves).sum(axis=0)).ravel()
        bands = np.digitize(lengths, np.geomspace(1.2 / max(domain.grid.cells), 0.5, BANDS))
        self._in_band = (bands[:, None] == np.unique(bands)) & (lengths[:, None] > 0)
        each = self.of(truth)
        self._scales = [1.0 if name in BUILT_IN else own.std() or 1.0 for name, own in zip(names, each, strict=True)]
        self._true = self._comparable([values.mean(axis=1) for values in each])
        stretches = np.array_split(np.arange(truth.shape[1]), min(STRETCHES, truth.shape[1]))
        parts = [self._comparable([values[:, times].mean(axis=1) for values in each]) for times in stretches]
        self._noise = [np.sqrt(np.var(own, axis=0) / len(parts) + LEAST_NOISE**2) for own in zip(*parts, strict=True)]

    def _spectrum(self, states: Array) -> Array:
        spectrum = scipy.fft.fftn(states / self._spread, axes=self._space, norm="forward")
        return (np.square(abs(spectrum)).reshape(*states.shape[:2], -1) @ self._in_band).swapaxes(1, 2)

    def _distribution(self, states: Array) -> Array:
        below = [(states <= level.reshape(self._spread.shape)).mean(axis=self._space) for level in self._levels]
        return DISTRIBUTION_GAIN * np.array(below)

    def _mean(self, states: Array) -> Array:
        """The profile along each axis."""
        others = (tuple(other for other in self._space if other != axis) for axis in self._space)
        return np.concatenate([(states / self._spread).mean(axis=own) for own in others], axis=2).swapaxes(1, 2)

    def _of_one(self, name: str, states: Array) -> Array:
        if name in BUILT_IN:
            return getattr(self, f"_{name}")(states[self._domain.changing])
        return user_statistic(self._system, self._domain, name, states)

    def of(self, states: Array) -> list[Array]:
        """Per name, (value, batch), for states (field, batch, *cells)."""
        return [self._of_one(name, states).reshape(-1, states.shape[1]) for name in self.names]

    def _comparable(self, means: list[Array]) -> list[Array]:
        parts = zip(self.names, means, self._scales, strict=True)
        return [np.log(own + QUIET) if name == "spectrum" else own / scale for name, own, scale in parts]

    def residuals(self, means: list[Array]) -> Array:
        """For the means of `of` over a run. Their length is the *misfit*, in which each name counts alike.

        A misfit of 1 is the noise of the truth, which is at least `LEAST_NOISE`.
        """
        parts = zip(self._comparable(means), self._true, self._noise, strict=True)
        return np.concatenate([(own - true) / noise / np.sqrt(len(own) * len(means)) for own, true, noise in parts])

    @property
    def size(self) -> int:
        return sum(map(len, self._true))
