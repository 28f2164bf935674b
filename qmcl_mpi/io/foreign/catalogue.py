"""The arrays of a file, whatever its format."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...base import Array
from ...errors import InputError, QmclError, memory_cap, out_of_memory

Index = tuple[slice, ...]
NUMBERS = "fiucb"  # the kinds of dtype that an entry may have


@dataclass(frozen=True)
class Entry:
    """An array of numbers. ``read`` takes one slice per axis, and gives NaN for whatever is missing.

    The tuples have one item per axis, or are empty where the format does not tell.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], Array]
    dims: tuple[str, ...] = ()  # the file's names for the axes
    roles: tuple[str | None, ...] = ()  # what the format says that they are; see `names`
    scales: tuple[str | None, ...] = ()  # the entries that hold their coordinates
    attributes: Mapping[str, Any] = field(default_factory=dict)
    field_name: str | None = None  # if it is not the last part of the path
    is_written: Callable[[Index], bool] | None = None  # whether any of those values were; None if all were

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if size > 1]

    def whole(self) -> Array:
        return self.read((slice(None),) * len(self.shape))


@dataclass
class Catalogue:
    """Entries by their paths. What cannot be read is listed too, with the reason."""

    format: str
    entries: dict[str, Entry] = field(default_factory=dict)
    parts: dict[str, Entry] = field(default_factory=dict)  # of the entries; they are read only if asked for
    unread: dict[str, str] = field(default_factory=dict)  # what is no data for us, such as text
    texts: dict[str, Entry] = field(default_factory=dict)  # arrays of characters, which are unread too
    faults: dict[str, str] = field(default_factory=dict)  # data that should be there, and cannot be had
    minor_faults: set[str] = field(default_factory=set)  # those that are not known to cost a field
    warnings: list[str] = field(default_factory=list)
    attributes: Mapping[str, Any] = field(default_factory=dict)  # of the whole file
    group_times: dict[str, Any] = field(default_factory=dict)  # by the path of a group that states one
    boundaries: dict[str, str] = field(default_factory=dict)  # by the name of an axis: "periodic", "wall" or another
    may_repeat_endpoint: bool = True

    def add(self, name: str, entry: Entry) -> None:
        if entry.dtype.kind not in NUMBERS:
            self.unread[name] = "it holds no plain numbers"
            self.texts |= {name: entry} if entry.dtype.kind == "S" else {}
        elif not all(entry.shape):
            self.unread[name] = "it is empty"
        else:
            self.entries[name] = entry

    @contextmanager
    def listing(self, name: str, could_be_field: bool = True) -> Iterator[None]:
        """A refusal within concerns only those who want ``name``."""
        try:
            yield
        except InputError as error:
            self.faults[name] = str(error)
            self.minor_faults |= set() if could_be_field else {name}


def leaf(path: str) -> str:
    return path.rpartition("/")[2]


def folder_of(path: str) -> str:
    return path.rpartition("/")[0]


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """The parsers raise all manner of errors on a broken file, which all mean the same to the user."""
    try:
        yield
    except QmclError:
        raise
    except Exception as error:
        # With no cap, only a size that is damaged asks for more than there is.
        if memory_cap() and (shortage := out_of_memory(error)):
            raise shortage from None
        raise InputError(f"{path} is truncated or damaged: {type(error).__name__}: {error}") from None


def needs_library(what: str, library: str) -> InputError:
    return InputError(f"{what}, which takes the library {library}: pip install 'qmcl_mpi[formats]'")
