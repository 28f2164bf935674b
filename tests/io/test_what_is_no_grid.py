"""Files that would pass for fields on a whole, flat grid: tiles, spectra, spheres. Each advice is followed."""

import functools

import h5py
import numpy as np
import pytest
import xarray
from importing import LINE, PLANE, TIME, X, Y, advised, line, plane

TILES = {
    "mppnccombine": ({"NumFilesInSet": 2}, {"domain_decomposition": [1, 20, 11, 20]}),
    "rebuild_nemo": ({"DOMAIN_number_total": 2, "DOMAIN_size_global": [20, 6]}, {}),
    "ncjoin": ({"partition": [1, 2, 1, 0]}, {}),
    "gluemnc": ({"sNx": 10, "sNy": 6, "Nx": 20, "Ny": 6}, {}),
    "joiner": (
        {"WEST-EAST_GRID_DIMENSION": 21, "WEST-EAST_PATCH_START_UNSTAG": 11, "WEST-EAST_PATCH_END_UNSTAG": 20}
        | {"SOUTH-NORTH_GRID_DIMENSION": 7, "SOUTH-NORTH_PATCH_START_UNSTAG": 1, "SOUTH-NORTH_PATCH_END_UNSTAG": 6},
        {},
    ),
}


def tile(program, number):
    of_file, of_x = TILES[program]
    data = plane().transpose("time", "y", "x") + number
    return data.assign_coords(x=("x", X + 2 * number, of_x)).assign_attrs(of_file)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("program", TILES)
def test_one_ranks_tile_is_refused(program, engine, imported, tmp_path):
    tile(program, 1).to_netcdf(tmp_path / "a.nc", engine=engine)
    imported.refuses(tmp_path / "a.nc", "one rank's tile", program)


@pytest.mark.parametrize("program", ["mppnccombine", "gluemnc"])
def test_tiles_combine_as_advised(program, imported, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [tmp_path / f"ocean.nc.000{number}" for number in (0, 1)]
    for number, path in enumerate(paths):
        tile(program, number).to_netcdf(path)
    libraries = {"xarray": xarray, "functools": functools}
    exec(advised(imported.refuses(paths[0], "tile"), "functools.", "'whole.nc')"), libraries | {"TILES": paths})
    imported.gives(tmp_path / "whole.nc", {"u": np.concatenate([PLANE, PLANE + 1], axis=1)})


@pytest.mark.parametrize("program", ["rebuild_nemo", "joiner"])
def test_joined_tiles_may_keep_their_attributes(program, imported):
    whole = xarray.concat([tile(program, 0), tile(program, 1)], "x")
    imported.gives(whole, {"u": np.concatenate([PLANE, PLANE + 1], axis=1)})


def test_fourier_coefficients_are_no_grid(imported):
    modes, options = np.fft.rfft(LINE), {"axes": ["time", "x"], "domain": [0, 2]}
    named = xarray.Dataset({"v": (("time", "k"), modes)}, {"time": TIME})
    named.to_netcdf(path := imported.folder / "k.h5", engine="h5netcdf", invalid_netcdf=True)
    power = xarray.Dataset({"e": (("time", "kx"), abs(modes))}, {"time": TIME})
    for data in (path, power, {"v": modes, "k": np.arange(6.0), "t": TIME}, {"v_hat": modes, "t": TIME}):
        imported.refuses(data, "is a spectrum", "irfftn", **options)
    imported.gives({"v": np.fft.irfftn(modes, axes=[1]), "t": TIME}, {"v": LINE}, **options)


def test_an_index_called_k_is_no_wavenumber(imported):
    imported.gives(line().drop_vars("x").rename(x="k"), {"u": LINE}, axes=["time", "x"], domain=[0, 2])


def test_a_sphere_is_flat_only_on_request(imported):
    arrays = {"t0_fields/h": PLANE[None], "dimensions/theta": X, "dimensions/phi": Y, "dimensions/time": TIME}
    with h5py.File(path := imported.stored(arrays), "r+") as file:
        file["dimensions"].attrs["spatial_dims"] = ["theta", "phi"]
    imported.refuses(path, "spherical or polar (theta, phi)", "--domain")
    with h5py.File(path, "r+") as file:
        file.attrs["grid_type"] = "spherical"
    imported.refuses(path, "the grid is spherical, ", "--domain")
    imported.gives(path, {"h": PLANE}, domain=[0, 2, 0, 3])


@pytest.mark.parametrize("suffix", [".vti", ".vtk"])
def test_vtk_files_convert_as_advised(suffix, imported, tmp_path, monkeypatch):
    pyvista = pytest.importorskip("pyvista")
    monkeypatch.chdir(tmp_path)
    paths = [tmp_path / f"{i}{suffix}" for i in range(len(TIME))]
    for path, snapshot in zip(paths, PLANE, strict=True):
        image = pyvista.ImageData(dimensions=(10, 6, 1))
        image["speed"] = snapshot[tuple(image.points[:, :2].astype(int).T)]
        image.save(path)
    refusal = imported.refuses(paths[0], "is a VTK file", "--axes time,y,x --shape NX NY --time-step DT --domain")
    exec(advised(refusal, "numpy.", "FILES])"), {"numpy": np, "pyvista": pyvista, "FILES": paths, "NAME": "speed"})
    options = {"axes": ["time", "y", "x"], "shape": [10, 6], "time_step": 0.25, "domain": [0, 2, 0, 3]}
    imported.gives(tmp_path / "data.npz", {"u": PLANE}, **options)
