"""Training the Fortran program of examples/program from outside, and programs that misbehave."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from inside import PATCHES
from support import FIXED, ROOT, config, flags, qmcl, read
from toolchain import FORTRAN_WARNINGS, make

import qmcl_mpi
from benchmarks.stepping import coarse_solver
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.equations.registry import load_system
from qmcl_mpi.equations.system import domain_of
from qmcl_mpi.errors import Stopped
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.solvers.program import program_runs
from qmcl_mpi.stages.train import train

WATER = {"grid.cells": 32, "grid.fine_cells": 128, "training.spin_up": 400, "training.samples": 40}
WATER |= {"validation.initial": [0.4], "test.initial": [0.25, 0.75], "forecast.steps": 30}
BRIEF = FIXED | {"refinement.windows": 4, "refinement.unroll": 4, "refinement.minibatches": [90], "forecast.steps": 30}
# It doubles its state in each step. A run whose first value is 7 meets some trouble.
SCRIPT = """
import array, os, sys, time
TROUBLES = {"exit": lambda: sys.exit("CFL violated"), "crash": os.abort, "hang": lambda: time.sleep(99)}
values = array.array("d", open(sys.argv[2], "rb").read())
runs, steps, size = int(values[0]), int(values[1]), (len(values) - 10) // int(values[0])
assert list(values[3:10]) == [3, 2, 1, 1.0, 0.5, 0.0, 0.1]
with open(sys.argv[3], "wb", buffering=0) as out:
    for run in range(runs):
        state = values[10 + run * size : 10 + (run + 1) * size]
        for step in range(1, steps + 1):
            if state[0] == 7 and step == 2:
                TROUBLES[sys.argv[1]]()
            array.array("d", [2**step * value + place for place, value in enumerate(state)]).tofile(out)
"""


@pytest.mark.parametrize(
    ("trouble", "told"),
    [
        ("exit", "ended with the status 1: CFL violated"),
        ("crash", "ended on signal 6"),
        pytest.param("hang", "gave no answer within 2 s", marks=pytest.mark.slow),
    ],
)
def test_files_are_in_fortran_s_order_and_a_failure_costs_one_run(trouble, told, tmp_path):
    (tmp_path / "double.py").write_text(SCRIPT)
    description = f'command = ["{sys.executable}", "-S", "double.py", "{trouble}"]\nfields = ["a", "b"]\nndim = 2\n'
    (tmp_path / "double.toml").write_text(description + "time_limit = 2\n")
    program = load_system(str(tmp_path / "double.toml"), {})
    calls = program_runs(program, domain_of(program, Grid.on_box([3, 2], [0, 0], [3, 1], [True] * 2), 0.1))
    states = np.random.default_rng(0).normal(size=(2, 3, 3, 2))
    states[0, 1, 0, 0] = 7
    field, x, y = np.indices((2, 3, 2))
    expected = states[:, :, None] * np.reshape([2, 4], (2, 1, 1)) + (x + 3 * y + 6 * field)[:, None, None]
    expected[:, 1, 1] = np.nan
    np.testing.assert_array_equal(calls.runs(None, states, 2), expected)
    assert told in calls.failures.last


RANK = """
import sys, numpy as np
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.equations.registry import load_system
from qmcl_mpi.equations.system import domain_of
from qmcl_mpi.solvers.program import program_runs
program = load_system(sys.argv[1], {})
program_runs(program, domain_of(program, Grid.on_box([3], [0], [3], [True]), 0.1)).runs(None, np.ones((1, 1, 3)), 1)
"""


def test_a_hung_program_ends_with_a_rank_that_is_killed(tmp_path):
    """It kills the rank itself. Its end of the pipe closes when it ends, and otherwise it goes on to write."""
    os.mkfifo(tmp_path / "pipe")
    script = "exec > pipe; sleep 0.5; kill -s KILL $PPID; sleep 20; echo alive"
    (tmp_path / "hung.toml").write_text(f'command = ["sh", "-c", "{script}"]\nfields = ["u"]\n')
    with os.fdopen(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        rank = subprocess.run([sys.executable, "-c", RANK, tmp_path / "hung.toml"], timeout=60, check=False)
        os.set_blocking(pipe.fileno(), True)
        assert (rank.returncode, pipe.read()) == (-signal.SIGKILL, "")


@pytest.fixture(scope="module")
def example(made_once, built):
    def build(folder):
        shutil.copytree(
            ROOT / "examples" / "program", folder, dirs_exist_ok=True, ignore=lambda *_: ["closure", "water"]
        )
        make(folder, "water", f"KIT={built}", "OPENMP=-fopenmp", f"FFLAGS=-O2 -fcheck=bounds {FORTRAN_WARNINGS}")
        for split in ("training", "validation", "test"):
            own = config(WATER, name="swe_auto")
            qmcl_mpi.generate(own, folder / f"{split}.h5", split=split, quiet=True, overwrite=True)
        qmcl_mpi.train(qmcl_mpi.load_config(folder / "train.toml", BRIEF), None, folder / "model.h5", quiet=True)

    return made_once("program", build)


@pytest.mark.slow
def test_the_program_learns_and_forecasts_as_our_own_solver_would(example, tmp_path):
    system, test, model = str(example / "water.toml"), example / "test.h5", example / "model.h5"
    metrics = qmcl_mpi.evaluate(
        qmcl_mpi.predict(model, test, tmp_path / "p.h5", system=system), test, tmp_path, system=system
    )
    assert metrics["errors"]["qmcl"]["mean"] < 0.25 * metrics["errors"]["none"]["mean"]
    assert metrics["errors"]["linear"]["mean"] < metrics["errors"]["none"]["mean"]
    # The stored terms come from Python's own closure on the program's states, so they must explain its steps.
    states, terms = read(tmp_path / "p.h5", "h", "q")[:, 0], read(tmp_path / "p.h5", "flux_h", "flux_q")[:, 0]
    ours = coarse_solver(config(WATER, name="swe_auto"))
    np.testing.assert_allclose(ours.step(states[:, :-1], ours.increment(terms[:, :-1])), states[:, 1:], atol=1e-10)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_program_learns_with_patches(example, tmp_path):
    changes = {key: value for key, value in (BRIEF | PATCHES).items() if value is not None}
    settings = qmcl_mpi.load_config(example / "train.toml", changes | {"refinement.minibatches": [160]})
    errors = qmcl_mpi.run(settings, tmp_path, quiet=True)["errors"]
    assert errors["qmcl"]["mean"] < 0.5 * errors["none"]["mean"]
    assert errors["linear"]["mean"] < errors["none"]["mean"]


@pytest.mark.slow
@pytest.mark.exclusive
def test_a_stop_and_more_ranks_leave_its_model_the_same(example, tmp_path):
    polls = iter(range(10**6))
    job = Job(Communicator(), quiet=True, stop_reason=lambda: "for a test" if next(polls) >= 55 else None)
    with pytest.raises(Stopped):
        train(job, qmcl_mpi.load_config(example / "train.toml", BRIEF), example / "training.h5", tmp_path / "model.h5")
    done = qmcl("train", example / "train.toml", *flags(BRIEF), "--out", tmp_path / "model.h5", ranks=3)
    assert "going on after" in done.stdout
    for name in ("key", "noise_scale"):
        np.testing.assert_allclose(read(tmp_path / "model.h5", name), read(example / "model.h5", name), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "told"),
    [
        ('exec "$0.real" "$1" "$2"', "does not add the closure's terms"),
        ('head -c 80 "$1" > "$2"', r"wrote 80 bytes, but 4 run\(s\) of 1 step\(s\) have 2,048"),
        ("echo no namelist; exit 3", "ended with the status 3: no namelist"),
    ],
)
def test_a_program_that_breaks_the_contract_is_refused(script, told, example, tmp_path):
    shutil.copy(example / "water.toml", tmp_path)
    shutil.copy(example / "water", tmp_path / "water.real")
    (tmp_path / "water").write_text(f"#!/bin/sh\n{script}\n")
    (tmp_path / "water").chmod(0o755)
    settings = qmcl_mpi.load_config(example / "train.toml", {"system.name": str(tmp_path / "water.toml")})
    with pytest.raises(qmcl_mpi.InputError, match=told):
        qmcl_mpi.train(settings, None, tmp_path / "model.h5")


def test_the_library_can_be_had_before_any_model(tmp_path):
    qmcl_mpi.export(None, tmp_path)
    assert (tmp_path / "src" / "qmcl.h").exists()
    assert not (tmp_path / "weights.qmcl").exists()
