"""Traits of real files that would give a wrong result without a word. Each gives the right one, or a refusal."""

import functools
import json
import re

import h5py
import numpy as np
import pytest
import xarray
from importing import LINE, PLANE, TIME, X, Y, advised, line, plane
from offline import flow, save, settings

from qmcl_mpi import InputError
from qmcl_mpi.io.foreign.checked import open_fields
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.data_inputs import grid_of
from qmcl_mpi.runtime.splits import open_splits

WET = X[:, None] + Y > 1.1


@pytest.fixture
def grid_from_data(tmp_path):
    """Opens a dataset as the file of a [data] section, up to the point where training would begin."""

    def grid(data, changes=None):
        config = settings(save(tmp_path / "data.nc", data), changes or {})
        splits = open_splits(Communicator(), config)
        with splits.dataset as dataset:
            dataset.scan(Communicator())
            return grid_of(Communicator(), dataset, config.data, splits.training)

    return grid


@pytest.fixture
def solver(tmp_path):
    """From some declarations to the name of a `Solver` that has them."""

    def name(declarations):
        step = "def advance(self, state, forcing):\n        return state + self.time_step * forcing"
        (tmp_path / "idle.py").write_text(
            f"import qmcl_mpi\nclass Idle(qmcl_mpi.Solver):\n    {declarations}\n    {step}"
        )
        return f"{tmp_path / 'idle.py'}:Idle"

    return name


def test_ghost_cells_that_the_file_states_are_dropped(imported):
    arrays = {f"timeseries/c/{5 * i}": np.pad(PLANE[i], 3).T for i in range(7)}
    arrays |= {f"timeseries/t/{5 * i}": TIME[i] for i in range(7)}
    arrays |= {"grid/Nx": 10, "grid/Hx": 3, "grid/Ny": 6, "grid/Hy": 3}
    imported.gives(arrays, {"c": PLANE}, axes=["time", "y", "x"], domain=[0, 2, 0, 3], boundary=["wall"])


@pytest.mark.parametrize(("width", "sign", "mode"), [(1, 1, "symmetric"), (2, -1, "symmetric"), (2, 1, "edge")])
def test_ghost_cells_beyond_walls_are_a_question(width, sign, mode, imported):
    padded = sign * np.pad(LINE, [(0, 0), (width, width)], mode)
    padded[:, width:-width] = LINE
    data = xarray.Dataset({"u": (("time", "x"), padded)}, {"time": TIME})
    options = {"domain": [0, 2], "boundary": ["wall"]}
    imported.refuses(data, f"{2 * width} outer point(s) mirror", f"--ghosts {width}`", **options)
    imported.gives(data, {"u": LINE}, ghosts=[width], **options)
    imported.gives(data, {"u": padded}, ghosts=[0], **options)


def test_a_stale_halo_is_a_question(imported, grid_from_data):
    padded = line().drop_vars("x").pad(x=2, mode="wrap")
    padded.u[:, [0, 1, -2, -1]] *= 1.01
    imported.refuses(padded, "4 outer point(s) nearly repeat the far side", "--ghosts 2`", domain=[0, 2])
    imported.gives(padded, {"u": LINE}, domain=[0, 2], ghosts=[2])
    stale = flow().drop_vars("x").pad(x=1, mode="wrap") * (
        1 + 0.01 * xarray.DataArray(np.arange(18) % 17 == 0, dims="x")
    )
    with pytest.raises(InputError, match="nearly repeat the far side"):
        grid_from_data(stale)


def test_a_stale_endpoint_is_a_question(imported):
    data = flow()[["a"]].drop_vars(["x", "y"]).pad(x=(0, 1), mode="wrap")
    data.a[..., -1] *= 1.02
    options = {"time_step": 0.25, "domain": [0, 8, 0, 6]}
    imported.refuses(data, "along x, 1 outer point(s) nearly repeat", "--ghosts 0 --endpoint drop", **options)


@pytest.mark.parametrize("roughness", [0, 1])
def test_points_on_no_slip_walls_are_no_repeated_endpoint(roughness, imported):
    nodes = np.linspace(0, 2, 10)
    channel = np.sin(np.pi * nodes / 2).round(12) * (3 + nodes * TIME[:, None] + roughness * LINE)
    data = line(u=channel).assign_coords(x=nodes)
    imported.refuses(data, "as on two no-slip walls", "--boundary wall")
    imported.gives(data, {"u": channel}, boundary=["wall"])


@pytest.mark.parametrize("name", ["mask_rho", "solid"])
def test_zeros_on_land_need_their_mask(name, grid_from_data):
    data = flow()
    is_wet = (data.x + data.y > 2).transpose("y", "x")
    data = data.where(is_wet, 0).assign({name: (is_wet == (name == "mask_rho")).astype("i1")})
    with pytest.raises(InputError, match=f"a is zero wherever {name} has land.*data.mask"):
        grid_from_data(data)
    assert grid_from_data(data, {"data.mask": name if name == "mask_rho" else f"not {name}"}).cells == (12, 16)


def test_a_mask_that_is_stored_at_every_time_counts_too(grid_from_data):
    data = flow()
    is_wet = (data.x + data.y > 2) & (data.time >= 0)
    with pytest.raises(InputError, match="a is zero wherever wet has land"):
        grid_from_data(data.where(is_wet, 0).assign(wet=is_wet))


def test_a_system_needs_a_mask_field_for_zeros_on_land(imported, solver):
    data = (plane() * WET).assign(wet=(("x", "y"), WET))
    options = {"boundary": ["wall"]}
    walls = "ndim, mirror = 2, {0: (), 1: ()}"
    imported.refuses(data, "u is zero wherever wet has land", "mask_field", system=solver(walls), **options)
    masked = solver(f'{walls}; fields, mask_field = ("u", "wet"), "wet"')
    imported.gives(data, {"u": PLANE * WET, "wet": np.broadcast_to(WET, PLANE.shape)}, system=masked, **options)


@pytest.mark.parametrize("methods", ["time: mean", "area: mean time: mean (interval: 300 s)", "time_counter: maximum"])
def test_means_over_time_are_no_states(methods, imported, solver):
    data = line()
    data.u.attrs["cell_methods"] = methods
    imported.refuses(data, "u holds means over time", system=solver("pass"))
    assert imported(data).u.cell_methods == methods
    with pytest.raises(InputError, match="u holds means over time"):
        open_fields(imported.folder / "out.h5", ["u"])
    data.u.attrs["cell_methods"] = "x: mean time: point"
    imported.gives(data, {"u": LINE}, system=solver("pass"))


@pytest.mark.parametrize("falls", [False, True])
def test_declared_staggering_must_fit_the_coordinates(falls, grid_from_data):
    data = flow()
    data = data.assign(u=data.u.rename(x="x_face").assign_coords(x_face=data.x.values + 0.25))
    data = data.isel(x=slice(None, None, -1), x_face=slice(None, None, -1)) if falls else data
    place = -0.5 if falls else 0.5
    assert grid_from_data(data, {"data.staggering": {"u": {"x": place}}}).cells == (12, 16)
    with pytest.raises(InputError, match=re.escape(f"u at {place:+} (declared {-place:+})")):
        grid_from_data(data, {"data.staggering": {"u": {"x": -place}}})


def test_a_system_must_declare_its_staggering(imported, solver):
    data = line(h=LINE).assign(u=(("time", "xu"), 2 * LINE)).assign_coords(xu=X - 0.1)
    imported.refuses(data, "u at -0.5 (declared +0.0)", system=solver('fields = ("h", "u")'))
    declared = solver('fields, staggering = ("h", "u"), {"u": {"x": -0.5}}')
    imported.gives(data, {"h": LINE, "u": 2 * LINE}, system=declared)


def test_the_axes_of_a_system_share_one_unit(imported, solver):
    data = plane().assign_coords(x=("x", X, {"units": "kilometers"}), y=("y", Y, {"units": "m"}))
    imported.refuses(data, "the axes have different units", system=solver("ndim = 2"))
    data.x.attrs["units"] = "metres"
    imported.gives(data, {"u": PLANE}, system=solver("ndim = 2"))


def test_a_mark_that_went_into_a_mean_is_missing(imported, grid_from_data):
    data = line(u=LINE.copy())
    data.u[2, 3] = -1e20 / 240
    imported.refuses(data, "u is -4.16667e+17 in trajectory 0, snapshot 2, cell 3")
    imported.gives(line(u=1e17 * LINE), {"u": 1e17 * LINE})
    data = flow()
    data.s[4, 1, 2] = 1e15
    with pytest.raises(InputError, match=r"s is 1e\+15 at snapshot 4"):
        grid_from_data(data)


def test_a_field_on_another_staggered_axis_is_read_or_asked_for(imported):
    data = plane().assign(v=(("time", "x", "ym"), 2 * PLANE)).assign_coords(ym=Y - 0.25)
    imported.gives(data, {"u": PLANE, "v": 2 * PLANE})
    imported.refuses(data.rename(ym="half"), "v has shape (time: 7, x: 10, half: 6)", "--axes time,x,y")
    imported.gives(data.rename(ym="half"), {"u": PLANE, "v": 2 * PLANE}, axes=["time", "x", "y"])


@pytest.mark.parametrize("level", ["lev", "z"])
def test_a_mask_keeps_its_levels(level, imported):
    found = imported(plane().assign(tmask=((level, "y", "x"), np.array([WET.T, ~WET.T], "i1"))))
    np.testing.assert_array_equal([found.tmask_0, found.tmask_1], [WET, ~WET])


def test_a_static_field_needs_no_time(imported, solver):
    system = solver('fields, static_fields = ("u", "bed"), ("bed",)')
    expected = {"u": LINE, "bed": np.broadcast_to(LINE[0], LINE.shape)}
    imported.gives(line().assign(bed=("x", LINE[0])), expected, system=system)
    imported.gives({"u": LINE, "bed": LINE[0], "x": X, "t": TIME}, expected, system=system)


def test_greek_names_are_spelt_out(imported):
    data = plane().assign({"Θ₀": 2 * plane().u}).rename({"u": "ψ", "x": "λ_caa", "y": "φ_aca"})
    imported.gives(data.transpose("time", "φ_aca", ...), {"psi": PLANE, "Theta0": 2 * PLANE})


@pytest.mark.parametrize("name", ["t_eval", "simulation_time"])
def test_the_time_may_have_another_name(name, imported):
    data = line().assign_coords(time=np.arange(7)).rename(time="step")
    imported.gives(data.assign({"cpu_time": ("step", TIME**2), name: ("step", TIME)}), {"u": LINE})


@pytest.mark.parametrize("part", [lambda i: i, lambda i: [i]], ids=["a scalar time", "an axis of time"])
def test_a_folder_holds_a_file_for_each_snapshot(part, imported, tmp_path):
    (folder := tmp_path / "run").mkdir()
    for i in range(7):
        plane().isel(time=part(i)).to_netcdf(folder / f"state_{5 * i}.nc")
    imported.gives(folder, {"u": PLANE})
    plane().isel(time=part(0)).assign_coords(x=X + 2).to_netcdf(folder / "state_99.nc")
    imported.refuses(folder, "differ in x")


def test_runs_in_a_folder_are_not_joined(imported, tmp_path):
    (folder := tmp_path / "runs").mkdir()
    for i in range(2):
        line(u=LINE + i).drop_vars("time").to_netcdf(folder / f"{i}.nc")
    imported.refuses(folder, "separate runs", time_step=0.25)


def test_files_without_times_follow_their_numbers_and_may_have_no_gap(imported, tmp_path):
    (folder := tmp_path / "run").mkdir()
    for time, snapshot in zip(TIME, LINE, strict=True):
        np.save(folder / f"t_{time}.npy", snapshot)
    imported.gives(folder, {"u": LINE}, time_step=0.25, domain=[0, 2])
    (folder / "t_0.5.npy").unlink()
    imported.refuses(folder, "gaps in their numbers", time_step=0.25, domain=[0, 2])


def test_only_dedalus_numbers_its_sets(imported, tmp_path):
    for seed in (1, 2):
        line(u=seed * LINE).to_netcdf(tmp_path / f"run_s{seed}.h5", engine="h5netcdf")
    imported.gives(tmp_path / "run_s2.h5", {"u": 2 * LINE})


def test_stretched_cells_keep_their_faces(imported, tmp_path):
    faces = np.linspace(1, 2, 7) ** 3
    points = (faces[:-1] + faces[1:]) / 2
    data = plane().assign_coords(y=points).isel(y=slice(None, None, -1))
    options = {"boundary": ["periodic", "wall"]}
    imported.refuses(data, "along y, the cells are stretched", "--boundary")
    grid = json.loads(imported.gives(data, {"u": PLANE}, **options).geometry)["grid"]
    np.testing.assert_allclose(grid["faces"][1][1:-1], (points[:-1] + points[1:]) / 2)
    np.testing.assert_allclose(grid["faces"][0], np.arange(11) / 5, atol=1e-12)
    data["y_bnds"] = ("y", "side"), np.transpose([faces[1:], faces[:-1]])[::-1]
    data.y.attrs["bounds"] = "y_bnds"
    first = imported.gives(data, {"u": PLANE}, **options)
    np.testing.assert_allclose(json.loads(first.geometry)["grid"]["faces"][1], faces)
    again = imported((tmp_path / "out.h5").rename(tmp_path / "first.h5"))
    np.testing.assert_allclose(json.loads(again.geometry)["grid"]["faces"][1], faces)


def test_the_recipe_for_tiles_keeps_each_variable_on_its_own_axes(imported, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole = line(h=LINE).assign(u=(("time", "xp1"), np.pad(2 * LINE, [(0, 0), (0, 1)])))
    whole = whole.assign_coords(xp1=np.arange(11) / 5).assign_attrs(sNx=5, Nx=10)
    paths = [tmp_path / f"tile{first}.nc" for first in (0, 5)]
    for first, path in zip((0, 5), paths, strict=True):
        whole.isel(x=slice(first, first + 5), xp1=slice(first, first + 6)).to_netcdf(path)
    recipe = advised(imported.refuses(paths[0], "tile"), "functools.", "'whole.nc')")
    exec(recipe, {"xarray": xarray, "functools": functools, "TILES": paths})
    xarray.testing.assert_equal(xarray.load_dataset("whole.nc"), whole)


@pytest.mark.parametrize("axes", [None, ["time", "y", "x"]])
def test_mesh_blocks_are_refused_whatever_the_axes(axes, imported):
    with h5py.File(path := imported.stored({"density": PLANE[:4]}), "r+") as file:
        file.create_group("Info").attrs["NumMeshBlocks"] = 4
    imported.refuses(path, "4 mesh blocks", axes=axes)


def test_one_plain_snapshot_is_offered_its_plane(imported):
    imported.refuses({"u": PLANE[0]}, "--axes y,x")
    imported.gives({"u": PLANE[0].T}, {"u": PLANE[:1]}, axes=["y", "x"], time_step=0.25, domain=[0, 2, 0, 3])


def test_an_unknown_axis_is_no_space_in_data(grid_from_data):
    data = flow().rename(y="across")
    with pytest.raises(InputError, match=re.escape('data.axes = ["time", "y", "x"]')):
        grid_from_data(data)
    assert grid_from_data(data, {"data.axes": ["time", "across", "x"]}).axes == ("across", "x")


def test_a_curved_grid_in_data_needs_a_spacing(grid_from_data):
    data = flow()
    data = data.assign(nav_lon=data.x + 0.3 * data.y, nav_lat=data.y + 0 * data.x).drop_vars(["x", "y"])
    with pytest.raises(InputError, match=r"curved or uneven, as nav_lon show.*data\.spacing"):
        grid_from_data(data)
    assert grid_from_data(data, {"data.spacing": 1000.0}).spacing == (1000, 1000)
