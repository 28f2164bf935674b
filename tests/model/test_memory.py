"""Warming up, and a closure with memory in a caller's hands: its formulas, its symmetry and its restart."""

import os

import numpy as np
import pytest
from support import FIXED, MEMORY, RIDGE, TINY, config, forecast, gas, read, write

import qmcl_mpi
from qmcl_mpi.errors import Stopped
from qmcl_mpi.parallel.startup import world
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.stages.predict import predict

FIELDS, FLUXES = ("rho", "m", "E"), ("flux_rho", "flux_m", "flux_E")
WARM_UP = MEMORY["forecast.warm_up"]
PLAIN = {"forecast.limiter": False}
pytestmark = pytest.mark.filterwarnings("ignore:the state leaves")


def states(folder, file="truth.h5", names=FIELDS):
    """The first trajectory, as (time, field, cell)."""
    return read(folder / file, *names)[:, 0].swapaxes(0, 1)


def test_the_flux_is_the_documented_filter(remembering):
    names = ("scaling_mean", "scaling_matrix", "change_matrix", "key", "fitted", "level_bend", "basis")
    mean, matrix, to_change, keys, fitted, log_gains, basis = (read(remembering / "model.h5", name) for name in names)
    (transfer,), (blank,) = (read(remembering / "model.h5", name) for name in ("transfer", "uninformative"))
    truth, parity = states(remembering)[:7], np.array([1, -1, 1])

    def last_flux(stencils):
        series, rho = (stencils.reshape(len(stencils), -1) - mean) @ matrix, blank
        for time, z in enumerate(series):
            change = (z - series[max(0, time - 1)]) @ to_change
            levels = [
                np.log(1 + log_gains[0] * z[0]) / log_gains[0],
                z[1],
                np.log(1 + log_gains[2] * z[2]) / log_gains[2],
            ]
            size = np.sqrt(z[3:] @ z[3:] + 0.15**2)
            root = np.exp(keys @ [*levels, *(len(z[3:]) ** 0.25 * z[3:] / size), np.log(size), 1, *change])
            moved = transfer @ rho
            amplitude = root * (basis @ (0.9 * moved / np.linalg.norm(moved) + 0.1 * blank)) if time else root
            rho = basis.T @ amplitude
        coefficients = (amplitude**2 / (amplitude @ amplitude) @ fitted).reshape(-1, 3)
        return coefficients[0] + np.concatenate([z, change]) @ coefficients[1:-2]

    seen = [truth[:, :, np.arange(face - 2, face + 2) % 24] for face in range(24)]
    expected = [(last_flux(s) - parity * last_flux(parity[:, None] * s[:, :, ::-1])) / 2 for s in seen]
    with qmcl_mpi.Closure(remembering / "model.h5", overrides=PLAIN) as closure:
        for state in truth[:-1]:
            closure.warm_up(state)
        np.testing.assert_allclose(closure.fluxes(truth[-1])[0][:, :-1].T, expected, atol=1e-10)


def test_a_forecast_starts_after_its_warm_up_and_depends_on_it(remembering, tmp_path):
    truth, predicted = states(remembering), states(remembering, "prediction.h5")
    assert len(truth) == WARM_UP + len(predicted)
    assert np.array_equal(predicted[0], truth[WARM_UP])
    assert np.array_equal(read(remembering / "prediction.h5", "time"), read(remembering / "truth.h5", "time")[WARM_UP:])
    fields = read(remembering / "truth.h5", *FIELDS)
    fields[:, :, WARM_UP + 1 :] = np.nan  # the future must not be read

    def again(name, **options):
        start = write(tmp_path / f"{name}-start.h5", **dict(zip(FIELDS, fields, strict=True)))
        qmcl_mpi.predict(remembering / "model.h5", start, tmp_path / "p.h5", **options)
        return states(tmp_path, "p.h5")

    assert np.array_equal(again("same"), predicted)
    fields[0, :, WARM_UP - 2] *= 1.05
    with pytest.raises(qmcl_mpi.InputError, match="--overwrite"):
        again("other")
    assert abs(again("other", overwrite=True) - predicted).max() > 1e-7
    fields[1, 1, 2, 7] = np.nan
    with pytest.raises(qmcl_mpi.InputError, match="trajectory 1, time 2, cell 7"):
        again("bad", overwrite=True)


def test_a_warm_up_longer_than_the_file_is_refused(remembering, tmp_path):
    files = remembering / "model.h5", remembering / "truth.h5", tmp_path / "p.h5"
    with pytest.raises(qmcl_mpi.InputError, match=r"forecast\.warm_up = 14"):
        qmcl_mpi.predict(*files, overrides={"forecast.warm_up": 14})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("by_name", [True, False])
def test_a_caller_s_warm_up_is_that_of_predict(by_name, remembering, tmp_path):
    overrides = PLAIN | {"forecast.warm_up": WARM_UP}
    qmcl_mpi.predict(remembering / "model.h5", remembering / "truth.h5", tmp_path / "p.h5", overrides=overrides)
    with qmcl_mpi.Closure(remembering / "model.h5", overrides=PLAIN if by_name else overrides) as closure:
        assert closure.warm_up_steps == WARM_UP
        for state in states(remembering)[:WARM_UP]:
            (closure.warm_up if by_name else closure.fluxes)(state)
        found = [closure.fluxes(state)[0][:, :-1] for state in states(tmp_path, "p.h5")]
    np.testing.assert_allclose(found, states(tmp_path, "p.h5", FLUXES), atol=1e-12)


@pytest.fixture(scope="module")
def walled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walled")
    forecast(gas(FIXED, MEMORY, {"grid.boundary": "wall"}), folder)
    return folder


def test_memory_keeps_mirror_symmetry_and_mass_between_walls(walled, tmp_path):
    parity = np.array([1, -1, 1])[:, None, None, None]
    image = parity * read(walled / "truth.h5", *FIELDS)[..., ::-1]
    start = write(tmp_path / "image.h5", **dict(zip(FIELDS, image, strict=True)))
    mirrored = read(qmcl_mpi.predict(walled / "model.h5", start, tmp_path / "p.h5"), *FIELDS)
    np.testing.assert_allclose(parity * mirrored[..., ::-1], read(walled / "prediction.h5", *FIELDS), atol=1e-11)
    assert np.ptp(mirrored[::2].sum(axis=3), axis=2).max() < 1e-12


MEMBER = {"forecast.ensemble": 1}
RESTARTS = {
    "memory": ("remembering", {}),
    "a member between walls": ("walled", MEMBER),
    "single precision": ("remembering", {"forecast.precision": "single"}),
    "a held member": ("refined", MEMBER | {"forecast.hold": 3}),
    "the paper's, a member": ("tiny", MEMBER),
}


@pytest.mark.parametrize("ghosts", [None, 3])
@pytest.mark.parametrize("case", RESTARTS)
def test_a_restored_closure_goes_on_bit_for_bit(case, ghosts, request, tmp_path):
    folder, overrides = request.getfixturevalue(RESTARTS[case][0]), RESTARTS[case][1]

    def closure():
        return qmcl_mpi.Closure(folder / "model.h5", overrides=overrides, ghosts=ghosts)

    with closure() as first:
        series = np.pad(states(folder, names=first.fields)[:9], [(0, 0), (0, 0), (ghosts or 0,) * 2], "wrap")
        expected = []
        for time, state in enumerate(series):
            first.save(tmp_path / f"{time}.h5")
            expected.append(first.warm_up(state) if time < 2 else first.fluxes(state)[0])
    with closure() as second:
        for saved in (4, 0, 2, 5, 1):
            second.restore(tmp_path / f"{saved}.h5")
            for time, state in enumerate(series[saved:], saved):
                found = second.warm_up(state) if time < 2 else second.fluxes(state)[0]
                assert np.array_equal(found, expected[time])
        second.reset()
        assert not np.array_equal(second.fluxes(series[4])[0], expected[4])


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(remembering, refined, tmp_path):
    path, truth = tmp_path / "state.h5", states(remembering)
    with qmcl_mpi.Closure(remembering / "model.h5") as closure:
        closure.warm_up(truth[0])
        closure.save(path)
        expected = closure.fluxes(truth[1])
        closure.restore(path)
        (tmp_path / "short.h5").write_bytes(path.read_bytes()[: os.path.getsize(path) // 2])
        for name, cause in (("short.h5", "truncated"), ("absent.h5", "does not exist")):
            with pytest.raises(qmcl_mpi.InputError, match=cause):
                closure.restore(tmp_path / name)
        with pytest.raises(qmcl_mpi.InputError, match="model"):
            closure.restore(remembering / "model.h5")
        with pytest.raises(qmcl_mpi.InputError, match="cannot write"):
            closure.save(path / "inside.h5")
        assert np.array_equal(closure.fluxes(truth[1]), expected)
    others = {
        "model": (refined, {}),
        "cells": (remembering, {"cells": [12]}),
        "draws": (remembering, {"overrides": MEMBER}),
    }
    for cause, (folder, options) in others.items():
        refusal = pytest.raises(qmcl_mpi.InputError, match=f"another closure: .*{cause} was")
        with qmcl_mpi.Closure(folder / "model.h5", **options) as other, refusal:
            other.restore(path)


@pytest.mark.parametrize("case", ["a member between walls", "a held member"])
def test_a_forecast_that_stops_at_every_step_ends_the_same(case, request, tmp_path):
    folder = request.getfixturevalue(RESTARTS[case][0])
    files = folder / "model.h5", folder / "truth.h5"
    changes = RESTARTS[case][1] | {"forecast.ensemble": 2, "forecast.steps": 7, "forecast.warm_up": 2}
    stops = 0
    while not (tmp_path / "stopped.h5").exists() and stops < 20:
        try:
            predict(Job(world(), quiet=True, stop_reason=lambda: "now"), *files, tmp_path / "stopped.h5", changes)
        except Stopped:
            stops += 1
    straight = qmcl_mpi.predict(*files, tmp_path / "straight.h5", overrides=changes)
    assert stops > 3
    assert np.array_equal(read(tmp_path / "stopped.h5", "member_m"), read(straight, "member_m"))


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_tune_scores_its_candidates_after_the_warm_up(tmp_path):
    lists = {"tune.conditioning_bandwidth": [1.0], "tune.regularisation": [1.0], "forecast.warm_up": 4}
    tuned = qmcl_mpi.tune(config(TINY, RIDGE, lists), tmp_path / "tuned.toml")
    score = float((tmp_path / "tuned.toml").read_text().splitlines()[1].split()[-1])
    metrics = qmcl_mpi.run(qmcl_mpi.load_config(tuned, {"test.initial": [0.4, 0.6]}), tmp_path / "check")
    assert (metrics["warm_up"], metrics["steps"]) == (4, 8)
    assert metrics["errors"]["qmcl"]["mean"] == pytest.approx(score, rel=1e-3)
