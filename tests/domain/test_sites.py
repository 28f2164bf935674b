"""The extra site behind an upper wall."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.domain.sites import Sites
from qmcl_mpi.equations.shallow_water_2d import ShallowWater2D
from qmcl_mpi.equations.system import domain_of
from qmcl_mpi.parallel.communicator import Communicator


@given(st.tuples(st.integers(1, 5), st.integers(1, 5)), st.tuples(st.booleans(), st.booleans()), st.integers(1, 7))
def test_the_extra_ghost_layer_is_that_of_a_wider_halo(cells, periodic, width):
    grid = Grid.on_box(cells, (0.0, 0.0), (1.0, 1.0), periodic)
    domain, state = domain_of(ShallowWater2D(), grid, 0.1), np.random.default_rng(0).normal(size=(3, 2, *cells))
    narrow, wide = (domain.halo(Communicator(), [grid.whole], ghosts).pad(state) for ghosts in (width, width + 1))
    expected = wide[(..., *(slice(1, -1 if wraps else None) for wraps in periodic))]
    assert np.array_equal(Sites(domain, grid.whole, on_walls=True, reach=width).extend(narrow), expected)
    assert Sites(domain, grid.whole, on_walls=False).extend(narrow) is narrow
