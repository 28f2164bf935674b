"""The example that trains inside PyClaw, and the benchmark's use of it. They need `tools/claw -m pytest`."""

import numpy as np
import pytest
from support import FIXED, ROOT, forecast, read

import qmcl_mpi
from benchmarks.stepping import errors, rollout

pytest.importorskip("clawpack")

FIELDS = "rho", "m", "E"
SMALL = {"grid.cells": 32, "grid.fine_cells": 192, "training.initial": list(range(1, 13)), "training.samples": 30}
SMALL |= {"validation.initial": [51, 52], "test.initial": [101, 102], "forecast.steps": 29}


def test_a_closure_inside_pyclaw_is_measured_against_pyclaw_on_finer_grids(tmp_path):
    from benchmarks.rivals.in_pyclaw import PyClawScheme

    changes = FIXED | SMALL | {"refinement.minibatches": [150, 300]}
    settings = qmcl_mpi.load_config(ROOT / "examples" / "pyclaw" / "gas.toml", changes)
    files = forecast(settings, tmp_path), tmp_path / "truth.h5"
    found = qmcl_mpi.evaluate(*files, tmp_path, system=settings.system.name, quiet=True)["equal_cost"]
    assert found["ratio"] > 1.3

    truth, fine = read(files[1], *FIELDS), read(files[1], "fine_start").swapaxes(0, 1)
    solver = PyClawScheme("gas", "classic", (64,), 1 / 64)

    def step(states):
        return np.stack([solver.advance(own, settings.grid.step, 2)[0] for own in states.swapaxes(0, 1)], axis=1)

    states = rollout(step, fine.reshape(3, 2, 64, -1).mean(axis=3), 29).reshape(*truth.shape, 2).mean(axis=4)
    assert found["grids"][1]["error"] == pytest.approx(errors(states, truth, 29).mean(), rel=1e-4)
