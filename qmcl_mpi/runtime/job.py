"""What every stage of one invocation shares: the ranks, the voice, and when to save or stop."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ..errors import Stopped
from ..parallel.communicator import Communicator

LINE_SECONDS = 10.0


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
            print(text, flush=True)

    def warn(self, text: str) -> None:
        if self.warns and self.comm.is_root and text not in self._said:
            self._said.add(text)
            print(f"qmcl: warning: {text}", file=sys.stderr, flush=True)

    def stopped(self) -> Stopped:
        reason = self.stop_reason() or "on request"
        return Stopped(f"stopped {reason}; the work is saved, so run the same command again to go on")

    def stop_if_asked(self) -> None:
        """For a moment at which all work is already on disk. Collective."""
        if self.comm.max(int(self.stop_reason() is not None)):
            raise self.stopped()

    @contextmanager
    def progress(self, label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
        """Give a call that counts work: a bar on a terminal, and plain lines in a log."""
        if self.quiet or not self.comm.is_root:
            yield lambda count: None
            return
        from tqdm import tqdm

        # Open MPI makes stdout look like a terminal even when it goes to a log.
        if sys.stdout.isatty() and sys.stderr.isatty():
            layout = "{desc}: {percentage:3.0f}% {bar} {remaining} left"
            with tqdm(None, label, total, False, sys.stdout, initial=done, bar_format=layout) as bar:
                yield bar.update
            return
        start = last = time.monotonic()
        counted = 0

        def update(count: int) -> None:
            nonlocal counted, last
            counted += count
            if counted and time.monotonic() - last >= LINE_SECONDS:
                last = time.monotonic()
                left = tqdm.format_interval((last - start) * max(0, total - done - counted) / counted)
                self.say(f"{label}: {min(1, (done + counted) / total):.0%}, {left} left")

        yield update
