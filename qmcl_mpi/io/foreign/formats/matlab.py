"""MATLAB's files, with the axes in the order that its users know. The members of a struct are named struct/member."""

import re
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ....base import Array
from ...opening import open_hdf5
from ...reader import check_plausible
from ..catalogue import Catalogue, Entry, Index
from . import hdf5

NUMERIC = r"double|single|u?int\d+|logical"


def _no_array(kind: str) -> str:
    return f"it is a MATLAB {kind}, not an array of numbers"


def _add_members(catalogue: Catalogue, name: str, value: Any) -> None:
    if not isinstance(value, np.ndarray) or value.dtype.kind == "O":
        catalogue.unread[name] = _no_array("cell or sparse matrix")
    elif value.dtype.names is None:
        catalogue.add(name, Entry(value.shape, value.dtype, value.__getitem__))
    elif value.size != 1:
        catalogue.unread[name] = _no_array("array of structs")
    else:
        for member in value.dtype.names:
            _add_members(catalogue, f"{name}/{member}", value[member].item())


def of_v5(path: Path) -> Catalogue:
    """The format compresses each variable as one stream, of at most 2 GiB, so it has no slabs."""
    import scipy.io

    @cache
    def load(name: str) -> Array:
        return scipy.io.loadmat(str(path), variable_names=[name])[name]

    def read(name: str, index: Index) -> Array:
        return load(name)[index]

    catalogue = Catalogue("MATLAB v5")
    for name, shape, kind in scipy.io.whosmat(str(path)):
        with catalogue.listing(name):
            check_plausible(path, name, shape, 1)
            if kind == "struct":
                _add_members(catalogue, name, load(name))
            elif re.fullmatch(NUMERIC, kind):
                # The listing does not tell complex from real; only the values do.
                catalogue.add(
                    name, Entry(tuple(shape), np.dtype(bool if kind == "logical" else float), partial(read, name))
                )
            else:
                catalogue.unread[name] = _no_array(kind)
    return catalogue


def _reversed(entry: Entry) -> Entry:
    def read(index: Index) -> Array:
        return entry.read(index[::-1]).T

    return replace(entry, shape=entry.shape[::-1], read=read, dims=(), scales=(), is_written=None)


def of_v73(path: Path, stack: ExitStack) -> Catalogue:
    file = stack.enter_context(open_hdf5(path))
    stored = hdf5.catalogue_of(path, file)
    catalogue = replace(stored, format="MATLAB v7.3", entries={})
    for name, entry in stored.entries.items():
        attributes = file[name].attrs
        kind = attributes.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_empty" in attributes:
            catalogue.unread[name] = "it is empty"
        elif re.fullmatch(NUMERIC, kind):
            catalogue.entries[name] = _reversed(entry)
        else:
            catalogue.unread[name] = _no_array(kind)
    return catalogue
