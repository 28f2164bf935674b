"""Zarr stores in a folder, of format 2 or 3, which TensorStore reads.

xarray's engine needs a newer NumPy for format 3. It also reads a lost chunk as the fill value, and masks a fill of 0.
"""

import base64
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ....base import Array
from ....errors import InputError
from ..contents import Contents, Index, lazy, needs_library
from .hdf5_storage import never_written

METADATA = (".zgroup", ".zarray", "zarr.json")
CONVERT = 'convert it with xarray.open_zarr(PATH).to_netcdf("data.nc")'


def is_store(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in METADATA)


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if path.is_file() else {}


def _variable(
    folder: Path, metadata: dict[str, Any], attributes: dict[str, Any], fill_unwritten: bool
) -> xarray.Variable:
    try:
        import tensorstore
    except ImportError:
        raise needs_library(f"{folder} is a Zarr array", "tensorstore") from None

    fill = metadata.get("fill_value")
    # In format 2, xarray keeps its _FillValue as the fill value. Zero is Zarr's default, and marks only packed data.
    if "_ARRAY_DIMENSIONS" in attributes and fill is not None and (fill or "scale_factor" in attributes):
        attributes["_FillValue"] = fill
    if str(attributes.get("_FillValue")).endswith("="):  # as xarray writes it in format 3
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(attributes["_FillValue"]), "<f8")[0]
    is_harmless = fill in ("NaN", attributes.get("_FillValue")) or len(metadata["shape"]) < 2
    settings = {
        "driver": "zarr3" if metadata["zarr_format"] == 3 else "zarr",
        "kvstore": {"driver": "file", "path": str(folder.resolve())},
        "fill_missing_data_reads": fill_unwritten or (is_harmless and fill is not None),
    }
    array = tensorstore.open(settings, read=True).result()

    def read(index: Index) -> Array:
        try:
            return array[index].read().result()
        except ValueError as error:
            if "NOT_FOUND" in str(error):
                raise never_written(folder.name, fill) from None
            raise

    dims = metadata.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS") or ()
    return lazy(array.shape, array.dtype.numpy_dtype, read, dims if all(dims) else (), attributes)


def contents_of(path: Path, fill_unwritten: bool) -> Contents:
    """A store that is a single array calls it u."""
    contents = Contents("Zarr")
    folders = [path]
    for folder in folders:
        name = folder.relative_to(path).as_posix()
        metadata = _json(folder / "zarr.json") or _json(folder / ".zarray")
        attributes = metadata.get("attributes") or _json(folder / ".zattrs")
        if "shape" not in metadata:
            contents.attributes |= {f"{name}/{key}".removeprefix("./"): value for key, value in attributes.items()}
            folders += [child for child in sorted(folder.iterdir()) if is_store(child) and not child.is_symlink()]
        elif (
            str(metadata.get("data_type") or metadata["dtype"])
            .lstrip("<>|")
            .startswith(("f", "i", "u", "c", "b1", "bo"))
        ):
            contents.variables["u" if folder == path else name] = _variable(
                folder, metadata, attributes, fill_unwritten
            )
        else:
            contents.unread[name] = "it holds no plain numbers"
    if not contents.variables:
        raise InputError(f"{path} is a Zarr store with no array of numbers; if xarray finds one there, {CONVERT}")
    return contents
