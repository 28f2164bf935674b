"""Opening a source. The content tells the format, and not the file's name."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path

import h5py
import xarray

from ....errors import InputError
from ...reader import require_file
from ..contents import Contents
from . import collections, dedalus, hdf5, matlab, netcdf, numpy_files, series, zarr_store
from .decoding import decode

# How files begin that are often taken for data, and what to do about them.
MISTAKEN = {
    rb"$": "is empty",
    rb".*<VTKFile|# vtk DataFile": (
        "is a VTK file. Convert the series with PyVista: numpy.savez('data.npz', u=[pyvista.read(file)[NAME] for file "
        "in FILES]). Import that with --axes time,y,x --shape NX NY --time-step DT --domain X0 X1 Y0 Y1"
    ),
    rb".*<Xdmf": "is an XDMF index; name the HDF5 file that it points to",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data; fetch them with `git lfs pull`",
    rb"/annex/objects/": "is a git-annex pointer, not the data; fetch them with `git annex get`",
    rb"<(!DOCTYPE|!doctype|html|\?xml)": "is a web page, not the data; download the file itself",
    rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd": "is a compressed archive; unpack it first",
    rb"\x80[\x02-\x05]": numpy_files.PICKLED,
    rb"GRIB": "is a GRIB file; convert it to netCDF first",
    rb"\x0e\x03\x13\x01": "is an HDF4 file; convert it with `h4toh5`",
    rb"": "is not an HDF5 file, nor one of netCDF, MATLAB or NumPy",
}


def _as_stored(path: Path, stack: ExitStack, fill_unwritten: bool) -> Contents:
    if zarr_store.is_store(path):
        return zarr_store.contents_of(path, fill_unwritten)
    require_file(path)
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith((b"\x93NUMPY", b"PK")):
        return numpy_files.contents_of(path, stack)
    if h5py.is_hdf5(path):
        contents = hdf5.contents_of(path, stack, fill_unwritten)
        return matlab.of_version_7_3(contents) if head.startswith(b"MATLAB") else contents
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return matlab.of_version_5(path)
    if head.startswith(b"CDF"):
        netcdf.check_length(path)
        return netcdf.contents_of(path, stack)
    raise InputError(next(f"{path} {text}" for start, text in MISTAKEN.items() if re.match(start, head, re.DOTALL)))


def _files_of(path: Path) -> list[Path]:
    """The files that follow each other in time: a Dedalus series, those of a folder, or ``path`` alone."""
    if zarr_store.is_store(path) or not (path.is_dir() or dedalus.is_set(path)):
        return [path]
    if sets := dedalus.sets_of(path):
        return sets
    numbered = (file for file in path.iterdir() if re.match(r"(?!\.).*\d", file.name))
    files = sorted(numbered, key=series.numbers_in)
    if len({re.sub(r"[\d.]+", "", file.name) for file in files}) != 1:
        raise InputError(
            f"{path} is not a file, a Zarr store, or a folder with one series of numbered files. Move other files "
            "away, or join yours with xarray.concat"
        )
    return files


def files_behind(path: Path) -> list[Path]:
    """All that may be opened for ``path``."""
    if path.is_dir():
        return [file for file in path.rglob("*") if file.is_file()]
    return dedalus.sets_of(path) or [path]


def open_contents(source: Path | xarray.Dataset, stack: ExitStack, fill_unwritten: bool = False) -> Contents:
    """Files stay open until ``stack`` ends.

    Chunks that were never written are refused when they are read, unless ``fill_unwritten`` is true.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")  # such an array is no field
        if isinstance(source, xarray.Dataset):
            parts = {Path(): decode(netcdf.of_groups("xarray.Dataset", {"": source}), "the Dataset")}
        else:
            parts = {file: decode(_as_stored(file, stack, fill_unwritten), file) for file in _files_of(source)}
    for part in parts.values():
        dedalus.adapt(part)
        collections.adapt(part)
        series.join_numbered(part)
    return series.join_files(parts)
