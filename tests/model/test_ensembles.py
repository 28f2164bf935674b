"""The law of an ensemble's draws, its calibration, and the scores that judge it."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FIXED, ROOT, config, read

import qmcl_mpi
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.fit.calibration import residual_noise
from qmcl_mpi.model.noise import REACH, Noise, Residual
from qmcl_mpi.report.ensembles import crps

TAPS = np.pad([0.6, 0.8], (REACH, REACH - 1))  # neighbours correlate by 0.48
NOISE = Noise(np.array([1.0, 3.0]), np.array([0.8]), np.array([[1.0, 0.0], [0.6, 0.8]]), TAPS[None])


def line(cells, periodic=True):
    return Grid.on_box((cells,), (0.0,), (1.0,), (periodic,))


def draws(noise, grid, box, members, steps, every=1):
    """(term, member, time, cell)."""
    residual, found = Residual(noise, grid, (box,), members, seed=3), []
    for step in range(0, steps * every, every):
        residual.draw(step, every, afresh=step == 0)
        found.append(residual.scaled)
    return np.stack(found, axis=2)


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("every", [1, 3])
def test_draws_have_the_stated_size_and_correlations(every):
    values = draws(NOISE, line(16), slice(0, 16), range(1000), 10, every)
    assert values.std(axis=(1, 3)) == pytest.approx(np.outer([1, 3], np.ones(10)), rel=0.03)
    first = values[0]
    assert correlation(first[:, 1:], first[:, :-1]) == pytest.approx(0.8**every, abs=0.01)
    assert correlation(first[..., 0], first[..., -1]) == pytest.approx(0.48, abs=0.05)
    assert correlation(first[..., 2:], first[..., :-2]) == pytest.approx(0, abs=0.02)
    assert correlation(first[1:], first[:-1]) == pytest.approx(0, abs=0.02)
    assert correlation(*values) == pytest.approx(0.6, abs=0.02)


@given(st.integers(1, 12), st.booleans(), st.data())
def test_a_draw_does_not_depend_on_the_box_or_the_batch(cells, periodic, data):
    start = data.draw(st.integers(0, cells))
    box, grid = slice(start, data.draw(st.integers(start, cells))), line(cells, periodic)
    whole = draws(NOISE, grid, slice(0, cells), range(4), 3)
    assert np.array_equal(draws(NOISE, grid, box, [3, 1], 3), whole[:, [3, 1]][..., box])


def test_the_law_is_recovered_from_its_own_draws():
    found = residual_noise(draws(NOISE, line(16), slice(0, 16), range(200), 64))
    (taps,) = found.smoothing
    assert found.persistence == pytest.approx([0.8], abs=0.02)
    assert found.mixing == pytest.approx(NOISE.mixing, abs=0.02)
    assert [taps[lag:] @ taps[: len(taps) - lag] for lag in range(3)] == pytest.approx([1, 0.48, 0], abs=0.03)


@given(st.integers(2, 9), st.integers(0, 99))
def test_crps_is_the_mean_over_pairs(count, seed):
    truth, *members = np.random.default_rng(seed).normal(size=(1 + count, 3)).round(1)
    gaps = [abs(a - b) for i, a in enumerate(members) for b in members[:i]]
    expected = np.mean([abs(member - truth) for member in members], axis=0) - np.mean(gaps, axis=0) / 2
    assert crps(np.array(members), truth) == pytest.approx(expected, abs=1e-12)


@pytest.fixture(scope="module")
def ensemble(tmp_path_factory):
    """A whole run on the slow Lorenz 96, with a closure that has no memory."""
    folder = tmp_path_factory.mktemp("ensemble")
    problem = {
        "training": {"initial": [1, 2, 3, 4], "samples": 300, "spin_up": 1000},
        "validation": {"initial": list(range(51, 83))},
        "test": {"initial": list(range(101, 133))},
        "forecast": {"warm_up": 3, "steps": 40, "ensemble": 5},
        "refinement": {"minibatches": [60], "windows": 6, "unroll": 4, "noise": 1.0},
    }
    keys = {f"{section}.{key}": value for section, own in problem.items() for key, value in own.items()}
    closure = {"closure.memory": False, "conditioning.stencil": 3, "evaluation.threshold": 0.05}
    qmcl_mpi.run(config(FIXED, keys, closure, name="lorenz96_slow"), folder, quiet=True)
    return folder, json.loads((folder / "metrics.json").read_text())


def test_the_scores_follow_their_definitions(ensemble):
    folder, metrics = ensemble
    scores, members = metrics["ensemble"], read(folder / "prediction.h5", "member_u")[:, :, 1:]
    truth = read(folder / "truth.h5", "u")[:, 4:]
    unit, over_all = np.sqrt(truth.var(axis=2).mean(axis=0)), {"axis": (0, 2)}
    assert scores["step"] == list(range(1, 41))
    assert scores["spread"] == pytest.approx(np.sqrt(1.2 * members.var(axis=1, ddof=1).mean(**over_all)) / unit)
    assert scores["error"] == pytest.approx(np.sqrt(((members.mean(axis=1) - truth) ** 2).mean(**over_all)) / unit)
    assert scores["crps"]["qmcl"] == pytest.approx(crps(members.swapaxes(0, 1), truth).mean(**over_all) / unit)
    unclosed = read(folder / "baseline_none.h5", "u")[:, 1:]
    assert scores["crps"]["none"] == pytest.approx(abs(unclosed - truth).mean(**over_all) / unit)
    histograms = scores["rank_histograms"]
    assert len(histograms["step"]) == 3
    for step, frequency in zip(histograms["step"], histograms["frequency"], strict=True):
        ranks = (members[:, :, step - 1] < truth[:, None, step - 1]).sum(axis=1)
        assert frequency == pytest.approx(np.bincount(ranks.ravel(), minlength=6) / ranks.size)
    assert "Ensemble of 5" in (folder / "report.html").read_text()
    assert (folder / "ensemble.png").exists()


def test_the_climate_is_a_member_s_and_not_the_mean_s(ensemble):
    folder, metrics = ensemble
    values, (edges,) = read(folder / "prediction.h5", "member_u")[:, 0, 1:], metrics["statistics"]["edges"]
    counts = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]
    assert metrics["statistics"]["curves"]["qmcl"]["distribution"][0] == pytest.approx(counts / values.size)


def test_the_horizon_is_where_the_error_passes_the_threshold(ensemble):
    _, metrics = ensemble
    horizon, lead = metrics["horizon"], metrics["lead"]
    for name in ("qmcl", "none"):
        steps = horizon["steps"][name]
        assert np.interp(steps, lead["step"], lead[name]) == pytest.approx(0.05)
        assert max(lead[name][: int(steps)]) <= 0.05
        assert horizon["time"][name] == pytest.approx(0.01 * steps)
    assert horizon["steps"]["qmcl"] > 1.5 * horizon["steps"]["none"]


def test_a_calibrated_ensemble_spreads_as_far_as_it_errs(ensemble):
    ratios = np.array(ensemble[1]["ensemble"]["spread_over_error"])[[4, 14, 39]]
    assert ((ratios > 3 / 4) & (ratios < 4 / 3)).all()


def test_a_model_without_calibration_warns_of_its_ensembles(tmp_path, capsys):
    stored = ROOT / "tests" / "stored" / "format_1" / "ridge"
    qmcl_mpi.predict(stored / "model.h5", stored / "truth.h5", tmp_path / "p.h5", overrides={"forecast.ensemble": 2})
    assert "are not calibrated" in capsys.readouterr().err
