"""Whole runs of a user's program, through files. docs/how-to/program.md describes those."""

import contextlib
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..equations.program import Program
from .black_box import are_finite
from .failures import CallError, DeadError, Failures, child_environment, how_it_ended, no_answer

LAST_WORDS = 300  # bytes of a failed program's output that are shown
GRACE = 5.0  # seconds in which a launcher can end what it has started


def _stop(process: subprocess.Popen) -> None:
    """With all that it has started."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, number)
            process.wait(GRACE)


@contextlib.contextmanager
def _ending_with_this_rank(process: subprocess.Popen) -> Iterator[None]:
    """A rank that is killed can stop nothing, but its pipes close. A shell waits for that, or for a line."""
    command = ["/bin/sh", "-c", f"read -r line || kill -s TERM -- -{process.pid}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True) as guard:
        try:
            yield
        finally:
            guard.communicate(b"\n")


class ProgramRuns:
    """It also serves as a `BlackBox` that takes no forcing. Nothing here is collective."""

    def __init__(self, program: type[Program], domain: Domain) -> None:
        self._program, self._domain, self.failures = program, domain, Failures(program.time_limit)
        self._name = f"`{' '.join(program.command)}`"
        self._state_values, self._most_steps = len(domain.fields) * domain.grid.size, 0

    def _write_starts(self, path: Path, states: Array, steps: int, first_member: int) -> None:
        grid, spare = self._domain.grid, 3 - self._domain.grid.ndim
        header: list[float] = [states.shape[1], steps, first_member, *grid.cells, *[1] * spare]
        header += [*grid.spacing, *[0.0] * spare, self._domain.time_step]
        in_fortran_order = np.moveaxis(states, (0, 1), (-2, -1)).ravel("F")
        np.concatenate([header, in_fortran_order]).tofile(path)

    def _execute(self, files: list[Path], log: Path, steps: int) -> None:
        """``steps`` counts those of all runs."""
        kind, start = steps.bit_length(), time.monotonic()
        seconds = self.failures.limit(kind, growth=2 * steps / max(1, self._most_steps))
        command, folder, variables = (
            [*self._program.command, *map(str, files)],
            self._program.folder,
            child_environment(),
        )
        try:
            with log.open("wb") as output:
                streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
                process = subprocess.Popen(command, cwd=folder, env=variables, start_new_session=True, **streams)
        except OSError as error:
            raise CallError(f"cannot be started: {error.strerror}") from None
        try:
            with _ending_with_this_rank(process):
                status = process.wait(seconds)
        except BaseException as error:
            _stop(process)
            if not isinstance(error, subprocess.TimeoutExpired):
                raise
            raise no_answer(seconds) from None
        if status:
            said = " ".join(log.read_bytes()[-LAST_WORDS:].decode(errors="replace").split())
            raise DeadError(f"ended {how_it_ended(status)}" + (f": {said}" if said else ""))
        self.failures.note_answer(kind, start)
        self._most_steps = max(self._most_steps, steps)

    def _launch(self, weights: bytes | None, states: Array, first_member: int, out: Array) -> tuple[int, str | None]:
        """Fill ``out`` (run, step, value) as far as the program gets. Returns its whole runs, and any failure."""
        (runs, steps, values), start, failure = out.shape, time.monotonic(), None
        with tempfile.TemporaryDirectory(prefix="qmcl-", dir=self._program.scratch) as name:
            files = [Path(name, own).absolute() for own in ("starts.bin", "runs.bin", "weights.qmcl")]
            self._write_starts(files[0], states, steps, first_member)
            files[2].write_bytes(weights or b"")
            try:
                self._execute(files if weights else files[:2], Path(name, "log"), runs * steps)
            except CallError as error:
                failure = str(error)
            size = files[1].stat().st_size if files[1].exists() else 0
            if size > out.nbytes or (size < out.nbytes and not failure):
                failure = f"wrote {size:,} bytes, but {runs} run(s) of {steps} step(s) have {out.nbytes:,}"
                size = 0
            if written := size // (8 * values):
                out.reshape(-1, values)[:written] = np.memmap(files[1], float, "r", shape=(written, values))
        if failure:
            self.failures.note_waste(start, share=1 / (1 + written // steps))
        return written // steps, failure and f"{self._name} {failure}"

    def _blank(self, runs: int, steps: int) -> Array:
        """(run, step, value) of NaN. It lies on disk, since a long forecast may not fit in RAM."""
        with tempfile.TemporaryFile(dir=self._program.scratch) as file:
            blank = np.memmap(file, float, "w+", shape=(max(1, runs), steps, self._state_values))[:runs]
        blank[...] = np.nan
        return np.asarray(blank)

    def _as_states(self, values: Array) -> Array:
        """From (run, step, value) to (field, run, step, *cells)."""
        cells = self._domain.grid.cells
        in_file = values.reshape(*values.shape[:2], len(self._domain.fields), *cells[::-1])
        return in_file.transpose(2, 0, 1, *range(2 + len(cells), 2, -1))

    def runs(self, weights: bytes | None, states: Array, steps: int, first_member: int = 0) -> Array:
        """(field, run, step, *cells): the state after each step, and NaN from where a run fails.

        After a failure the first unfinished run is tried alone, and then the others.
        """
        count, done, alone = states.shape[1], 0, False
        found, last = self._blank(count, steps), None
        while done < count and not self.failures.given_up:
            part = slice(done, done + 1 if alone else count)
            whole, failure = self._launch(weights, states[:, part], first_member + done, found[part])
            last = failure or last
            done, alone = (done + 1, False) if alone else (done + whole, True)
        is_lost = ~np.isfinite(found[:, -1]).all(axis=1)
        if last or (is_lost.any() and not self.failures.given_up):
            self.failures.last = last or f"{self._name} wrote NaN or infinity"
        self.failures.count(count, is_lost.sum())
        return self._as_states(found)

    def advance(self, state: Array, forcing: Array) -> Array:
        assert not forcing.any()
        return np.array(self.runs(None, state, 1)[:, :, 0])

    def one_step(self, weights: bytes | None, state: Array) -> Array:
        """It is finite. Otherwise this raises a `CallError`."""
        found = np.empty((state.shape[1], 1, self._state_values))
        _, failure = self._launch(weights, state, 0, found)
        later = self._as_states(found)[:, :, 0]
        if failure or not are_finite([later]).all():
            raise CallError(failure or f"{self._name} wrote NaN or infinity")
        return later


_known: dict[tuple, ProgramRuns] = {}


def program_runs(program: Program, domain: Domain) -> ProgramRuns:
    """All stages of a job share one record of its times and failures."""
    kind, grid = type(program), domain.grid
    key = kind.content, kind.folder, kind.scratch, kind.time_limit, grid.cells, grid.spacing, domain.time_step
    return _known.setdefault(key, ProgramRuns(kind, domain))
