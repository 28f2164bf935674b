"""Seeded properties of the limiter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmcl_mpi.equations.shallow_water import ShallowWater
from qmcl_mpi.equations.system import geometry_of
from qmcl_mpi.grid.estimate import Estimate
from qmcl_mpi.grid.geometry import Grid
from qmcl_mpi.parallel.team import Team
from qmcl_mpi.solver.heun import Solver

seeds = st.integers(0, 2**31)


@given(seeds, st.floats(0, 6), st.booleans())
def test_any_limited_flux_keeps_the_height_positive_and_the_mass(seed, decades, periodic):
    rng, grid = np.random.default_rng(seed), Grid((16,), (0.0,), (16.0,), (periodic,))
    solver = Solver(ShallowWater(), geometry_of(ShallowWater(), grid, 0.1), Team(), [grid.whole])
    state = np.array([rng.uniform(0.05, 1.5, (1, 16)), rng.uniform(-0.05, 0.05, (1, 16))])
    mass = state[0].sum()
    with np.errstate(all="ignore"):
        for _ in range(30):
            state = solver.closed_step(state, Estimate(10**decades * rng.normal(size=state.shape)), limit=True)[0]
            assert solver.first_fault(state) is None
    assert state[0].sum() == pytest.approx(mass, rel=1e-13)
