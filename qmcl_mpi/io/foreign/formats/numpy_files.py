"""NumPy's .npy and .npz."""

import tempfile
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from ....base import Array, slices
from ....errors import InputError
from ...reader import check_plausible
from ...writer import check_space
from ..contents import Contents, Index, lazy

PICKLED = "holds a pickled Python object, which could run code when opened; save its arrays with np.savez"
SPAN_BYTES = 2**26  # of the file, between the first and the last value that one memory map touches


def _read(file: Path, index: Index) -> Array:
    """Through one memory map after another: pages stay in memory until their map ends, and a slab may touch all."""
    wanted = np.load(file, mmap_mode="r")[(*index, ...)]
    values = np.empty(wanted.shape, wanted.dtype)
    if not index:
        return wanted
    slowest = np.argmax(np.subtract(wanted.shape, 1) * wanted.strides)
    for part in slices(wanted.shape[slowest], SPAN_BYTES // wanted.strides[slowest]):
        piece = (*[slice(None)] * slowest, part)
        values[piece] = np.load(file, mmap_mode="r")[index][piece]
    return values


def _unpacked(path: Path, stack: ExitStack) -> dict[str, Path]:
    """The .npy files of an archive, in a temporary folder."""
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="qmcl-"))
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                f"{path} is a zip archive with no .npy file in it; unpack it, or save arrays with np.savez"
            )
        size = sum(member.file_size for member in members)
        check_plausible(path, "its content", (size,), 1)
        check_space(Path(folder), size, f"unpacking {path} under TMPDIR")
        return {member.filename.removesuffix(".npy"): Path(archive.extract(member, folder)) for member in members}


def contents_of(path: Path, stack: ExitStack) -> Contents:
    """The array of an .npy file is called u."""
    with path.open("rb") as stream:
        files = _unpacked(path, stack) if stream.read(2) == b"PK" else {"u": path}
    contents = Contents("NumPy")
    for name, file in files.items():
        try:
            array = np.load(file, mmap_mode="r")
        except ValueError as error:
            if "Python objects" not in str(error):
                raise
            contents.unread[name] = f"it {PICKLED}"
        else:
            contents.variables[name] = lazy(array.shape, array.dtype, partial(_read, file))
    return contents
