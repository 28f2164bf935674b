"""pyqg as a `Solver`, and a closure from that inside pyqg's own loop."""

import sys

import numpy as np
import pyqg
import pytest
from support import ROOT, read

import qmcl_mpi

sys.path.insert(0, str(ROOT / "examples" / "qg"))
import solver

SMALL = {"grid.cells": [16, 16], "grid.fine_cells": 32, "training.spin_up": 20, "training.samples": 8}
SMALL |= {"forecast.steps": 3, "refinement.minibatches": [3], "refinement.windows": 2, "refinement.noise": 1.0}
SMALL |= {"conditioning.stencil": 3, "conditioning.samples": 8, "measurement.patch": 3, "validation.spin_up": 20}


def ocean():
    found = solver.Ocean()
    found.time_step, found.spacing = 8 * solver.HOUR, (1e6 / 16,) * 2
    return found


def run_from(state, hours, dt=solver.HOUR, **options):
    run = pyqg.QGModel(nx=16, dt=dt, tmax=hours * solver.HOUR, log_level=0, **options)
    run.q = state[:2, 0].swapaxes(1, 2).copy()
    run.run()
    return solver.state_of(run)[:, None]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder, settings = tmp_path_factory.mktemp("ocean"), qmcl_mpi.load_config(ROOT / "examples/qg/solver.toml", SMALL)
    data = qmcl_mpi.generate(settings, folder / "training.h5", quiet=True)
    return qmcl_mpi.train(settings, data, folder / "model.h5", quiet=True), read(data, *solver.Ocean.fields)[:, :, 0]


def test_advance_is_eight_steps_of_pyqg_whatever_came_before(trained):
    state, forcing = trained[1], 1e-5 * trained[1][:, :, ::-1]
    first, _, again = (ocean().advance(own, forcing) for own in (state, 2 * state, state))
    np.testing.assert_array_equal(first, again)
    own = run_from(state, 8, q_parameterization=lambda _: forcing[:2, 0].swapaxes(1, 2).copy())
    assert abs(first - own)[:2].max() < 0.02 * abs(own - state)[:2].max()


def test_pyqg_holds_the_closure_as_the_solver_does(trained):
    (model, state), plain = trained, trained[1]
    with qmcl_mpi.Closure(model) as closure:
        for _ in range(3):
            state, plain = ocean().advance(state, closure.tendency(state)), ocean().advance(plain, 0 * plain)
    effect = run_from(trained[1], 24, q_parameterization=qmcl_mpi.PyqgClosure(model)) - run_from(trained[1], 24)
    # pyqg's own method carries a part of each forcing over into the next steps.
    assert 0 < abs(effect - (state - plain))[:2].max() < 0.1 * abs(effect)[:2].max()


def test_a_closure_with_memory_takes_one_step_in_each_hold(trained, tmp_path):
    keys = {"closure.memory": True, "measurement.patch": 0, "conditioning.relative": [], "conditioning.stencil": [2, 1]}
    keys |= {"basis.size": 4, "training.samples": 24, "refinement.unroll": 2, "refinement.warm_up": 2}
    text = (ROOT / "examples/qg/solver.toml").read_text().replace("solver.py", solver.__file__)
    (tmp_path / "own.toml").write_text(text.replace("measurement.amplitude", "#"))
    settings = qmcl_mpi.load_config(tmp_path / "own.toml", SMALL | keys)
    data = qmcl_mpi.generate(settings, tmp_path / "training.h5", quiet=True)
    model = qmcl_mpi.train(settings, data, tmp_path / "model.h5", quiet=True)
    closure, seen = qmcl_mpi.PyqgClosure(model), []

    def recording(run):
        seen.append((solver.state_of(run)[:, None], closure(run)))
        return seen[-1][1]

    run_from(trained[1], 24, q_parameterization=recording)
    with qmcl_mpi.Closure(model) as remembering, qmcl_mpi.Closure(model) as fresh:
        for state, forcing in seen[::8]:
            np.testing.assert_allclose(
                forcing.swapaxes(1, 2), remembering.tendency(state)[:2, 0], atol=1e-5 * forcing.std()
            )
        assert abs(fresh.tendency(state)[:2, 0] - forcing.swapaxes(1, 2)).max() > 1e-3 * forcing.std()


def test_a_time_step_that_does_not_divide_the_model_s_is_refused(trained):
    with pytest.raises(qmcl_mpi.InputError, match="time step 28800, which is no multiple of pyqg's, 10800"):
        run_from(trained[1], 6, dt=3 * solver.HOUR, q_parameterization=qmcl_mpi.PyqgClosure(trained[0]))
