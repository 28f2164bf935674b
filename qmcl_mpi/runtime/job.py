"""What every stage of one invocation shares: the ranks, the voice, and when to save or stop."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, field

from ..errors import Stopped
from ..parallel.communicator import Communicator
from .progress import Bar, Lines, Progress, heartbeat


@dataclass
class Job:
    comm: Communicator
    overwrite: bool = False
    quiet: bool = False
    stop_reason: Callable[[], str | None] = lambda: None  # asked on each rank; one yes stops all
    warns: bool = True
    _said: set[str] = field(default_factory=set)
    _shown: Progress = field(default_factory=lambda: Progress(0))

    def say(self, text: str) -> None:
        if self.comm.is_root and not self.quiet:
            self._shown.say(text)

    def warn(self, text: str) -> None:
        if self.warns and self.comm.is_root and text not in self._said:
            self._said.add(text)
            print(f"qmcl: warning: {text}", file=sys.stderr, flush=True)

    def never_silent(self) -> AbstractContextManager[None]:
        """For the whole of a command."""
        if self.comm.is_root and not self.quiet:
            return heartbeat(self.say)
        return nullcontext()

    def stopped(self) -> Stopped:
        reason = self.stop_reason() or "on request"
        return Stopped(f"stopped {reason}; the work is saved, so run the same command again to go on")

    def stop_if_asked(self) -> None:
        """For a moment at which all work is already on disk. Collective."""
        if self.comm.max(int(self.stop_reason() is not None)):
            raise self.stopped()

    @contextmanager
    def progress(self, label: str, total: float, done: float = 0) -> Iterator[Progress]:
        """A bar on a terminal, and plain lines in a log."""
        before, progress = self._shown, Progress(total, done)
        if self.comm.is_root and not self.quiet:
            # Open MPI makes stdout look like a terminal even when it goes to a log.
            progress = (Bar if sys.stdout.isatty() and sys.stderr.isatty() else Lines)(label, total, done)
        self._shown = progress
        try:
            with closing(progress):
                yield progress
        finally:
            self._shown = before
