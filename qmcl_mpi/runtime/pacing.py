"""When to write a checkpoint, and when to stop."""

import time

import numpy as np

from ..parallel.communicator import Communicator
from .job import Job


class Pacer:
    """Tells a communicator, as one, when to write a checkpoint and when to stop."""

    def __init__(self, job: Job, interval: float) -> None:
        self._job, self._interval = job, interval
        self._saved = time.monotonic()

    def poll(self, comm: Communicator, failed: bool = False) -> tuple[bool, bool, bool]:
        """(save, stop, some rank has failed). Collective, with one reduction."""
        flags = [time.monotonic() - self._saved >= self._interval, self._job.stop_reason() is not None, failed]
        due, stop, failure = comm.max(np.array(flags, np.int64)).tolist()
        if due:
            self._saved = time.monotonic()
        return bool(due or stop), bool(stop), bool(failure)
