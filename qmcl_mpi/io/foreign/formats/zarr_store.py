"""Zarr stores in a folder, of format 2 or 3. TensorStore reads the arrays: zarr 3 would need a newer NumPy."""

import base64
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ....base import Array
from ....errors import InputError
from ..catalogue import Catalogue, Entry, Index, folder_of, needs_library
from ..decoding import ATTRIBUTES, FILE_ATTRIBUTES, GROUP_TIMES, decoded

METADATA = ("zarr.json", ".zarray", ".zgroup")
CONVERT = 'convert it with xarray.open_zarr(PATH).to_netcdf("data.nc")'


def is_store(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in METADATA)


def _json(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_text())) if path.is_file() else {}


def _arrays(folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The folder and the metadata of each array, in the terms of format 3."""
    if (metadata := _json(folder / "zarr.json")).get("node_type") == "array":
        yield folder, metadata
    elif metadata := _json(folder / ".zarray"):
        attributes = _json(folder / ".zattrs")
        dims = attributes.get("_ARRAY_DIMENSIONS")
        # xarray keeps its _FillValue as the fill value. Zero is Zarr's default, and a mark only among packed data.
        is_mark = metadata.get("fill_value") != 0 or "scale_factor" in attributes
        if dims is not None and metadata.get("fill_value") is not None and is_mark:
            attributes["_FillValue"] = metadata["fill_value"]
        yield folder, metadata | {"attributes": attributes, "dimension_names": dims, "data_type": metadata["dtype"]}
    else:
        for child in sorted(folder.iterdir()):
            if is_store(child) and not child.is_symlink():
                yield from _arrays(child)


def _attributes(metadata: dict[str, Any]) -> dict[str, Any]:
    attributes = {key: value for key, value in metadata.get("attributes", {}).items() if key in ATTRIBUTES}
    if isinstance(fill := attributes.get("_FillValue"), str) and fill.endswith("="):  # as xarray writes it in format 3
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")
    return attributes


def _group_attributes(folder: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    stated = _json(folder / "zarr.json").get("attributes") or _json(folder / ".zattrs")
    return {key: stated[key] for key in keys if key in stated}


def _holds_numbers(metadata: dict[str, Any]) -> bool:
    name = metadata["data_type"]
    return isinstance(name, str) and name.lstrip("<>|")[:1] in tuple("fiucb") and name != "bytes"


def _open(folder: Path, metadata: dict[str, Any]) -> Any:
    try:
        import tensorstore
    except ImportError:
        raise needs_library(f"{folder} is a Zarr array", "tensorstore") from None

    settings = {
        "driver": "zarr3" if metadata["zarr_format"] == 3 else "zarr",
        "kvstore": {"driver": "file", "path": str(folder.resolve())},
        "fill_missing_data_reads": metadata.get("fill_value") is not None,
    }
    try:
        return tensorstore.open(settings, read=True).result()
    except ValueError as error:
        raise InputError(f"cannot open the Zarr array {folder}; {CONVERT}. {str(error).partition(' [')[0]}") from None


def _absent_chunks(folder: Path, array: Any) -> int:
    chunk = array.chunk_layout.write_chunk.shape or ()
    expected = math.prod(math.ceil(size / side) for size, side in zip(array.shape, chunk, strict=True))
    return expected - sum(file.is_file() and file.name not in (*METADATA, ".zattrs") for file in folder.rglob("*"))


def _add(catalogue: Catalogue, name: str, folder: Path, metadata: dict[str, Any]) -> None:
    array = _open(folder, metadata)

    def read(index: Index) -> Array:
        bounded = tuple(slice(*part.indices(size)) for part, size in zip(index, array.shape, strict=True))
        return np.asarray(array[bounded].read().result())

    dims = tuple(dim or "" for dim in metadata.get("dimension_names") or ())
    scales = tuple(f"{folder_of(name)}/{dim}".lstrip("/") for dim in dims)
    attributes, dtype = _attributes(metadata), np.dtype(array.dtype.numpy_dtype)
    entry = decoded(Entry(tuple(array.shape), dtype, read, dims, scales=scales, attributes=attributes))
    catalogue.add(name, entry)
    # Zarr writes no chunk that holds only its fill value, so an absent one may be either that or lost.
    fill, mark = metadata.get("fill_value"), attributes.get("_FillValue", [])
    is_data = isinstance(fill, (int, float)) and not np.array_equal(np.ravel(mark), [fill])
    if is_data and len(entry.long_axes) > 1 and (absent := _absent_chunks(folder, array)) > 0:
        catalogue.warnings.append(f"{name} lacks {absent} chunk(s), which by Zarr's rules hold {fill}; were they lost?")


def catalogue_of(path: Path) -> Catalogue:
    catalogue, arrays = Catalogue("Zarr"), list(_arrays(path))
    catalogue.attributes = _group_attributes(path, FILE_ATTRIBUTES)
    for group in {folder.parent for folder, _ in arrays if path in folder.parent.parents}:
        for time in _group_attributes(group, GROUP_TIMES).values():
            catalogue.group_times.setdefault(group.relative_to(path).as_posix(), time)
    if not arrays:
        raise InputError(f"{path} is a Zarr store with no array in it; if xarray finds one there, {CONVERT}")
    for folder, metadata in arrays:
        name = "u" if folder == path else folder.relative_to(path).as_posix()
        if _holds_numbers(metadata):
            with catalogue.listing(name, could_be_field=len(metadata["shape"]) > 1):
                _add(catalogue, name, folder, metadata)
        else:
            catalogue.unread[name] = "it holds no plain numbers"
    return catalogue
