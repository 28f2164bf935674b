"""The ends of an axis: halos, coordinates that wrap, and boundaries that are not periodic."""

import json

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from importing import LINE, PLANE, TIME, X, Y, line, plane

from qmcl_mpi.io.foreign.checked import open_fields


def cells_of(values):
    return open_fields(xarray.Dataset({"u": (("time", "x"), values)}), ["u"]).u.values[0]


@given(cells=st.integers(16, 60), halo=st.integers(0, 6), endpoint=st.booleans(), seed=st.integers(0, 99))
def test_any_halo_leaves_the_cells(cells, halo, endpoint, seed):
    values = np.random.default_rng(seed).normal(size=(3, cells))
    assert np.array_equal(cells_of(np.pad(values, [(0, 0), (halo, halo + endpoint)], "wrap")), values)


@pytest.mark.parametrize("waves", [1, 2, 4, 8])
def test_short_waves_are_no_halo(waves):
    values = np.sin(2 * np.pi * waves * np.arange(32) / 32 + 0.3 + TIME[:, None])
    assert np.array_equal(cells_of(values), values)


@pytest.mark.parametrize("copies_coordinates", [False, True])
def test_a_halo_is_dropped(copies_coordinates, imported):
    padded = plane().pad(x=2, mode="wrap").pad(y=1, mode="wrap")
    if not copies_coordinates:
        padded = padded.assign_coords(x=(np.arange(-2, 12) + 0.5) / 5, y=(np.arange(-1, 7) + 0.5) / 2)
    found = imported.gives(padded, {"u": PLANE})
    assert "x, 4 outer points are a halo" in imported.said and "y, 2 outer points are a halo" in imported.said
    np.testing.assert_allclose(found.x % 2, X)
    np.testing.assert_allclose(found.y % 3, Y)
    imported.gives(padded, {"u": padded.u.values}, endpoint="keep")


@pytest.mark.parametrize("domain", [None, [0, 360]])
def test_a_longitude_that_wraps_keeps_the_order_of_the_file(domain, imported):
    found = imported.gives(line().assign_coords(x=(180 + 180 * X) % 360), {"u": LINE}, domain=domain)
    np.testing.assert_allclose(np.diff(found.x), 36)


def on_the_globe(lon, lat, values=PLANE):
    data = plane().assign(u=(("time", "x", "y"), values)).rename(x="lon", y="lat")
    return data.assign_coords(lon=("lon", lon, {"units": "degrees_east"}), lat=("lat", lat, {"units": "degrees_north"}))


def periodic(found):
    return json.loads(found.geometry)["grid"]["periodic"]


def test_only_a_whole_circle_of_longitude_is_periodic(imported):
    assert periodic(imported(on_the_globe(180 * X, 60 * Y - 90, PLANE + 9 * Y))) == [True, False]
    regional = PLANE + 9 * (X[:, None] + Y)
    across_the_date_line = on_the_globe((175 + 5 * X + 180) % 360 - 180, 40 + Y, regional)
    assert periodic(imported.gives(across_the_date_line, {"u": regional})) == [False, False]
    assert periodic(imported(across_the_date_line, boundary=["periodic"])) == [True, True]


def test_a_channel_in_degrees_whose_fields_join_up_is_a_question(imported):
    channel = on_the_globe(5 * X, 40 + Y, np.sin(np.pi * X[:, None] + TIME[:, None, None] + 0.3) + Y)
    assert "along y" not in imported.refuses(channel, "along x, the grid covers only a part of the globe", "--boundary")
    assert periodic(imported(channel, boundary=["periodic", "wall"])) == [True, False]


def test_fields_that_jump_across_the_ends_need_a_boundary(imported):
    imported.refuses(line(u=X + TIME[:, None]), "along x, the fields jump across the ends", "--boundary wall")
    assert periodic(imported(line(u=X + TIME[:, None]), boundary=["wall"])) == [False]
    assert periodic(imported(line(u=X + TIME[:, None]), boundary=["periodic"])) == [True]
    assert periodic(imported(line(u=np.sin(np.pi * X + TIME[:, None] + 0.3)))) == [True]
