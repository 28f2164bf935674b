"""HDF5, and so netCDF-4."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ....base import Array
from ....errors import InputError
from ...reader import check_plausible, links_in
from ..catalogue import Catalogue, Entry, Index, needs_library
from ..decoding import ATTRIBUTES, FILE_ATTRIBUTES, GROUP_TIMES, decoded, default_fill, is_missing, plain
from .hdf5_axes import Scales, is_bare_dimension
from .hdf5_gaps import has_any_chunk, is_complete, whole_records

COMPLEX_PAIRS = (("real", "imag"), ("re", "im"))
OPEN_DATASETS = 64  # each keeps its last chunks
Opener = Callable[[str], AbstractContextManager[Any]]  # gives the dataset of a name, for one read


def _datasets(group: Any, prefix: str, catalogue: Catalogue, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    for name in links_in(group):
        path, link = prefix + name, group.get(name, getlink=True)
        if path.startswith("#"):  # MATLAB's own bookkeeping
            continue
        if isinstance(link, h5py.SoftLink):
            catalogue.unread[path] = f"it is another name for {link.path}"
        elif isinstance(link, h5py.ExternalLink) and group.get(name) is None:
            catalogue.faults[path] = f"{group.file.filename}: {path} lies in {link.filename}, which is missing"
            catalogue.minor_faults.add(path)
        elif isinstance(item := group[name], h5py.Dataset):
            yield path, item
        elif isinstance(item, h5py.Group) and item not in (group, *above):
            for time in _attributes(item, GROUP_TIMES).values():
                catalogue.group_times.setdefault(path, time)
            yield from _datasets(item, f"{path}/", catalogue, (*above, group))


def _check_filters(path: Path, name: str, dataset: Any) -> None:
    creation = dataset.id.get_create_plist()
    for number, _, _, title in map(creation.get_filter, range(creation.get_nfilters())):
        what = f"{path}: {name} is compressed with {title.decode(errors='replace').split(';')[0] or number}"
        if not h5py.h5z.filter_avail(number):
            try:
                import hdf5plugin  # noqa: F401 - importing it registers its filters
            except ImportError:
                raise needs_library(what, "hdf5plugin") from None
        if not h5py.h5z.filter_avail(number):
            raise InputError(f"{what}, for which no filter is installed; set HDF5_PLUGIN_PATH, or use `nccopy -F none`")


def _attributes(item: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    found = {key: plain(item.attrs[key]) for key in keys if key in item.attrs}
    return {key: value for key, value in found.items() if not isinstance(value, h5py.Empty)}


def _entry(path: Path, name: str, dataset: Any, scales: Scales, opener: Opener, warnings: list[str]) -> Entry:
    pair = dataset.dtype.names if dataset.dtype.names in COMPLEX_PAIRS else None
    records = whole_records(path, dataset) if dataset.is_virtual else None
    is_whole = dataset.is_virtual or not dataset.size or is_complete(dataset)
    # Zstandard and others compress without bound, but a file must at least list every chunk.
    if not (is_whole and (dataset.is_virtual or dataset.chunks or dataset.external)):
        check_plausible(path, name, dataset.shape, dataset.dtype.itemsize)
    check_plausible(path, f"a chunk of {name}", dataset.chunks or (), dataset.dtype.itemsize)
    _check_filters(path, name, dataset)

    def read(index: Index) -> Array:
        with opener(name) as own:
            if records is not None and max(range(own.shape[0])[index[0]][-1:], default=0) >= records:
                raise InputError(
                    f"{path}: a piece of {name} ends after {records} snapshot(s); --times can leave out the rest"
                )
            values = np.asarray(own[index])
        return values[pair[0]] + 1j * values[pair[1]] if pair else values

    def is_written(index: Index) -> bool:
        with opener(name) as own:
            return has_any_chunk(own, index)

    dims, coordinates = scales.axes_of(name, dataset)
    dtype, fill = np.dtype(complex) if pair else dataset.dtype, default_fill(dataset.dtype)
    entry = Entry(dataset.shape, dtype, read, dims, scales=coordinates, attributes=_attributes(dataset, ATTRIBUTES))
    entry = decoded(entry, fill if fill is not None and dataset.fillvalue == fill else None)
    if is_whole or len(entry.long_axes) < 2:
        return entry
    if not is_missing(dataset.fillvalue, entry):
        warnings.append(f"parts of {name} were never written, and by HDF5's rules hold {dataset.fillvalue}")
    return replace(entry, is_written=is_written) if dataset.id.get_storage_size() else entry


def catalogue_of(path: Path, file: Any, opener: Opener | None = None) -> Catalogue:
    """Values are read from ``file``, unless an ``opener`` is given."""
    dataset_named = lru_cache(OPEN_DATASETS)(file.__getitem__)
    catalogue = Catalogue("netCDF-4" if "_NCProperties" in file.attrs else "HDF5")
    catalogue.attributes = _attributes(file, FILE_ATTRIBUTES)
    scales, names = Scales(), []
    for name, dataset in _datasets(file, "", catalogue):
        scales.note(name, dataset)
        if dataset.shape is None:
            catalogue.unread[name] = "it is empty"
        elif not is_bare_dimension(dataset):
            names.append(name)
    opener = opener or (lambda name: nullcontext(dataset_named(name)))
    for name in names:
        dataset = file[name]
        with catalogue.listing(name, could_be_field=dataset.ndim > 1):
            catalogue.add(name, _entry(path, name, dataset, scales, opener, catalogue.warnings))
    return catalogue
