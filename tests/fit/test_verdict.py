"""The verdict: its words, its long run, and the tuned damping that is its rival."""

import math
from dataclasses import replace

import numpy as np
import pytest
import xarray
from support import FIXED, gas

import qmcl_mpi
from qmcl_mpi.domain.estimate import Estimate
from qmcl_mpi.equations.euler import Euler
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_data
from qmcl_mpi.solvers.user_stepper import stepper_for
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.verdict.damping import Damping, tuned_damping
from qmcl_mpi.verdict.forecasts import Span, ValidationRollouts, hold_out, whole_spans
from qmcl_mpi.verdict.judgement import ClimateFinding, Evidence, judge
from qmcl_mpi.verdict.long_run import LongRunFinding, LongRuns

UNKNOWN = LongRunFinding(1000, True, [], {}, {})
GOOD = Evidence(100, 0.01, {"none": 0.2, "muscl": 0.05, "linear": math.inf}, 0.008, UNKNOWN, 0.0, 0.003)


def steady(**misfits):
    return replace(UNKNOWN, misfits=misfits)


def test_validation_is_cut_by_trajectory_or_else_in_time():
    assert hold_out([10] * 8) == ([10] * 6, [Span(6, 0, 10), Span(7, 0, 10)])
    assert hold_out([40, 21]) == ([30, 16], [Span(0, 30, 10), Span(1, 16, 5)])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"error": 0.048, "training_error": 0.002}, ["No gain over coarse MUSCL.", "add training trajectories"]),
        ({"error": 0.3, "training_error": 0.3}, ["No gain over coarse MUSCL or no closure.", "more grid.cells"]),
        ({"baselines": {"none": 1e-5}}, ["No gain over no closure.", "already resolves"]),
        ({"baselines": {"none": 0.2, "linear": 0.01}}, ["No gain over linear regression.", "close to linear"]),
        ({"baselines": {"none": 0.2, "hyperviscosity": 0.01}}, ["A hyperviscosity of 0.003 on each field"]),
        ({"long_run": replace(UNKNOWN, is_bounded=False)}, ["1,000 steps blew up", "refinement.noise"]),
        ({"long_run": replace(UNKNOWN, faults=["It drifts."])}, ["but not for long runs", "It drifts."]),
        ({"long_run": steady(qmcl=5.0, none=2.0)}, ["but not for long runs", "noise: 5 (no closure 2)"]),
        ({"error": 0.2, "long_run": steady(qmcl=3.0, none=9.0, viscosity=2.0)}, ["Do not use this closure"]),
        ({"error": 0.2, "climate": ClimateFinding(3.0, 2.9, 2.8)}, ["No gain", "Calibration is left out"]),
        ({"error": 0.2, "climate": ClimateFinding(1.5, 0.5)}, ["No gain", "need no calibration"]),
    ],
)
def test_a_bad_verdict_names_the_baseline_and_a_remedy(changes, words):
    assert judge(GOOD, Euler())["sound"]
    verdict = judge(replace(GOOD, **changes), Euler())
    assert not verdict["sound"]
    assert all(word in verdict["text"] for word in words)


@pytest.mark.parametrize("changes", [{"climate": ClimateFinding(6.0, 1.1)}, {"long_run": steady(qmcl=1.1, none=6.0)}])
def test_better_statistics_are_a_gain_though_the_forecast_is_no_better(changes):
    verdict = judge(replace(GOOD, error=0.2, **changes), Euler())
    assert verdict["sound"]
    assert verdict["text"].startswith("Use this closure for long runs, but not for forecasts.")
    assert judge(replace(GOOD, **changes), Euler())["text"].startswith("Use this closure for forecasts and for long")


@pytest.mark.parametrize("ideal", [Damping(1, 1 / 8), Damping(1, -1 / 16), Damping(2, 1 / 2)])
def test_tuning_finds_the_kind_and_the_strength(ideal):
    def error(tried):
        is_right_kind = tried and tried.order == ideal.order and tried.strength * ideal.strength > 0
        if is_right_kind:
            return 0.1 + 0.1 * abs(math.log(tried.strength / ideal.strength))
        return 1.0 if tried is None else 1.0 + abs(tried.strength)

    assert tuned_damping(error) == ideal
    assert tuned_damping(lambda tried: 1.0 if tried is None else 1.1) is None


SOLVER = """
import numpy as np, qmcl_mpi

def rate(u):
    left = np.roll(u, 1, -1)
    flux = 0.25 * (left**2 + u**2) - 0.5 * np.maximum(abs(left), abs(u)) * (u - left)
    return (flux - np.roll(flux, -1, -1)) * u.shape[-1]

def step(u, forcing, time_step):
    halfway = u + time_step * (rate(u) + forcing)
    return 0.5 * (u + halfway + time_step * (rate(halfway) + forcing))

class Burgers(qmcl_mpi.Solver):
    fields, ndim = ("u",), 1
    def advance(self, state, forcing):
        return step(state, forcing, self.time_step)

class Still(Burgers):
    form = "tendency"
    def advance(self, state, forcing):
        return state + self.time_step * forcing
"""
CELLS, FINER, TIME_STEP = 32, 4, 0.4 / 32
solver = {}
exec(SOLVER, solver)


def decaying(seeds, times):
    """(run, time, cell): Burgers' equation on a finer grid."""
    x = (np.arange(CELLS * FINER) + 0.5) / (CELLS * FINER)
    draws = [np.random.default_rng(seed).random((3, 2)) for seed in seeds]
    u = np.array([sum(0.4 * a * np.sin(2 * np.pi * (m * x + b)) for m, (a, b) in enumerate(own, 1)) for own in draws])
    states = []
    for _ in range(times):
        states.append(u.reshape(len(u), CELLS, FINER).mean(axis=-1))
        for _ in range(FINER):
            u = solver["step"](u, 0.0, TIME_STEP / FINER)
    return np.stack(states, axis=1)


@pytest.fixture
def burgers(tmp_path):
    (tmp_path / "solver.py").write_text(SOLVER)
    coordinates = {"time": TIME_STEP * np.arange(61), "x": (np.arange(CELLS) + 0.5) / CELLS}
    xarray.Dataset({"u": (("run", "time", "x"), decaying(range(12), 61))}, coordinates).to_netcdf(tmp_path / "data.nc")
    (tmp_path / "c.toml").write_text(
        'system.name = "solver.py:Burgers"\ntraining.file = "data.nc"\nclosure.method = "auto"\nforecast.steps = 40\n'
        f"grid = {{ cells = {CELLS}, domain = [0, 1], time_step = {TIME_STEP} }}\n"
        "conditioning.stencil = 6\nrefinement.minibatches = [400]\n"
    )
    return qmcl_mpi.load_config(tmp_path / "c.toml")


@pytest.mark.parametrize("name", ["Burgers", "Still"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_damping_takes_from_each_wave_what_its_constant_says(name, order, burgers, tmp_path):
    system = burgers.changed({"system.name": f"{tmp_path}/solver.py:{name}"}).system.load()
    domain, damping = burgers.domain(system), Damping(order, 0.3)
    stepper = stepper_for(system, domain, Communicator(), [domain.grid.whole])
    wave = np.sin(2 * np.pi * 3 * np.arange(CELLS) / CELLS)[None, None]
    terms = damping(stepper, [0]).evaluate(wave).terms
    tendency = terms if domain.form == "tendency" else (terms - np.roll(terms, -1, axis=-1)) * CELLS
    wavenumber = 2 * CELLS * np.sin(np.pi * 3 / CELLS)
    np.testing.assert_allclose(tendency, -damping.constant(domain) * wavenumber ** (2 * order) * wave, atol=1e-10)


class Heating:
    def evaluate(self, state):
        return Estimate(np.full_like(state, 0.02))


def test_the_long_run_catches_waves_that_are_kept_up_and_a_drift(burgers, tmp_path):
    def faults(system, closure):
        data = open_data(burgers, system, tmp_path / "data.nc", with_terms=False)
        held_out = ValidationRollouts(Communicator(), system, data, whole_spans(data.lengths), 5, burgers.forecast)
        runs = LongRuns(Communicator(), system, data, held_out, burgers.forecast)
        assert runs.steps == 610 and runs.dies_away and not runs.is_steady
        return " ".join(runs.finding(runs.climate(closure), {"none": runs.climate(None)}).faults)

    assert faults(burgers.system.load(), Damping(1, 0.01)) == ""
    assert faults(burgers.system.load(), Damping(1, -0.08)).startswith("The closure keeps up waves in u")
    still = burgers.changed({"system.name": f"{tmp_path}/solver.py:Still"}).system.load()
    assert faults(still, lambda *_: Heating()).startswith("The mean of u drifts")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the state leaves")
def test_a_closure_of_a_decaying_flow_stays_better_than_none_far_past_its_training(burgers, tmp_path):
    model = qmcl_mpi.train(burgers, None, tmp_path / "model.h5", quiet=True)
    verdict = read_summary(model)["verdict"]
    assert verdict["sound"] and "A free run of 610 steps showed no fault" in verdict["text"]
    truth = decaying(range(50, 58), 1221)
    closed = unclosed = truth[:, 0]
    errors = []
    with qmcl_mpi.Closure(model) as closure:
        for step in range(1, 1221):
            closed = solver["step"](closed, closure.tendency(closed[None])[0], TIME_STEP)
            unclosed = solver["step"](unclosed, 0.0, TIME_STEP)
            errors.append([np.linalg.norm(state - truth[:, step]) for state in (closed, unclosed)])
    closed_error, unclosed_error = np.linalg.norm(errors, axis=0)
    assert closed_error < 0.8 * unclosed_error
    assert errors[-1][0] < 2 * errors[-1][1]


def test_an_equation_s_verdict_has_a_long_run_and_a_tuned_rival(refined):
    verdict = read_summary(refined / "model.h5")["verdict"]
    assert verdict["long_run"]["steps"] == 10 * gas(FIXED).training.samples[0]
    assert verdict["errors"]["qmcl"] < verdict["errors"]["viscosity"] < verdict["errors"]["none"]
