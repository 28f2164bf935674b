"""What ocean and atmosphere models write: land, C-grids, meshes, and WRF's own conventions."""

import json

import numpy as np
import pytest
import xarray
from importing import FLOW, LINE, PLANE, TIME, X, Y, line, plane

LAND = np.pad(np.zeros((8, 4), bool), 1, constant_values=True) | (X[:, None] + Y < 1.2)
WITH_LAND = np.where(LAND, np.nan, PLANE)


def coast(land=np.nan, dtype="f8"):
    return plane().assign(u=(("time", "x", "y"), np.where(LAND, land, PLANE).astype(dtype)))


def test_land_is_stored_as_nan_beside_the_file_s_mask(imported):
    data = coast().assign(wet=(("y", "x"), ~LAND.T)).isel(y=slice(None, None, -1))
    data.u.encoding["_FillValue"] = -1e34
    for variables in (None, ["u", "wet"]):
        found = imported(data, variables=variables)
        np.testing.assert_array_equal(found.u[0], WITH_LAND)
        np.testing.assert_array_equal(found.wet, ~LAND)
        assert "taken for land" in imported.said


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("mark", [1e20, -1e34, 9.969209968386869e36, -9999, -999.9, -9.99e8, -32767])
def test_a_mark_without_an_attribute_is_land(mark, dtype, imported):
    imported.gives(coast(mark, dtype), {"u": WITH_LAND})
    assert f"holds {mark:g} in the same cells" in imported.said


def test_large_values_are_no_marks(imported):
    water, plasma = np.where(LAND, 999, PLANE / 3), np.where(LAND, 1e20, 1e19 * PLANE)
    for values in (water, plasma):
        imported.gives(plane().assign(u=(("time", "x", "y"), values)), {"u": values}, endpoint="keep")


def test_a_value_that_is_lost_at_sea_is_still_refused(imported):
    data = coast()
    data.u[5, 6, 3] = np.nan
    imported.refuses(data, "snapshot 5, cell 6, 3", "--times")
    imported.gives(data, {"u": WITH_LAND[:5]}, times=slice(5))
    imported.refuses(coast().assign(v=np.nan * plane().u), "v is nan in trajectory 0, snapshot 0", "--variables")
    imported.refuses(coast(), "u has land", "[data]", system="burgers")


def test_each_run_may_have_its_own_obstacle(imported):
    values = FLOW.copy()
    values[1, :, 4, 2] = np.nan
    imported.gives(xarray.Dataset({"u": (("run", "time", "x", "y"), values)}, plane().coords), {"u": values})


@pytest.mark.parametrize("falls", [False, True])
def test_a_c_grid_keeps_each_cell_s_lower_face(falls, imported):
    east, north = np.pad(2 * PLANE, [(0, 0), (0, 1), (0, 0)]), np.pad(3 * PLANE, [(0, 0), (0, 0), (0, 1)])
    fields = {"u": (("time", "xq", "yh"), east), "v": (("time", "xh", "yq"), north)}
    data = xarray.Dataset(fields, {"time": TIME, "xh": X, "yh": Y, "xq": np.arange(11) / 5, "yq": np.arange(7) / 2})
    if falls:
        data = data.isel(yh=slice(None, None, -1), yq=slice(None, None, -1))
    expected = {"u": 2 * PLANE, "v": 3 * PLANE}
    found = imported.gives(data, expected, boundary=["wall"])
    np.testing.assert_allclose([*found.x, *found.y], [*X, *Y])
    assert "the highest face is left out of u" in imported.said


def test_fields_of_one_level_share_a_plane_whatever_their_depths(imported):
    data = xarray.Dataset({"u": plane().u.expand_dims(depthu=[0.5], axis=1), "w": plane().u.expand_dims(depthw=[0.0])})
    imported.gives(data.assign(h=2 * plane().u), {"u": PLANE, "w": PLANE, "h": 2 * PLANE})


def test_plain_arrays_on_faces_are_read_if_asked_for(imported):
    arrays = {"h": LINE, "u": np.pad(LINE, [(0, 0), (0, 1)]), "x": X, "t": TIME}
    imported.gives(arrays, {"h": LINE, "u": LINE}, axes=["time", "x"], variables=["h", "u"], boundary=["wall"])


def test_roms_has_its_faces_between_the_cells_and_its_positions_in_meshes(imported):
    x, y = np.meshgrid(X, Y)
    data = xarray.Dataset(
        {
            "zeta": (("ocean_time", "eta_rho", "xi_rho"), PLANE.swapaxes(1, 2)),
            "ubar": (("ocean_time", "eta_u", "xi_u"), 2 * PLANE[:, 1:].swapaxes(1, 2)),
            "x_rho": (("eta_rho", "xi_rho"), x),
            "y_rho": (("eta_rho", "xi_rho"), y),
        },
        {"ocean_time": TIME},
    )
    found = imported.gives(data, {"zeta": PLANE[:, 1:], "ubar": 2 * PLANE[:, 1:]}, boundary=["wall"])
    np.testing.assert_allclose([*found.x, *found.y], [*X[1:], *Y])


def test_meshes_tell_directions_and_positions_unless_they_are_curved(imported):
    lon, lat = np.meshgrid(10 + X, 50 - Y)
    meshes = {"nav_lon": (("b", "a"), lon.astype("f4")), "nav_lat": (("b", "a"), lat.astype("f4"))}
    data = xarray.Dataset({"sst": (("time", "b", "a"), PLANE.swapaxes(1, 2))} | meshes, {"time": TIME})
    found = imported.gives(data, {"sst": PLANE[..., ::-1]})
    np.testing.assert_allclose([*found.x, *found.y], [*(10 + X), *(47 + Y)], rtol=1e-6)
    curved = data.rename(a="x", b="y").assign(nav_lon=(("y", "x"), lon + 0.3 * lat))
    imported.refuses(curved, "curved or uneven, as nav_lon show", "--domain")
    imported.gives(curved, {"sst": PLANE}, domain=[0, 2, 0, 3])


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
@pytest.mark.parametrize("clock", ["XTIME", "Times"])
def test_wrf(clock, engine, imported, tmp_path):
    dims, meshes = ("Time", "south_north", "west_east"), np.meshgrid(10 + X, 40 + Y)
    dates = np.array([f"2020-02-29_23:{5 * i:02}:00" for i in range(7)], "S19")
    clocks = {"XTIME": ("Time", 5.0 * np.arange(7), {"units": "minutes since 2020-02-29"}), "Times": ("Time", dates)}
    variables = {
        "T": (dims, PLANE.swapaxes(1, 2), {"coordinates": "XLONG XLAT XTIME"}),
        "U": ((*dims[:2], "west_east_stag"), np.pad(2 * PLANE, [(0, 0), (0, 1), (0, 0)]).swapaxes(1, 2)),
        "XLONG": (dims, np.tile(meshes[0] + 0.1 * meshes[1], (7, 1, 1)), {"units": "degree_east"}),
        "XLAT": (dims, np.tile(meshes[1], (7, 1, 1)), {"units": "degree_north"}),
        clock: clocks[clock],
    }
    stated = {"DX": 3000.0, "DY": 2000.0, "MAP_PROJ": 1}
    xarray.Dataset(variables, attrs=stated).to_netcdf(tmp_path / "wrfout", engine=engine)
    grid = json.loads(imported.gives(tmp_path / "wrfout", {"T": PLANE, "U": 2 * PLANE}, 300).geometry)["grid"]
    assert (grid["lower"], grid["upper"], grid["periodic"]) == ([0, 0], [30000, 12000], [False, False])


def test_a_field_may_be_named_like_a_mesh(imported):
    imported.gives(line(x_u=LINE, lat=2 * LINE), {"x_u": LINE, "lat": 2 * LINE})
