"""An xarray.Dataset serves wherever a file does, and any source can be opened as one."""

import subprocess
import sys

import numpy as np
import pytest
import xarray
from importing import FLOW, PLANE, TIME, X, Y, plane
from offline import FIXED, flow, save, settings
from support import TINY, config, read, without_attributes

import qmcl_mpi
from qmcl_mpi.domain.domain import Domain
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.io.foreign.checked import open_fields
from qmcl_mpi.io.trajectories import Trajectories
from qmcl_mpi.io.trajectory_file import TrajectoryFile


@pytest.mark.usefixtures("no_figures")
def test_the_stages_of_a_system_take_datasets(tiny, tmp_path):
    training, truth = (xarray.load_dataset(tiny / name).transpose("x", ...) for name in ("training.h5", "truth.h5"))
    model = qmcl_mpi.train(config(TINY), training, tmp_path / "model.h5", quiet=True)
    bare = without_attributes(truth[["h", "q"]]).assign_attrs(note=None)
    prediction = qmcl_mpi.predict(model, bare, tmp_path / "prediction.h5", quiet=True)
    np.testing.assert_allclose(read(prediction, "h"), read(tiny / "prediction.h5", "h"), atol=1e-10)
    assert sorted(path.name for path in tmp_path.iterdir() if "inputs" in path.name) == []
    expected = qmcl_mpi.evaluate(prediction, tiny / "truth.h5", tmp_path / "files", quiet=True)
    found = qmcl_mpi.evaluate(xarray.load_dataset(prediction), bare, tmp_path / "datasets", quiet=True)
    assert found["errors"] == expected["errors"]
    assert qmcl_mpi.plot(tmp_path / "datasets").exists()


def test_a_model_from_data_takes_datasets(tmp_path):
    data = flow().assign_coords(time=np.datetime64("2020-01-01", "ns") + np.arange(20) * np.timedelta64(6, "h"))
    short = {"refinement.minibatches": [5]}
    path = save(tmp_path / "data.nc", data)
    from_file = qmcl_mpi.train(settings(path, FIXED, short), None, tmp_path / "file.h5", quiet=True)
    model = qmcl_mpi.train(settings([], FIXED, short), data, tmp_path / "dataset.h5", quiet=True)
    assert np.array_equal(read(model, "table_0"), read(from_file, "table_0"))
    outputs = read(qmcl_mpi.predict(model, [data, data.transpose()], tmp_path / "outputs.h5", quiet=True), "s")
    assert np.array_equal(outputs[:20], outputs[20:])


@pytest.mark.parametrize("is_file", [False, True])
def test_fields_come_in_one_order_with_coordinates_of_floats(is_file, imported):
    data = xarray.Dataset({"u": (("run", "t", "x", "depth"), FLOW), "bed": (("depth", "x"), PLANE[0].T)})
    hours = np.array([0, 1, 2, 4, 8, 9, 10])
    data = data.assign_coords(t=("t", hours, {"units": "hours"}), x=X, depth=Y**2)
    data = data.assign(v=2 * data.u.rename(x="xu").assign_coords(xu=X - 0.1))
    data = data.transpose("depth", "t", ...).isel(depth=slice(None, None, -1))
    with open_fields(imported.stored(data) if is_file else data, ["u", "v", "bed"]) as found:
        assert (found.u.dims, found.bed.dims) == (("trajectory", "time", "x", "y"), ("trajectory", "x", "y"))
        assert np.array_equal(found.u, FLOW) and np.array_equal(found.bed[1], PLANE[0])
        assert np.array_equal(found.v[1, 2:6:2, 3:, 4], 2 * FLOW[1, 2:6:2, 3:, 4])
        assert found.time.dtype == float and np.array_equal(found.time, hours) and found.time.seconds == 3600
        np.testing.assert_allclose(found.y, Y**2)
        np.testing.assert_allclose(found.v.shifts, [-0.5, 0])


def test_fields_are_read_and_checked_only_where_they_are_indexed(imported):
    data = plane().copy(deep=True)
    data.u[3, 8, 2] = np.nan
    data.u[:, 1, 1] = np.nan
    with open_fields(imported.stored(data), ["u"]) as found:
        np.testing.assert_array_equal(found.u[0, :, :5], data.u[:, :5])
        with pytest.raises(qmcl_mpi.InputError, match=r"in\.nc: u is nan in trajectory 0, snapshot 3, cell 8, 2"):
            found.u[0, :, 5:].load()


def test_coordinates_need_only_lie_inside_stretched_cells(imported):
    faces = np.linspace(1, 2, 7) ** 3
    domain = Domain(Grid.on_faces([np.arange(11) / 5, faces], "wall"), TIME[1], ("u",), "tendency")
    inside = plane().assign_coords(y=0.8 * faces[:-1] + 0.2 * faces[1:])
    with TrajectoryFile(imported.stored(inside)) as source:
        assert np.array_equal(Trajectories(source, domain, ["u"]).block(["u"], (0,))[0], PLANE)
    even = imported.stored(plane().assign_coords(y=np.linspace(1.2, 7.8, 6)))
    with TrajectoryFile(even) as source, pytest.raises(qmcl_mpi.InputError, match="at index 1, outside that cell"):
        Trajectories(source, domain, ["u"])


def test_only_a_static_field_may_lack_time(imported):
    grid = Grid.on_box((10, 6), (0, 0), (2, 3), (True, True))
    with TrajectoryFile(imported.stored(plane().assign(bed=(("y", "x"), PLANE[0].T)))) as source:
        file = Trajectories(source, Domain(grid, 0.25, ("u", "bed"), "flux", static=("bed",)), ["u", "bed"])
        assert np.array_equal(file.block(["u", "bed"], (0, 5)), [PLANE[5], PLANE[0]])
        with pytest.raises(qmcl_mpi.InputError, match="bed has no axis of time"):
            Trajectories(source, Domain(grid, 0.25, ("u", "bed"), "flux"), ["u", "bed"])


def test_our_own_files_need_no_xarray(tiny, tmp_path):
    files = [str(path) for path in (tiny / "model.h5", tiny / "truth.h5", tmp_path / "out.h5")]
    code = f"import sys, qmcl_mpi; qmcl_mpi.predict(*{files}); sys.exit('xarray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
