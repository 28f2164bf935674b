"""HDF5 files. xarray's engines open those that netCDF's library wrote, and fail on many others, such as Dedalus's."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ....base import Array
from ...heaps import check_heaps
from ...opening import open_hdf5
from ...reader import NO_VARIABLE, links_in
from ..contents import Contents, Index, lazy
from ..names import leaf, role_by_name
from ..values import plain
from . import netcdf
from .hdf5_storage import with_storage_checked

COMPLEX_PAIRS = (("real", "imag"), ("re", "im"))


def _attributes(item: Any) -> dict[str, Any]:
    """Those that hold text or numbers."""
    found = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):  # h5py cannot read every type
            values = np.ravel(item.attrs[key]).tolist()
            if all(isinstance(value, str | bytes | int | float) for value in values):
                found[key] = plain(item.attrs[key])
    return found


def _datasets(group: Any, prefix: str, contents: Contents, above: tuple = ()) -> Iterator[tuple[str, Any]]:
    """Each dataset with its path. The groups' attributes, and links that lead nowhere, are noted in ``contents``."""
    contents.attributes |= {prefix + key: value for key, value in _attributes(group).items()}
    for name in links_in(group):
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            contents.unread[prefix + name] = f"it is another name for {link.path}"
        elif isinstance(link, h5py.ExternalLink) and group.get(name) is None:
            contents.unread[prefix + name] = f"it lies in {link.filename}, which is missing"
        elif isinstance(item := group[name], h5py.Dataset):
            yield prefix + name, item
        elif isinstance(item, h5py.Group) and item not in above and name != "#refs#":  # MATLAB's bookkeeping
            yield from _datasets(item, f"{prefix}{name}/", contents, (*above, group))


def _dims(name: str, dataset: Any, attributes: dict[str, Any], scales: dict[Any, str]) -> list[str]:
    """The names of a dataset's axes, from its labels and its dimension scales."""
    if dataset.ndim == 1 and dataset in scales:
        return [leaf(name)]
    dims = []
    for axis in range(dataset.ndim):
        label = plain(np.ravel(attributes.get("DIMENSION_LABELS", [""] * dataset.ndim))[axis])
        if not role_by_name(label):
            with suppress(LookupError, TypeError, ValueError):  # it has no scale, or the scale is gone
                label = leaf(scales[dataset.file[np.ravel(dataset.attrs["DIMENSION_LIST"][axis])[0]]])
        dims.append(str(label) or f"dim_{axis}")
    return dims


def _read(path: Path, name: str, index: Index) -> Array:
    """The file is open only now, since a series with all its pieces could be too many files."""
    with open_hdf5(path) as file:
        values = np.asarray(file[name][index])
    if parts := values.dtype.names:
        return values[parts[0]] + 1j * values[parts[1]]
    return values


def _of_any_layout(path: Path, file: Any) -> Contents:
    contents = Contents("HDF5")
    datasets = dict(_datasets(file, "", contents))
    scales = {dataset: name for name, dataset in datasets.items() if "CLASS" in dataset.attrs}
    for name, dataset in datasets.items():
        attributes = _attributes(dataset)
        if dataset.shape is not None and not str(attributes.get("NAME")).startswith(NO_VARIABLE.decode()):
            dtype = complex if dataset.dtype.names in COMPLEX_PAIRS else dataset.dtype
            dims = _dims(name, dataset, attributes, scales)
            contents.variables[name] = lazy(dataset.shape, dtype, partial(_read, path, name), dims, attributes)
    return contents


def contents_of(path: Path, stack: ExitStack, fill_unwritten: bool) -> Contents:
    check_heaps(path, with_scales=True)
    with open_hdf5(path) as file:
        # h5netcdf may use filters that netCDF's library lacks.
        is_by_library = re.search(r"\bnetcdf", str(file.attrs.get("_NCProperties")))
        contents = netcdf.contents_of(path, stack) if is_by_library else _of_any_layout(path, file)
    for name, variable in contents.variables.items():
        if variable.ndim > 1 and variable.dtype.kind in "fiuc":
            contents.variables[name] = with_storage_checked(variable, path, name, fill_unwritten)
    return contents
