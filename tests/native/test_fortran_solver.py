"""The MPI solver in examples/fortran against `qmcl predict`."""

import numpy as np
import pytest
from support import FIXED, MEMORY, ROOT, config, finish, launch, read, write
from toolchain import FORTRAN_WARNINGS, STRICT, make, needs

import qmcl_mpi
from benchmarks.speed.fortran import read_state, write_state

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
def solver(built):
    needs("mpifort")
    make(ROOT / "examples" / "fortran", f"KIT={built}", STRICT[-1], f"FFLAGS=-O2 -fcheck=bounds {FORTRAN_WARNINGS}")
    return built / "build" / "shallow_water"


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
        finish(launch([solver, tmp_path / "initial.bin", tmp_path / "final.bin", steps, weights], ranks))
        ends.append(read_state(tmp_path / "final.bin"))
        np.testing.assert_allclose(ends[-1], expected[:, :, -1], rtol=0, atol=1e-9)
    np.testing.assert_array_equal(*ends)
