"""Seeded properties of pivoted Cholesky."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import squared_distances

from qmcl_mpi.kernels.gaussian import Gaussian, Points
from qmcl_mpi.paper.cholesky import Pivots, pivoted_cholesky
from qmcl_mpi.parallel.communicator import Communicator

seeds = st.integers(0, 2**31)


def points(values):
    return Points(len(values), slice(0, len(values)), values.__getitem__)


def dense(tall):
    return np.vstack([panel.copy() for _, panel in tall.panels()])


@given(seeds, st.integers(1, 60), st.booleans(), st.sampled_from([0.0, 0.1]))
def test_the_factor_is_the_nystrom_approximation_on_its_pivots(seed, rank, store, floor):
    values = np.random.default_rng(seed).normal(size=(90, 4))
    kernel = floor + (1 - floor) * np.exp(-squared_distances(values, values) / 3)
    factor = pivoted_cholesky(Communicator(), points(values), Gaussian(3.0, floor), rank, [seed], store)
    rows, chosen = dense(factor.rows), factor.pivots
    assert len(set(chosen)) == rank
    np.testing.assert_allclose(
        rows @ rows.T,
        kernel[:, chosen] @ np.linalg.solve(kernel[np.ix_(chosen, chosen)], kernel[chosen]),
        atol=1e-9,
    )
    assert factor.trace_error == pytest.approx(1 - (rows**2).sum() / 90, abs=1e-9)


@given(seeds, st.booleans())
def test_a_resumed_factorisation_ends_the_same(seed, store):
    cloud, saved = points(np.random.default_rng(seed).normal(size=(200, 4))), [Pivots()]
    whole = pivoted_cholesky(Communicator(), cloud, Gaussian(3.0), 60, [seed], after_round=saved.append)
    resumed = pivoted_cholesky(Communicator(), cloud, Gaussian(3.0), 60, [seed], store, saved[seed % len(saved)])
    assert np.array_equal(resumed.pivots, whole.pivots)
    np.testing.assert_allclose(dense(resumed.rows), dense(whole.rows), atol=1e-10)


def test_pivots_follow_the_law_of_one_at_a_time_pivoting():
    values = np.array([[0.0], [0.3], [2.0]])
    residual = 1 - np.exp(-squared_distances(values, values)) ** 2
    counts = np.zeros((3, 3))
    for seed in range(1500):
        counts[tuple(pivoted_cholesky(Communicator(), points(values), Gaussian(1.0), 2, [seed]).pivots)] += 1 / 1500
    np.testing.assert_allclose(counts, residual / residual.sum(axis=1, keepdims=True) / 3, atol=0.03)


def test_the_factorisation_stops_when_the_residual_is_exhausted():
    values = np.repeat(np.arange(5.0), 20)[:, None]
    assert len(pivoted_cholesky(Communicator(), points(values), Gaussian(1.0), 50, [0]).pivots) == 5
