"""The identified response of a solver, against the one that made its data."""

import numpy as np
import pytest

from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.fit.response import Response
from qmcl_mpi.parallel.communicator import Communicator


def tangent(level, change, push):
    """Of a step of two coupled fields, with a quadratic flux along x and a push that is smoothed along y."""
    flux = level[0] * change
    return change + 0.1 * change[::-1] + 0.2 * (np.roll(flux, 1, 2) - flux) + 0.8 * push + 0.2 * np.roll(push, 1, 3)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_a_tangent_and_its_transpose(seed):
    random = np.random.default_rng(seed)
    grid = Grid.on_box((12, 10), (0, 0), (1, 1), (True, True))
    response = Response(grid, Communicator(), [grid.whole], fields=2, levels=2)
    causes = random.normal(size=(3, 2, 8, 12, 10))
    response.add(*causes, tangent(*causes), np.ones((8, 12, 10), bool))
    response.fit(Communicator())
    level, change, push, gradient = random.normal(size=(4, 2, 1, 12, 10))
    answer = response.times(level, change, push)
    np.testing.assert_allclose(answer, tangent(level, change, push), atol=1e-4)
    of_change, of_push = response.transposed(level, gradient)
    assert np.vdot(gradient, answer) == pytest.approx(np.vdot(of_change, change) + np.vdot(of_push, push))
    np.testing.assert_allclose(response.push_gains, np.eye(2), atol=1e-4)
