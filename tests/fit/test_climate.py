"""Calibration on long-run statistics: the inversion, its parameters, and what it measures."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from refining import CASES, Bench
from support import FIXED, gas, read

import qmcl_mpi
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.equations.burgers import Burgers
from qmcl_mpi.equations.system import domain_of
from qmcl_mpi.evaluators.snapshots import SnapshotClosure
from qmcl_mpi.fit.climate.corrections import STEP, corrected
from qmcl_mpi.fit.climate.ensemble import invert, minimise
from qmcl_mpi.fit.local_head import model_arrays
from qmcl_mpi.model.model import InMemory, model_from
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.verdict.statistics import LEAST_NOISE, Statistics


@given(st.integers(1, 9), st.integers(0, 99), st.booleans())
def test_the_inversion_finds_the_least_squares_answer(count, seed, has_failures):
    rng = np.random.default_rng(seed)
    matrix, answer, unreachable = rng.normal(size=(60, count)), rng.uniform(-1, 1, count), 0.1 * rng.normal(size=60)

    def residuals_of(_, members):
        fails = has_failures & (members[:, :1] > answer[0] + 1.5)
        return np.where(fails, np.nan, (members - answer) @ matrix.T + unreachable)

    best = answer - np.linalg.lstsq(matrix, unreachable, rcond=None)[0]
    np.testing.assert_allclose(invert(residuals_of, count, (seed,)), best, atol=0.02)


@given(st.integers(1, 6), st.integers(0, 99), st.booleans())
def test_a_lone_score_is_lowered_whatever_its_sign(count, seed, has_failures):
    answer = np.random.default_rng(seed).choice([-1.0, 1.0], count)

    def scores_of(members):
        fails = has_failures & (members[:, 0] > answer[0] + 1.5)
        return np.where(fails, np.inf, np.linalg.norm(members - answer, axis=1) - 7)

    assert np.linalg.norm(minimise(scores_of, count, (seed,)) - answer) < 0.4 * np.linalg.norm(answer)


@pytest.mark.parametrize("case", ["gas", "tendency", "square"])
def test_corrections_are_a_gain_a_diffusion_and_a_hyperdiffusion(case, tmp_path):
    bench = Bench(CASES[case] | ({"conditioning.stencil": 5} if case == "tendency" else {}), tmp_path)
    domain, arrays = bench.data.domain, model_arrays(bench.learner(), bench.windows.units, bench.statistics)
    state, axes = bench.data.block(domain.fields, (0, slice(2, 3))), range(-domain.grid.ndim, 0)

    def tendency(*first_field):
        corrections = [*first_field, *[0.0] * 3 * (len(domain.fields) - 1)]
        model = model_from(InMemory(corrected(arrays, corrections, bench.statistics, bench.windows.units)), bench.spec)
        options = bench.settings.forecast.model_copy(update={"limiter": False})
        return SnapshotClosure(model, options, domain.grid).evaluate(state).terms[0]

    def second_difference(values, axis):
        return np.roll(values, 1, axis) - 2 * values + np.roll(values, -1, axis)

    plain = tendency(0, 0, 0)
    np.testing.assert_allclose(tendency(1, 0, 0), (1 + STEP) * plain, atol=1e-12)
    diffusion = sum(second_difference(state[0], axis) for axis in axes)
    hyperdiffusion = -sum(second_difference(second_difference(state[0], axis), axis) for axis in axes)
    for found, expected in ((tendency(0, 1, 0), diffusion), (tendency(0, 0, 1), hyperdiffusion)):
        assert np.corrcoef((found - plain).ravel(), expected.ravel())[0, 1] == pytest.approx(1, abs=1e-9)


class WithEnergy(Burgers):
    def energy(self, u):
        return (u[0] ** 2).mean(axis=-1)


def test_the_statistics_see_what_they_are_named_for():
    system, x = WithEnergy(), 2 * np.pi * np.arange(32) / 32
    domain = domain_of(system, Grid.on_box([32], [0.0], [1.0], [True]), 0.1)
    phases = 2 * np.pi * np.arange(64)[:, None] / 8
    truth = (np.sin(x + phases) + 0.1 * np.sin(9 * x + phases))[None]

    def residuals(name, states):
        statistics = Statistics([name], system, domain, truth)
        found = statistics.residuals([values.mean(axis=1) for values in statistics.of(states)])
        return found * LEAST_NOISE * np.sqrt(len(found))

    louder = residuals("spectrum", (np.sin(x + phases) + 0.2 * np.sin(9 * x + phases))[None])
    np.testing.assert_allclose(np.sort(louder), [*[0] * (len(louder) - 1), np.log(4)], atol=1e-4)
    np.testing.assert_allclose(residuals("mean", truth + 0.3), 0.3 / truth.std())
    shifted = residuals("distribution", truth + 0.3)  # the outermost levels lie beyond all values of a sine
    assert (shifted <= 0).all() and (shifted[1:-1] < 0).all()
    assert residuals("energy", 2 * truth) > 0
    for name in ("spectrum", "distribution", "mean"):
        np.testing.assert_allclose(residuals(name, np.roll(truth, 5, axis=1)), 0, atol=1e-9)


class Relaxing(qmcl_mpi.System):
    """It settles where u is the source over the drag. The truth has four times the drag."""

    fields, static_fields, form = ("u", "source"), ("source",), "tendency"
    drag: float = 1.0

    def tendency(self, u, dx):
        return np.stack([u[1] - self.drag * u[0], 0 * u[1]])[..., 1:-1]

    def fine(self):
        return Relaxing(drag=4.0)

    def initial(self, value, x):
        source = np.sin(2 * np.pi * x) + 0.3 * np.cos(6 * np.pi * x)
        return [source / 4 + 0.01 * np.cos(4 * np.pi * x + value), source]


def relaxing(statistics):
    changes = {"system.name": f"{__file__}:Relaxing", "grid.fine_cells": 24, "grid.dt_over_dx": 2.0}
    changes |= {"conditioning.stencil": 1, "refinement.minibatches": [2], "forecast.steps": 30}
    return gas(FIXED, changes, {"validation.initial": [51], "closure.statistics": statistics})


def test_calibration_mends_a_wrong_gain_and_the_chosen_config_repeats_it(tmp_path, monkeypatch, capsys):
    """Training is made to leave a closure that is too weak."""

    def weakened(*arguments):
        arrays = model_arrays(*arguments)
        return arrays | {"fitted": arrays["fitted"] * np.append(np.full(arrays["fitted"].shape[1] - 2, 0.7), [1, 1])}

    monkeypatch.setattr("qmcl_mpi.stages.rollout_fit.model_arrays", weakened)
    settings = relaxing(["mean", "distribution"])
    data = qmcl_mpi.generate(settings, tmp_path / "training.h5", quiet=True)
    model = qmcl_mpi.train(settings, data, tmp_path / "model.h5")
    chosen = qmcl_mpi.load_config(tmp_path / "model.chosen.toml")
    assert 0.7 * (1 + STEP * chosen.refinement.corrections[0]) == pytest.approx(1, abs=0.03)
    assert "Calibration lowers the misfit" in "".join(capsys.readouterr())
    again = qmcl_mpi.train(chosen, data, tmp_path / "again.h5", quiet=True)
    np.testing.assert_array_equal(read(again, "fitted"), read(model, "fitted"))


def test_an_unknown_statistic_is_refused_at_once(tmp_path):
    with pytest.raises(qmcl_mpi.InputError, match=r"names 'spectra', which is neither .* did you mean spectrum"):
        qmcl_mpi.run(relaxing("spectra"), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_closure_that_meets_its_statistics_is_left_alone(tmp_path):
    settings = relaxing("mean")
    data = qmcl_mpi.generate(settings, tmp_path / "training.h5", quiet=True)
    summary = read_summary(qmcl_mpi.train(settings, data, tmp_path / "model.h5", quiet=True))
    assert "need no calibration" in summary["verdict"]["text"]
    assert summary["verdict"]["sound"]
    assert "refinement.corrections" not in summary["chosen"]
