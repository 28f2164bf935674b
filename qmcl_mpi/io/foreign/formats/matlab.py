"""MATLAB's files, with the axes in the order that its users know. The members of a struct are named struct/member."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ....base import Array
from ..contents import Contents, Index, lazy, unnamed

NO_ARRAY = "it is no MATLAB array of numbers"


def _add(contents: Contents, name: str, value: Any) -> None:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for member in value.dtype.names:
            _add(contents, f"{name}/{member}", value[member].item())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiuc":
        contents.variables[name] = xarray.Variable(unnamed(value.ndim), value)
    elif not name.startswith("__"):
        contents.unread[name] = NO_ARRAY


def of_version_5(path: Path) -> Contents:
    """The format compresses each variable as one stream, so the file is read whole."""
    import scipy.io

    contents = Contents("MATLAB v5")
    for name, value in scipy.io.loadmat(str(path), appendmat=False).items():
        _add(contents, name, value)
    return contents


def _transposed(variable: xarray.Variable) -> xarray.Variable:
    """xarray's own lazy transpose reads value by value."""

    def read(index: Index) -> Array:
        return variable[index[::-1]].values.T

    return lazy(variable.shape[::-1], variable.dtype, read)


def of_version_7_3(stored: Contents) -> Contents:
    """From the ``stored`` HDF5 file, which has the axes reversed."""
    contents = Contents("MATLAB v7.3")
    for name, variable in stored.variables.items():
        kind = variable.attrs.get("MATLAB_class", "double")
        if re.fullmatch(r"double|single|u?int\d+|logical", kind) and "MATLAB_empty" not in variable.attrs:
            contents.variables[name] = _transposed(variable)
        else:
            contents.unread[name] = NO_ARRAY
    return contents
