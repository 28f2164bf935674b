"""The numeric arrays in a MATLAB, NumPy, netCDF-4 or HDF5 file, each readable in slabs."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...base import Array
from ...errors import InputError, QmclError
from ..reader import NO_VARIABLE, check_plausible, require_file

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Entry:
    shape: tuple[int, ...]
    read: Callable[[Index], Array]
    dims: tuple[str, ...] = ()  # the file's own names for the axes, where it has them
    is_boolean: bool = False

    def whole(self) -> Array:
        return self.read((slice(None),) * len(self.shape))


@dataclass(frozen=True)
class Catalogue:
    format: str
    entries: dict[str, Entry]


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """The parsers raise all manner of errors on a broken file, which all mean the same to the user."""
    try:
        yield
    except QmclError:
        raise
    except Exception as error:
        raise InputError(f"{path} is truncated or damaged: {type(error).__name__}: {error}") from None


def _mapped(file: Path) -> Entry | None:
    """The map is made anew for each slab, so that pages once read do not stay with the process."""
    try:
        values = np.load(file, mmap_mode="r")
    except ValueError as error:
        if "object" in str(error).lower():
            return None
        raise
    if values.dtype.kind not in "fiucb":
        return None
    return Entry(
        values.shape, lambda index: np.array(np.load(file, mmap_mode="r")[index]), (), values.dtype.kind == "b"
    )


def _npz(path: Path, stack: ExitStack) -> dict[str, Entry | None]:
    folder, found = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
    with zipfile.ZipFile(path) as archive:
        for i, member in enumerate(item for item in archive.infolist() if item.filename.endswith(".npy")):
            check_plausible(path, member.filename, (member.file_size,), 1)
            with archive.open(member) as packed, (folder / f"{i}.npy").open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            found[member.filename.removesuffix(".npy")] = _mapped(folder / f"{i}.npy")
    return found


def _matlab_v5(path: Path) -> dict[str, Entry | None]:
    import scipy.io

    @cache
    def load(name: str) -> Array:
        # The format compresses each variable as one stream, of at most 2 GiB, so it has no slabs.
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def read(name: str, index: Index) -> Array:
        return load(name)[index]

    found: dict[str, Entry | None] = {}
    for name, shape, kind in scipy.io.whosmat(str(path)):
        if re.fullmatch(r"double|single|u?int\d+|logical", kind):
            check_plausible(path, name, shape, 1)
            found[name] = Entry(tuple(shape), partial(read, name), (), kind == "logical")
    return found


def _hdf5_entry(path: Path, dataset: Any, reverse: bool) -> Entry | None:
    attributes, pair = dataset.attrs, dataset.dtype.names == ("real", "imag")
    label = attributes.get("NAME")
    if not (pair or dataset.dtype.kind in "fiucb") or not dataset.shape:
        return None
    if (isinstance(label, bytes) and label.startswith(NO_VARIABLE)) or attributes.get("MATLAB_class") == b"char":
        return None
    for shape in (dataset.shape, dataset.chunks or ()):
        check_plausible(path, dataset.name, shape, dataset.dtype.itemsize)
    scale, offset, missing = (attributes.get(key) for key in ("scale_factor", "add_offset", "_FillValue"))

    def read(index: Index) -> Array:
        raw = dataset[index[::-1]].T if reverse else dataset[index]
        values = raw["real"] + 1j * raw["imag"] if pair else raw
        values = values if missing is None else np.where(raw == missing, np.nan, values)
        values = values if scale is None else values * np.ravel(scale)[0]
        return values if offset is None else values + np.ravel(offset)[0]

    dims = tuple(dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else "") for dim in dataset.dims)
    shape, dims = (dataset.shape[::-1], ()) if reverse else (dataset.shape, dims if all(dims) else ())
    return Entry(shape, read, dims, dataset.dtype.kind == "b")


def _hdf5(path: Path, stack: ExitStack, reverse: bool = False) -> dict[str, Entry | None]:
    """``reverse`` undoes MATLAB's order, so that axes are as its users know them."""
    file, names = stack.enter_context(h5py.File(path, "r")), []  # type: ignore[var-annotated]
    file.visit(names.append)
    datasets = (name for name in names if isinstance(file[name], h5py.Dataset) and not name.startswith("#"))
    return {name: _hdf5_entry(path, file[name], reverse) for name in datasets}


def _joined(parts: list[Entry]) -> Entry:
    """Entries one after the other in time, their first axis."""
    starts = np.cumsum([0, *(part.shape[0] for part in parts)])

    def read(index: Index) -> Array:
        times, pieces = np.arange(starts[-1])[index[0]], []
        for part, first, last in zip(parts, starts, starts[1:], strict=False):
            if len(own := times[(times >= first) & (times < last)] - first):
                pieces.append(part.read((slice(int(own[0]), int(own[-1]) + 1, index[0].step), *index[1:])))
        return np.concatenate(pieces)

    return Entry((int(starts[-1]), *parts[0].shape[1:]), read, parts[0].dims)


def _dedalus_sets(path: Path) -> list[Path]:
    """All files of the series, given one of them or their folder."""
    folder = path if path.is_dir() else path.parent
    matches = [match for file in folder.iterdir() if (match := re.fullmatch(r"(.*)_s(\d+)\.h5", file.name))]
    stems = {match[1] for match in matches if path.is_dir() or match[0] == path.name}
    if len(stems) > 1:
        raise InputError(f"{path} holds several series ({', '.join(sorted(stems))}); name a file of one")
    return [folder / m[0] for m in sorted(matches, key=lambda m: int(m[2])) if m[1] in stems]


def _dedalus(files: list[Path], stack: ExitStack) -> dict[str, Entry | None]:
    sets = [{name: entry for name, entry in _hdf5(file, stack).items() if entry} for file in files]
    timed = [name for name in sets[0] if name.startswith("tasks/") or name == "scales/sim_time"]
    spatial = {name: entry for name, entry in sets[0].items() if re.match(r"scales/[xyz](_hash|$)", name)}
    return {**spatial, **{name: _joined([own[name] for own in sets]) for name in timed}}


def open_catalogue(path: Path, stack: ExitStack, with_booleans: bool = False) -> Catalogue:
    """The format is told by the content, not the file's name. Files stay open until ``stack`` ends."""
    with parsing(path):
        if path.is_dir() and (sets := _dedalus_sets(path)):
            path = sets[0]
        require_file(path)
        with path.open("rb") as file:
            head = file.read(128)
        if head.startswith(b"\x93NUMPY"):
            kind, entries = "NumPy .npy", {"u": _mapped(path)}
        elif head.startswith(b"PK"):
            kind, entries = "NumPy .npz", _npz(path, stack)
        elif h5py.is_hdf5(path):
            matlab = head.startswith(b"MATLAB")
            kind, entries = "MATLAB v7.3" if matlab else "HDF5", _hdf5(path, stack, matlab)
            if "scales/sim_time" in entries:
                sets = _dedalus_sets(path) or [path]
                kind, entries = f"Dedalus, {len(sets)} file(s)", _dedalus(sets, stack)
            elif "tensor" in entries and "x-coordinate" in entries:
                kind = "PDEBench"
            elif any(name.startswith(("t0_fields/", "t1_fields/")) for name in entries):
                kind = "The Well"
        elif head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI"):
            kind, entries = "MATLAB v5", _matlab_v5(path)
        elif head.startswith(b"CDF"):
            raise InputError(f"{path} is netCDF-3; convert it first, with `nccopy -k nc4`")
        else:
            raise InputError(f"{path} is not a MATLAB, .npy, .npz, netCDF-4 or HDF5 file")
        filled = {name: entry for name, entry in entries.items() if entry and all(entry.shape)}
        return Catalogue(kind, {name: entry for name, entry in filled.items() if with_booleans or not entry.is_boolean})
