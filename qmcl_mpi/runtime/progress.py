"""Showing how far long work has come, and the time that is left."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

LINE_SECONDS = 10.0
LONGEST_SILENCE = 20.0  # seconds

_last_output = time.monotonic()


def _note_output() -> None:
    global _last_output
    _last_output = time.monotonic()


@contextmanager
def heartbeat(say: Callable[[str], None]) -> Iterator[None]:
    """Break any long silence, also during work that cannot tell its progress, such as the calls of a slow solver."""
    start = time.monotonic()
    is_over = threading.Event()

    def beat() -> None:
        while not is_over.wait(LONGEST_SILENCE / 4):
            if time.monotonic() - _last_output > LONGEST_SILENCE:
                say(f"still working, after {timedelta(seconds=round(time.monotonic() - start))}")

    _note_output()
    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


class Progress:
    """Call it with the work just done, in any unit. This one shows nothing."""

    def __init__(self, total: float, done: float = 0) -> None:
        self.total, self.done = total, done

    def __call__(self, count: float) -> None:
        self.done += count
        self._show()

    def foresee(self, left: float) -> None:
        """Correct the total."""
        self.total = self.done + left

    def _show(self) -> None:
        pass

    def say(self, text: str) -> None:
        _note_output()
        print(text, flush=True)

    def close(self) -> None:
        pass


class Lines(Progress):
    """For a log."""

    def __init__(self, label: str, total: float, done: float) -> None:
        super().__init__(total, done)
        self._label, self._before = label, done
        self._start = self._last = time.monotonic()

    def _show(self) -> None:
        if self.done > self._before and time.monotonic() - self._last >= LINE_SECONDS:
            from tqdm import tqdm

            self._last = time.monotonic()
            left = (self._last - self._start) * max(0, self.total - self.done) / (self.done - self._before)
            self.say(f"{self._label}: {self.done / max(self.total, self.done):.0%}, {tqdm.format_interval(left)} left")


class Bar(Progress):
    """For a terminal."""

    def __init__(self, label: str, total: float, done: float) -> None:
        from tqdm import tqdm

        super().__init__(total, done)
        layout = "{desc}: {percentage:3.0f}% {bar} {remaining} left"
        self._bar = tqdm(None, label, total, False, sys.stdout, initial=done, bar_format=layout, smoothing=0)

    def _show(self) -> None:
        _note_output()
        self._bar.total = max(self.total, self.done)
        self._bar.update(self.done - self._bar.n)

    def say(self, text: str) -> None:
        _note_output()
        self._bar.write(text, sys.stdout)

    def close(self) -> None:
        self._bar.close()
