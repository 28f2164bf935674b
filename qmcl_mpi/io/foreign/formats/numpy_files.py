"""NumPy's .npy and .npz."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from ....base import Array
from ....errors import InputError
from ...reader import check_plausible
from ..catalogue import Catalogue, Entry, Index
from .mapped import read_mapped

PICKLED = "holds a pickled Python object, which could run code when opened; save its arrays with np.savez"


def ticks(dtype: np.dtype) -> dict[str, str]:
    """The attributes for the integers behind NumPy's dates and durations."""
    unit, count = np.datetime_data(dtype)
    names = {"D": "days", "W": "weeks", "m": "minutes", "M": "months", "Y": "years"}
    multiple, origin = f"{count} " if count > 1 else "", " since 1970-01-01" if dtype.kind == "M" else ""
    return {"units": multiple + names.get(unit, unit) + origin}


def _entry(stream: IO[bytes], locate: Callable[[], Path]) -> Entry:
    """From the header alone. ``locate`` gives the .npy file when its values are wanted."""
    layout = np.lib.format
    is_oldest = layout.read_magic(stream) == (1, 0)
    shape, _, dtype = (layout.read_array_header_1_0 if is_oldest else layout.read_array_header_2_0)(stream)

    def read(index: Index) -> Array:
        values = read_mapped(lambda: nullcontext(np.load(locate(), mmap_mode="r")[...]), (*index, ...))  # type: ignore[arg-type]
        return values.view(np.int64) if dtype.kind in "mM" else values

    if dtype.kind in "mM":
        return Entry(shape, np.dtype(np.int64), read, attributes=ticks(dtype))
    return Entry(shape, dtype, read)


def of_npy(path: Path) -> Catalogue:
    catalogue = Catalogue("NumPy .npy")
    with path.open("rb") as stream:
        entry = _entry(stream, lambda: path)
    if entry.dtype.hasobject:
        raise InputError(f"{path} {PICKLED}")
    np.load(path, mmap_mode="r")  # refuses a file that is cut short
    catalogue.add("u", entry)
    return catalogue


def of_npz(path: Path, stack: ExitStack) -> Catalogue:
    """An array is unpacked to a temporary folder when it is first read, which also verifies its checksum."""
    catalogue, archive = Catalogue("NumPy .npz"), stack.enter_context(zipfile.ZipFile(path))
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="qmcl-")))

    @cache
    def unpacked(number: int) -> Path:
        member, file = archive.infolist()[number], folder / f"{number}.npy"
        if member.file_size > shutil.disk_usage(folder).free:
            raise InputError(f"{folder.parent} has no room to unpack {member.filename} of {path}; set TMPDIR")
        with archive.open(member) as packed, file.open("wb") as target:
            shutil.copyfileobj(packed, target)
        return file

    for number, member in enumerate(archive.infolist()):
        name = member.filename.removesuffix(".npy")
        if name == member.filename:
            catalogue.unread[name] = "it is no .npy file"
            continue
        with catalogue.listing(name), archive.open(member) as stream:
            check_plausible(path, name, (member.file_size,), 1)
            entry = _entry(stream, partial(unpacked, number))
            catalogue.add(name, entry)
            if entry.dtype.hasobject:
                catalogue.unread[name] = f"it {PICKLED}"
    if not any(member.filename.endswith(".npy") for member in archive.infolist()):
        raise InputError(f"{path} is a zip archive with no .npy file in it; unpack it, or save arrays with np.savez")
    return catalogue
