"""Reading the next minibatches while the present one is computed."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Generic, TypeVar

T = TypeVar("T")
Key = tuple[int, int, int]  # of a minibatch: its round, the attempt at that, and its number


@cache
def _reader() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "qmcl-reader")


class ReadAhead(Generic[T]):
    """``read`` gives the data of some minibatches, and gets them ``at_once`` at a time.

    It runs in a thread of its own, so it must not use MPI. Its errors come up when their minibatch is asked for.
    """

    def __init__(self, read: Callable[[list[Key]], list[T]], at_once: int = 1) -> None:
        self._read, self._at_once = read, at_once
        self._present: dict[Key, T] = {}
        self._coming: tuple[list[Key], Future[list[T]]] | None = None

    def _start(self, index: int, attempt: int, first: int) -> tuple[list[Key], Future[list[T]]]:
        keys = [(index, attempt, number) for number in range(first, first + self._at_once)]
        return keys, _reader().submit(self._read, keys)

    def __getitem__(self, key: Key) -> T:
        if key not in self._present:
            keys, reading = self._coming if self._coming and key in self._coming[0] else self._start(*key)
            self._present = dict(zip(keys, reading.result(), strict=True))
            self._coming = self._start(*key[:2], keys[-1][2] + 1)
        return self._present[key]
