"""One reader per format. The content tells the format, not the file's name."""

import json
from contextlib import ExitStack
from pathlib import Path

import h5py

from ....domain.grid import AXES
from ....errors import InputError
from ...opening import open_hdf5
from ...reader import require_file
from ..catalogue import Catalogue, parsing
from . import dedalus, hdf5, matlab, netcdf3, numpy_files, pdebench, the_well, zarr_store
from .series import join_snapshots
from .tiles import refuse_tile

VTK = (
    "is a VTK file. Convert the series with PyVista: numpy.savez('data.npz', u=[pyvista.read(file)[NAME] for file in "
    "FILES]). Import that with --axes time,y,x --shape NX NY --time-step DT --domain X0 X1 Y0 Y1"
)
# Formats in XML, by their first tag.
XML = {b"<VTKFile": VTK, b"<Xdmf": "is an XDMF index; name the HDF5 file that it points to"}
HEAD_BYTES = 1024
# How files begin that are often taken for data, and what to do about them.
MISTAKEN = {
    (b"version https://git-lfs",): "is a Git LFS pointer, not the data; fetch them with `git lfs pull`",
    (b"/annex/objects/",): "is a git-annex pointer, not the data; fetch them with `git annex get`",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"): "is a web page, not the data; download the file itself",
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is a compressed archive; unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): numpy_files.PICKLED,
    (b"# vtk DataFile",): VTK,
    (b"GRIB",): "is a GRIB file; convert it to netCDF first",
    (b"\x0e\x03\x13\x01",): "is an HDF4 file; convert it with `h4toh5`",
}


def _of_hdf5(path: Path, stack: ExitStack) -> Catalogue:
    file = stack.enter_context(open_hdf5(path))
    dedalus.refuse_piece(path, file)
    if "scales/sim_time" in file:
        return dedalus.catalogue_of(path)
    catalogue = hdf5.catalogue_of(path, file)
    for program in (pdebench, the_well):
        if program.wrote(catalogue):
            return program.arranged(catalogue, file)
    if "qmcl_format" in file.attrs:
        periodic = json.loads(file.attrs.get("geometry", "{}")).get("grid", {}).get("periodic", ())
        catalogue.boundaries = {
            axis: "periodic" if wraps else "wall" for axis, wraps in zip(AXES, periodic, strict=False)
        }
        catalogue.may_repeat_endpoint = False
    join_snapshots(catalogue)
    return catalogue


def _of_folder(path: Path) -> Catalogue:
    if zarr_store.is_store(path):
        join_snapshots(catalogue := zarr_store.catalogue_of(path))
        return catalogue
    if dedalus.has_sets(path):
        return dedalus.catalogue_of(path)
    raise InputError(f"{path} is not a file, a Zarr store or the folder of a Dedalus run")


def _of_file(path: Path, stack: ExitStack) -> Catalogue:
    require_file(path)
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.of_npy(path)
    if head.startswith(b"PK"):
        return numpy_files.of_npz(path, stack)
    if h5py.is_hdf5(path):
        return matlab.of_v73(path, stack) if head.startswith(b"MATLAB") else _of_hdf5(path, stack)
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return matlab.of_v5(path)
    if head.startswith(b"CDF"):
        return netcdf3.catalogue_of(path, head, stack)
    known = [text for tag, text in XML.items() if tag in head]
    known += [text for starts, text in MISTAKEN.items() if head.startswith(starts)]
    other = "is not an HDF5 file, nor one of netCDF, MATLAB or NumPy" if head else "is empty"
    raise InputError(f"{path} {next(iter(known), other)}")


def open_catalogue(path: Path, stack: ExitStack) -> Catalogue:
    """Files stay open until ``stack`` ends."""
    with parsing(path):
        catalogue = _of_folder(path) if path.is_dir() else _of_file(path, stack)
        refuse_tile(path, catalogue)
    return catalogue


def files_behind(path: Path) -> list[Path]:
    """All that may be opened for ``path``."""
    if path.is_dir():
        return [file for file in path.rglob("*") if file.is_file()]
    return dedalus.files_beside(path) or [path]
