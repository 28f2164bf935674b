"""HDF5, and so netCDF-4."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ....base import Array
from ....errors import InputError
from ...reader import check_plausible, links_in
from ..catalogue import Catalogue, Entry, Index, needs_library
from ..decoding import ATTRIBUTES, decoded, default_fill, plain
from .hdf5_axes import Scales, is_bare_dimension
from .hdf5_gaps import is_written, whole_records, with_gaps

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
        elif isinstance(item := group[name], h5py.Dataset):
            yield path, item
        elif isinstance(item, h5py.Group) and item not in (group, *above):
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


def _entry(path: Path, name: str, dataset: Any, scales: Scales, opener: Opener) -> Entry:
    pair = dataset.dtype.names if dataset.dtype.names in COMPLEX_PAIRS else None
    records = whole_records(path, dataset) if dataset.is_virtual else None
    is_whole = dataset.is_virtual or not dataset.size or is_written(dataset)
    # Zstandard and others compress without bound, but a file must at least list every chunk.
    if not (is_whole and (dataset.is_virtual or dataset.chunks or dataset.external)):
        check_plausible(path, name, dataset.shape, dataset.dtype.itemsize)
    check_plausible(path, f"a chunk of {name}", dataset.chunks or (), dataset.dtype.itemsize)
    _check_filters(path, name, dataset)

    def stored(own: Any, index: Index) -> Array:
        values = np.asarray(own[index])
        return values[pair[0]] + 1j * values[pair[1]] if pair else values

    def read(index: Index) -> Array:
        with opener(name) as own:
            if records is not None and max(range(own.shape[0])[index[0]][-1:], default=0) >= records:
                raise InputError(
                    f"{path}: a piece of {name} ends after {records} snapshot(s); --times can leave out the rest"
                )
            return stored(own, index) if is_whole else with_gaps(own, index, partial(stored, own))

    attributes = {key: plain(dataset.attrs[key]) for key in ATTRIBUTES if key in dataset.attrs}
    attributes = {key: value for key, value in attributes.items() if not isinstance(value, h5py.Empty)}
    dims, coordinates = scales.axes_of(name, dataset)
    dtype, fill = np.dtype(complex) if pair else dataset.dtype, default_fill(dataset.dtype)
    entry = Entry(dataset.shape, dtype, read, dims, scales=coordinates, attributes=attributes)
    return decoded(entry, fill if fill is not None and dataset.fillvalue == fill else None)


def catalogue_of(path: Path, file: Any, opener: Opener | None = None) -> Catalogue:
    """Values are read from ``file``, unless an ``opener`` is given."""
    dataset_named = lru_cache(OPEN_DATASETS)(file.__getitem__)
    catalogue = Catalogue("netCDF-4" if "_NCProperties" in file.attrs else "HDF5")
    scales, names = Scales(), []
    for name, dataset in _datasets(file, "", catalogue):
        scales.note(name, dataset)
        if dataset.shape is None:
            catalogue.unread[name] = "it is empty"
        elif not is_bare_dimension(dataset):
            names.append(name)
    opener = opener or (lambda name: nullcontext(dataset_named(name)))
    for name in names:
        with catalogue.listing(name):
            catalogue.add(name, _entry(path, name, file[name], scales, opener))
    return catalogue
