"""The calls of a user's solver: what is checked before training, and what a failure costs."""

import re
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from inside import inside
from support import read
from user_solvers import NAME, InJax, InPlaceInTorch, InTorch, drifted, wind

import qmcl_mpi
from qmcl_mpi.equations.registry import load_system
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.solvers import black_box as calling
from qmcl_mpi.solvers.checks import check_solver
from qmcl_mpi.solvers.failures import check_alive


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    """True states, and those a step later."""
    path = qmcl_mpi.generate(inside("Burgers"), tmp_path_factory.mktemp("steps") / "data.h5", quiet=True)
    return read(path, "u")[None, :, 10], read(path, "u")[None, :, 11]


def solver_and_domain(name, **parameters):
    solver = load_system(NAME + name, parameters)
    return solver, inside("Burgers").domain(solver)


@pytest.mark.parametrize(
    ("trouble", "told"),
    [
        ("nan", "Troubled.advance returned NaN"),
        ("raise", r"Troubled.advance raised FloatingPointError: no convergence \(user_solvers.py, line \d+\)"),
        ("shape", r"Troubled.advance returned the shape \(1, 1, 23\)"),
        ("crash", "Troubled.advance crashed: its process ended on signal 9"),
        pytest.param("hang", "Troubled.advance gave no answer within 3 s", marks=pytest.mark.slow),
    ],
)
def test_a_failure_costs_only_the_member_that_causes_it(trouble, told, steps):
    box, state = calling.black_box(*solver_and_domain("Troubled", trouble=trouble)), steps[0].copy()
    expected = box.advance(state, 0 * state)
    state[0, 1, 0], state[0, 3, 5] = 7, np.inf
    found = box.advance(state, np.zeros_like(state))
    np.testing.assert_array_equal(found[:, [0, 2]], expected[:, [0, 2]])
    assert np.isnan(found[:, [1, 3]]).all()
    assert (box.failures.lost, box.failures.tried) == (1, 7)
    assert re.match(told, box.failures.last)


@pytest.fixture
def in_this_process(monkeypatch):
    """It saves the start of a process."""

    class Near:
        is_running = True

        def __init__(self, setting):
            self.solver = setting.build()

        def __call__(self, method, arrays, _):
            return calling.timed_call(self.solver, method, arrays)

    monkeypatch.setattr(calling, "Worker", Near)
    calling._started.cache_clear()
    yield
    calling._started.cache_clear()


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        ("random", "Breaking.advance is not repeatable"),
        ("mixes", "another result in a batch than alone"),
        ("deaf", "ignores its forcing"),
        ("subtracts", "moves by -0.9"),
        ("increment", "moves by 15.3 times the forcing times the time step"),
        ("twice", "does not fit the data's time step, 0.0654498: it moves the state (1.9|2) times as far"),
        ("half", r"it moves the state 0.[45]\d* times as far"),
        ("nothing", "Breaking.advance returned None"),
        ("complex", "returned complex128 values"),
        ("nan", "returned NaN"),
        ("raises", "raised KeyError: 'pressure'"),
    ],
)
def test_a_broken_contract_is_named(fault, told, steps, in_this_process):
    with pytest.raises(qmcl_mpi.InputError, match=told):
        check_solver(*solver_and_domain("Breaking", fault=fault), *steps)


def test_a_sound_solver_passes_but_no_wrong_adjoint_or_form(steps, in_this_process):
    assert check_solver(*solver_and_domain("Burgers"), *steps) == []
    (warning,) = check_solver(*solver_and_domain("Breaking", fault="leaks"), *steps)
    assert 'try form = "tendency"' in warning
    with pytest.raises(qmcl_mpi.InputError, match=r"its gradient of the forcing is 1[56]"):
        check_solver(*solver_and_domain("WrongAdjoint"), *steps)


@pytest.mark.parametrize(("kind", "library"), [(InJax, "jax"), (InTorch, "torch"), (InPlaceInTorch, "torch")])
def test_a_framework_gives_the_adjoint(kind, library, steps):
    pytest.importorskip(library)
    solver, state = kind(), steps[0]
    solver.time_step = dt = 0.1
    forcing, gradient = np.random.default_rng(0).normal(size=(2, *state.shape))
    behind = np.roll(state, 1, -1)
    np.testing.assert_allclose(
        solver.advance(state, forcing), state + dt * (forcing - state * (state - behind)), 0, 1e-14
    )
    by_hand = gradient * (1 - dt * (2 * state - behind)) + dt * np.roll(gradient * state, -1, -1), dt * gradient
    np.testing.assert_allclose(solver.adjoint(state, forcing, gradient), by_hand, 0, 1e-13)


def test_a_framework_that_has_no_derivative_is_told_so_in_its_own_terms(steps):
    pytest.importorskip("jax")
    with pytest.raises(qmcl_mpi.InputError, match=r"RootInJax\.step has no derivative .* `has_adjoint = False`"):
        check_solver(*solver_and_domain("RootInJax"), *steps)


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("Seasonal", r"not repeatable: \d+ calls later"),
        ("Drifting", "Drifting.mirror along x is no symmetry"),
        ("Walled", "periodic along x, but Walled.advance treats its ends differently"),
    ],
)
def test_a_false_declaration_is_named(name, told, steps, in_this_process):
    solver, domain = solver_and_domain(name)
    later = drifted(steps[1], domain.time_step) if name == "Drifting" else steps[1]
    with pytest.raises(qmcl_mpi.InputError, match=told):
        check_solver(solver, domain, steps[0], later, calls=30)


def test_a_steady_wind_breaks_no_symmetry_and_one_that_is_not_used_may_be_false(steps, in_this_process):
    solver, domain = solver_and_domain("Windy")
    assert check_solver(solver, domain, steps[0], steps[1] + domain.time_step * wind(24)) == []
    solver, domain = solver_and_domain("Drifting")
    assert check_solver(solver, domain, steps[0], drifted(steps[1], domain.time_step), is_symmetric=False) == []


def test_a_solver_that_fails_on_what_it_has_advanced_before_is_out(steps, tmp_path):
    box = calling.black_box(*solver_and_domain("Licensed", outage=str(tmp_path / "outage")))
    state = steps[0]
    expected = box.advance(state, 0 * state)
    (tmp_path / "outage").touch()
    assert np.isnan(box.advance(state, 0 * state)).all()
    with pytest.raises(qmcl_mpi.QmclError, match=r"has advanced before: Licensed\.advance raised OSError"):
        check_alive(Communicator(), [box.failures])
    (tmp_path / "outage").unlink()
    np.testing.assert_array_equal(box.advance(state, 0 * state), expected)


def is_running(process_id):
    status = Path(f"/proc/{process_id}/stat")
    return status.exists() and status.read_text().rpartition(") ")[2][0] != "Z"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("hangs", [False, True])
def test_a_solver_s_own_process_heeds_term_and_does_not_outlive_a_hang(hangs, steps, tmp_path):
    box = calling.black_box(*solver_and_domain("Parent", record=str(tmp_path / "child"), hangs=hangs))
    later = box.advance(steps[0][:, :1], 0 * steps[0][:, :1])
    assert np.isnan(later).all() if hangs else (later == -signal.SIGTERM).all()
    children = (tmp_path / "child").read_text().split()
    deadline = time.monotonic() + 10
    while any(map(is_running, children)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(is_running, children))


def test_a_solver_imports_what_lies_beside_it_and_may_start_mpi(tmp_path, steps):
    (tmp_path / "legacy_model.py").write_text("from mpi4py import MPI\nRANKS = MPI.COMM_WORLD.size\n")
    (tmp_path / "wrapper.py").write_text(
        "import qmcl_mpi\n"
        "class Wrapper(qmcl_mpi.Solver):\n"
        "    def advance(self, state, forcing):\n"
        "        from legacy_model import RANKS\n"
        "        return state + RANKS\n"
    )
    solver = load_system(f"{tmp_path / 'wrapper.py'}:Wrapper", {})
    found = calling.black_box(solver, inside("Burgers").domain(solver)).strictly("advance", *steps)
    np.testing.assert_array_equal(found[0], steps[0] + 1)
