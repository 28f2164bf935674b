"""With default settings, each command gives the right result, or refuses and names the cause."""

import json
import shutil
import time

import h5py
import numpy as np
import offline
import pytest
import xarray
from inside import SMALL, inside
from support import FIXED, QUICK, config, gas, island, read, without_attributes, write
from user_solvers import NAME

import qmcl_mpi
from qmcl_mpi.config.schema import checked
from qmcl_mpi.runtime import progress
from qmcl_mpi.runtime.solver_inputs import completed

FIELDS = ("rho", "m", "E")
DEFAULT_SCHEMES = {key: value for key, value in QUICK.items() if "scheme" not in key}


def load(path):
    return xarray.load_dataset(path, engine="h5netcdf")


def error(made, true):
    made, true = (read(path, *FIELDS)[:, :, 1:] for path in (made, true))
    spread = np.square(true - true.mean(axis=3, keepdims=True)).sum(axis=(2, 3))
    return np.sqrt(np.square(made - true).sum(axis=(2, 3)) / spread).mean()


def test_the_reported_error_is_that_against_a_converged_solution(tmp_path, no_figures):
    settings = config(DEFAULT_SCHEMES, FIXED, name="euler")
    metrics = qmcl_mpi.run(settings, tmp_path, quiet=True)
    converged = qmcl_mpi.generate(settings.changed({"grid.fine_cells": 384}), tmp_path / "converged.h5", split="test")
    assert 0.7 < metrics["accuracy"] / error(tmp_path / "prediction.h5", converged) < 1.5


def test_no_error_is_shown_as_smaller_than_that_of_a_first_order_truth(automatic):
    metrics, log = json.loads((automatic / "metrics.json").read_text()), (automatic / "log.txt").read_text()
    own = f"{metrics['truth_error']:.2g}"
    assert metrics["errors"]["qmcl"]["mean"] < metrics["truth_error"] == metrics["accuracy"]
    assert f"long runs. The closed run errs about {own}, as the truth itself does" in metrics["verdict"]["text"]
    assert "long runs. The closed run errs about" in metrics["training"]["verdict"]["text"]
    assert next(line for line in log.splitlines() if line.startswith("  QMCl")).split()[1:] == [f"{own}*"] * 3


@pytest.fixture(scope="module")
def licensed(tmp_path_factory):
    """A folder with a model and a truth, for a solver that fails while the file `outage` lies there."""
    folder = tmp_path_factory.mktemp("licensed")
    settings = inside("Licensed", {"system.outage": str(folder / "outage"), "refinement.minibatches": [10]})
    qmcl_mpi.generate(settings, folder / "truth.h5", split="test", quiet=True)
    qmcl_mpi.train(settings, qmcl_mpi.generate(settings, folder / "data.h5"), folder / "model.h5", quiet=True)
    return folder


def test_an_outage_of_the_solver_leaves_no_result(licensed, tmp_path, monkeypatch):
    system, truth = NAME + "Licensed", licensed / "truth.h5"
    prediction = qmcl_mpi.predict(licensed / "model.h5", truth, tmp_path / "p.h5", system=system, quiet=True)
    expected = qmcl_mpi.evaluate(prediction, truth, tmp_path / "sound", system=system, quiet=True)["errors"]
    with monkeypatch.context() as patch:  # it begins with the first step of the first baseline
        patch.setattr(progress.Progress, "_show", lambda _: (licensed / "outage").touch())
        with pytest.raises(qmcl_mpi.QmclError, match=r"has advanced before: .* licence server"):
            qmcl_mpi.evaluate(prediction, truth, tmp_path / "out", system=system, quiet=True)
    with pytest.raises(qmcl_mpi.QmclError, match="licence server"):
        qmcl_mpi.predict(licensed / "model.h5", truth, tmp_path / "out" / "p.h5", system=system, quiet=True)
    assert not list((tmp_path / "out").glob("*.*5"))
    (licensed / "outage").unlink()
    assert qmcl_mpi.evaluate(prediction, truth, tmp_path / "out", system=system, quiet=True)["errors"] == expected


def test_a_blow_up_is_shown_and_is_not_replayed(refined, tmp_path, capsys):
    prediction = shutil.copy(refined / "prediction.h5", tmp_path)
    with h5py.File(prediction, "r+") as file:
        file["length"][:] = 13
        for name in FIELDS:
            file[name][:, 13:] = np.nan
        file.attrs["summary"] = json.dumps(json.loads(file.attrs["summary"]) | {"blow_up": "at step 13"})
    metrics = qmcl_mpi.evaluate(prediction, refined / "truth.h5", tmp_path, quiet=True)
    assert (metrics["steps"], metrics["errors"]["qmcl"]["mean"], metrics["verdict"]["sound"]) == (20, None, False)
    assert metrics["errors"]["none"]["mean"] > 0
    assert "The forecast blew up at step 13." in capsys.readouterr().err
    assert "<td>QMCl</td><td>blew up</td>" in qmcl_mpi.plot(tmp_path).read_text()
    qmcl_mpi.predict(refined / "model.h5", refined / "truth.h5", prediction, quiet=True)
    np.testing.assert_array_equal(read(prediction, *FIELDS), read(refined / "prediction.h5", *FIELDS))


def test_the_user_s_files_and_edits_are_kept(tmp_path):
    settings = offline.settings(offline.save(tmp_path / "data.nc", offline.flow()), offline.FIXED)
    names, out = ("report.html", "maps.h5", "spectra.png", "model.chosen.toml"), tmp_path / "out"
    out.mkdir()
    for name in names:
        (out / name).write_text("mine")
    qmcl_mpi.run(settings, out, quiet=True)
    (out / "model.chosen.toml").write_text("edited")
    qmcl_mpi.run(settings, out, quiet=True)
    assert {path.name: path.read_text() for path in out.glob("*~")} == {f"{name}.~1~": "mine" for name in names}
    assert (out / "model.chosen.toml").read_text() == "edited"
    with qmcl_mpi.Closure(out / "model.h5") as closure, pytest.raises(qmcl_mpi.InputError, match="would replace it"):
        closure.save(out / "model.h5")


def test_a_forecast_has_the_walls_of_its_initial_file_and_refuses_another_gas(refined, tmp_path):
    model = refined / "model.h5"
    walled = qmcl_mpi.generate(gas({"grid.boundary": "wall"}), tmp_path / "wall.h5", split="test")
    told = qmcl_mpi.predict(model, walled, tmp_path / "told.h5", boundary="wall")
    np.testing.assert_array_equal(read(qmcl_mpi.predict(model, walled, tmp_path / "p.h5"), "m"), read(told, "m"))
    periodic = qmcl_mpi.predict(model, walled, tmp_path / "periodic.h5", boundary="periodic")
    with pytest.raises(qmcl_mpi.InputError, match="made with other boundaries"):
        qmcl_mpi.evaluate(periodic, walled, tmp_path)
    other = qmcl_mpi.generate(gas({"system.gamma": 1.67}), tmp_path / "gamma.h5", split="test")
    with pytest.raises(qmcl_mpi.InputError, match=r"made with gamma = 1\.67, not 1\.4"):
        qmcl_mpi.predict(model, other, tmp_path / "q.h5")


def test_a_closure_that_learns_its_symmetry_lets_nothing_through_a_wall(tmp_path):
    settings = config(DEFAULT_SCHEMES, FIXED, {"forecast.all_views": False}, name="euler")
    model = qmcl_mpi.train(settings, qmcl_mpi.generate(settings, tmp_path / "data.h5"), tmp_path / "model.h5")
    with qmcl_mpi.Closure(model, boundary="wall") as closure:
        (flux,) = closure.fluxes(read(tmp_path / "data.h5", *FIELDS)[:, 0, 10])
    assert abs(flux[1, [0, -1]]).min() > 0
    np.testing.assert_allclose(flux[[0, 2]][:, [0, -1]], 0, atol=1e-14)


def test_data_in_other_units_or_with_gaps_are_refused(tmp_path):
    data = offline.flow(times=50).assign_coords(time=[*range(12), *range(15, 53)])
    data.u.attrs["units"] = "m/s"
    settings = offline.settings(offline.save(tmp_path / "data.nc", data), offline.FIXED)
    with pytest.raises(qmcl_mpi.InputError, match="have gaps or uneven steps"):
        qmcl_mpi.train(settings.changed(offline.REMEMBERED_FLUX), None, tmp_path / "model.h5")
    model = qmcl_mpi.train(settings, None, tmp_path / "model.h5", quiet=True)
    data.u.attrs["units"] = "km/h"
    with pytest.raises(qmcl_mpi.InputError, match="has u in km/h, not m/s"):
        qmcl_mpi.predict(model, offline.save(tmp_path / "fast.nc", data), tmp_path / "p.h5")
    with qmcl_mpi.Closure(model) as closure, pytest.raises(qmcl_mpi.InputError, match="has u in km/h, not m/s"):
        closure.tendency(data.isel(time=0))


def test_a_gap_in_whole_numbered_times_is_refused(refined, tmp_path):
    data = without_attributes(load(refined / "training.h5")).drop_isel(time=[7, 8]).drop_vars(["length", "fine_start"])
    gappy = offline.save(tmp_path / "gappy.nc", data.assign_coords(time=np.delete(np.arange(30), [7, 8])))
    with pytest.raises(qmcl_mpi.InputError, match="does not rise in even steps: 3 after index 6"):
        qmcl_mpi.train(gas(FIXED), gappy, tmp_path / "model.h5")


LABELLED = {
    "transpose it": lambda data: data.transpose("x", "y"),
    "runs against the model's": lambda data: data.isel(y=slice(None, None, -1)),
    "wrong spacing": lambda data: data.assign_coords(x=2 * data.x),
    "reorder it": lambda data: data[["u", "a"]].to_array(),
}


def test_a_closure_heeds_the_labels_of_its_state(tmp_path):
    data = offline.flow(cells=(12, 12))
    settings = offline.settings(offline.save(tmp_path / "data.nc", data), offline.FIXED)
    state = data.isel(time=0)
    with qmcl_mpi.Closure(qmcl_mpi.train(settings, None, tmp_path / "model.h5", quiet=True)) as closure:
        expected = closure.tendency([state.a.values, state.u.values])
        for same in (state, state[["a", "u"]].to_array(), state.rename(x="lon", y="lat")):
            np.testing.assert_array_equal(closure.tendency(same), expected)
        for told, change in LABELLED.items():
            with pytest.raises(qmcl_mpi.InputError, match=told):
                closure.tendency(change(state))


@pytest.mark.parametrize("key", ["validation.file", "test.file"])
def test_a_copy_of_training_data_is_not_held_out(key, refined, tmp_path):
    part = {name: read(refined / "training.h5", name)[[2, 0], 3:26].astype(np.float32) for name in FIELDS}
    settings = gas(FIXED, {key: str(write(tmp_path / "copy.h5", **part)), key.replace("file", "initial"): []})
    with pytest.raises(qmcl_mpi.InputError, match=r"trajectory 0 of .*copy\.h5 is held out, but holds the same data"):
        qmcl_mpi.run(settings, tmp_path, quiet=True)
    assert not (tmp_path / "model.h5").exists()


def test_errors_on_the_training_data_are_called_so(refined, tmp_path):
    with pytest.raises(qmcl_mpi.InputError, match=r"test\.initial repeats the training trajectories \[2\.0\]"):
        qmcl_mpi.run(gas(FIXED, {"test.initial": [2, 101]}), tmp_path)
    prediction = qmcl_mpi.predict(refined / "model.h5", refined / "training.h5", tmp_path / "p.h5")
    verdict = qmcl_mpi.evaluate(prediction, refined / "training.h5", tmp_path)["verdict"]
    assert not verdict["sound"]
    assert "long runs. Training has seen these data" in verdict["text"]
    assert qmcl_mpi.evaluate(refined / "prediction.h5", refined / "truth.h5", tmp_path / "unseen")["held_out"]


@pytest.mark.parametrize(
    ("line", "told"),
    [
        ('mirror = {0: (), 1: ("qy",)}', "mirror along x"),
        ('swap = ("h", "qx", "qy", "water")', "swap"),
        ('symmetries = ({"negate": ["qx"]},)', r"symmetries\[0\]"),
    ],
)
def test_a_false_symmetry_of_an_equation_is_refused_before_its_fine_runs(line, told, tmp_path):
    source = island().system.name.rpartition(":")[0]
    fields = island().system.load().fields
    line = line.replace('"water"', ", ".join(map(repr, fields[3:])))
    with open(source) as file:
        (tmp_path / "own.py").write_text(f"{file.read()}\n\nclass Own(Island):\n    {line}\n")
    with pytest.raises(qmcl_mpi.InputError, match=f"Own.{told} is no symmetry"):
        qmcl_mpi.generate(island({"system.name": f"{tmp_path}/own.py:Own"}), tmp_path / "data.h5")


@pytest.mark.parametrize("declaration", [{"data.zero_mean": True}, {"data.form": "flux"}])
def test_a_mean_that_is_declared_zero_must_be(declaration, tmp_path):
    data = offline.flow()
    shifted = offline.save(tmp_path / "data.nc", data.assign(s=data.s + data.s.std()))
    with pytest.raises(qmcl_mpi.InputError, match=r"gives s a mean of zero, but in the data (49|50|51)% "):
        qmcl_mpi.train(offline.settings(shifted, offline.FIXED, declaration), None, tmp_path / "model.h5")


def test_a_solver_s_boundary_stands_without_its_cells(tmp_path):
    coordinates = {"time": 0.1 * np.arange(4), "x": np.arange(8.0) + 0.5, "y": np.arange(6.0) + 0.5}
    values = np.random.default_rng(0).normal(size=(2, 4, 8, 6))
    variables = {name: (("time", "x", "y"), own) for name, own in zip("uv", values, strict=True)}
    data = offline.save(tmp_path / "data.nc", xarray.Dataset(variables, coordinates))
    sections = {"system": {"name": NAME + "Flow"}, "grid": {"boundary": ["periodic", "wall"]}}
    grid = completed(checked(sections, {"closure.method": "auto"}), data).grid
    assert (grid.grid.cells, grid.grid.boundary, grid.step) == ((8, 6), ("periodic", "wall"), 0.1)


def test_refined_needs_no_further_key_and_names_all_conflicts_at_once(refined, tmp_path):
    model = qmcl_mpi.train(gas({"closure.method": "refined"}), refined / "training.h5", tmp_path / "model.h5")
    assert len(read(model, "key")) == 32
    conflicts = {"conditioning.variable_bandwidth": True, "measurement.kind": "expectation", "closure.cost": 2}
    with pytest.raises(qmcl_mpi.InputError, match=r"closure\.cost .*variable_bandwidth = false.*kind = .ridge."):
        gas({"closure.method": "refined"}, conflicts)


def test_a_command_is_never_silent_for_long(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LONGEST_SILENCE", 0.02)
    said = []

    def slow_stage(*_):
        deadline = time.monotonic() + 30
        while "still working" not in "".join(said) and time.monotonic() < deadline:
            time.sleep(0.01)
            said.append(capsys.readouterr().out)

    monkeypatch.setattr("qmcl_mpi.stages.generate.generate", slow_stage)
    qmcl_mpi.generate(inside("Burgers", SMALL), tmp_path / "data.h5")
    assert "still working, after 0:00:0" in "".join(said)
