"""How long a call of a user's solver may take, and the record of those that fail."""

import os
import signal
import time
from collections.abc import Hashable, Sequence

from ..errors import SolverError
from ..parallel.communicator import Communicator
from ..parallel.machine import THREAD_VARIABLES, blas_threads

SLOWER = 20.0  # a call has hung once it takes this many times the longest so far
LEAST_LIMIT, FIRST_LIMIT = 20.0, 120.0  # seconds; a first call may have to compile
PATIENCE, MOST_WASTED = 120.0, 0.5  # crashes and hangs may cost so many seconds, or this share of the time
# With these variables a child would take itself for one of our ranks. Those of the whole job stay, for `srun`.
OF_A_RANK = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "HYDRA_", "MV2_COMM_", "SLURM_")
OF_THE_JOB = ("OMPI_ALLOW_", "SLURM_JOB", "SLURM_CONF", "SLURM_CLUSTER")


class CallError(Exception):
    """Its text follows the name of the call, as in "raised ValueError: ..."."""


class DeadError(CallError):
    """The call took its process with it."""


def child_environment() -> dict[str, str]:
    """For the process in which a solver runs, with this rank's threads."""
    kept = {
        key: text for key, text in os.environ.items() if key.startswith(OF_THE_JOB) or not key.startswith(OF_A_RANK)
    }
    return dict.fromkeys(THREAD_VARIABLES, str(blas_threads())) | kept | {"OMPI_MCA_ess_singleton_isolated": "1"}


def how_it_ended(status: int) -> str:
    return f"with the status {status}" if status >= 0 else f"on signal {-status} ({signal.strsignal(-status)})"


def no_answer(seconds: float) -> DeadError:
    return DeadError(f"gave no answer within {seconds:.3g} s; if it needs longer, set its `time_limit`")


class Failures:
    """Of one solver on one rank. ``time_limit`` is the user's own.

    Attributes: ``last`` names the call, and ``lost`` counts the members of batches that failed, out of ``tried``. Once
    it has ``given_up``, every call should fail at once. ``is_out`` tells that the cause lies outside the states: the
    solver fails even on one that it has advanced before.
    """

    def __init__(self, time_limit: float | None) -> None:
        self._time_limit, self._longest = time_limit, dict[Hashable, float]()
        self.forget()

    def forget(self) -> None:
        self.last: str | None = None
        self.tried = self.lost = 0
        self.is_out = self._wastes_the_time = False
        self._began, self._wasted = time.monotonic(), 0.0

    @property
    def given_up(self) -> bool:
        return self.is_out or self._wastes_the_time

    def limit(self, kind: Hashable, growth: float = 1.0) -> float:
        """The seconds for a call. One of a new ``kind`` may have ``growth`` times the work of any before it."""
        if self._time_limit:
            return self._time_limit
        if kind in self._longest:
            return max(LEAST_LIMIT, SLOWER * max(self._longest.values()))
        return max(FIRST_LIMIT, max(SLOWER, growth) * max(self._longest.values(), default=0.0))

    def note_answer(self, kind: Hashable, start: float) -> None:
        self._longest[kind] = max(self._longest.get(kind, 0.0), time.monotonic() - start)

    def note_waste(self, start: float) -> None:
        self._wasted += time.monotonic() - start
        self._wastes_the_time = self._wasted > max(PATIENCE, MOST_WASTED * (time.monotonic() - self._began))

    def count(self, tried: int, lost: int) -> None:
        self.tried, self.lost = self.tried + int(tried), self.lost + int(lost)


def check_alive(comm: Communicator, records: Sequence[Failures]) -> None:
    """Raise a `SolverError` if any rank has given up on a solver, so that no result holds its failures. Collective."""
    cause = None
    for failures in records:
        if failures.is_out:
            cause = f"the solver now fails on a state that it has advanced before: {failures.last}"
        elif failures.given_up:
            cause = f"most of the time goes into a solver that dies: {failures.last}"
    if comm.max(int(cause is not None)):
        for failures in records:
            failures.forget()
        cause = next(filter(None, comm.gather(cause)))
        raise SolverError(f"{cause}. The work is saved: once the cause is gone, run the same command again")
