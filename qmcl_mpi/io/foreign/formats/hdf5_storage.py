"""Where HDF5 makes up numbers without a word: for absent pieces of virtual datasets, and for unwritten chunks."""

import itertools
import math
import resource
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray

from ....base import Array
from ....errors import InputError
from ...opening import open_hdf5
from ...reader import LARGEST, check_plausible
from ..contents import Index, lazy, needs_library
from .decoding import marks_of


def never_written(name: str, fill: object) -> InputError:
    return InputError(
        f"parts of {name} were never written, or are lost. If a run ended early, `qmcl import --times` can leave out "
        f"the rest. If those parts are meant to hold {fill}, say so with `qmcl import --fill-unwritten`"
    )


def _check_filters(name: str, dataset: Any) -> None:
    creation = dataset.id.get_create_plist()
    for number, *_ in map(creation.get_filter, range(creation.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            what = f"{name} is compressed with filter {number}"
            try:
                import hdf5plugin  # noqa: F401 - importing it registers its filters
            except ImportError:
                raise needs_library(what, "hdf5plugin") from None
            if not h5py.h5z.filter_avail(number):
                raise InputError(f"{what}, which is not installed; set HDF5_PLUGIN_PATH, or use `nccopy -F none`")


def _records_in_pieces(path: Path, name: str, dataset: Any) -> int:
    """How far along its first axis all pieces of a virtual dataset reach. Refuses one that lacks a piece.

    HDF5 keeps all pieces open, and reads one that it cannot open as zeros. So this opens them all at once too.
    """
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2)
    records = len(dataset)
    covered = 0
    with ExitStack() as pieces:
        for space, file_name, dataset_name, _ in dataset.virtual_sources():
            places = (path.parent / file_name, path.parent / Path(file_name).name, Path(file_name))
            place = path if file_name == "." else next(filter(Path.is_file, places), None)
            if place is None:
                raise InputError(f"{name} is virtual, and its piece {file_name} is missing; keep it beside {path.name}")
            piece = pieces.enter_context(open_hdf5(place))[dataset_name]
            is_slab = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
            if is_slab and h5py.h5s.UNLIMITED in np.array(space.get_regular_hyperslab(), object)[:, 0]:
                covered += len(dataset) * math.prod(piece.shape[1:])
                records = min(records, len(piece))
            else:
                covered += min(space.get_select_npoints(), piece.size)
    if covered < dataset.size:
        raise InputError(f"{name} is virtual, and its pieces hold only {covered:,} of its {dataset.size:,} values")
    return records


def _has_chunks(dataset: Any, index: Index) -> bool:
    """Whether all the chunks that hold this part of a dataset were written."""
    if dataset.chunks is None:
        return bool(dataset.external or dataset.id.get_storage_size())
    corners = (np.unique(np.r_[part] // side * side).tolist() for part, side in zip(index, dataset.chunks, strict=True))
    return all(dataset.id.get_chunk_info_by_coord(corner).size for corner in itertools.product(*corners))


def with_storage_checked(variable: xarray.Variable, path: Path, name: str, fill_unwritten: bool) -> xarray.Variable:
    """The variable of the dataset ``name``. It refuses to read what is not stored, unless that reads as missing."""

    @cache
    def survey() -> tuple[int, bool]:
        """How many records can be read, and whether each read must look for its chunks."""
        with open_hdf5(path) as file:
            dataset = file[name]
            if dataset.is_virtual:
                return _records_in_pieces(path, name, dataset), False
            _check_filters(name, dataset)
            if (
                dataset.chunks
                and dataset.id.get_num_chunks() >= np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
            ):
                return len(variable), False
            if dataset.chunks is None and _has_chunks(dataset, ()):
                return len(variable), False
            check_plausible(path, name, dataset.shape, dataset.dtype.itemsize)
            is_marked = not abs(dataset.fillvalue) < LARGEST or dataset.fillvalue in marks_of(variable)
            return len(variable), not (is_marked or fill_unwritten)

    def read(index: Index) -> Array:
        records, has_gaps = survey()
        if np.r_[index[0]][-1] >= records:
            raise InputError(f"a piece of {name} ends after {records} snapshot(s); --times can leave out the rest")
        if has_gaps:
            with open_hdf5(path) as file:
                if not _has_chunks(file[name], index):
                    raise never_written(name, file[name].fillvalue)
        return variable[index].values

    return lazy(variable.shape, variable.dtype, read, variable.dims, variable.attrs)
