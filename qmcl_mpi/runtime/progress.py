"""Showing how far long work has come, and the time that is left."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from tqdm import tqdm

LINE_SECONDS = 10.0
LONGEST_SILENCE = 28.0  # seconds
BAR = "{desc}: {percentage:3.0f}% {bar} {remaining} left"

_has_spoken = threading.Event()


def show(text: str) -> None:
    """Print a line above any bar."""
    _has_spoken.set()
    tqdm.write(text, nolock=True)
    sys.stdout.flush()


@contextmanager
def heartbeat(say: Callable[[str], None]) -> Iterator[None]:
    """Break any long silence, also during work that cannot tell its progress, such as the calls of a slow solver."""
    start = time.monotonic()
    is_over = threading.Event()

    def beat() -> None:
        while not is_over.wait(LONGEST_SILENCE / 2):
            if not _has_spoken.is_set():
                say(f"still working, after {timedelta(seconds=round(time.monotonic() - start))}")
            _has_spoken.clear()

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


class Progress:
    """Call it with the work just done, in any unit. If it ``is_shown``, a terminal gets a bar, and a log gets lines."""

    def __init__(self, label: str, total: float, done: float, is_shown: bool) -> None:
        self._label = label
        self._total = total
        self._done = self._before = done
        self._start = self._last = time.monotonic()
        self._is_shown = is_shown
        self._bar = None
        # Open MPI makes stdout look like a terminal even when it goes to a log.
        if is_shown and sys.stdout.isatty() and sys.stderr.isatty():
            self._bar = tqdm(None, label, total, False, sys.stdout, initial=done, bar_format=BAR, smoothing=0)

    def __call__(self, count: float) -> None:
        self._done = min(self._done + count, self._total)
        self._show()

    def _show(self) -> None:
        done = self._done
        if self._bar is not None:
            _has_spoken.set()
            self._bar.update(done - self._bar.n)
        elif self._is_shown and done > self._before and (now := time.monotonic()) >= self._last + LINE_SECONDS:
            self._last = now
            left = (now - self._start) * (self._total - done) / (done - self._before)
            show(f"{self._label}: {done / self._total:.0%}, {tqdm.format_interval(left)} left")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
