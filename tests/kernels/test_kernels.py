"""Seeded properties of scaling and bandwidths."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from naive import squared_distances

from qmcl_mpi.kernels.bandwidth import tune_width
from qmcl_mpi.kernels.scaling import fit_scaling
from qmcl_mpi.parallel.communicator import Communicator

seeds = st.integers(0, 2**31)


@given(seeds)
def test_whitening_gives_unit_covariance(seed):
    rng = np.random.default_rng(seed)
    raw = 5 + rng.normal(size=(300, 4)) @ (np.eye(4) + 0.3 * rng.random((4, 4))) * [1, 1, 90, 90]
    scaled = fit_scaling(Communicator(), raw, np.arange(300), np.array([0, 0, 1, 1]), "whiten", 1.0)(raw)
    np.testing.assert_allclose(scaled.T @ scaled / 300, np.eye(4), atol=1e-9)


@given(seeds, st.floats(1e-3, 1e3))
def test_the_tuned_width_has_the_steepest_kernel_sum(seed, size):
    values = size * np.random.default_rng(seed).normal(size=(60, 3))
    squares = squared_distances(values, values)

    def slope(width):
        return np.log(np.exp(-squares / (1.001 * width)).sum() / np.exp(-squares / width).sum())

    assert slope(tune_width(values)) > 0.995 * max(slope(width) for width in size**2 * np.logspace(-3, 3, 100))
