"""Where HDF5 makes up numbers without a word: for absent pieces of virtual datasets, and for unwritten chunks."""

import itertools
import math
import resource
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ....errors import InputError
from ...opening import open_hdf5
from ..catalogue import Index

SPARE_FILES = 64


def _allow_open_files(count: int, what: str) -> None:
    """HDF5 keeps every piece open, and reads one that it cannot open as zeros."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = 2 * count + SPARE_FILES
    if soft != resource.RLIM_INFINITY and soft < needed:
        if hard != resource.RLIM_INFINITY and hard < needed:
            raise InputError(f"{what} lies in {count} files, too many to open at once; raise `ulimit -n` to {needed}")
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def _piece_shape(path: Path, what: str, source: Any) -> tuple[int, ...]:
    """HDF5 looks under the stored name, and then beside the joint file."""
    named = Path(source.file_name)
    places = [path] if source.file_name == "." else [path.parent / named, path.parent / named.name, named]
    place = next((place for place in places if place.is_file()), None)
    if place is None:
        raise InputError(f"{what} is virtual, and its piece {source.file_name} is missing; keep it beside {path.name}")
    try:
        with open_hdf5(place) as file:
            return tuple(file[source.dset_name].shape)
    except (OSError, KeyError) as error:
        raise InputError(f"{what} is virtual, and its piece {source.file_name} is damaged: {error}") from None


def _grows(space: Any) -> bool:
    is_slab = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return bool(is_slab and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab()[2:]))


def whole_records(path: Path, dataset: Any) -> int:
    """How far along its first axis all pieces of a virtual dataset reach. Refuses one that lacks a piece."""
    what, sources = f"{path}: {dataset.name.lstrip('/')}", dataset.virtual_sources()
    _allow_open_files(len({source.file_name for source in sources}), what)
    shapes = [_piece_shape(path, what, source) for source in sources]
    records, covered = dataset.shape[0], 0
    for source, shape in zip(sources, shapes, strict=True):
        if _grows(source.vspace):
            _, _, count, block = source.vspace.get_regular_hyperslab()
            if h5py.h5s.UNLIMITED in (*count[1:], *block[1:]):
                raise InputError(
                    f"{what} is virtual, and grows along another axis than its first; copy it to a plain one"
                )
            covered += dataset.shape[0] * math.prod(count[1:]) * math.prod(block[1:])
            records = min(records, shape[0])
        else:
            covered += min(source.vspace.get_select_npoints(), math.prod(shape))
    if covered < dataset.size:
        raise InputError(f"{what} is virtual, and its pieces hold only {covered:,} of its {dataset.size:,} values")
    return int(records)


def is_complete(dataset: Any) -> bool:
    if dataset.chunks is None:
        return bool(dataset.external or dataset.id.get_storage_size())
    chunks = math.prod(math.ceil(size / side) for size, side in zip(dataset.shape, dataset.chunks, strict=True))
    return bool(dataset.id.get_num_chunks() >= chunks)


def has_any_chunk(dataset: Any, index: Index) -> bool:
    """Whether anything was written to this part of a chunked dataset."""
    corners = (
        np.unique(np.arange(size)[part] // side * side).tolist()
        for size, part, side in zip(dataset.shape, index, dataset.chunks, strict=True)
    )
    return any(dataset.id.get_chunk_info_by_coord(at).byte_offset is not None for at in itertools.product(*corners))
