"""From stored numbers to the values that they stand for, by the CF conventions."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import xarray

from ....base import Array
from ..contents import Contents, Index, lazy
from ..names import TIME, role_by_name
from ..values import parsing, plain


def _numbers(variable: xarray.Variable, *keys: str) -> list[Any]:
    """Those in some attributes. Some programs write them as text."""
    arrays = (np.ravel(variable.attrs.get(key, [])) for key in keys)
    return [number for array in arrays for number in (array.astype(float) if array.dtype.kind in "SU" else array)]


def marks_of(variable: xarray.Variable) -> Array:
    """The stored numbers that mean "missing", in the stored precision: 1e20 in single precision is not 1e20."""
    marks = _numbers(variable, "_FillValue", "missing_value")
    with np.errstate(all="ignore"):
        stored = np.array([mark.astype(variable.dtype) for mark in marks], variable.dtype)
        return stored[np.isclose(stored, marks, rtol=1e-6, atol=0)]


def _valid_range(variable: xarray.Variable, is_packed: bool) -> Array:
    """Those of packed numbers count only if they are whole. Otherwise they may hold before unpacking or after."""
    lowest = _numbers(variable, "valid_min", "valid_range")[:1] or [-np.inf]
    highest = _numbers(variable, "valid_range", "valid_max")[-1:] or [np.inf]
    types = {np.asarray(bound).dtype.kind for bound in (*lowest, *highest) if np.isfinite(bound)}
    if is_packed and ("f" in {variable.dtype.kind, *types} or "_Unsigned" in variable.attrs):
        return np.array([-np.inf, np.inf])
    return np.array(lowest + highest, np.result_type(variable.dtype, np.float32))


def _decoded(variable: xarray.Variable, source: object) -> xarray.Variable:
    """Unpacked, and with NaN for missing values.

    xarray does the unpacking. Its masking knows no valid range, and rounds integers such as nanoseconds.
    """
    packing: dict[str, Any] = {
        key: np.float64(number) for key in ("scale_factor", "add_offset") for number in _numbers(variable, key)
    }
    dtype = float if packing else variable.dtype
    if "_Unsigned" in variable.attrs:
        packing["_Unsigned"] = str(variable.attrs["_Unsigned"]).lower()
    marks = marks_of(variable)
    lowest, highest = _valid_range(variable, bool(packing) or "scale_factor" in variable.encoding)

    def read(index: Index) -> Array:
        with parsing(source):
            values = variable[index].values
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        is_missing = np.isin(values, marks)
        if np.isfinite([lowest, highest]).any():
            is_missing |= (values < lowest) | (values > highest)
        if packing:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", xarray.SerializationWarning)
                values = xarray.decode_cf(xarray.Dataset({"packed": (variable.dims, values, packing)})).packed.values
        return np.where(is_missing, np.nan, values) if is_missing.any() else values

    return lazy(variable.shape, dtype, read, variable.dims, variable.attrs)


def dates_as_numbers(path: str, variable: xarray.Variable) -> xarray.Variable:
    """Dates and durations become numbers with a unit. WRF and MPAS write them as text: 2020-01-31_18:00:00."""
    with suppress(ValueError, TypeError, IndexError):  # then it holds no dates
        if variable.dtype.kind in "SU" and (role_by_name(path) == TIME or path == "xtime"):
            rows = variable.values.astype("S").reshape(len(variable), -1)
            dates = [np.datetime64(b"".join(row).strip().replace(b"_", b"T").decode(), "s") for row in rows]
            return xarray.Variable(variable.dims[:1], np.array(dates).astype(np.int64), {"units": "s"})
        if variable.dtype.kind in "MmO":
            return xarray.conventions.encode_cf_variable(xarray.Variable(variable.dims, variable.values))
    return variable


def decode(contents: Contents, source: object) -> Contents:
    """Keep the variables that hold numbers, and decode those when they are read. ``source`` names them in errors."""
    stored = contents.variables
    contents.variables = {}
    contents.attributes = {key: plain(value) for key, value in contents.attributes.items()}
    for path, variable in stored.items():
        variable = dates_as_numbers(path, variable).copy(deep=False)
        variable.attrs = {key: plain(value) for key, value in variable.attrs.items()}
        if variable.dtype.kind in "fiucb" and variable.size:
            contents.variables[path] = _decoded(variable, source)
        else:
            contents.unread[path] = "it holds no plain numbers"
    return contents
