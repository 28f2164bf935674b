"""Seeded property-based tests of the building blocks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import squared_distances

from qmcl_mpi.basis.cholesky import Pivots, pivoted_cholesky
from qmcl_mpi.closure.layout import tiles_of
from qmcl_mpi.equations.shallow_water import ShallowWater
from qmcl_mpi.equations.system import geometry_of
from qmcl_mpi.grid.geometry import Grid
from qmcl_mpi.kernels.bandwidth import tune_width
from qmcl_mpi.kernels.gaussian import Gaussian, Points
from qmcl_mpi.kernels.scaling import fit_scaling
from qmcl_mpi.parallel.algebra import StoredTall, orthogonalise
from qmcl_mpi.parallel.partition import balanced_groups, boxes
from qmcl_mpi.parallel.sampling import uniform
from qmcl_mpi.parallel.team import Team
from qmcl_mpi.solver.heun import Solver
from qmcl_mpi.storage import writer
from qmcl_mpi.storage.reader import slabs

seeds = st.integers(0, 2**31)
shapes = st.lists(st.integers(1, 9), min_size=1, max_size=3)


def points(values):
    return Points(len(values), slice(0, len(values)), values.__getitem__)


def dense(tall):
    return np.vstack([panel.copy() for _, panel in tall.panels()])


@given(shapes, st.integers(1, 40), st.integers(0, 50))
def test_boxes_cover_each_cell_once(cells, ranks, used):
    covered, layout = np.zeros(cells), boxes(cells, ranks, used)
    for box in layout:
        covered[box] += 1
    assert len(layout) == ranks
    assert (covered == 1).all()


@given(shapes, st.integers(1, 50))
def test_slabs_cover_an_array_in_order(shape, most):
    values = np.arange(np.prod(shape)).reshape(shape)
    parts = [values[index].ravel() for index in slabs(tuple(shape), most)]
    assert max(map(len, parts)) <= most
    assert np.array_equal(np.concatenate(parts), values.ravel())


@given(shapes)
def test_large_writes_are_cut_without_loss(shape):
    values, target = (
        np.arange(1.0, 1 + np.prod(shape)).reshape(shape),
        np.zeros([2, shape[0] + 3, *shape[1:]]),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "SLAB_BYTES", 32)
        for index, part in writer._within_limit((1, slice(3, 3 + shape[0])), values):
            assert part.nbytes <= 32
            target[index] += part
    assert np.array_equal(target[1, 3:], values)


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=12), st.integers(1, 70))
def test_groups_hold_each_item_once_and_are_balanced(loads, ranks):
    groups = balanced_groups(loads, ranks)
    assert len(groups.colours) == ranks
    assert sorted(item for own in groups.items for item in own) == list(range(len(loads)))
    for group, own in enumerate(groups.items):
        assert sum(loads[i] for i in own) / groups.size_of(group) <= 1.1001 * sum(loads) / ranks


@given(st.integers(0, 700), st.integers(1, 9))
def test_tiles_cover_each_row_once(functions, parts):
    rows = [row for rank in range(parts) for tile in tiles_of(functions, parts, rank) for row in range(functions)[tile]]
    assert sorted(rows) == list(range(functions))


@given(seeds, st.integers(1, 60), st.booleans(), st.sampled_from([0.0, 0.1]))
def test_the_factor_is_the_nystrom_approximation_on_its_pivots(seed, rank, store, floor):
    values = np.random.default_rng(seed).normal(size=(90, 4))
    kernel = floor + (1 - floor) * np.exp(-squared_distances(values, values) / 3)
    factor = pivoted_cholesky(Team(), points(values), Gaussian(3.0, floor), rank, [seed], store)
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
    whole = pivoted_cholesky(Team(), cloud, Gaussian(3.0), 60, [seed], after_round=saved.append)
    resumed = pivoted_cholesky(Team(), cloud, Gaussian(3.0), 60, [seed], store, saved[seed % len(saved)])
    assert np.array_equal(resumed.pivots, whole.pivots)
    np.testing.assert_allclose(dense(resumed.rows), dense(whole.rows), atol=1e-10)


def test_pivots_follow_the_law_of_one_at_a_time_pivoting():
    values = np.array([[0.0], [0.3], [2.0]])
    residual = 1 - np.exp(-squared_distances(values, values)) ** 2
    counts = np.zeros((3, 3))
    for seed in range(1500):
        counts[tuple(pivoted_cholesky(Team(), points(values), Gaussian(1.0), 2, [seed]).pivots)] += 1 / 1500
    np.testing.assert_allclose(counts, residual / residual.sum(axis=1, keepdims=True) / 3, atol=0.03)


def test_the_factorisation_stops_when_the_residual_is_exhausted():
    values = np.repeat(np.arange(5.0), 20)[:, None]
    assert len(pivoted_cholesky(Team(), points(values), Gaussian(1.0), 50, [0]).pivots) == 5


@given(seeds, st.integers(0, 12))
def test_orthogonalisation_holds_for_ill_conditioned_matrices(seed, decades):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(80, 12)) * np.logspace(0, -decades, 12) @ np.linalg.qr(rng.normal(size=(12, 12)))[0]
    tall = StoredTall(matrix.copy())
    upper, pending = orthogonalise(Team(), tall)
    q = dense(tall) @ pending
    np.testing.assert_allclose(q.T @ q, np.eye(12), atol=1e-13)
    np.testing.assert_allclose(q @ upper, matrix, atol=1e-9)


@given(seeds)
def test_whitening_gives_unit_covariance(seed):
    rng = np.random.default_rng(seed)
    raw = 5 + rng.normal(size=(300, 4)) @ (np.eye(4) + 0.3 * rng.random((4, 4))) * [1, 1, 90, 90]
    scaled = fit_scaling(Team(), raw, np.arange(300), np.array([0, 0, 1, 1]), "whiten", 1.0)(raw)
    np.testing.assert_allclose(scaled.T @ scaled / 300, np.eye(4), atol=1e-9)


@given(seeds, st.floats(1e-3, 1e3))
def test_the_tuned_width_has_the_steepest_kernel_sum(seed, size):
    values = size * np.random.default_rng(seed).normal(size=(60, 3))
    squares = squared_distances(values, values)

    def slope(width):
        return np.log(np.exp(-squares / (1.001 * width)).sum() / np.exp(-squares / width).sum())

    assert slope(tune_width(values)) > 0.995 * max(slope(width) for width in size**2 * np.logspace(-3, 3, 100))


def test_keyed_random_numbers_are_uniform_and_unrelated():
    values = uniform(7, np.arange(300)[:, None], np.arange(300))
    np.testing.assert_allclose(np.histogram(values, 10, (0, 1))[0] / values.size, 0.1, atol=0.005)
    for first, second in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1]), (values, values.T)):
        assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.02


@given(seeds, st.floats(0, 6), st.booleans())
def test_any_limited_flux_keeps_the_height_positive_and_the_mass(seed, decades, periodic):
    rng, grid = np.random.default_rng(seed), Grid((16,), (0.0,), (16.0,), (periodic,))
    solver = Solver(ShallowWater(), geometry_of(ShallowWater(), grid, 0.1), Team(), [grid.whole])
    state = np.array([rng.uniform(0.05, 1.5, (1, 16)), rng.uniform(-0.05, 0.05, (1, 16))])
    mass = state[0].sum()
    with np.errstate(all="ignore"):
        for _ in range(30):
            state = solver.closed_step(state, 10**decades * rng.normal(size=state.shape), limit=True)[0]
            assert solver.first_fault(state) is None
    assert state[0].sum() == pytest.approx(mass, rel=1e-13)
