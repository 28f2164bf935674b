"""A user's `Solver` in a process of its own. As a script, this file is that process."""

import os
import signal
import subprocess
import sys
import time
import traceback
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from ..base import Array
from ..equations.registry import Origin
from ..parallel.machine import keep_freed_memory
from .failures import CallError, DeadError, child_environment, how_it_ended, no_answer

# It waits for the end of its input, and then kills its process group: the worker, and all that the solver has started.
REAPER = ["/bin/sh", "-c", "trap '' INT TERM USR1 USR2; read line; kill -s KILL 0"]
START_LIMIT = 600.0  # seconds for the imports, which many ranks may read from one file system


@dataclass(frozen=True)
class Setting:
    """All that a process needs to build a solver."""

    origin: Origin
    time_step: float
    spacing: tuple[float, ...]
    environment: tuple[tuple[str, str], ...] = ()  # variables for its process, unless the user has set them

    def build(self) -> Any:
        solver: Any = self.origin.load()
        solver.time_step, solver.spacing = self.time_step, self.spacing
        return solver


def _checked(result: Any, shape: tuple[int, ...]) -> Array:
    values = np.asarray(result)
    if result is None or values.dtype.kind not in "fiu":
        raise CallError(f"returned {'None' if result is None else f'{values.dtype} values'}, not real numbers")
    if values.shape != shape:
        raise CallError(f"returned the shape {values.shape}, not that of its state, {shape}")
    return values.astype(float)


def call(solver: Any, method: str, arrays: list[Array]) -> list[Array]:
    """The arrays that ``method`` returns: one for "advance", and two for "adjoint"."""
    try:
        with np.errstate(all="ignore"):
            results = getattr(solver, method)(*arrays)
        first, second = results if method == "adjoint" else (results, None)
        return [_checked(result, arrays[0].shape) for result in (first, second)[: len(arrays) - 1]]
    except CallError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own_file = getattr(sys.modules.get(type(solver).__module__), "__file__", None)
        place = next((frame for frame in reversed(frames) if frame.filename == own_file), frames[-1])
        where = f"{os.path.basename(place.filename)}, line {place.lineno}"
        raise CallError(f"raised {type(error).__name__}: {error} ({where})") from None


def timed_call(solver: Any, method: str, arrays: list[Array]) -> tuple[list[Array], float]:
    """Also the seconds that it took."""
    before = time.perf_counter()
    return call(solver, method, arrays), time.perf_counter() - before


def _end(process: subprocess.Popen, connection: Connection) -> None:
    """An idle process ends by itself once the connection closes. Closing its input sets off the `REAPER`."""
    connection.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(1.0)
    assert process.stdin is not None
    process.stdin.close()
    process.kill()
    process.wait()


class Worker:
    """It starts with the first call, and again after it has died."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._stop: Callable[[], object] | None = None

    @property
    def is_running(self) -> bool:
        return self._stop is not None

    def _start(self) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            command, handles = [sys.executable, "-u", "-m", __name__, str(theirs.fileno())], [theirs.fileno()]
            variables = child_environment() | {"PYTHONPATH": os.pathsep.join(sys.path)}
            variables = dict(self._setting.environment) | variables
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, env=variables, pass_fds=handles, start_new_session=True
            )
        self._stop = weakref.finalize(self, _end, self._process, self._connection)

    def _end(self) -> str:
        """Returns how the process ended."""
        assert self._stop is not None
        self._stop()
        self._stop = None
        return how_it_ended(self._process.returncode)

    def _ask(self, request: object, seconds: float) -> Any:
        try:
            self._connection.send(request)
            answer = self._connection.recv() if self._connection.poll(seconds) else None
        except (EOFError, OSError):
            raise DeadError(f"crashed: its process ended {self._end()}") from None
        except BaseException:  # its answer would be taken for that of the next call
            self._end()
            raise
        if answer is None:
            self._end()
            raise no_answer(seconds)
        if isinstance(answer, str):
            raise CallError(answer)
        return answer

    def __call__(self, method: str, arrays: list[Array], seconds: float) -> tuple[list[Array], float]:
        """As `timed_call`, within so many ``seconds``."""
        if not self.is_running:
            self._start()
            self._ask(self._setting, max(seconds, START_LIMIT))
        return self._ask((method, arrays), seconds)


def _serve(connection: Connection) -> None:
    # Signals that ask the job to stop are for its ranks, which may need this process to reach a safe point. The
    # solver's own children inherit an ignored signal, but no handler, so it can still end them by TERM.
    for number in (signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
        signal.siginterrupt(number, False)
    # The rank holds the other end of our input, so even its death by KILL takes a hung solver along.
    _reaper = subprocess.Popen(REAPER, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    keep_freed_memory()
    solver = connection.recv().build()
    connection.send([])
    while True:
        try:
            connection.send(timed_call(solver, *connection.recv()))
        except CallError as error:
            connection.send(str(error))


if __name__ == "__main__":
    try:
        _serve(Connection(int(sys.argv[1])))
    except (EOFError, ConnectionError):
        sys.exit(0)
