"""Seeded properties of partitions, tall matrices and keyed random numbers."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qmcl_mpi.parallel.algebra import StoredTall, orthogonalise
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.partition import balanced_groups, boxes
from qmcl_mpi.parallel.sampling import uniform
from qmcl_mpi.parallel.squares import SquareMatrices

seeds = st.integers(0, 2**31)


shapes = st.lists(st.integers(1, 9), min_size=1, max_size=3)


def dense(tall):
    return np.vstack([panel.copy() for _, panel in tall.panels()])


@given(shapes, st.integers(1, 40), st.integers(0, 50))
def test_boxes_cover_each_cell_once(cells, ranks, used):
    covered, layout = np.zeros(cells), boxes(cells, ranks, used)
    for box in layout:
        covered[box] += 1
    assert len(layout) == ranks
    assert (covered == 1).all()


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=12), st.integers(1, 70))
def test_groups_hold_each_item_once_and_are_balanced(loads, ranks):
    groups = balanced_groups(loads, ranks)
    assert len(groups.colours) == ranks
    assert sorted(item for own in groups.items for item in own) == list(range(len(loads)))
    for group, own in enumerate(groups.items):
        assert sum(loads[i] for i in own) / groups.size_of(group) <= 1.1001 * sum(loads) / ranks


@given(seeds, st.integers(0, 12))
def test_orthogonalisation_holds_for_ill_conditioned_matrices(seed, decades):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(80, 12)) * np.logspace(0, -decades, 12) @ np.linalg.qr(rng.normal(size=(12, 12)))[0]
    tall = StoredTall(matrix.copy())
    upper, pending = orthogonalise(SquareMatrices(Communicator()), tall)
    q = dense(tall) @ pending
    np.testing.assert_allclose(q.T @ q, np.eye(12), atol=1e-13)
    np.testing.assert_allclose(q @ upper, matrix, atol=1e-9)


def test_keyed_random_numbers_are_uniform_and_unrelated():
    values = uniform(7, np.arange(300)[:, None], np.arange(300))
    np.testing.assert_allclose(np.histogram(values, 10, (0, 1))[0] / values.size, 0.1, atol=0.005)
    for first, second in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1]), (values, values.T)):
        assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.02
