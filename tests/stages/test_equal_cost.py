"""The truth's own error, and the closed run against finer grids."""

import itertools
import json
import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inside import inside
from support import FIXED, forecast, gas, island, qmcl, read, write
from user_solvers import NAME, Burgers

import qmcl_mpi
from benchmarks.stepping import errors, rollout
from benchmarks.stepping import refined as two_grids
from qmcl_mpi.domain.resampling import SMOOTH, STEPWISE, resampled
from qmcl_mpi.report.equal_cost import forecast_verdict, match
from qmcl_mpi.report.figures import draw
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.stages.truth_error import extrapolated

FIELDS = "rho", "m", "E"
CONVERGED = {"grid.fine_scheme": "weno5", "grid.fine_cells": 144}


@pytest.fixture(scope="module")
def sharp(made_once):
    """A closure of the first-order scheme, with a converged truth."""

    def run(folder):
        prediction = forecast(gas(FIXED, CONVERGED, {"grid.scheme": "llf"}), folder)
        qmcl_mpi.evaluate(prediction, folder / "truth.h5", folder, quiet=True)

    return made_once("sharp", run)


def metrics_in(folder):
    return json.loads((folder / "metrics.json").read_text())


def with_step_seconds(prediction, seconds, folder):
    """So that no test depends on a clock."""
    with h5py.File(shutil.copy(prediction, folder), "r+") as file:
        file.attrs["summary"] = json.dumps(json.loads(file.attrs["summary"]) | {"step_seconds": seconds})
    return folder / prediction.name


@given(order=st.floats(0.6, 4.9), refinement=st.integers(3, 20))
def test_a_power_law_is_extrapolated_exactly(order, refinement):
    distances = {ratio: 0.1 * (ratio**-order - refinement**-order) for ratio in (1, (refinement + 1) // 2)}
    assert extrapolated(distances, refinement) == pytest.approx(0.1 * refinement**-order, rel=1e-3)


@pytest.mark.parametrize("scheme", ["llf", "muscl"])
def test_the_truth_knows_its_own_error(scheme, sharp, tmp_path, capsys):
    settings = gas({"grid.scheme": "llf", "grid.fine_scheme": scheme, "grid.fine_cells": 96})
    path = qmcl_mpi.generate(settings, tmp_path / "truth.h5", split="test")
    real = errors(read(path, *FIELDS), read(sharp / "truth.h5", *FIELDS), 20).mean()
    assert 0.7 < (estimate := read_summary(path)["truth_error"]) / real < 2
    assert f"own error over 20 steps is about {estimate:.2g}" in capsys.readouterr().out


@given(seed=st.integers(0, 99), cells=st.integers(1, 9), old=st.integers(1, 5), new=st.integers(1, 5))
@pytest.mark.parametrize("degree", [SMOOTH, STEPWISE])
def test_resampling_keeps_the_means_of_shared_cells(degree, seed, cells, old, new):
    values = np.random.default_rng(seed).normal(size=(2, cells * old, 2 * old))
    found = resampled(values, (cells * new, 2 * new), degree).reshape(2, cells, new, 2, new).mean(axis=(2, 4))
    np.testing.assert_allclose(found, values.reshape(2, cells, old, 2, old).mean(axis=(2, 4)), atol=1e-11)


def test_resampling_is_exact_for_a_quartic():
    def means(cells):
        return cells * np.diff(np.linspace(0, 1, cells + 1) ** 5)

    np.testing.assert_allclose(resampled(means(8), (21,)), means(21), atol=1e-12)


@pytest.mark.parametrize(
    ("error", "expected"),
    [(1 / 9, (3, 27, None)), (2.0, (1, 1, "at most")), (0.01, (4, 64, "at least")), (0.25, (2, 8, None))],
)
def test_the_ratio_and_the_time_follow_power_laws(error, expected):
    rungs = [{"ratio": ratio, "error": ratio**-2.0, "step_seconds": ratio**3.0} for ratio in (1, 2, 4)]
    assert match(rungs, error) == pytest.approx(expected)


def test_the_finer_grids_are_those_of_a_plain_loop(sharp):
    metrics, settings, truth = metrics_in(sharp), gas({"grid.scheme": "llf"}), read(sharp / "truth.h5", *FIELDS)
    found, start = metrics["equal_cost"], read(sharp / "truth.h5", "fine_start").swapaxes(0, 1)
    by_ratio = {rung["ratio"]: rung["error"] for rung in found["grids"]}
    assert by_ratio[1] == pytest.approx(metrics["errors"]["none"]["mean"], rel=1e-5)
    for ratio in (2, 3):
        grids, own = two_grids(settings, ratio, ratio), start.reshape(3, 2, 24 * ratio, -1).mean(axis=3)
        states = rollout(grids.fine.step, own, 20 * ratio)[:, :, ::ratio].reshape(3, 2, 21, 24, ratio).mean(axis=4)
        assert by_ratio[ratio] == pytest.approx(errors(states, truth, 20).mean(), rel=1e-5)
    closed = metrics["errors"]["qmcl"]["mean"]
    assert found["ratio"] >= max(ratio for ratio, error in by_ratio.items() if error > closed) >= 2
    assert metrics["errors"]["weno5"]["mean"] < metrics["errors"]["muscl"]["mean"]
    assert 0 < metrics["truth_error"] < closed


@pytest.mark.parametrize(("seconds", "words"), [(1e-9, "Use this closure for forecasts"), (1e3, "Do not use this")])
def test_the_verdict_leads_with_the_better_buy(seconds, words, refined_prediction, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("qmcl_mpi.report.page.draw", lambda *given: itertools.islice(draw(*given), 2))  # the quick ones
    prediction, truth = refined_prediction
    metrics = qmcl_mpi.evaluate(with_step_seconds(prediction, seconds, tmp_path), truth, tmp_path)
    assert metrics["verdict"]["text"].startswith(words)
    assert ("No gain at equal cost: refining" in metrics["verdict"]["text"]) == (seconds > 1)
    assert metrics["verdict"]["sound"] == (metrics["equal_cost"]["speedup"] > 1) == (seconds < 1)
    assert f"verdict on these trajectories: {words}" in capsys.readouterr().out
    page = qmcl_mpi.plot(tmp_path).read_text()
    assert page.index(words) < page.index("What training found") < page.index("Error against computing time")


@pytest.fixture(scope="module")
def refined_prediction(refined, sharp, tmp_path_factory):
    """A closure that has learnt a first-order truth, on the converged one."""
    path = tmp_path_factory.mktemp("blurred") / "prediction.h5"
    return qmcl_mpi.predict(refined / "model.h5", sharp / "truth.h5", path, quiet=True), sharp / "truth.h5"


def test_a_closure_that_blurs_a_sharp_scheme_is_no_gain(sharp, tmp_path):
    prediction = forecast(gas(FIXED, {"grid.scheme": "weno5", "grid.fine_scheme": "llf"}), tmp_path)
    on_its_own = qmcl_mpi.evaluate(prediction, tmp_path / "truth.h5", tmp_path / "own", quiet=True)["verdict"]
    assert "as the truth itself does" in on_its_own["text"]
    prediction = qmcl_mpi.predict(tmp_path / "model.h5", sharp / "truth.h5", tmp_path / "sharp.h5", quiet=True)
    metrics = qmcl_mpi.evaluate(prediction, sharp / "truth.h5", tmp_path, quiet=True)
    assert metrics["verdict"]["text"].startswith("Do not use this closure")
    assert "No gain. Your solver on its own grid is at least as good" in metrics["verdict"]["text"]
    assert (metrics["equal_cost"]["ratio"], metrics["verdict"]["sound"], on_its_own["sound"]) == (1, False, False)


def test_a_plain_file_gives_its_first_states_refined(sharp, tmp_path):
    plain = write(tmp_path / "plain.h5", **{name: read(sharp / "truth.h5", name) for name in FIELDS})
    metrics = qmcl_mpi.evaluate(sharp / "prediction.h5", plain, tmp_path, quiet=True)
    found, expected = metrics["equal_cost"], metrics_in(sharp)["equal_cost"]
    assert (metrics["truth_error"], found["starts"], expected["starts"]) == (None, "refined", "fine")
    assert found["grids"][2]["error"] == pytest.approx(expected["grids"][2]["error"], rel=1e-3)
    assert "began from coarse states" in metrics["verdict"]["text"]


def test_finished_grids_are_not_run_again(sharp, tmp_path, monkeypatch):
    shutil.copy(sharp / "finer_grids.json", tmp_path)
    monkeypatch.delattr("qmcl_mpi.stages.other_grids.OtherGrids.run")
    again = qmcl_mpi.evaluate(sharp / "prediction.h5", sharp / "truth.h5", tmp_path, quiet=True)
    assert again["equal_cost"] == metrics_in(sharp)["equal_cost"]


@pytest.mark.exclusive
def test_more_ranks_find_the_same_ratio_and_compare_no_speeds(sharp, tmp_path):
    qmcl("evaluate", sharp / "prediction.h5", "--truth", sharp / "truth.h5", "--out", tmp_path, ranks=3)
    found, expected = metrics_in(tmp_path)["equal_cost"], metrics_in(sharp)["equal_cost"]
    assert [own["error"] for own in found["grids"]] == pytest.approx([own["error"] for own in expected["grids"]])
    assert (found["ratio"], found["speedup"]) == (pytest.approx(expected["ratio"]), None)


def test_land_counts_in_no_grid_s_error(tmp_path):
    settings = island({"grid.fine_cells": [36, 36]})
    files = forecast(settings, tmp_path), tmp_path / "truth.h5"
    metrics = qmcl_mpi.evaluate(*files, tmp_path, system=settings.system.name, quiet=True)
    own, finer = (rung["error"] for rung in metrics["equal_cost"]["grids"])
    assert own == pytest.approx(metrics["errors"]["none"]["mean"], rel=1e-5)
    assert finer < 0.5 * own


@pytest.fixture(scope="module")
def black_box(tmp_path_factory):
    folder = tmp_path_factory.mktemp("black_box")
    forecast(inside("Burgers"), folder)
    write(folder / "plain.h5", u=read(folder / "truth.h5", "u"))
    return folder


def test_a_solver_that_made_its_truth_is_refined(black_box, tmp_path):
    files = black_box / "prediction.h5", black_box / "truth.h5"
    found = qmcl_mpi.evaluate(*files, tmp_path, system=NAME + "Burgers", quiet=True)["equal_cost"]["grids"][1]
    settings, truth, solver = inside("Burgers"), read(files[1], "u")[None], Burgers()
    solver.time_step, solver.spacing = settings.grid.step / 2, (2 * np.pi / 48,)
    start = read(files[1], "fine_start").reshape(1, truth.shape[1], 48, -1).mean(axis=3)
    states = rollout(lambda state: solver.advance(state, 0 * state), start, 2 * (truth.shape[2] - 1))[:, :, ::2]
    expected = errors(states.reshape(*truth.shape, 2).mean(axis=4), truth, truth.shape[2] - 1).mean()
    assert (found["ratio"], found["error"]) == (2, pytest.approx(expected, rel=1e-5))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Burgers", "set Burgers.refinable = True"),
        ("Refinable", "began from coarse states"),
        ("Rigid", "On a grid 2 times finer, Rigid.advance raised AssertionError: written for 24 cells"),
    ],
)
def test_any_other_solver_must_say_that_it_can_be(name, words, black_box, tmp_path, monkeypatch):
    monkeypatch.setattr("qmcl_mpi.runtime.inputs.check_same_system", lambda *_: None)  # they all step alike
    files = black_box / "prediction.h5", black_box / "plain.h5"
    assert words in qmcl_mpi.evaluate(*files, tmp_path, system=NAME + name, quiet=True)["verdict"]["text"]


@pytest.mark.parametrize(
    ("speedup", "words"),
    [(1234.5, "and 1200 times as fast as that."), (0.99, "run, and as fast."), (0.004, "run, and 250 times as fast.")],
)
def test_the_verdict_gives_speeds_in_plain_numbers(speedup, words):
    found = {"ratio": 2, "speedup": speedup, "bound": None, "rival": None, "steps": 9, "starts": "", "in_numpy": False}
    metrics = {"equal_cost": found, "steps": 9, "truth_error": None, "errors": {"qmcl": {"mean": 0.1}}}
    metrics |= {"forecasts": {"qmcl": {"blow_up": None}}, "held_out": True, "training": {}}
    metrics["errors"]["none"] = {"mean": 0.5}
    assert words in forecast_verdict(metrics)["text"]
