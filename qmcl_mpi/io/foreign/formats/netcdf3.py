"""The classic netCDF formats. SciPy reads versions 1 and 2, and netCDF4 reads version 5."""

import mmap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ....base import Array
from ..catalogue import Catalogue, Entry, Index, needs_library
from ..decoding import ATTRIBUTES, FILE_ATTRIBUTES, decoded, default_fill, plain
from .mapped import read_mapped


def _attributes(item: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: plain(getattr(item, key)) for key in keys if hasattr(item, key)}


def _add(catalogue: Catalogue, name: str, variable: Any, dtype: np.dtype, read: Any, names: Mapping[str, Any]) -> None:
    attributes, dims = _attributes(variable, ATTRIBUTES), tuple(variable.dimensions)
    scales = tuple(dim if dim in names else None for dim in dims)
    entry = Entry(tuple(variable.shape), dtype.newbyteorder("="), read, dims, scales=scales, attributes=attributes)
    catalogue.add(name, decoded(entry, default_fill(dtype)))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import scipy.io

    with warnings.catch_warnings():
        # SciPy warns that its map lives on in our views. It ends with the last of them.
        warnings.simplefilter("ignore", RuntimeWarning)
        with path.open("rb") as stream, scipy.io.netcdf_file(stream, mmap=True) as file:
            yield file


def _through_scipy(path: Path) -> Catalogue:
    @contextmanager
    def mapping(name: str) -> Iterator[Array]:
        with _opened(path) as file:
            yield file.variables[name].data

    def read(name: str, index: Index) -> Array:
        return read_mapped(partial(mapping, name), (*index, ...))  # type: ignore[arg-type]

    catalogue = Catalogue("netCDF-3")
    with _opened(path) as file:
        catalogue.attributes = _attributes(file, FILE_ATTRIBUTES)
        for name, variable in file.variables.items():
            _add(catalogue, name, variable, variable.data.dtype, partial(read, name), file.variables)
    return catalogue


def _through_netcdf4(path: Path, stack: ExitStack) -> Catalogue:
    try:
        import netCDF4
    except ImportError:
        raise needs_library(f"{path} is netCDF-3 with 64-bit data", "netCDF4") from None

    # On disk the library reads zeros past the end of a truncated file. In memory it refuses.
    with path.open("rb") as stream:
        image = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    with netCDF4.Dataset("in memory", memory=image) as file:
        for variable in file.variables.values():
            if variable.size:
                variable[(-1,) * variable.ndim]
    file = stack.enter_context(netCDF4.Dataset(path.resolve()))
    file.set_auto_maskandscale(False)

    def read(name: str, index: Index) -> Array:
        return np.asarray(file.variables[name][index or ...])

    catalogue = Catalogue("netCDF-3 with 64-bit data", attributes=_attributes(file, FILE_ATTRIBUTES))
    for name, variable in file.variables.items():
        _add(catalogue, name, variable, variable.dtype, partial(read, name), file.variables)
    return catalogue


def catalogue_of(path: Path, head: bytes, stack: ExitStack) -> Catalogue:
    return _through_netcdf4(path, stack) if head.startswith(b"CDF\x05") else _through_scipy(path)
