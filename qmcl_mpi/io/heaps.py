"""HDF5 keeps text attributes in global heaps with no checksum, and loops for ever on one with a zeroed sector.

Nothing can interrupt that loop, and MPI does not bear a child process that could be killed. So the library first reads
the attributes through a stream of ours, which checks each heap before it hands it over.
"""

import io
import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

SIGNATURE = b"GCOL\x01"


def _is_sound(heap: bytes, length_bytes: int) -> bool:
    """Each object has a number and a size, and must end within the heap. Number 0 is the free space."""
    header = -(-(8 + length_bytes) // 8) * 8
    at = header
    while at + header <= len(heap):
        number, size = (int.from_bytes(heap[at + i : at + i + n], "little") for i, n in ((0, 2), (8, length_bytes)))
        step = header + -(-size // 8) * 8 if number else size
        if not step:
            return False
        at += step
    return at <= len(heap)


class _CheckingStream(io.FileIO):
    length_bytes = 8  # as in all files but those whose writer asked for less
    damaged_at: int | None = None

    def readinto(self, buffer: Any) -> int:
        start, count, view = self.tell(), super().readinto(buffer) or 0, memoryview(buffer).cast("B")
        if view[: len(SIGNATURE)] == SIGNATURE:
            size = int.from_bytes(os.pread(self.fileno(), self.length_bytes, start + 8), "little")
            fits = start + size <= os.fstat(self.fileno()).st_size
            if not (fits and _is_sound(os.pread(self.fileno(), size, start), self.length_bytes)):
                self.damaged_at = start
                view[0] = 0  # without its signature, HDF5 gives up on it
        return count


def _read_texts(item: Any, with_scales: bool) -> None:
    names: list[bytes] = []
    h5py.h5a.iterate(item, names.append, order=h5py.h5.ITER_NATIVE)
    for attribute in (h5py.h5a.open(item, name) for name in names):
        kind = attribute.get_type()
        is_text = isinstance(kind, h5py.h5t.TypeStringID) and kind.is_variable_str()
        if (is_text or (with_scales and attribute.name == b"DIMENSION_LIST")) and attribute.shape is not None:
            attribute.read(np.empty(attribute.shape, attribute.dtype))


@lru_cache(maxsize=2**14)
def _damaged_heap(path: Path, with_scales: bool, _version: tuple[int, int]) -> int | None:
    # Whatever else is wrong with the file, its real reader will say.
    with _CheckingStream(path) as stream, suppress(Exception), h5py.File(stream) as file:
        stream.length_bytes = file.id.get_create_plist().get_sizes()[1]
        names = [b"/"]
        with suppress(Exception):
            h5py.h5o.visit(file.id, names.append, order=h5py.h5.ITER_NATIVE)
        for name in names:
            with suppress(Exception):
                _read_texts(h5py.h5o.open(file.id, name), with_scales)
    return stream.damaged_at


def check_heaps(path: Path, with_scales: bool = False) -> None:
    """Raises OSError, as HDF5 does for the damage that it notices itself.

    The lists of dimension scales lie in those heaps too, and are checked ``with_scales``.
    """
    status = os.stat(path)
    if (address := _damaged_heap(path, with_scales, (status.st_mtime_ns, status.st_size))) is not None:
        raise OSError(f"the heap of attributes at byte {address} is broken")
