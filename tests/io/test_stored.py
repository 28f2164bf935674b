"""What users have stored with any release opens, whole. Never regenerate tests/stored: it stands for their files."""

import json
import shutil

import numpy as np
import pytest
import xarray
from support import ROOT, read

import qmcl_mpi
from qmcl_mpi.io import migration
from qmcl_mpi.io.reader import Source

STORED = ROOT / "tests" / "stored"
SOLVER = f"{STORED / 'format_3' / 'solver.py'}:Burgers"
# Per folder: two variables of its prediction, and the system if that is not shipped.
FORECASTS = {
    "format_1/paper": (("h", "flux_q"), None),
    "format_1/ridge": (("h", "flux_q"), None),
    "format_2/refined": (("rho", "flux_m"), None),
    "format_2/memory": (("rho", "flux_m"), None),
    "format_3/equation": (("rho", "flux_m"), None),
    "format_3/first_order": (("rho", "flux_m"), None),
    "format_3/family": (("u", "flux_u"), None),
    "format_3/solver": (("u", "flux_u"), SOLVER),
    "format_3/patches": (("u", "flux_u"), SOLVER),
}


@pytest.mark.parametrize("name", FORECASTS)
def test_a_stored_model_gives_its_stored_forecast(name, tmp_path):
    variables, system = FORECASTS[name]
    stored = STORED / name
    out = qmcl_mpi.predict(stored / "model.h5", stored / "truth.h5", tmp_path / "p.h5", system=system)
    np.testing.assert_allclose(read(out, *variables), read(stored / "prediction.h5", *variables), atol=1e-9)
    assert qmcl_mpi.evaluate(stored / "prediction.h5", stored / "truth.h5", tmp_path, system=system)["steps"] == 4


def test_a_stored_model_from_data_gives_its_stored_outputs_and_goes_on_from_its_state(tmp_path):
    stored = STORED / "format_3" / "data"
    outputs = qmcl_mpi.predict(stored / "model.h5", stored / "data.nc", tmp_path / "outputs.h5")
    expected = read(stored / "outputs.h5", "s")
    np.testing.assert_allclose(read(outputs, "s"), expected, atol=1e-9)
    data = xarray.load_dataset(stored / "data.nc", engine="h5netcdf")
    with qmcl_mpi.Closure(stored / "model.h5") as closure:
        closure.restore(stored / "state.h5")  # saved after three snapshots
        np.testing.assert_allclose(closure.tendency(data.isel(time=3))[0], expected[3], atol=1e-9)


def test_a_stored_state_of_a_closure_goes_on():
    stored = STORED / "format_2" / "memory"
    with qmcl_mpi.Closure(stored / "model.h5") as closure:
        closure.restore(stored / "state.h5")  # saved after the warm-up
        (flux,) = closure.fluxes(read(stored / "prediction.h5", "rho", "m", "E")[:, 0, 0])
    np.testing.assert_allclose(flux[1, :-1], read(stored / "prediction.h5", "flux_m")[0, 0], atol=1e-9)


@pytest.mark.parametrize("name", ["first_order", "data"])
def test_stored_metrics_are_drawn(name, tmp_path):
    folder = shutil.copytree(STORED / "format_3" / name, tmp_path / name)
    assert "Validation" in qmcl_mpi.plot(folder).read_text()


def test_a_model_keeps_the_scheme_that_was_once_the_default():
    with qmcl_mpi.Closure(STORED / "format_3" / "first_order" / "model.h5") as closure:
        assert closure.scheme == "llf"
    with Source(STORED / "format_3" / "first_order" / "truth.h5") as truth:
        assert "scheme" not in json.loads(truth.text("config"))["grid"]
        assert truth.json("config")["grid"]["fine_scheme"] == "llf"


def test_stored_trajectories_and_forecasts_are_recognised_as_finished(tmp_path, capsys):
    folder = shutil.copytree(STORED / "format_3" / "first_order", tmp_path / "copy")
    with pytest.raises(qmcl_mpi.InputError, match=r'grid.scheme was "llf", now "upwind5"'):
        qmcl_mpi.generate(folder / "job.toml", folder / "truth.h5", split="test")
    upgraded = qmcl_mpi.load_config(folder / "job.toml", {"grid.scheme": "llf", "grid.fine_scheme": "llf"})
    qmcl_mpi.generate(upgraded, folder / "truth.h5", split="test")
    qmcl_mpi.predict(folder / "model.h5", folder / "truth.h5", folder / "prediction.h5")
    qmcl_mpi.train(upgraded, folder / "training.h5", folder / "model.h5")
    assert capsys.readouterr().out.count("is up to date") == 3


def test_stored_trajectories_train_with_their_own_scheme(tmp_path):
    stored = STORED / "format_3" / "first_order"
    model = qmcl_mpi.train(stored / "job.toml", stored / "training.h5", tmp_path / "model.h5", quiet=True)
    with qmcl_mpi.Closure(model) as closure:
        assert closure.scheme == "llf"


def test_a_config_reaches_the_schema_only_through_the_migration(monkeypatch):
    def rename(kind, attributes):
        attributes["config"]["forecast"]["warm_up"] = attributes["config"]["forecast"].pop("steps")

    monkeypatch.setitem(migration._STEPS, 3, rename)
    with qmcl_mpi.Closure(STORED / "format_3" / "equation" / "model.h5") as closure:
        assert closure.warm_up_steps == 4
