"""Repeated eigenvalues, on whichever build of PETSc is at hand. tools/complex-petsc runs these on a complex one."""

import numpy as np
import pytest
from support import TINY, config, forecast, read

from qmcl_mpi.paper.eigensolvers import RowMatrix, leading_eigenpairs, start_slepc
from qmcl_mpi.parallel.startup import world


@pytest.fixture
def comm():
    if start_slepc(world()) is None:
        pytest.skip("SLEPc is not installed")
    return world()


def ring(points, width):
    """A Gaussian kernel on a circle: all its eigenvalues but the first are double."""
    angles = 2 * np.pi * np.arange(points) / points
    kernel = np.exp((np.cos(angles[:, None] - angles) - 1) / width)
    return kernel / kernel[0].sum()


def islands(copies):
    """Every eigenvalue comes so many times."""
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    return np.kron(np.eye(copies), vectors * np.linspace(1, 0.5, 60) @ vectors.T)


MATRICES = {
    "a narrow ring": (ring(200, 1e-4), 9),
    "a wide ring": (ring(200, 0.1), 11),
    "a whole ring": (ring(40, 0.01), 40),
    "a torus": (np.kron(ring(20, 0.02), ring(20, 0.02)), 13),
    "five islands": (islands(5), 6),
    "the identity": (np.eye(50), 9),
}


@pytest.mark.parametrize("name", MATRICES)
def test_no_repeated_eigenvalue_is_skipped(name, comm):
    matrix, count = MATRICES[name]
    values, vectors = leading_eigenpairs(comm, RowMatrix(matrix), count, "slepc")
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1][:count], atol=1e-11)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-10)
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-10)


@pytest.mark.parametrize("route", ["low_rank", "exact"])
def test_slepc_trains_the_model_that_lapack_does(route, comm, tmp_path):
    found = []
    for solver in ("slepc", "lapack"):
        settings = config(TINY, {"basis.solver": solver, "basis.route": route})
        found.append(read(forecast(settings, tmp_path / solver), "h", "q"))
    np.testing.assert_allclose(*found, atol=1e-8)
