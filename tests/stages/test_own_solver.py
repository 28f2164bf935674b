"""Whole jobs with a user's own solver."""

import json

import numpy as np
import pytest
import tomlkit
from inside import PATCHES, PLANAR, SMALL, inside
from support import MEMORY, flags, qmcl, read, write
from user_solvers import NAME, Burgers

import qmcl_mpi
from qmcl_mpi.solvers import failures
from qmcl_mpi.stages.predict import read_summary

OF_THE_MODEL = {key: value for key, value in SMALL.items() if key.startswith(("conditioning", "measurement", "refin"))}


@pytest.fixture(scope="module")
def job(made_once):
    """The contract's shortest config, on plain files with the fields alone."""

    def run(folder):
        for split in ("training", "validation", "test"):
            ours = qmcl_mpi.generate(inside("Burgers"), folder / "generated" / f"{split}.h5", split=split, quiet=True)
            write(folder / f"{split}.h5", **{name: read(ours, name) for name in ("u", "time", "x")})
        settings = {"system": {"name": NAME + "Burgers"}, "forecast": {"steps": 20}, "closure": {"method": "auto"}}
        settings |= {split: {"file": f"{split}.h5"} for split in ("training", "validation", "test")}
        (folder / "job.toml").write_text(tomlkit.dumps(settings))
        qmcl("run", folder / "job.toml", *flags(OF_THE_MODEL), "--out", folder / "out")

    return made_once("own_solver", run)


def settings_of(job, changes):
    return qmcl_mpi.load_config(job / "job.toml", OF_THE_MODEL | changes)


def test_it_trains_judges_and_reports(job):
    metrics = json.loads((job / "out" / "metrics.json").read_text())
    assert metrics["errors"]["qmcl"]["mean"] < 0.5 * metrics["errors"]["none"]["mean"]
    assert metrics["drift"]["u"] < 1e-14
    assert "less than the best baseline" in (job / "out" / "report.html").read_text()
    assert [path.name for path in (job / "out").glob(".*")] == [".written"]


def test_the_user_s_own_loop_gives_the_forecast(job):
    solver, state = Burgers(), read(job / "test.h5", "u")[None, :, 0]
    with qmcl_mpi.Closure(job / "out" / "model.h5") as closure:
        solver.time_step, solver.spacing = closure.time_step, (2 * np.pi / 24,)
        for _ in range(20):
            state = solver.advance(state, closure.tendency(state))
    np.testing.assert_allclose(state[0], read(job / "out" / "prediction.h5", "u")[:, 20], atol=1e-10)


def test_a_batch_is_closed_like_its_members_alone_and_can_be_saved(remembering, tmp_path):
    model, history = remembering / "model.h5", read(remembering / "truth.h5", "rho", "m", "E")
    with qmcl_mpi.Closure(model) as whole, qmcl_mpi.Closure(model) as alone, qmcl_mpi.Closure(model) as restored:
        for time in range(3):
            np.testing.assert_array_equal(
                whole.tendency(history[:, :, time])[:, 1], alone.tendency(history[:, 1, time])
            )
        whole.save(tmp_path / "state.h5")
        restored.restore(tmp_path / "state.h5")
        np.testing.assert_array_equal(restored.fluxes(history[:, :, 3]), whole.fluxes(history[:, :, 3]))
        with pytest.raises(qmcl_mpi.InputError, match="began with a batch of 2"):
            whole.tendency(history[:, 0, 4])


@pytest.mark.exclusive
@pytest.mark.slow
def test_the_model_and_the_forecast_are_the_same_on_more_ranks(job, tmp_path):
    """The chosen config repeats the model. One of the three ranks has no trajectory to advance."""
    qmcl("train", job / "out" / "model.chosen.toml", "--out", tmp_path / "model.h5", ranks=3)
    np.testing.assert_allclose(read(tmp_path / "model.h5", "key"), read(job / "out" / "model.h5", "key"), atol=1e-6)
    words = "--initial", job / "test.h5", "--system", NAME + "Burgers", "--set", "forecast.cell_groups=3"
    qmcl("predict", job / "out" / "model.h5", *words, "--out", tmp_path / "three.h5", ranks=3)
    np.testing.assert_allclose(read(tmp_path / "three.h5", "u"), read(job / "out" / "prediction.h5", "u"), atol=1e-12)


def test_passing_failures_leave_no_trace_in_the_model(job, tmp_path, capsys):
    changes = {"system.name": NAME + "Troubled", "system.every": 41, "system.trouble": "raise"}
    model = qmcl_mpi.train(settings_of(job, changes), None, tmp_path / "model.h5", quiet=True)
    assert "which cost 0 of" in capsys.readouterr().err
    np.testing.assert_allclose(read(model, "key"), read(job / "out" / "model.h5", "key"), atol=1e-6)


@pytest.mark.slow
def test_a_solver_that_keeps_dying_stops_the_job_and_loses_no_training(job, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(failures, "PATIENCE", 0.0)
    monkeypatch.setattr(failures, "MOST_WASTED", 0.0)
    changes = {"system.name": NAME + "Troubled", "system.every": 1300, "system.trouble": "crash"}
    settings = settings_of(job, changes | {"system.unless": str(tmp_path / "mended")})
    with pytest.raises(qmcl_mpi.QmclError, match=r"Troubled\.advance crashed: .* The work is saved"):
        qmcl_mpi.train(settings, None, tmp_path / "model.h5")
    (tmp_path / "mended").touch()
    qmcl_mpi.train(settings, None, tmp_path / "model.h5")
    assert "going on after" in capsys.readouterr().out
    np.testing.assert_allclose(read(tmp_path / "model.h5", "key"), read(job / "out" / "model.h5", "key"), atol=1e-6)


def test_a_failure_in_a_forecast_names_the_call(job, tmp_path):
    settings = settings_of(job, {"system.name": NAME + "Troubled", "refinement.minibatches": [2]})
    model, start = qmcl_mpi.train(settings, None, tmp_path / "model.h5", quiet=True), read(job / "test.h5", "u")
    start[1, 0, 0] = 7
    with pytest.raises(qmcl_mpi.BlowUpError, match=r"step 1 of trajectory 1: Troubled\.advance returned NaN"):
        qmcl_mpi.predict(model, write(tmp_path / "u.h5", u=start), tmp_path / "p.h5", system=NAME + "Troubled")


def test_when_no_candidate_survives_the_error_names_the_call(job, tmp_path):
    settings = settings_of(job, {"system.name": NAME + "Fussy", "refinement.minibatches": [2]})
    with pytest.raises(
        qmcl_mpi.QmclError, match=r"no model was written: .* Fussy\.advance raised ValueError: too heavy"
    ):
        qmcl_mpi.train(settings, None, tmp_path / "model.h5", quiet=True)


def test_it_remembers_and_draws(tmp_path):
    settings = inside("Acoustics", MEMORY, {"grid.boundary": "wall", "forecast.ensemble": 3})
    qmcl_mpi.generate(settings, tmp_path / "training.h5", quiet=True)
    truth = qmcl_mpi.generate(settings, tmp_path / "truth.h5", split="test", quiet=True)
    model = qmcl_mpi.train(settings, tmp_path / "training.h5", tmp_path / "model.h5", quiet=True)
    members = read(qmcl_mpi.predict(model, truth, tmp_path / "p.h5", system=settings.system.name), "member_p")
    error = members.mean(axis=1) - read(truth, "p")[:, 5:]
    assert read(model, "transfer").shape == (1, 5, 5)
    assert 0.3 < np.sqrt(members.var(axis=1, ddof=1).mean() / np.mean(error**2)) < 3
    np.testing.assert_allclose(members.sum(axis=-1) - members[:, :, :1].sum(axis=-1), 0, atol=1e-12)


@pytest.mark.slow
def test_validation_weighs_patches_against_linear_experts(tmp_path):
    open_keys = {"conditioning.bandwidth_factor": None, "conditioning.stencil": 3, "conditioning.samples": 24}
    settings = inside("Flow", PLANAR, open_keys, {"refinement.minibatches": [30], "forecast.steps": 6})
    metrics = qmcl_mpi.run(settings, tmp_path, quiet=True)
    errors = {trial["change"]: trial["error"] for trial in read_summary(tmp_path / "model.h5")["trials"]}
    assert list(errors)[:2] == ["linear experts", "with patches"]
    assert ("measurement.patch" in metrics["training"]["chosen"]) == (errors["with patches"] < errors["linear experts"])


@pytest.mark.slow
def test_patches_train_draw_and_are_repeated_by_the_chosen_config(tmp_path):
    settings = inside("Burgers", PATCHES, {"refinement.minibatches": [100], "forecast.ensemble": 2})
    errors = qmcl_mpi.run(settings, tmp_path, quiet=True)["errors"]
    assert errors["qmcl"]["mean"] < 0.6 * errors["none"]["mean"]
    assert errors["linear"]["mean"] < errors["none"]["mean"]
    again = qmcl_mpi.train(tmp_path / "model.chosen.toml", tmp_path / "training.h5", tmp_path / "again.h5", quiet=True)
    np.testing.assert_array_equal(read(again, "patches_0"), read(tmp_path / "model.h5", "patches_0"))


@pytest.mark.exclusive
@pytest.mark.slow
def test_patches_are_calibrated_alike_on_one_rank_and_on_three(tmp_path):
    """They train so briefly that the spectrum is far off."""
    settings = inside("Burgers", PATCHES, {"refinement.minibatches": [20], "closure.statistics": "spectrum"})
    (tmp_path / "job.toml").write_text(tomlkit.dumps(settings.stored()))
    data = qmcl_mpi.generate(settings, tmp_path / "training.h5", quiet=True)
    done = qmcl("train", tmp_path / "job.toml", "--data", data, "--out", tmp_path / "three.h5", ranks=3)
    assert "long runs of 8 members, 4 of 4" in done.stdout
    one = qmcl_mpi.train(settings, data, tmp_path / "one.h5", quiet=True)
    for name in ("keys_0", "patches_0", "reach_0", "variance_0"):
        np.testing.assert_allclose(read(tmp_path / "three.h5", name), read(one, name), atol=1e-6)


def test_fine_trajectories_are_coarsened_in_the_solver_s_own_way(tmp_path):
    fine = np.random.default_rng(0).normal(size=(2, 5, 32))
    write(tmp_path / "fine.h5", u=fine, time=0.1 * np.arange(5), x=(np.arange(32) + 0.5) / 32)
    qmcl("import", tmp_path / "fine.h5", "--system", NAME + "Sampled", "--cells", 8, "--out", tmp_path / "coarse.h5")
    np.testing.assert_array_equal(read(tmp_path / "coarse.h5", "u"), fine[..., ::4])


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"closure.method": "spectral"}, "set closure.method = 'auto'"),
        ({"conditioning.every": 2}, "does not cover your conditioning.every"),
        ({"refinement.corrections": [1, 2]}, "needs 3 numbers"),
        ({"measurement.patch": 4}, "must be odd or 0"),
        ({"measurement.patch": 3, "conditioning.stencil": 4}, "cannot keep your conditioning.stencil"),
        ({"measurement.patch": 3, "conditioning.samples": 6}, "cannot keep your conditioning.samples"),
        ({"measurement.amplitude": 2, "closure.memory": True}, "cannot keep your closure.memory"),
        ({"conditioning.relative": "w"}, "names 'w', which is no field"),
        ({"forecast.fallback": "best"}, "a Solver has its own"),
        ({"system.name": NAME + "Breaking", "system.fault": "deaf"}, "ignores its forcing"),
        ({"system.name": "qmcl_mpi:Solver"}, "Solver has no `advance`"),
    ],
)
def test_what_cannot_train_is_refused_at_once(job, changes, told, tmp_path):
    with pytest.raises(qmcl_mpi.InputError, match=told):
        qmcl_mpi.run(qmcl_mpi.load_config(job / "job.toml", changes), tmp_path, quiet=True)


def test_files_without_coordinates_need_a_grid(job, tmp_path):
    bare = write(tmp_path / "bare.h5", u=read(job / "training.h5", "u"))
    with pytest.raises(qmcl_mpi.InputError, match=r"no coordinate time .* give grid\.time_step"):
        qmcl_mpi.train(job / "job.toml", bare, tmp_path / "model.h5")
