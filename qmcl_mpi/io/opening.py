"""Opening HDF5 files on the file systems of clusters."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from .heaps import check_heaps

_VERSION = h5py.version.hdf5_version_tuple[:3]
TAKES_LOCKING = _VERSION >= (1, 12, 1) or (1, 10, 7) <= _VERSION < (1, 11, 0)


def open_hdf5(path: Path, mode: str = "r", **options: Any) -> Any:
    """Without HDF5's own lock, which fails on Lustre and NFS; `runtime.lock` guards the outputs instead.

    The variable HDF5_USE_FILE_LOCKING is not enough: recent releases read it once, when h5py is first imported.
    """
    if mode == "r":
        check_heaps(path)
    if TAKES_LOCKING and "driver" not in options:
        try:
            return h5py.File(path, mode, locking=False, **options)
        except OSError as error:
            if "locking" not in str(error) or "match" not in str(error):  # else the user has it open, with a lock
                raise
    return h5py.File(path, mode, **options)


@contextmanager
def name_for_mpi_io(path: Path) -> Iterator[Path]:
    """ROMIO takes whatever precedes a colon for the type of a file system, so such a file goes by its descriptor."""
    if ":" not in str(path):
        yield path
        return
    descriptor = os.open(path, os.O_RDWR)
    try:
        yield Path(f"/proc/self/fd/{descriptor}" if Path("/proc/self/fd").is_dir() else f"/dev/fd/{descriptor}")
    finally:
        os.close(descriptor)
