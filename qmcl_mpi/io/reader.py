"""Opening HDF5 files that may be missing, foreign, damaged or hostile in size."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..base import Array, slices
from ..errors import InputError
from .migration import FORMAT_VERSION, Attributes, migrate, renamed_variables
from .opening import open_hdf5

JSON_ATTRIBUTES = ("config", "geometry", "identity", "summary", "checksums", "library_versions")
OF_A_PREDICTION = ("training", "linear_baseline")
LARGEST = 1e30  # netCDF marks missing values with about 1e37
NO_VARIABLE = b"This is a netCDF dimension but not a netCDF variable."
_FAULTS = (OSError, KeyError, AttributeError, RuntimeError, ValueError, TypeError, OverflowError, IndexError)


def slabs(shape: tuple[int, ...], values: int = 2**19) -> Iterator[tuple[slice, ...]]:
    """Indices that cover an array in order, each with at most ``values`` entries."""
    row = math.prod(shape[1:])
    if not shape:
        yield ()
    elif row <= values:
        yield from ((part,) for part in slices(shape[0], values // max(1, row)))
    else:
        for i in range(shape[0]):
            yield from ((slice(i, i + 1), *rest) for rest in slabs(shape[1:], values))


def require_file(path: Path) -> None:
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def check_plausible(path: Path, name: str, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse an array that the file is too small to hold: deflate compresses by 1032 at the most."""
    size = math.prod(max(1, n) for n in shape) * itemsize
    if size > max(2**26, 1100 * path.stat().st_size):
        raise InputError(
            f"{path}: {name} declares shape {shape} ({size / 2**30:.3g} GiB), far more than the file can hold"
        )


def links_in(group: Any) -> list[str]:
    """Asked to sort a damaged group, HDF5 1.10 frees memory that it never allocated."""
    found: list[bytes] = []
    group.id.links.iterate(found.append, order=h5py.h5.ITER_NATIVE)
    return sorted(link.decode() for link in found)


class Source:
    """An HDF5 file open for reading. Nothing here is collective."""

    def __init__(self, path: Path, kind: str | None = None) -> None:
        self.path = path
        require_file(path)
        with self.guard():
            if not h5py.is_hdf5(path):
                raise InputError(f"{path} is not an HDF5 file")
            self.file = open_hdf5(path)
        self._datasets: dict[str, Any] = {}
        self.kind = self.text("qmcl_format")
        self._version = FORMAT_VERSION
        if self.kind is not None:
            with self.guard():
                self._version = int(np.ravel(self.file.attrs["format_version"])[0])  # netCDF makes an array of it
        if self._version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {self._version}; upgrade qmcl_mpi to read it")
        if kind is not None and self.kind != kind:
            actual = f"it is a {self.kind} file" if self.kind else "qmcl did not write it"
            raise InputError(f"{path} is not a {kind} file: {actual}")

    def __enter__(self) -> Any:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._datasets.clear()
        self.file.close()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turn whatever the HDF5 library makes of a broken file into one clear error."""
        try:
            yield
        except _FAULTS as error:
            raise InputError(f"{self.path} is truncated or damaged: {error}") from None

    def text(self, name: str) -> str | None:
        with self.guard():
            value = self.file.attrs.get(name)
            return None if value is None else value.decode() if isinstance(value, bytes) else str(value)

    @cached_property
    def _attributes(self) -> Attributes:
        if self.kind is None:
            return {}
        with self.guard():
            found = {name: dict(json.loads(self.text(name) or "{}")) for name in (*JSON_ATTRIBUTES, *OF_A_PREDICTION)}
            migrate(self.kind, self._version, found)
        return found

    def json(self, name: str) -> dict[str, Any]:
        """One of qmcl's own attributes, in today's format; empty in a file that qmcl did not write."""
        return deepcopy(self._attributes.get(name, {}))

    def todays_names(self) -> dict[str, str]:
        """From today's name of each variable to the name by which `read` finds it."""
        renamed = renamed_variables(self.kind, self._version)
        return {renamed.get(name, name): name for name in self.names()}

    def has(self, name: str) -> bool:
        """Whether ``name`` is an array in this very file, and not a bare netCDF dimension."""
        with self.guard():
            if name not in self.file or not isinstance(self.file.get(name, getlink=True), h5py.HardLink):
                return False
            item = self.file[name]
            if not isinstance(item, h5py.Dataset):
                return False
            label = item.attrs.get("NAME")
            return not (isinstance(label, bytes) and label.startswith(NO_VARIABLE))

    def names(self) -> list[str]:
        with self.guard():
            return [name for name in links_in(self.file["/"]) if self.has(name)]

    def dataset(self, name: str, kinds: str = "fiu") -> Any:
        if name not in self._datasets:
            if not self.has(name):
                raise InputError(f"{self.path} has no variable {name!r}; it has: {', '.join(self.names())}")
            with self.guard():
                found = self.file[name]
                if found.dtype.kind not in kinds or found.shape is None:
                    raise InputError(f"{self.path}: {name} holds {found.dtype}, not real numbers")
                check_plausible(self.path, name, found.shape, found.dtype.itemsize)
                check_plausible(self.path, f"a chunk of {name}", found.chunks or (), found.dtype.itemsize)
            self._datasets[name] = found
        return self._datasets[name]

    def read(self, name: str, index: Any = ()) -> Array:
        dataset = self.dataset(name)
        with self.guard():
            return np.asarray(dataset[index])
