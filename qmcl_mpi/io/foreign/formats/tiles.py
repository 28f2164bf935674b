"""Ocean and atmosphere models can write one file for each rank. Such a tile must not pass for the whole domain."""

import re
from pathlib import Path

import numpy as np

from ....errors import InputError
from ..catalogue import Catalogue

WITH_XARRAY = (
    "xarray.combine_by_coords([xarray.open_dataset(tile) for tile in TILES], combine_attrs='override')"
    ".to_netcdf('whole.nc')"
)


def _numbers(catalogue: Catalogue, key: str) -> list[int]:
    values = np.ravel(catalogue.attributes.get(key, []))
    return values.astype(int).tolist() if values.dtype.kind in "iuf" else []


def _spans(catalogue: Catalogue, cells: list[int]) -> bool:
    """Whether some array has so many cells along x and y, or one face more. Joined tiles may keep their attributes."""
    return any(
        all(size >= count for size, count in zip(entry.shape[::-1], cells, strict=False))
        for entry in catalogue.entries.values()
        if len(entry.shape) >= len(cells)
    )


def _is_fms_tile(path: Path, catalogue: Catalogue) -> bool:
    """MOM6 and its kin give each axis the first and last index of the whole domain, and then of the tile."""
    stated = [
        (np.ravel(entry.attributes["domain_decomposition"]), entry.shape[0])
        for entry in catalogue.entries.values()
        if len(entry.shape) == 1 and np.size(entry.attributes.get("domain_decomposition", ())) == 4
    ]
    if any(size < bounds[1] - bounds[0] + 1 and size == bounds[3] - bounds[2] + 1 for bounds, size in stated):
        return True
    return _numbers(catalogue, "NumFilesInSet") > [1] and not stated and bool(re.fullmatch(r"\.\d+", path.suffix))


def _joiner(path: Path, catalogue: Catalogue) -> str | None:
    """The program that joins the tiles, if the file is one."""

    def numbers(*keys: str) -> list[int]:
        return [number for key in keys for number in _numbers(catalogue, key)]

    if _is_fms_tile(path, catalogue):
        return f"mppnccombine, or with {WITH_XARRAY}"
    whole = numbers("DOMAIN_size_global")
    if numbers("DOMAIN_number_total") > [1] and not (whole and _spans(catalogue, whole)):
        return "NEMO's rebuild_nemo"
    if numbers("partition")[1:2] > [1]:
        return "ncjoin, of ROMS or CROCO"
    if len(numbers("sNx", "sNy", "Nx", "Ny")) == 4 and numbers("sNx", "sNy") != numbers("Nx", "Ny"):
        return None if _spans(catalogue, numbers("Nx", "Ny")) else f"MITgcm's gluemnc, or with {WITH_XARRAY}"
    faces = numbers("WEST-EAST_GRID_DIMENSION", "SOUTH-NORTH_GRID_DIMENSION")
    starts = numbers("WEST-EAST_PATCH_START_UNSTAG", "SOUTH-NORTH_PATCH_START_UNSTAG")
    ends = numbers("WEST-EAST_PATCH_END_UNSTAG", "SOUTH-NORTH_PATCH_END_UNSTAG")
    if len(faces) == len(starts) == len(ends) == 2:
        cells = [count - 1 for count in faces]
        is_patch = [end - start + 1 for start, end in zip(starts, ends, strict=True)] != cells
        return "WRF's joiner" if is_patch and not _spans(catalogue, cells) else None
    return None


def refuse_tile(path: Path, catalogue: Catalogue) -> None:
    if joiner := _joiner(path, catalogue):
        raise InputError(f"{path} is only one rank's tile of the domain; combine the tiles first, with {joiner}")
