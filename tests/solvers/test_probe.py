"""Sketches, marks and images of states, against plain answers."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from user_solvers import Basin

from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.equations.euler import Euler
from qmcl_mpi.equations.system import domain_of
from qmcl_mpi.runtime.held_out import SAMPLE_SIZE, overlaps_sample, sample_of
from qmcl_mpi.solvers.probe import project, sketch_of, sketches_agree
from qmcl_mpi.solvers.symmetry_check import transformed

SEEDS = st.integers(0, 2**32)


@given(SEEDS, st.integers(0, 3), st.integers(0, 7))
def test_the_projections_of_parts_add_up(seed, members, cells):
    values = np.random.default_rng(seed).normal(size=(2, 3, 7, 5))
    parts = [
        project(values[:, batch.start : batch.stop, rows.start : rows.stop], [batch, rows, range(5)])
        for batch in (range(members), range(members, 3))
        for rows in (range(cells), range(cells, 7))
    ]
    np.testing.assert_allclose(sum(parts), project(values), atol=1e-12)


@given(SEEDS, st.floats(-8, 8))
def test_a_sketch_forgives_round_off_but_sees_a_change_in_one_cell(seed, exponent):
    random = np.random.default_rng(seed)
    values = 10**exponent * random.normal(size=(3, 2, 40))
    changed = values.copy()
    changed[random.integers(3), random.integers(2), random.integers(40)] += 1e-5 * 10**exponent
    rounded = values * (1 + 1e-14 * random.normal(size=values.shape))
    own, of_changed, of_rounded = (sketch_of(Euler(), project(some)) for some in (values, changed, rounded))
    assert sketches_agree(own, of_rounded)
    assert not sketches_agree(own, of_changed)


@given(SEEDS)
def test_a_staggered_solver_commutes_with_its_symmetries(seed):
    solver = Basin()
    solver.time_step, solver.spacing = 0.1, (1.0, 1.0)
    domain = domain_of(solver, Grid.on_box([6, 6], [0, 0], [6, 6], [False, False]), 0.1)
    state = np.random.default_rng(seed).normal(size=(5, 2, 6, 6))
    state[4] = state[4] > -1
    state[1:3] *= solver.open_faces(state[4])
    for transform in domain.group:
        image_first = solver.advance(transformed(state, transform, domain), 0)
        np.testing.assert_allclose(image_first, transformed(solver.advance(state, 0), transform, domain), atol=1e-13)


@given(SEEDS, st.sampled_from([20, SAMPLE_SIZE, 20_000]))
def test_a_sample_of_marks_tells_training_data_from_others(seed, count):
    seen, others = np.random.default_rng(seed).integers(0, 2**32, (2, count))
    sample = sample_of([seen])
    assert overlaps_sample([seen[: count // 2]], sample)
    assert not overlaps_sample([np.append(others, seen[0])], sample)
