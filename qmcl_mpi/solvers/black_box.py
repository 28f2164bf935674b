"""Calls of a user's `Solver`, where a failure costs only the members of the batch that cause it."""

import functools
import json
import time
import warnings

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..equations.registry import describe, origin_of
from ..equations.solver import Solver
from .worker import CallError, DeadError, Setting, Worker, call

SLOWER = 20.0  # a call has hung once it takes this many times the longest so far
LEAST_LIMIT, FIRST_LIMIT = 20.0, 120.0  # seconds; a first call may have to compile
PATIENCE, MOST_WASTED = 120.0, 0.5  # crashes and hangs may cost so many seconds, or this share of the time


def _is_sound(arrays: list[Array]) -> Array:
    """Per member of the batch."""
    return np.all([np.isfinite(values).all(axis=(0, *range(2, values.ndim))) for values in arrays], axis=0)


class BlackBox:
    """Nothing here is collective.

    Attributes: ``last_failure`` names the call, and ``lost`` counts the members that failed, out of ``tried``. Once it
    has ``given_up``, every call fails at once.
    """

    def __init__(self, setting: Setting, name: str, time_limit: float | None) -> None:
        self._name, self._time_limit = name, time_limit
        self._worker: Worker | None = Worker(setting)
        if setting.origin.name.startswith("__main__:"):
            warnings.warn(
                f"{name} is defined in the main script, so it runs in this process, and a crash or a hang of it ends "
                "the job. Move it to a file of its own",
                stacklevel=1,
            )
            self._worker, self._solver = None, setting.build()
        self._longest: dict[tuple[str, int], float] = {}  # seconds, by method and batch
        self.forget_failures()

    def forget_failures(self) -> None:
        self.last_failure: str | None = None
        self.tried, self.lost, self.given_up = 0, 0, False
        self._began, self._wasted = time.monotonic(), 0.0

    def _limit(self, kind: tuple[str, int]) -> float:
        least = LEAST_LIMIT if kind in self._longest else FIRST_LIMIT
        return self._time_limit or max(least, SLOWER * max(self._longest.values(), default=0.0))

    def strictly(self, method: str, *arrays: Array) -> list[Array]:
        """One call, whose results are finite. Otherwise it raises a `CallError` that names it."""
        results = self._call(method, list(arrays))
        if not _is_sound(results).all():
            raise CallError(self._not_finite(method))
        return results

    def _not_finite(self, method: str) -> str:
        return f"{self._name}.{method} returned NaN or infinity"

    def _call(self, method: str, arrays: list[Array]) -> list[Array]:
        kind, start = (method, arrays[0].shape[1]), time.monotonic()
        arrays = [np.array(values, float, order="C") for values in arrays]  # the solver may write into them
        try:
            if self._worker is None:
                return [values.copy() for values in call(self._solver, method, arrays)]
            is_starting = not self._worker.is_running
            results = self._worker(method, arrays, self._limit(kind))
        except CallError as error:
            if isinstance(error, DeadError):
                self._note_waste(start)
            raise CallError(f"{self._name}.{method} {error}") from None
        if is_starting and self._longest:
            self._note_waste(start)
        self._longest[kind] = max(self._longest.get(kind, 0.0), time.monotonic() - start)
        return results

    def _note_waste(self, start: float) -> None:
        self._wasted += time.monotonic() - start
        self.given_up = self._wasted > max(PATIENCE, MOST_WASTED * (time.monotonic() - self._began))

    def _attempt(self, method: str, arrays: list[Array]) -> list[Array]:
        """NaN after a failure."""
        if not self.given_up:
            try:
                results = self._call(method, arrays)
                if not _is_sound(results).all():
                    self.last_failure = self._not_finite(method)
                return results
            except CallError as error:
                self.last_failure = str(error)
        return [np.full(arrays[0].shape, np.nan) for _ in arrays[1:]]

    def _forgiving(self, method: str, arrays: list[Array]) -> list[Array]:
        """A member that fails is tried once more, alone. The solver never sees a value that is not finite."""
        is_alive = _is_sound(arrays)
        if not is_alive.any():
            return [np.full(arrays[0].shape, np.nan) for _ in arrays[1:]]
        # A sound member stands in for each of the others: a batch of another size might be compiled anew.
        members = np.where(is_alive, np.arange(len(is_alive)), is_alive.argmax())
        results = self._attempt(method, arrays if is_alive.all() else [values[:, members] for values in arrays])
        for member in np.flatnonzero(is_alive & ~_is_sound(results)):
            alone = self._attempt(method, [values[:, [member]] for values in arrays])
            for whole, own in zip(results, alone, strict=True):
                whole[:, [member]] = own
        is_sound = is_alive & _is_sound(results)
        self.tried, self.lost = self.tried + int(is_alive.sum()), self.lost + int((is_alive & ~is_sound).sum())
        for values in results:
            values[:, ~is_sound] = np.nan
        return results

    def advance(self, state: Array, forcing: Array) -> Array:
        """As `Solver.advance`. A member that fails, or that comes with NaN, is NaN throughout."""
        return self._forgiving("advance", [state, forcing])[0]

    def adjoint(self, state: Array, forcing: Array, gradient: Array) -> list[Array]:
        """Likewise."""
        return self._forgiving("adjoint", [state, forcing, gradient])


@functools.lru_cache(maxsize=2)  # the coarse solver and the fine one
def _started(setting: Setting, name: str, time_limit: float | None, _description: str, _cells: tuple) -> BlackBox:
    return BlackBox(setting, name, time_limit)


def black_box(solver: Solver, domain: Domain) -> BlackBox:
    """All stages of a job share one process. Another grid gets another, since a solver may keep what it has set up."""
    setting = Setting(origin_of(solver), domain.time_step, domain.grid.spacing)
    return _started(setting, type(solver).__name__, solver.time_limit, json.dumps(describe(solver)), domain.grid.cells)
