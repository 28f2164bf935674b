"""Initial, truth and training files as users have them, and our outputs in their tools."""

import shutil

import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray
from importing import PLANE, plane
from support import TINY, config, qmcl, read, without_attributes

import qmcl_mpi
from qmcl_mpi.base import percent
from qmcl_mpi.io.trajectories import Trajectories
from qmcl_mpi.io.trajectory_file import TrajectoryFile, stored_domain
from qmcl_mpi.report.figures import Run, _maps


def load(path):
    return xarray.load_dataset(path, engine="h5netcdf")


def forecast_from(tiny, initial, tmp_path):
    changes = {"forecast.steps": 2}
    return load(qmcl_mpi.predict(tiny / "model.h5", initial, tmp_path / "out.h5", overrides=changes, quiet=True))


FORMS = {
    "time first": lambda data: data.transpose("time", "trajectory", "x"),
    "space first, falling": lambda data: data.transpose("x", ...).isel(x=slice(None, None, -1)),
    "other names": lambda data: data.rename(trajectory="run", x="lon", time="step"),
    "numbered axes in our order": lambda data: data[["h", "q"]].rename(trajectory="dim_0", time="dim_1", x="dim_2"),
    "no axis of time": lambda data: data.isel(time=0),
    "one time, and the old length": lambda data: data.isel(time=[0]),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_initial_file_is_read_by_its_names(form, tiny, tmp_path):
    FORMS[form](load(tiny / "prediction.h5")).to_netcdf(tmp_path / "start.nc", engine="h5netcdf")
    found = forecast_from(tiny, tmp_path / "start.nc", tmp_path)
    assert np.array_equal(found.h, read(tiny / "prediction.h5", "h")[:, :3])


def test_a_forecast_goes_on_from_the_last_time_of_another(tiny, tmp_path):
    last = load(tiny / "prediction.h5").isel(time=[-1])
    last.to_netcdf(tmp_path / "start.nc", engine="netcdf4")
    assert np.array_equal(forecast_from(tiny, tmp_path / "start.nc", tmp_path).q[:, :1], last.q)


def test_a_matlab_file_serves_as_it_is(tiny, tmp_path):
    truth = load(tiny / "truth.h5").isel(trajectory=1)
    scipy.io.savemat(tmp_path / "a.mat", {"h": truth.h.T, "q": truth.q.T, "x": truth.x, "t": truth.time})
    assert np.array_equal(forecast_from(tiny, tmp_path / "a.mat", tmp_path).h[0, 0], truth.h[0])


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.rename(trajectory="lev"),
        lambda data: data.rename(trajectory="y"),
        lambda data: data.rename(trajectory="kind").transpose("time", ...),
    ],
    ids=["layers", "a plane", "unclear"],
)
def test_no_other_axis_passes_for_trajectories(change, tiny, tmp_path):
    change(load(tiny / "truth.h5")[["h", "q"]]).to_netcdf(tmp_path / "start.nc", engine="h5netcdf")
    with pytest.raises(qmcl_mpi.InputError, match=r"has layers|its axes must be \(trajectory, time, x\)|nothing tells"):
        forecast_from(tiny, tmp_path / "start.nc", tmp_path)


def test_units_and_long_names_go_from_an_import_to_the_forecast_and_its_figures(tiny, imported, tmp_path):
    data = load(tiny / "training.h5").rename(h="depth").transpose("x", ...)
    data["time"] = ("time", 1000 * data.time.values, {"units": "ms"})
    data.depth.attrs, data.x.attrs = {"units": "µm", "long_name": "depth in $"}, {"units": "km"}
    found = imported(data, variables=["depth=h", "q", "flux_h", "flux_q"])
    assert (found.h.units, found.h.long_name, found.x.units, found.time.units) == ("µm", "depth in $", "km", "s")
    model = qmcl_mpi.train(config(TINY), tmp_path / "out.h5", tmp_path / "model.h5", quiet=True)
    prediction = qmcl_mpi.predict(model, tiny / "truth.h5", tmp_path / "prediction.h5", quiet=True)
    with netCDF4.Dataset(prediction) as file:
        assert (file["h"].units, file["h"].long_name, file["time"].units) == ("µm", "depth in $", "s")
    with TrajectoryFile(prediction) as source:
        file = Trajectories(source, stored_domain(source), ["h", "q"])
        run = Run(dict.fromkeys(["truth", "qmcl", "none"], file), {})
        figure = _maps(run, 0, ["h"], ["qmcl"], centred=False)
    labels = {text for axis in figure.axes for text in (axis.get_xlabel(), axis.get_ylabel())}
    assert labels >= {"x [km]", "time [s]", r"depth in \$ [µm]"}
    found.h.attrs["units"] = "m"
    found.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(qmcl_mpi.InputError, match="has h in m, not µm as in training"):
        qmcl_mpi.predict(model, tmp_path / "other.nc", tmp_path / "other.h5", quiet=True)


@pytest.mark.parametrize(("halo", "endpoint"), [(0, 1), (2, 0)])
def test_an_initial_file_loses_its_repeated_points(halo, endpoint, tiny, tmp_path, capfd):
    start = without_attributes(load(tiny / "truth.h5")[["h", "q"]].drop_vars("x"))
    start.pad(x=(halo, halo + endpoint), mode="wrap").to_netcdf(tmp_path / "start.nc")
    found = forecast_from(tiny, tmp_path / "start.nc", tmp_path)
    assert np.array_equal(found.h, read(tiny / "prediction.h5", "h")[:, :3])
    assert "dropped" in capfd.readouterr().err


def test_an_initial_file_with_land_is_refused(tiny, tmp_path):
    start = without_attributes(load(tiny / "truth.h5")[["h", "q"]])
    start.h[..., :2] = 1e20
    start.to_netcdf(tmp_path / "start.nc")
    with pytest.raises(qmcl_mpi.InputError, match="h is NaN in trajectory 0, time 0, cell 0"):
        forecast_from(tiny, tmp_path / "start.nc", tmp_path)


def as_for_a_model(path, cells):
    with TrajectoryFile(path) as source:
        return source.variable("u", cells).read((0,))


@pytest.mark.parametrize(("x", "y"), [("i", "j"), ("ni", "nj"), ("i", "k"), ("x", "j")])
def test_indices_tell_their_directions_on_a_square(x, y, imported):
    square = plane().isel(x=slice(6)).drop_vars(["x", "y"]).rename(x=x, y=y)
    for order in ((x, y), (y, x)):
        assert np.array_equal(as_for_a_model(imported.stored(square.transpose("time", *order)), (6, 6)), PLANE[:, :6])


def test_unknown_axes_are_never_put_in_order_by_a_guess(imported):
    data = plane().drop_vars(["x", "y"]).rename(x="along", y="across").transpose("time", "across", "along")
    square = data.isel(along=slice(6))
    with pytest.raises(qmcl_mpi.InputError, match=r"u has shape \(time: 7, across: 6, along: 6"):
        as_for_a_model(imported.stored(square), (6, 6))
    assert np.array_equal(as_for_a_model(imported.stored(square.rename(along="x", across="y")), (6, 6)), PLANE[:, :6])
    imported.gives(square, {"u": PLANE[:, :6]}, axes=["time", "y", "x"], domain=[0, 1, 0, 1])
    numbered = square.transpose("time", "along", "across").rename(along="dim_1", across="dim_2")
    assert np.array_equal(as_for_a_model(imported.stored(numbered), (6, 6)), PLANE[:, :6])


def test_netcdf4_can_append_to_an_output(tiny, tmp_path):
    path = shutil.copy(tiny / "prediction.h5", tmp_path / "more.h5")
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("speed", "f8", file["h"].dimensions)[:] = file["q"][:] / file["h"][:]
        file.comment = "with the speed"
    found = load(path)
    assert np.array_equal(found.speed, found.q / found.h)
    assert forecast_from(tiny, path, tmp_path).sizes["trajectory"] == found.sizes["trajectory"]


def test_a_share_has_no_exponent():
    assert [percent(share) for share in (1.0, 0.996, 0.1234, 3.21e-7)] == ["100%", "100%", "12%", "0.000032%"]


def test_a_damaged_heap_does_no_harm(tiny, tmp_path):
    """HDF5 loops for ever on a heap whose first object has no size, so the program must not look there."""
    content = bytearray((tiny / "truth.h5").read_bytes())
    heap = content.index(b"GCOL")
    content[heap + 16 : heap + 32] = bytes(16)
    (tmp_path / "start.h5").write_bytes(content)
    qmcl("predict", tiny / "model.h5", "--initial", tmp_path / "start.h5", "--out", tmp_path / "out.h5")
    assert np.array_equal(read(tmp_path / "out.h5", "h"), read(tiny / "prediction.h5", "h"))


def test_a_zeroed_sector_among_the_attributes_is_refused(tiny, tmp_path):
    start = without_attributes(load(tiny / "truth.h5")[["h", "q"]])
    start.h.attrs["long_name"], start.q.attrs["units"] = "depth " * 20, "m2/s"
    start.to_netcdf(tmp_path / "start.nc", engine="h5netcdf")
    content = bytearray((tmp_path / "start.nc").read_bytes())
    sector = content.index(b"depth depth")
    content[sector : sector + 512] = bytes(512)
    (tmp_path / "start.nc").write_bytes(content)
    arguments = tiny / "model.h5", "--initial", tmp_path / "start.nc", "--out", tmp_path / "out.h5"
    assert "damaged: the heap of attributes" in qmcl("predict", *arguments, ranks=2, status=2).stderr
