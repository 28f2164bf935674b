"""Calls of a user's `Solver`, where a failure costs only the members of the batch that cause it."""

import functools
import json
import time
import warnings
from weakref import WeakValueDictionary

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..equations.frameworks import JaxSolver
from ..equations.registry import describe, origin_of
from ..equations.solver import Solver
from .failures import CallError, DeadError, Failures
from .worker import Setting, Worker, timed_call

NOT_FINITE = "returned NaN or infinity"


def are_finite(arrays: list[Array]) -> Array:
    """Per member of the batch."""
    return np.all([np.isfinite(values).all(axis=(0, *range(2, values.ndim))) for values in arrays], axis=0)


class BlackBox:
    """Nothing here is collective."""

    def __init__(self, setting: Setting, name: str, time_limit: float | None) -> None:
        self._name, self.failures = name, Failures(time_limit)
        self._worker: Worker | None = Worker(setting)
        if setting.origin.name.startswith("__main__:"):
            warnings.warn(
                f"{name} is defined in the main script, so it runs in this process, and a crash or a hang of it ends "
                "the job. Move it to a file of its own",
                stacklevel=1,
            )
            self._worker, self._solver = None, setting.build()
        self._has_run = False
        self._origin_name = setting.origin.name
        self._sound_call: list[Array] | None = None  # a state and a forcing that it has advanced
        self.busy_seconds = 0.0  # within the solver's own code

    def strictly(self, method: str, *arrays: Array) -> list[Array]:
        """One call, whose results are finite. Otherwise it raises a `CallError` that names it."""
        try:
            results = self._call(method, list(arrays))
        except CallError:  # it may be a passing one
            results = self._call(method, list(arrays))
        if not are_finite(results).all():
            raise CallError(self._not_finite(method))
        return results

    def _not_finite(self, method: str) -> str:
        return f"{self._name}.{method} {NOT_FINITE}"

    def _call(self, method: str, arrays: list[Array]) -> list[Array]:
        kind, start = (method, arrays[0].shape[1]), time.monotonic()
        copies = [np.array(values, float, order="C") for values in arrays]  # the solver may write into them
        try:
            if self._worker is None:
                restarts, (results, seconds) = False, timed_call(self._solver, method, copies)
            else:
                restarts, self._has_run = self._has_run and not self._worker.is_running, True
                results, seconds = self._worker(method, copies, self.failures.limit(kind, growth=arrays[0].shape[1]))
        except CallError as error:
            if isinstance(error, DeadError):
                self.failures.note_waste(start)
            raise CallError(f"{self._name}.{method} {error}") from None
        if restarts:
            self.failures.note_waste(start)
        self.failures.note_answer(kind, start)
        self.busy_seconds += seconds
        if self._sound_call is None and method == "advance" and are_finite(results)[0]:
            self._sound_call = [values[:, :1].copy() for values in arrays]
        return results

    def _attempt(self, method: str, arrays: list[Array]) -> list[Array]:
        """NaN after a failure."""
        if not self.failures.given_up:
            try:
                results = self._call(method, arrays)
                if not are_finite(results).all():
                    self.failures.last = self._not_finite(method)
                return results
            except CallError as error:
                self.failures.last = str(error)
        return [np.full(arrays[0].shape, np.nan) for _ in arrays[1:]]

    def _is_out(self) -> bool:
        """Whether it fails, twice, on a state that it has advanced before: on this grid, or else on another."""
        for box in (self, *_running.values()):
            if box._sound_call is not None and box._origin_name == self._origin_name:
                return not any(are_finite(box._attempt("advance", box._sound_call)).all() for _ in range(2))
        return False

    def _try_alone(self, method: str, arrays: list[Array], results: list[Array]) -> None:
        """Fill in the ``results`` of the members that have failed, each from a call of its own."""
        for member in np.flatnonzero(are_finite(arrays) & ~are_finite(results)):
            alone = self._attempt(method, [values[:, [member]] for values in arrays])
            for whole, own in zip(results, alone, strict=True):
                whole[:, [member]] = own

    def _forgiving(self, method: str, arrays: list[Array]) -> list[Array]:
        """A member is lost only if it fails alone, both before and after the solver has shown that it still works.

        The solver never sees a value that is not finite.
        """
        is_alive = are_finite(arrays)
        if not is_alive.any():
            return [np.full(arrays[0].shape, np.nan) for _ in arrays[1:]]
        # A sound member stands in for each of the others: a batch of another size might be compiled anew.
        members = np.where(is_alive, np.arange(len(is_alive)), is_alive.argmax())
        results = self._attempt(method, arrays if is_alive.all() else [values[:, members] for values in arrays])
        if not are_finite(results)[is_alive].all():
            self._try_alone(method, arrays, results)
            if not are_finite(results)[is_alive].all() and not self.failures.given_up:
                self.failures.is_out = self._is_out()
                self._try_alone(method, arrays, results)
        is_sound = is_alive & are_finite(results)
        self.failures.count(is_alive.sum(), (is_alive & ~is_sound).sum())
        for values in results:
            values[:, ~is_sound] = np.nan
        return results

    def advance(self, state: Array, forcing: Array) -> Array:
        """As `Solver.advance`. A member that fails, or that comes with NaN, is NaN throughout."""
        return self._forgiving("advance", [state, forcing])[0]

    def adjoint(self, state: Array, forcing: Array, gradient: Array) -> list[Array]:
        """Likewise."""
        return self._forgiving("adjoint", [state, forcing, gradient])


_running: WeakValueDictionary[tuple, BlackBox] = WeakValueDictionary()  # such as those of a family in training


@functools.lru_cache(maxsize=2)  # the coarse solver and the fine one stay, even while nobody holds them
def _started(setting: Setting, name: str, time_limit: float | None, description: str, cells: tuple) -> BlackBox:
    key = setting, description, cells
    return _running.get(key) or _running.setdefault(key, BlackBox(setting, name, time_limit))


def black_box(solver: Solver, domain: Domain) -> BlackBox:
    """All stages of a job share one process. Another grid gets another, since a solver may keep what it has set up."""
    # JAX reads this when it is imported, and so before the solver's file makes any array.
    environment = (("JAX_ENABLE_X64", "1"),) if isinstance(solver, JaxSolver) else ()
    setting = Setting(origin_of(solver), domain.time_step, domain.grid.spacing, environment)
    description = json.dumps([type(solver).__module__, describe(solver)])  # an edited file is another module
    return _started(setting, type(solver).__name__, solver.time_limit, description, domain.grid.cells)
