"""From stored numbers to the values that they stand for, by the CF conventions. xarray does the arithmetic."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...base import Array
from .catalogue import Entry, Index

# What netCDF leaves in the places that nobody wrote. For bytes it is a valid number.
DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}
ATTRIBUTES = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "valid_min", "valid_max"),
    *("valid_range", "units", "long_name", "calendar", "axis", "standard_name", "coordinates", "positive"),
    *("domain_decomposition", "time"),
)
GROUP_TIMES = ("time", "Time", "t", "sim_time")  # the attributes in which a group of one snapshot may state its time
# Of the whole file: those that mark one rank's tile, and those that describe the grid.
FILE_ATTRIBUTES = (
    *("NumFilesInSet", "DOMAIN_number_total", "DOMAIN_size_global", "partition"),
    *("sNx", "sNy", "Nx", "Ny", "WEST-EAST_GRID_DIMENSION", "SOUTH-NORTH_GRID_DIMENSION"),
    *(f"{axis}_PATCH_{end}_UNSTAG" for axis in ("WEST-EAST", "SOUTH-NORTH") for end in ("START", "END")),
    *("DX", "DY", "MAP_PROJ", "grid_type"),
)


def plain(value: Any) -> Any:
    """An attribute as text or as an array, whichever way the format keeps it."""
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "SUO":
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.encode(errors="surrogateescape").decode(errors="replace") if isinstance(value, str) else value


def default_fill(dtype: np.dtype) -> float | None:
    return DEFAULT_FILLS.get(dtype.str[1:])


def _numbers(attributes: Mapping[str, Any], key: str) -> Array:
    """Some programs write their numbers as text."""
    values = np.ravel(attributes.get(key, []))
    return values.astype(float) if values.dtype.kind in "SU" else values


def _marks(entry: Entry, fill: float | None) -> Array:
    """The stored numbers that mean "missing", in the stored precision: 1e20 in single precision is not 1e20."""
    marks = [*_numbers(entry.attributes, "_FillValue"), *_numbers(entry.attributes, "missing_value")]
    marks += [fill] if fill is not None and "_FillValue" not in entry.attributes else []
    kept = [mark for mark in marks if np.isfinite(mark) and (entry.dtype.kind == "f" or mark % 1 == 0)]
    if entry.dtype.kind in "iu":
        kept = [mark for mark in kept if np.iinfo(entry.dtype).min <= int(mark) <= np.iinfo(entry.dtype).max]
    with np.errstate(over="ignore"):
        return np.array(kept, entry.dtype)


def is_missing(stored: Any, entry: Entry) -> bool:
    """Whether a stored number stands for no value."""
    marks = [*_numbers(entry.attributes, "_FillValue"), *_numbers(entry.attributes, "missing_value")]
    return np.asarray(stored).dtype.kind in "fiu" and (np.isnan(stored) or stored in (*marks, *DEFAULT_FILLS.values()))


def _valid_range(entry: Entry) -> tuple[float, float]:
    """Bounds count only in the stored type. With another, it is unclear whether they hold before unpacking or after."""
    bounds = {key: _numbers(entry.attributes, key) for key in ("valid_range", "valid_min", "valid_max")}
    is_packed = bool({"scale_factor", "add_offset", "_Unsigned"} & set(entry.attributes))
    if "_Unsigned" in entry.attributes or (is_packed and entry.dtype.kind == "f"):
        return -np.inf, np.inf
    own = {key: values for key, values in bounds.items() if not is_packed or values.dtype.kind in "iu"}
    lowest = [*own.get("valid_min", ())[:1], *own.get("valid_range", ())[:1], -np.inf]
    highest = [*own.get("valid_max", ())[:1], *own.get("valid_range", ())[1:2], np.inf]
    as_stored = entry.dtype.type if entry.dtype.kind == "f" else float
    with np.errstate(over="ignore"):
        return as_stored(lowest[0]), as_stored(highest[0])


def _unpacked(stored: Array, packing: dict[str, Any]) -> Array:
    import xarray  # only now, since every rank would pay a second for it

    packed = xarray.Dataset({"values": ("index", stored.ravel(), dict(packing))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        return np.asarray(xarray.decode_cf(packed)["values"]).reshape(stored.shape)


def decoded(entry: Entry, fill: float | None = None) -> Entry:
    """Unpacked, and with NaN for missing values. ``fill`` is what the format leaves in unwritten places."""
    if entry.dtype.kind not in "fiu":
        return entry
    factors = {key: _numbers(entry.attributes, key) for key in ("scale_factor", "add_offset")}
    packing: dict[str, Any] = {key: np.float64(values[0]) for key, values in factors.items() if len(values)}
    dtype = np.dtype(float) if packing else entry.dtype
    if isinstance(unsigned := entry.attributes.get("_Unsigned"), str) and entry.dtype.kind != "f":
        packing["_Unsigned"] = unsigned.lower()
    marks, (lowest, highest) = _marks(entry, fill), _valid_range(entry)
    has_bounds = bool(np.isfinite(lowest) or np.isfinite(highest))
    if not (packing or len(marks) or has_bounds):
        return entry

    def read(index: Index) -> Array:
        stored = entry.read(index)
        missing = np.isin(stored, marks)
        if has_bounds:
            missing |= (stored < lowest) | (stored > highest)
        values = _unpacked(stored, packing) if packing else stored
        return np.where(missing, np.nan, values) if missing.any() else values

    return replace(entry, dtype=dtype, read=read)
