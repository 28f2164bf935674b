"""Training data on disk, so that any rank can take any part of them and hold only a few.

Users' files are often many, or compressed, and then slow to read at random. So each rank reads its share once, and
writes what training needs to its own region of one plain file. That file is scratch: every start makes it anew.
"""

import math
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..base import Array
from ..errors import LocalError
from ..io.writer import check_space, writing
from ..parallel.communicator import Communicator
from ..parallel.ledger import ledger

ALIGNMENT = 2**16  # bytes; two hosts must not write to the same page


class Scratch:
    """Records of one type, numbered through the ranks. Building it is collective, and nothing else is.

    This rank writes the arrays of records in ``blocks``, which hold at most ``room`` of them together.
    """

    def __init__(self, comm: Communicator, path: Path, record: np.dtype, room: int, blocks: Iterable[Array]) -> None:
        self._path, self._record, self._is_root = path, record, comm.is_root
        self._regions = np.cumsum([0, *comm.gather(ALIGNMENT * math.ceil(room * record.itemsize / ALIGNMENT))])
        comm.on_root(self._create)
        written = 0
        with comm.agreement(), writing(path), open(os.open(path, os.O_WRONLY), "wb") as file:
            file.seek(self._regions[comm.rank])
            for block in blocks:
                file.write(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)
                written += block.nbytes // record.itemsize
        self._firsts = np.cumsum([0, *comm.gather(written)])
        self.count = int(self._firsts[-1])
        with comm.agreement(), writing(path):
            self._file = path.open("rb", buffering=0)

    def _create(self) -> None:
        with writing(self._path):
            self._path.unlink(missing_ok=True)
            check_space(self._path.parent, self._regions[-1], "the scratch file of training")
            with self._path.open("wb") as file:
                file.truncate(self._regions[-1])

    def _writers(self, numbers: Array) -> Array:
        return np.searchsorted(self._firsts, numbers, side="right") - 1

    def runs(self, firsts: Array, count: int) -> Array:
        """(run, record): so many from each of the ``firsts`` on. A run must lie within one block."""
        writers, size = self._writers(firsts), count * self._record.itemsize
        offsets = self._regions[writers] + (firsts - self._firsts[writers]) * self._record.itemsize
        found = np.empty((len(firsts), count), self._record)
        try:
            handle = self._file.fileno()
            for run, offset in zip(found.reshape(-1).view(np.uint8).reshape(-1, size), offsets.tolist(), strict=True):
                done = os.preadv(handle, [run], offset)
                while done < size:
                    if not (more := os.preadv(handle, [run[done:]], offset + done)):
                        raise OSError("the file ends too soon")
                    done += more
        except OSError as error:
            raise LocalError(f"cannot read the training data in {self._path}: {error}") from None
        ledger.update(read_bytes=found.nbytes)
        return found

    def read(self, first: int, stop: int) -> Array:
        """Any consecutive records."""
        cuts = np.unique(np.clip(self._firsts, first, stop))
        parts = [self.runs(cuts[[i]], int(count))[0] for i, count in enumerate(np.diff(cuts))]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def remove(self) -> None:
        """Once no rank reads any more."""
        self._file.close()
        if self._is_root:
            self._path.unlink(missing_ok=True)
