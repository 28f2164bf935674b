"""When to write a checkpoint, and when to stop."""

import time

import numpy as np

from ..parallel.communicator import Communicator
from .job import Job


class Pacer:
    """Tells a communicator, as one, when to write a checkpoint and when to stop."""

    def __init__(self, job: Job, comm: Communicator, interval: float) -> None:
        self._job, self._comm, self._interval = job, comm, interval
        self._saved = time.monotonic()

    def poll(self, failed: bool = False) -> tuple[bool, bool, bool]:
        """(save, stop, some rank has failed). Collective, with one reduction."""
        flags = [time.monotonic() - self._saved >= self._interval, self._job.stop_reason() is not None, failed]
        due, stop, failure = self._comm.max(np.array(flags, np.int64)).tolist()
        if due:
            self._saved = time.monotonic()
        return bool(due or stop), bool(stop), bool(failure)
