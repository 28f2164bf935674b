"""The MPI solver in examples/fortran against `qmcl predict`, and training in its own loop."""

import os
import shutil
import signal
import sys
import time

import numpy as np
import pytest
import tomlkit
from support import FIXED, MEMORY, TIMEOUT, config, finish, launch, read, write
from toolchain import FORTRAN_WARNINGS, STRICT, make, needs

import qmcl_mpi
from benchmarks.speed.fortran import EXAMPLE, read_states, write_state

WATER = {
    "grid.cells": 47,
    "grid.fine_cells": 188,
    "training.spin_up": 400,
    "training.samples": 40,
    "validation.initial": [0.4],
    "refinement.windows": 4,
    "refinement.unroll": 4,
    "refinement.minibatches": [20],
    "forecast.precision": "double",
}
# What is trained, what is changed online, and the steps. A filter of so little training amplifies round-off.
CASES = {
    "handing over": ({}, {}, 60),
    "limited": ({}, {"forecast.fallback": "coarse", "forecast.novelty_limit": 1e6}, 60),
    "memory and draws": (MEMORY | {"forecast.warm_up": 0}, {"forecast.ensemble": 1}, 10),
}


@pytest.fixture(scope="module")
def solver(built, made_once):
    needs("mpifort")

    def build(kit):
        shutil.copytree(built, kit, dirs_exist_ok=True)
        flags = f"FFLAGS=-O2 -fcheck=bounds {FORTRAN_WARNINGS}"
        make(EXAMPLE, f"KIT={kit}", f"PYTHON={sys.executable}", STRICT[-1], flags)

    return made_once("fortran solver", build) / "build" / "shallow_water"


@pytest.fixture
def problem(tmp_path):
    """A folder with the example's files on a smaller grid, for a short training."""
    settings = config(WATER, name="swe_auto")
    truth = qmcl_mpi.generate(settings, tmp_path / "training.h5", quiet=True)
    finish(launch([sys.executable, EXAMPLE / "initial.py", truth, tmp_path / "initial.bin"]))
    short = tomlkit.loads((EXAMPLE / "train.toml").read_text())
    del short["validation"]
    short["grid"]["cells"] = WATER["grid.cells"]
    short["training"]["steps"] = 2000
    short["refinement"] = {"minibatches": [30]}
    short["forecast"]["precision"] = "double"
    (tmp_path / "train.toml").write_text(tomlkit.dumps(short))
    return tmp_path


@pytest.mark.slow
@pytest.mark.crowded
@pytest.mark.parametrize("case", CASES)
def test_it_reproduces_predict_on_one_rank_and_on_three(case, solver, tmp_path):
    trained, online, steps = CASES[case]
    settings = config(FIXED, WATER, trained, {"forecast.steps": 4}, name="swe_auto")
    data = qmcl_mpi.generate(settings, tmp_path / "training.h5", quiet=True)
    model = qmcl_mpi.train(settings, data, tmp_path / "model.h5", quiet=True)
    h, q = read(data, "h", "q")[:, :2, :1]
    h[1], q[1] = np.where(np.arange(47) < 20, 2.0, 0.002), 0.0  # a dam break, far from the data
    initial = write(tmp_path / "initial.h5", h=h, q=q)
    prediction = qmcl_mpi.predict(model, initial, tmp_path / "p.h5", steps=steps, overrides=online, quiet=True)
    expected = read(prediction, "h", "q")
    assert read(prediction, "novelty").max() > 3
    assert case != "limited" or {0.0, 0.5, 1.0} <= set(read(prediction, "limiter").ravel())

    weights = qmcl_mpi.export(model, tmp_path / "kit", overrides=online) / "weights.qmcl"
    write_state(tmp_path / "initial.bin", expected[:, :, 0], settings.domain(settings.system.load()))
    ends = []
    for ranks in (1, 3):
        finish(launch([solver, "run", tmp_path / "initial.bin", tmp_path / "final.bin", steps, steps, weights], ranks))
        ends.append(read_states(tmp_path / "final.bin")[-1])
        np.testing.assert_allclose(ends[-1], expected[:, :, -1], rtol=0, atol=1e-9)
    np.testing.assert_array_equal(*ends)


@pytest.mark.slow
@pytest.mark.exclusive
def test_it_trains_alike_on_one_rank_and_on_two_and_then_runs_without_python(solver, problem):
    def forecast(*weights):
        command = [solver, "run", "initial.bin", "later.bin", 30, 30, *weights]
        finish(launch(command, 2, env={"PYTHONHOME": os.devnull}, cwd=problem))
        return read_states(problem / "later.bin")[-1]

    closed = []
    for ranks in (1, 2):
        finish(launch([solver, "train", "initial.bin", "train.toml", f"on {ranks}"], ranks, cwd=problem))
        closed.append(
            forecast(qmcl_mpi.export(problem / f"on {ranks}" / "model.h5", problem / f"kit {ranks}") / "weights.qmcl")
        )
    truth = read(problem / "training.h5", "h", "q")[:, :, 30]
    unclosed = forecast()
    assert np.linalg.norm(closed[0] - truth) < np.linalg.norm(unclosed - truth)
    np.testing.assert_allclose(*closed, rtol=0, atol=1e-5 * abs(closed[0] - unclosed).max())


@pytest.mark.slow
@pytest.mark.exclusive
def test_the_warning_ends_it_with_status_75_and_it_goes_on_later(solver, problem):
    command = [solver, "train", "initial.bin", "train.toml", "results"]
    job = launch(command, 2, cwd=problem)
    deadline = time.monotonic() + TIMEOUT
    while job.poll() is None and time.monotonic() < deadline and not list(problem.glob("results/.model*")):
        time.sleep(0.01)
    job.send_signal(signal.SIGUSR1)
    assert "the work is saved" in finish(job, 75).stderr
    assert not (problem / "results" / "metrics.json").exists()
    finish(launch(command, cwd=problem))
    assert (problem / "results" / "metrics.json").exists()
