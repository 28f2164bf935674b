"""Results do not depend on the number of ranks."""

import sys

import numpy as np
import pytest
from support import CONFIGS, ROOT, finish, launch, qmcl, read

import qmcl_mpi

pytestmark = pytest.mark.exclusive


def crowded(ranks, *marks):
    return pytest.param(ranks, marks=[pytest.mark.crowded, pytest.mark.slow, *marks])


@pytest.mark.parametrize("ranks", [2, crowded(5), crowded(3, pytest.mark.thorough)])
def test_the_tests_that_run_on_every_rank(ranks, tiny, tmp_path):
    """Trainings take long, so only the thorough run has them."""
    chosen = "" if ranks == 3 else "not refinement_gives and not same_on_any_ranks"
    options = ["-o", "addopts=", "-p", "no:cacheprovider", "-m", "parallel[match]", "-k", chosen, "-x", "-q"]
    # With `-m mpi4py`, a rank that fails ends the others instead of leaving them waiting.
    command = [sys.executable, "-m", "mpi4py", "-m", "pytest", *options, ROOT / "tests" / "ranks"]
    done = finish(launch(command, ranks, env={"QMCL_TINY": str(tiny), "QMCL_SCRATCH": str(tmp_path)}), timeout=400)
    assert done.stdout.count(" passed") == ranks


@pytest.mark.parametrize("ranks", [2, crowded(7, pytest.mark.thorough)])
@pytest.mark.slow
@pytest.mark.thorough
def test_the_small_job_trained_anew(ranks, small, tmp_path):
    qmcl("run", CONFIGS / "swe_small.toml", "--out", tmp_path, ranks=ranks)
    for name in ("h", "q", "flux_h", "flux_q", "variance_flux_q", "novelty"):
        np.testing.assert_allclose(
            read(tmp_path / "prediction.h5", name), read(small / "prediction.h5", name), rtol=0, atol=1e-7
        )


def test_the_petsc_example_matches_our_own_solver(small, tmp_path):
    pytest.importorskip("petsc4py")
    files = small / "model.h5", small / "truth.h5"
    finish(launch([sys.executable, ROOT / "examples" / "petsc_dmda.py", *files, 30, tmp_path / "end.npy"], 3))
    ours = qmcl_mpi.predict(*files, tmp_path / "p.h5", overrides={"forecast.limiter": False})
    np.testing.assert_allclose(np.load(tmp_path / "end.npy"), read(ours, "h", "q")[:, 0, -1], atol=1e-11)
