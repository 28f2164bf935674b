"""The benchmarks' schemes in C are the package's own, alone and under a closure."""

import numpy as np
import pytest
from support import FIXED, forecast, gas, read
from toolchain import needs

from benchmarks.accuracy.gallery import settings_of
from benchmarks.rivals.compiled import CompiledScheme
from benchmarks.stepping import coarse_solver
from qmcl_mpi.coupling.export.portable import read_portable


@pytest.mark.parametrize(
    ("law", "scheme"),
    [
        ("gas", "muscl"),
        ("euler2d", "weno5"),
        ("mhd", "upwind5"),
        ("traffic", "muscl"),
        ("kpp", "muscl"),
        ("combustion", "weno5"),
        ("detonation", "upwind5"),
        ("reservoir", "weno5"),
        ("kdv", "llf"),
        ("excitable", "llf"),
    ],
)
def test_they_step_as_numpy_does(law, scheme):
    needs("cc")
    solver = coarse_solver(settings_of(law), scheme)
    grid = solver.domain.grid
    state = np.array(solver.system.initial(1, *np.meshgrid(*map(grid.centres, range(grid.ndim)), indexing="ij")))
    found, _ = CompiledScheme(law, scheme, grid.cells[0], grid.spacing[0]).advance(
        state, 2 * solver.domain.time_step, 2
    )
    np.testing.assert_allclose(found, solver.step(solver.step(state[:, None]))[:, 0], atol=1e-12)


def test_a_closed_run_is_that_of_predict(tmp_path):
    needs("cc")
    settings = gas(FIXED, {"grid.scheme": "weno5", "grid.fine_scheme": "weno5"})
    expected = read(forecast(settings, tmp_path), "rho", "m", "E")[:, 0]
    portable = read_portable(tmp_path / "model.h5", {})
    (weights := tmp_path / "weights.qmcl").write_bytes(portable.weights)
    solver = CompiledScheme("gas", "weno5", 24, 1 / 24, weights, portable.facts["ghost layers"])
    found, _ = solver.advance(expected[:, 0], 20 * settings.grid.step, 20)
    np.testing.assert_allclose(found, expected[:, 20], atol=1e-9)
