"""One copy per node of arrays that several ranks only read."""

import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from .communicator import Communicator, mpi


def shared_space() -> float:
    """Free bytes behind shared windows. A window past this fails later, with SIGBUS."""
    return shutil.disk_usage("/dev/shm").free if Path("/dev/shm").is_dir() else math.inf


class NodeArrays:
    """Arrays that the first rank of ``node`` fills and all its ranks read. Every method is collective."""

    def __init__(self, node: Communicator) -> None:
        self._node = node
        self._windows: dict[int, Any] = {}  # by the address of their memory
        self.fills = node.is_root

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if self._node.size == 1 or size == 0:
            return np.empty(shape, dtype)
        window = mpi().Win.Allocate_shared(size if self.fills else 0, 1, comm=self._node.mpi_comm)
        values: Array = np.ndarray(shape, dtype, buffer=window.Shared_query(0)[0])
        self._windows[values.ctypes.data] = window
        return values

    def publish(self) -> None:
        """Make what the first rank wrote visible to the others."""
        for window in self._windows.values():
            window.Fence()

    def release(self, values: Array) -> None:
        """Free one array."""
        if (window := self._windows.pop(values.ctypes.data, None)) is not None:
            window.Fence()  # no rank may still be reading
            window.Free()

    def free(self) -> None:
        """The arrays must not be used after this."""
        while self._windows:
            self._windows.popitem()[1].Free()
