"""netCDF of every version, which xarray opens."""

import mmap
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray

from ..contents import Contents


def of_groups(format_name: str, groups: Mapping[str, xarray.Dataset]) -> Contents:
    contents = Contents(format_name)
    for group, dataset in groups.items():
        prefix = f"{group}/".lstrip("/")
        contents.variables |= {f"{prefix}{name}": variable for name, variable in dataset.variables.items()}
        contents.attributes |= {f"{prefix}{name}": value for name, value in dataset.attrs.items()}
    return contents


def check_length(path: Path) -> None:
    """On disk, the library reads zeros past the end of a truncated netCDF-3 file. In memory, it raises an error."""
    import netCDF4

    with path.open("rb") as stream:
        image = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    with netCDF4.Dataset("in memory", memory=image) as file:
        file.set_auto_maskandscale(False)
        for variable in file.variables.values():
            if variable.size:
                variable[(-1,) * variable.ndim]


def contents_of(path: Path, stack: ExitStack) -> Contents:
    import netCDF4

    # Some releases of xarray ignore decode_cf here.
    raw: dict[str, Any] = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False)
    groups = xarray.open_groups(path.resolve(), engine="netcdf4", cache=False, **raw)
    for dataset in groups.values():
        stack.enter_context(dataset)
    contents = of_groups("netCDF", groups)
    for variable in contents.variables.values():
        # The library leaves this mark in the places that nobody wrote. For bytes it is a valid number.
        if variable.dtype.kind in "fiu" and variable.dtype.itemsize > 1:
            variable.attrs.setdefault("_FillValue", netCDF4.default_fillvals.get(variable.dtype.str[1:]))
    return contents
