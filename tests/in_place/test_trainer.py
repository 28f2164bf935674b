"""Training in a solver's own loop, on one rank."""

import json

import numpy as np
import pytest
from running import QUICK, Rod, Waves, train
from support import read

import qmcl_mpi
from qmcl_mpi.in_place.nudged_run import NudgedRun


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("waves")
    return out, *train(Waves.config(), out, Waves())


def test_it_learns_within_its_steps_and_reports(trained):
    out, trainer, steps = trained
    assert steps <= 2000
    assert Waves.gain(out / "model.h5") > 2
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics == json.loads(json.dumps(trainer.metrics))
    assert metrics["verdict"]["use_for_forecasts"] and metrics["verdict"]["is_stable"]
    assert metrics["verdict"]["text"][:40] in (out / "report.html").read_text()


def test_a_finished_model_is_kept_and_its_tendency_follows_the_verdict(trained, no_figures):
    out = trained[0]
    before = (out / "model.h5").read_bytes()
    solver = Waves()
    with qmcl_mpi.Trainer(Waves.config(), out, quiet=True) as trainer, qmcl_mpi.Closure(out / "model.h5") as closure:
        while not trainer.done:
            solver.step(trainer.tendency(solver.state))
        np.testing.assert_allclose(trainer.tendency(solver.state), closure.tendency(solver.state), atol=1e-6)
    assert (out / "model.h5").read_bytes() == before
    with pytest.raises(qmcl_mpi.InputError, match="was made differently"):
        train(Waves.config(conditioning={"samples": 16}), out, Waves())


@pytest.mark.parametrize("truth", [{"every": 4}, {"cells": 72}], ids=["sparse", "finer"])
def test_a_truth_may_be_sparse_in_time_or_on_a_finer_grid(truth, tmp_path, no_figures):
    train(Waves.config(**truth), tmp_path, Waves())
    assert Waves.gain(tmp_path / "model.h5") > 2


def test_steps_may_vary(tmp_path, no_figures):
    solver = Waves()
    random = np.random.default_rng(0)
    time = 0.0
    with qmcl_mpi.Trainer(Waves.config(), tmp_path, quiet=True) as trainer:
        while not trainer.done:
            step = Waves.time_step * random.uniform(0.8, 1.2)
            solver.step(trainer.tendency(solver.state, time=time), step)
            time += step
    assert Waves.gain(tmp_path / "model.h5") > 2


def test_only_the_chosen_fields_are_closed(tmp_path, no_figures):
    train(Waves.config(system={"closed_fields": ["u"]}), tmp_path, Waves())
    with qmcl_mpi.Closure(tmp_path / "model.h5") as closure:
        tendency = closure.tendency(Waves().state)
    assert tendency[0].any() and not tendency[1].any()


def test_stretched_cells_conserve_on_their_true_widths(tmp_path, no_figures):
    grid = {"faces": [Rod.faces], "boundary": "wall", "time_step": Rod.time_step}
    system = {"fields": ["T"], "check_time_step": False}
    config = QUICK | {"system": system, "grid": grid, "training": {"file": tmp_path / "truth.h5", "steps": 2000}}
    truth = Rod(conductivity=1.0)
    with qmcl_mpi.Recorder(config, tmp_path / "truth.h5", 60, trajectories=8) as recorder:
        for seed in range(1, 9):
            if seed > 1:
                recorder.next_trajectory()
            truth.start(seed)
            while not recorder.done:
                recorder.record(truth.state)
                truth.step()
    train(config, tmp_path, Rod())
    runs = truth, unclosed, closed = Rod(conductivity=1.0), Rod(), Rod()
    with qmcl_mpi.Closure(tmp_path / "model.h5") as closure:
        for _ in range(50):
            tendency = closure.tendency(closed.state)
            assert abs(tendency @ np.diff(Rod.faces)) < 1e-12 * abs(tendency).max()
            for run in runs:
                run.step(tendency * (run is closed))
    assert np.linalg.norm(closed.state - truth.state) < 0.3 * np.linalg.norm(unclosed.state - truth.state)


def test_a_trial_run_that_blows_up_leads_to_another_round(tmp_path, no_figures, monkeypatch):
    outcomes = iter([False, True])
    monkeypatch.setattr(NudgedRun, "stays_bounded", lambda *_: next(outcomes))
    trainer, steps = train(Waves.config(), tmp_path, Waves())
    assert trainer.metrics["training"]["pulled_back"] == 1 and steps <= 2000
    assert Waves.gain(tmp_path / "model.h5") > 2


def test_a_run_that_leaves_the_truth_is_pulled_back(tmp_path, no_figures):
    class Kicked(Waves):
        steps = 0

        def step(self, tendency):
            self.steps += 1
            super().step(tendency)
            self.state += 20.0 * (self.steps == 700)

    trainer, _ = train(Waves.config(), tmp_path, Kicked())
    assert trainer.metrics["training"]["pulled_back"] == 1
    assert Waves.gain(tmp_path / "model.h5") > 2


FAULTS = {
    "ignores the tendency of v|seems to ignore": lambda solver, tendency: solver.step(tendency * [[1], [0]]),
    "does not follow the truth.*(adds|ignore) the tendency": lambda solver, tendency: solver.step(0 * tendency),
    "seem to be swapped": lambda solver, tendency: solver.step(tendency[::-1]),
    "wrong sign": lambda solver, tendency: solver.step(-tendency),
    "wrong time step": lambda solver, tendency: solver.step(tendency, 0.5 * Waves.time_step),
    "NaN": lambda solver, tendency: solver.step(np.nan * tendency),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_of_the_solver_is_named_within_the_first_steps(message, tmp_path):
    solver = Waves()
    with (
        qmcl_mpi.Trainer(Waves.config(), tmp_path, quiet=True) as trainer,
        pytest.raises(qmcl_mpi.InputError, match=message),
    ):
        for _ in range(330):
            FAULTS[message](solver, trainer.tendency(solver.state))
    assert not (tmp_path / "model.h5").exists()


def test_swapped_fields_are_named_before_any_nudge(tmp_path):
    with qmcl_mpi.Trainer(Waves.config(), tmp_path) as trainer, pytest.raises(qmcl_mpi.InputError, match="swapped"):
        trainer.tendency(Waves().state[::-1])


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"training": {"steps": 50}}, "training.steps is 50"),
        ({"system": {"fields": ["u", "w"]}}, "w"),
        ({"grid": {"cells": 48}}, "fewer than the grid's 48 cells"),
        ({"closure": {"memory": True}}, "without memory"),
    ],
)
def test_a_bad_config_is_refused_before_the_first_step(sections, message, tmp_path):
    with pytest.raises(qmcl_mpi.InputError, match=message):
        qmcl_mpi.Trainer(Waves.config(**sections), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_script_that_ends_early_goes_on_later(tmp_path, no_figures, capsys):
    solver = Waves()
    with qmcl_mpi.Trainer(Waves.config(), tmp_path, quiet=True) as trainer:
        for _ in range(900):
            solver.step(trainer.tendency(solver.state))
    with qmcl_mpi.Trainer(Waves.config(), tmp_path) as trainer:
        while not trainer.done:
            solver.step(trainer.tendency(solver.state))
    assert "going on after" in "".join(capsys.readouterr())
    assert np.isfinite(read(tmp_path / "model.h5", "fitted")).all() and Waves.gain(tmp_path / "model.h5") > 2


def test_a_named_system_needs_no_method(tmp_path):
    config = {name: Waves.config()[name] for name in ("grid", "training")} | {"system": {"name": "burgers"}}
    with qmcl_mpi.Trainer(config, tmp_path) as trainer:
        assert trainer.tendency(Waves().state[:1]).shape == (1, Waves.cells)
