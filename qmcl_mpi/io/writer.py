"""Atomic output from many ranks.

The first rank lays out the whole file alone, so that the schema is the same whichever writer fills it and
no metadata changes while it is filled. Then all ranks write their slabs through MPI-IO, or in turns where
h5py lacks MPI. Only a complete file gets its final name.
"""

import errno
import json
import math
import os
import platform
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy

from ..base import Array
from ..errors import InputError, QmclError
from ..parallel.communicator import Communicator
from ..paths import without_folders
from ..version import __version__
from .checksum import seal
from .migration import FORMAT_VERSION
from .opening import name_for_mpi_io, open_hdf5
from .quantity import Quantities, Quantity
from .reader import NO_VARIABLE, Source

Piece = tuple[str, Any, Array]  # variable, index, values
# HDF5 1.8's layout has checksums on its metadata, and no "open for writing" flag for a kill to leave set.
LAYOUT = ("v108", "v108")
SLAB_BYTES = 2**30


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    about: str
    dtype: str = "f8"


@dataclass(frozen=True)
class Schema:
    """A dimension is given by its coordinates, or by its length alone. Attributes become JSON.

    ``quantities`` gives the units and long names of variables and coordinates, where the user's data had them.
    """

    kind: str
    dims: dict[str, Array | int]
    variables: dict[str, Variable]
    attributes: dict[str, Any] = field(default_factory=dict)
    quantities: Quantities = field(default_factory=dict)

    def shape(self, name: str) -> tuple[int, ...]:
        dims = (self.dims[dim] for dim in self.variables[name].dims)
        return tuple(len(dim) if isinstance(dim, np.ndarray) else dim for dim in dims)

    @property
    def size(self) -> int:
        """Bytes on disk, with room for metadata."""
        arrays = (math.prod(self.shape(n)) * np.dtype(v.dtype).itemsize for n, v in self.variables.items())
        return sum(arrays) + sum(np.size(dim) * 8 for dim in self.dims.values()) + 2**17


def has_mpi_io() -> bool:
    return bool(h5py.get_config().mpi)


def library_versions() -> dict[str, str]:
    found = {"qmcl_mpi": __version__, "python": platform.python_version(), "numpy": np.__version__}
    found |= {"scipy": scipy.__version__, "h5py": h5py.__version__, "hdf5": h5py.version.hdf5_version}
    optional = (name for name in ("mpi4py", "petsc4py", "slepc4py") if name in sys.modules)
    return found | {name: sys.modules[name].__version__ for name in optional}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the cause of a failed write. A bad destination is bad input; a full disk is not."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        number = getattr(error, "errno", None)
        bad_place = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOTDIR, errno.EEXIST, errno.EISDIR)
        kind = InputError if number in (*bad_place, errno.ENAMETOOLONG) else QmclError
        raise kind(f"cannot write {path}: {os.strerror(number) if number else error}") from None


def sync(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def write_atomically(path: Path, content: str | bytes) -> None:
    temporary = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(content.encode() if isinstance(content, str) else content)
            sync(temporary)
            temporary.replace(path)
        finally:
            with suppress(OSError):
                temporary.unlink()


def check_space(folder: Path, size: float, purpose: str) -> None:
    free = shutil.disk_usage(folder).free
    if size > free:
        raise QmclError(
            f"no space left on the disk: {purpose} needs {size / 2**20:,.1f} MiB in {folder}, "
            f"and {free / 2**20:,.1f} MiB is free"
        )


def _reserve(path: Path, size: int) -> None:
    """Claim disk blocks now: HDF5 and MPI-IO do not recover from running out later."""
    # Where the file system cannot, glibc reads and writes a byte in each block, and so needs both rights.
    with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise


def _set_attributes(target: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        value = without_folders(value) if name == "config" else value
        text = value if isinstance(value, str) else json.dumps(value)
        encoded = text.encode(errors="replace")
        kind = h5py.string_dtype("ascii" if text.isascii() else "utf-8", max(1, len(encoded)))
        target.attrs[name] = np.array(encoded, kind)


def _lay_out(file: Any, schema: Schema) -> None:
    """Create the dimensions, and the variables without their values."""
    for name, dim in schema.dims.items():
        if isinstance(dim, np.ndarray):
            file.create_dataset(name, data=dim).make_scale(name)
            _set_attributes(file[name], schema.quantities.get(name, Quantity()).attributes)
        else:
            file.create_dataset(name, (dim,), "f4").make_scale(f"{NO_VARIABLE.decode()}{dim:10}")
    for name, variable in schema.variables.items():
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        dtype = h5py.h5t.py_create(np.dtype(variable.dtype))
        space = h5py.h5s.create_simple(schema.shape(name))
        dataset = h5py.Dataset(h5py.h5d.create(file.id, name.encode(), dtype, space, layout))
        _set_attributes(dataset, {"long_name": variable.about} | schema.quantities.get(name, Quantity()).attributes)
        for axis, dim_name in enumerate(variable.dims):
            dataset.dims[axis].attach_scale(file[dim_name])


class Output:
    """A file that grows at ``partial`` and appears at ``path``. Every method is collective."""

    def __init__(self, comm: Communicator, path: Path, partial: Path | None = None) -> None:
        self.comm, self.path = comm, path
        self.partial = partial or path.with_name(f".{path.name}.partial")

    def create(self, schema: Schema) -> "Output":
        self.comm.on_root(lambda: self._create(schema))
        return self

    def _create(self, schema: Schema) -> None:
        with writing(self.path):
            self.partial.unlink(missing_ok=True)
            check_space(self.partial.parent, schema.size, self.path.name)
            try:
                _reserve(self.partial, schema.size)  # this finds quotas, which free space does not show
            finally:
                self.partial.unlink(missing_ok=True)
            # netCDF's library opens a file for writing only if it keeps its items in the order of their creation.
            with open_hdf5(self.partial, "w", libver=LAYOUT, track_order=True) as file:
                file.attrs["format_version"] = FORMAT_VERSION
                own = {"qmcl_format": schema.kind, "library_versions": library_versions()}
                _set_attributes(file, own | schema.attributes)
                _lay_out(file, schema)
            _reserve(self.partial, self.partial.stat().st_size)

    def append(self, name: str, variable: Variable, values: Array) -> None:
        """Add a small variable with dimensions of its own. Only the first rank's ``values`` count."""
        schema = Schema("", dict(zip(variable.dims, values.shape, strict=True)), {name: variable})

        def add() -> None:
            with writing(self.path), open_hdf5(self.partial, "r+", libver=LAYOUT) as file:
                _lay_out(file, schema)
                file[name][...] = values

        self.comm.on_root(add)

    def write(self, pieces: Iterable[Piece]) -> None:
        """Each rank writes its own pieces, or none. Making them must involve no other rank."""
        comm = self.comm
        if comm.size > 1 and has_mpi_io():
            with comm.agreement(), writing(self.path), name_for_mpi_io(self.partial) as name:
                file = open_hdf5(name, "r+", driver="mpio", comm=comm.mpi_comm, libver=LAYOUT)
            with comm.agreement(), writing(self.path), file:
                _put(file, pieces)
            return
        for turn in range(comm.size):
            with comm.agreement(), writing(self.path):
                if turn == comm.rank:
                    with open_hdf5(self.partial, "r+", libver=LAYOUT) as file:
                        _put(file, pieces)

    def flush(self) -> None:
        """Push what was written to the disk, from every node."""
        leads = self.comm.node.is_root
        with self.comm.agreement(), writing(self.path):
            if leads:
                sync(self.partial)

    def publish(self, attributes: dict[str, Any] | None = None, sealed: bool = False) -> None:
        attributes = dict(attributes or {})
        self.flush()
        if sealed:
            with self.comm.agreement():
                source = Source(self.partial)
            with source:
                attributes["checksums"] = seal(self.comm, source)
            self.comm.barrier()

        def finish() -> None:
            with writing(self.path):
                with open_hdf5(self.partial, "r+", libver=LAYOUT) as file:
                    _set_attributes(file, attributes)
                sync(self.partial)
                self.partial.replace(self.path)

        self.comm.on_root(finish)


def _put(file: Any, pieces: Iterable[Piece]) -> None:
    """Independent writes: a collective one hangs when a rank has nothing to give."""
    for name, index, values in pieces:
        if np.size(values):
            for at, part in _within_limit(index if isinstance(index, tuple) else (index,), np.asarray(values)):
                file[name][at] = part


def _within_limit(index: tuple, values: Array) -> Iterator[tuple[tuple, Array]]:
    """Halve a piece along its longest axis until MPI-IO can take it."""
    if values.nbytes <= SLAB_BYTES:
        yield index, values
        return
    kept = [i for i, item in enumerate(index) if isinstance(item, slice)]
    index = (*index, *[slice(None)] * (values.ndim - len(kept)))
    axis = int(np.argmax(values.shape))
    place = [i for i, item in enumerate(index) if isinstance(item, slice)][axis]
    start = index[place].start or 0
    for half in np.array_split(values, 2, axis):
        part = slice(start, start + half.shape[axis])
        yield from _within_limit((*index[:place], part, *index[place + 1 :]), half)
        start = part.stop
