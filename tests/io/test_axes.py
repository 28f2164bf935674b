"""Which array is a field, which axis is which, and where its points lie."""

import numpy as np
import pytest
import xarray
from importing import FLOW, LINE, PLANE, TIME, X, Y, line, plane
from support import qmcl


def test_fields_may_be_named_like_coordinates(imported):
    fields = {name: LINE + i for i, name in enumerate(["T", "Y", "z"])}
    imported.gives(line(**fields), fields)
    imported.gives(fields | {"x": X, "t": TIME}, fields)


def test_meshes_are_coordinates_even_on_a_square_array(imported):
    times, places = np.meshgrid(TIME, X[:7])
    found = imported.gives({"u": LINE[:, :7].T, "T": times, "X": places}, {"u": LINE[:, :7]})
    np.testing.assert_allclose(found.x, X[:7])


@pytest.mark.parametrize("names", [("lon", "lat"), ("xq", "yh"), ("west_east", "south_north"), ("x", "depth")])
def test_usual_names_tell_the_directions(names, imported):
    imported.gives(plane().transpose("y", "time", "x").rename(x=names[0], y=names[1]), {"u": PLANE})


def test_attributes_and_vectors_tell_the_directions(imported):
    data = plane().transpose("y", "x", "time").rename(x="b", y="a", time="c")
    imported.refuses(data, "u has shape (a: 6, b: 10, c: 7)", "--axes ?,?,?")
    imported.gives(data, {"u": PLANE}, axes=["y", "x", "time"])
    imported.gives(data.assign(x=("b", X), y=("a", Y), t=("c", TIME)).drop_vars(["a", "b", "c"]), {"u": PLANE})
    for name, axis in zip("bac", "XYT", strict=True):
        data[name].attrs["axis"] = axis
    imported.gives(data, {"u": PLANE})


def test_given_axes_follow_the_dimensions_of_each_variable(imported):
    data = plane().isel(x=slice(6)).rename(x="b", y="a")
    data["v"] = data.u.transpose("a", "time", "b")
    imported.gives(data, {"u": PLANE[:, :6], "v": PLANE[:, :6]}, axes=["time", "x", "y"])


def test_layers_are_fields_and_an_unknown_axis_is_a_question(imported):
    data = xarray.Dataset({"q": (("lev", "time", "x", "y"), FLOW)}, plane().coords).transpose("time", "lev", "y", "x")
    imported.gives(data, {"q_0": FLOW[0], "q_1": FLOW[1]})
    imported.gives(data, {"deep": FLOW[1]}, variables=["q[1]=deep"])
    imported.gives(data.rename(lev="realization"), {"q": FLOW})
    unknown = data.rename(lev="kind")
    imported.refuses(unknown, "(time: 7, kind: 2, y: 6, x: 10)", "--axes time,trajectory,y,x", "--axes time,layer,y,x")
    imported.gives(unknown, {"q": FLOW}, axes=["time", "trajectory", "y", "x"])
    imported.gives(unknown, {"q_0": FLOW[0], "q_1": FLOW[1]}, axes=["time", "layer", "y", "x"])


def test_an_unclear_field_is_not_passed_over_for_a_static_one(imported):
    data = xarray.Dataset({"q": (("time", "kind", "x"), FLOW[..., 0].swapaxes(0, 1)), "bed": ("x", X)}, line().coords)
    imported.refuses(data.rename(kind="k"), "(time: 7, k: 2, x: 10)")
    imported.gives(data.assign(a=line().u), {"a": LINE})
    expected = {"a": LINE, "q_0": FLOW[0, ..., 0], "q_1": FLOW[1, ..., 0]}
    imported.gives(data.assign(a=line().u), expected, axes=["time", "layer", "x"])


def swept(name, values=(0.1, 0.3), **attributes):
    data = xarray.Dataset({"u": ((name, "time", "x"), FLOW[..., 0])}, line().coords)
    return data.assign_coords({name: (name, list(values), attributes)})


@pytest.mark.parametrize("name", ["noise_level", "forcing_mode", "Ri", "start_time", "steps", "x0", "y0", "height"])
def test_a_sweep_is_a_question_whatever_its_name_sounds_like(name, imported):
    imported.refuses(swept(name), f"({name}: 2, time: 7, x: 10)", "--axes")
    imported.gives(swept(name), {"u": FLOW[..., 0]}, axes=["trajectory", "time", "x"])


def test_a_plain_axis_that_may_be_space_is_a_question(imported):
    arrays = {"u": PLANE, "t": TIME, "x": X, "lat": Y}
    imported.refuses(arrays, "nothing tells all its axes", "--axes")
    imported.gives(arrays, {"u": np.moveaxis(PLANE, 2, 0)}, axes=["time", "x", "trajectory"])


def test_layers_before_the_time_stay_layers(imported):
    layers = {"u_0": FLOW[0, ..., 0], "u_1": FLOW[1, ..., 0]}
    for data in (swept("model_level"), swept("mode").transpose("time", ...), swept("sigma", positive="down")):
        imported.gives(data, layers)
    imported.gives(swept("noise_level"), layers, variables=["u[0]", "u_1"])


def test_components_are_cells_on_request(imported):
    data = line().drop_vars("x").rename(x="component")
    imported.refuses(data, "it has no space axis", "--axes", domain=[0, 10])
    imported.gives(data, {"u": LINE}, axes=["time", "x"], domain=[0, 10])


@pytest.mark.parametrize("domain", [None, [0, 2, 0, 3]])
def test_a_falling_axis_is_flipped(domain, imported):
    found = imported.gives(plane().isel(y=slice(None, None, -1)), {"u": PLANE}, domain=domain)
    np.testing.assert_allclose(found.y, Y)
    assert "flipped" in imported.said


def test_all_that_is_left_out_is_named(imported):
    data = line().assign(depth=("x", X**2), energy=("time", TIME**2), title="run")
    data["spectrum"], data["time_bounds"] = (("time", "k"), LINE), (("time", "side"), LINE[:, :2])
    data["face"] = ("time", "x_face"), LINE
    imported.gives(data.assign_coords(k=np.arange(10.0), x_face=X - 0.1), {"u": LINE, "face": LINE})
    assert "x: 10 cells around the points, on [0, 2], periodic" in imported.said
    notes = " ".join(note for note in imported.said.splitlines() if note.startswith("left out"))
    assert all(name in notes for name in ("depth", "energy", "title", "spectrum", "time_bounds"))
    assert "warning: face lies -0.5 cells along x" in imported.said


def test_a_flattened_grid_gets_its_shape(imported):
    flat, options = {"u": PLANE.reshape(7, -1).T}, {"axes": ["x", "y", "time"], "time_step": 0.25}
    imported.refuses(flat, "--shape", domain=[0, 2, 0, 3], **options)
    imported.gives(flat, {"u": PLANE}, shape=[10, 6], domain=[0, 2, 0, 3], **options)
    by_columns = {"u": PLANE.swapaxes(1, 2).reshape(7, -1), "x": X, "y": Y, "t": TIME}
    imported.gives(by_columns, {"u": PLANE}, axes=["time", "y", "x"])


def test_all_missing_options_are_named_at_once(imported):
    imported.refuses({"u": LINE}, "--axes", "--time-step", "--domain")
    imported.refuses({"u": LINE}, "--time-step", "--domain", axes=["time", "x"])
    imported.refuses({"u": LINE, "x": X, "t": TIME}, "no x coordinate of 7 points; check --axes", axes=["x", "time"])


def bump(x):
    return 1 + np.exp(-(x**2) / (1 + TIME[:, None]))


def test_a_symmetric_field_keeps_its_cells_and_loses_a_repeated_point(imported):
    centres, nodes = np.linspace(-3, 3, 33)[1::2], np.linspace(-3, 3, 17)
    imported.gives({"h": bump(nodes), "x": nodes, "t": TIME}, {"h": bump(nodes)[:, :-1]}, endpoint="drop")
    for points in (centres, nodes):
        wave = np.cos(np.pi * points / 3) * (1 + TIME[:, None])
        imported.gives({"h": wave, "t": TIME}, {"h": wave[:, :16]}, domain=[0, 1])
    unclear = {"h": bump(centres), "x": np.arange(16.0), "t": TIME}
    imported.refuses(unclear, "symmetric", "--endpoint")
    imported.gives(unclear, {"h": bump(centres)}, endpoint="keep")


def test_a_dropped_endpoint_explains_why_the_grids_do_not_divide(imported):
    x = np.linspace(0, 22, 22)
    data = {"u": np.cos(2 * np.pi * x / 22 + 0.4 + TIME[:, None]), "x": x, "t": TIME}
    causes = "(21,) cells, without any repeated endpoint", "[1, 3, 7, 21]"
    imported.refuses(data, *causes, system="kuramoto_sivashinsky", cells=[2])


def test_a_domain_mends_rounded_points(imported):
    rounded = line().assign_coords(x=np.round(np.arange(10) / 64, 2))
    imported.refuses(rounded, "declare their extent with --domain")
    imported.gives(rounded, {"u": LINE}, domain=[0, 2])


def test_a_dry_run_tells_and_writes_nothing(imported, tmp_path):
    said = qmcl("import", imported.stored(plane()), "--dry-run").stdout
    assert "y: 6 cells around the points, on [0, 3]" in said
    assert "would write 0.1 MiB: u of shape (1, 7, 10, 6)" in said
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


def test_large_snapshots_go_in_tiles(imported, monkeypatch):
    monkeypatch.setattr("qmcl_mpi.io.foreign.importer.snapshots.TILE_VALUES", 14)
    monkeypatch.setattr("qmcl_mpi.io.foreign.formats.numpy_files.SPAN_BYTES", 100)
    plane().transpose("y", "x", "time").isel(x=slice(None, None, -1)).to_netcdf(
        imported.folder / "3.nc", engine="scipy"
    )
    imported.gives(imported.folder / "3.nc", {"u": PLANE})
