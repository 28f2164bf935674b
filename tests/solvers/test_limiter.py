"""Seeded properties of the limiter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmcl_mpi.domain.estimate import Estimate
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.equations.euler import Euler
from qmcl_mpi.equations.shallow_water import ShallowWater
from qmcl_mpi.equations.system import System, domain_of
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.solvers.finite_volume import FiniteVolume

seeds = st.integers(0, 2**31)


@given(seeds, st.floats(0, 6), st.booleans())
def test_any_limited_flux_keeps_the_height_positive_and_the_mass(seed, decades, periodic):
    rng, grid = np.random.default_rng(seed), Grid.on_box((16,), (0.0,), (16.0,), (periodic,))
    solver = FiniteVolume(ShallowWater(), domain_of(ShallowWater(), grid, 0.1), Communicator(), [grid.whole])
    state = np.array([rng.uniform(0.05, 1.5, (1, 16)), rng.uniform(-0.05, 0.05, (1, 16))])
    mass = state[0].sum()
    with np.errstate(all="ignore"):
        for _ in range(30):
            state = solver.closed_step(state, Estimate(10**decades * rng.normal(size=state.shape)), limit=True)[0]
            assert solver.first_fault(state) is None
    assert state[0].sum() == pytest.approx(mass, rel=1e-13)


@given(seeds, st.floats(-2, 6), st.booleans())
def test_any_limited_flux_keeps_the_pressure_positive(seed, decades, distrusts):
    """The gas is cold and fast, so density and energy alone would not guard it."""

    class Gas(Euler):
        def rate(self, u, dx):
            return 0.0  # or the sound speed would give a negative pressure away

    rng, grid, gas = np.random.default_rng(seed), Grid.on_box((16,), (0.0,), (16.0,), (True,)), Gas()
    solver = FiniteVolume(gas, domain_of(gas, grid, 0.02), Communicator(), [grid.whole])
    density, velocity = rng.uniform(0.5, 2, (2, 1, 16))
    state = np.stack([density, density * velocity, 0.01 + 0.5 * density * velocity**2])
    distrust = rng.random(state.shape) if distrusts else None
    with np.errstate(all="ignore"):
        later = solver.closed_step(
            state, Estimate(10**decades * rng.normal(size=state.shape), distrust=distrust), True
        )[0]
    assert gas.pressure(later).min() > 0
    np.testing.assert_allclose(later.sum(axis=2), state.sum(axis=2), rtol=1e-13)


def test_where_there_is_no_muscl_doubt_damps_the_shortest_waves_alone():
    class Still(System):
        def flux(self, u, dx, axis):
            return 0 * u[..., 1:]

    grid = Grid.on_box((64,), (0.0,), (3.0,), (True,))
    solver = FiniteVolume(Still(), domain_of(Still(), grid, 0.1), Communicator(), [grid.whole])
    waves = np.array([[np.cos(np.pi * np.arange(64)), np.sin(2 * np.pi * np.arange(64) / 64)]])
    for distrust, left in ((1.0, 1 - 0.25 + 0.25**2 / 2), (0.0, 1.0)):
        later = solver.closed_step(waves, Estimate(0 * waves, distrust=np.full(waves.shape, distrust)), True)[0]
        np.testing.assert_allclose(later[0, 0], left * waves[0, 0])
        np.testing.assert_allclose(later[0, 1], waves[0, 1], atol=1e-5)
