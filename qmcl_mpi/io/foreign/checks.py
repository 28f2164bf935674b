"""Refusals of what would pass for fields on a whole, flat grid: tiles, mesh blocks, spectra and curved grids."""

import re
from collections.abc import Iterable

import xarray

from ...errors import InputError
from .contents import Contents
from .names import TIME, is_named, leaf

JOIN_TILES = (
    "functools.reduce(xarray.Dataset.combine_first, map(xarray.load_dataset, TILES)).to_netcdf('whole.nc'), "
    "which joins each variable along its own axes"
)
# For each program that joins tiles: the attribute that marks a tile, and those with the whole domain's cells.
TILES = {
    "NEMO's rebuild_nemo": ("DOMAIN_number_total", "DOMAIN_size_global"),
    "MITgcm's gluemnc": ("sNx", "Nx", "Ny"),
}
WAVENUMBER = r"k_?[xyz]|wave_?(number|num|vector)s?(_\w+)?|[xyz]_wave_?numbers?|freq_[xyz]"
MAYBE_WAVENUMBER = r"[klmn]|kk|ll|k\d|modes?|harmonics?"  # as often mere indices
PER_LENGTH = r"(1|rad(ians?)?|cycles?) ?(/|per) ?\w*m\w*|(rad(ians?)? |cycles? )?\w*m\^?-1"
CURVED = r"(log_?)?r|radius|theta|phi|colat(itude)?|azimuth|[θφϕ]"


class NoFieldError(InputError):
    """An array that an import can leave out, if there are others."""


def _joiner(contents: Contents) -> str | None:
    """The program that joins the tiles, if the file is one. Joined tiles may keep their attributes."""
    shapes = [variable.shape[::-1] for variable in contents.variables.values() if variable.ndim > 1]

    def lacks(cells: list[float]) -> bool:
        return not any(all(size >= count for size, count in zip(shape, cells, strict=False)) for shape in shapes)

    for program, (mark, *whole) in TILES.items():
        cells = contents.stated(*whole)
        if contents.stated(mark) not in ([], [1], cells[:1]) and lacks(cells):
            return program
    for variable in contents.variables.values():
        # MOM6 and its kin state the first and last index of the whole domain, and then those of the tile.
        first, last, start, stop = variable.attrs.get("domain_decomposition", [0] * 4)
        if variable.size == stop - start + 1 < last - first + 1:
            return "mppnccombine"
    if contents.stated("partition")[1:2] > [1]:
        return "ncjoin, of ROMS or CROCO"
    for axis in ("WEST-EAST", "SOUTH-NORTH"):
        patch = contents.stated(f"{axis}_PATCH_START_UNSTAG", f"{axis}_PATCH_END_UNSTAG", f"{axis}_GRID_DIMENSION")
        points = contents.stated("WEST-EAST_GRID_DIMENSION", "SOUTH-NORTH_GRID_DIMENSION")
        if len(patch) == 3 and patch[1] - patch[0] + 2 < patch[2] and lacks([faces - 1 for faces in points]):
            return "WRF's joiner"
    return None


def refuse_parts(contents: Contents) -> None:
    """Refuse a file that holds one rank's tile of the domain, or all of it in blocks."""
    if joiner := _joiner(contents):
        raise InputError(
            f"it is only one rank's tile of the domain. Join the tiles with {joiner}, or with {JOIN_TILES}"
        )
    for path in (*contents.attributes, *contents.variables):
        counts = contents.stated(leaf(path)) if is_named(r"n(um)?_?(mesh)?_?blocks", path) else []
        is_listed = is_named(r"block[ _]size|bounding box", path) and path in contents.variables
        for count in contents.variables[path].shape[:1] if is_listed else counts:
            if count > 1 and any(count in variable.shape[:2] for variable in contents.variables.values()):
                raise InputError(
                    f"it holds its fields in {count} mesh blocks ({path}), which no choice of axes can join. Put them "
                    "on one grid with the code's own reader, or with yt's covering_grid"
                )


def refuse_spectrum(contents: Contents, path: str) -> None:
    variable = contents.variables[path]
    dims = [dim for dim, size in variable.sizes.items() if size > 1]
    stated = [contents.variables[dim].attrs for dim in dims if dim in contents.variables]
    is_told = any(is_named(WAVENUMBER, dim) for dim in dims) or any(
        re.search("(?i)wave ?number", str(own.get("long_name"))) or re.fullmatch(PER_LENGTH, str(own.get("units")))
        for own in stated
    )
    vectors = [name for name, other in contents.variables.items() if other.size in variable.shape and other.size > 1]
    is_likely = is_named(r"\w+(hat|fft|fourier)", path) or any(
        is_named(f"{WAVENUMBER}|{MAYBE_WAVENUMBER}", name) for name in (*dims, *vectors)
    )
    if is_told or (is_likely and variable.dtype.kind == "c" and not {"i", "j", "x"} & set(dims)):
        raise NoFieldError(
            f"{path} is a spectrum, not values on a grid; transform Fourier coefficients back first, with "
            "numpy.fft.irfftn or ifftn"
        )


def curvature(contents: Contents, arrays: Iterable[xarray.DataArray]) -> str | None:
    """Words on the grid of some fields, if the file shows that it is not Cartesian."""
    if re.search("spher|cylind|polar", stated := str(contents.attributes.get("grid_type")).lower()):
        return f"the grid is {stated}"
    for array in arrays:
        if len(angles := [name for name in array.labels.values() if is_named(CURVED, name)]) > 1:
            return f"the grid is spherical or polar ({', '.join(angles)})"
        if meshes := [name for role, name in array.bent.items() if role != TIME]:
            return f"the grid is curved or uneven, as {' and '.join(meshes)} show"
    return None
