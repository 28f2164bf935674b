"""What every stage of one invocation shares: the ranks, the voice, and when to stop."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field

from ..errors import Stopped
from ..parallel.communicator import Communicator
from .progress import Progress, show


@dataclass
class Job:
    comm: Communicator
    overwrite: bool = False
    quiet: bool = False
    stop_reason: Callable[[], str | None] = lambda: None  # asked on each rank; one yes stops all
    warns: bool = True
    _said: set[str] = field(default_factory=set)

    def say(self, text: str) -> None:
        if self.comm.is_root and not self.quiet:
            show(text)

    def warn(self, text: str) -> None:
        if self.warns and self.comm.is_root and text not in self._said:
            self._said.add(text)
            print(f"qmcl: warning: {text}", file=sys.stderr, flush=True)

    def stopped(self) -> Stopped:
        reason = self.stop_reason() or "on request"
        return Stopped(f"stopped {reason}; the work is saved, so run the same command again to go on")

    def stop_if_asked(self) -> None:
        """For a moment at which all work is already on disk. Collective."""
        if any(self.comm.gather(self.stop_reason())):
            raise self.stopped()

    def progress(self, label: str, total: float, done: float = 0) -> AbstractContextManager[Progress]:
        return closing(Progress(label, total, done, self.comm.is_root and not self.quiet))
