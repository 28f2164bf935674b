"""Closed runs through a user's solver, and their gradients, against independent answers."""

import numpy as np
import pytest
from inside import PLANAR, inside
from refining import assert_gradients

import qmcl_mpi
from qmcl_mpi.data.derived import DerivedTrajectories
from qmcl_mpi.data.whole_windows import WholeWindows
from qmcl_mpi.domain.estimate import Estimate
from qmcl_mpi.fit.adjoints import LearntAdjoint, OwnAdjoint
from qmcl_mpi.fit.local_head import feature_statistics, model_arrays, start_head
from qmcl_mpi.fit.search.spaces import search_spaces
from qmcl_mpi.fit.solver_unrolling import SolverUnrolling
from qmcl_mpi.fit.validation import model_closure
from qmcl_mpi.model.model import InMemory, model_from
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_data
from qmcl_mpi.solvers.black_box import black_box
from qmcl_mpi.solvers.stepper import Run
from qmcl_mpi.solvers.user_stepper import stepper_for

# The learnt adjoint is exact for each of these.
CASES = {
    "walls and a derived field": ("Acoustics", {"grid.boundary": "wall"}),
    "a projection": ("Flow", PLANAR),
    "its own adjoint": ("FlowWithAdjoint", PLANAR | {"conditioning.stencil": 3}),
}


class Bench:
    def __init__(self, name, changes, folder):
        settings, alone = inside(name, changes, {"refinement.windows": 2}), Communicator()
        self.system = settings.system.load()
        self.data = open_data(settings, self.system, qmcl_mpi.generate(settings, folder / "data.h5", quiet=True))
        self.domain = domain = self.data.domain
        self.settings = settings.with_choice(search_spaces(settings, domain, True)[0].start)
        self.spec, self.solver = self.settings.spec(domain), black_box(self.system, domain)
        self.derived = DerivedTrajectories(alone, self.solver, self.data, folder)
        self.windows = windows = WholeWindows(alone, self.derived, self.spec.refinement, self.spec.reach + 1, 0)
        own = self.system.has_adjoint
        self.adjoint = OwnAdjoint(self.solver, windows) if own else LearntAdjoint(self.solver, windows, 0)
        self.unrolling = SolverUnrolling(windows, self.spec.stencil, self.solver, self.adjoint, float)
        self.statistics = known = feature_statistics(self.system, windows, self.spec)
        self.learner = start_head(self.spec, known.features, known.raw, known.seen, np.float64)
        self.learner.parameters[-1] += 0.1 * np.random.default_rng(0).normal(size=self.learner.parameters[-1].shape)


@pytest.fixture(scope="module", params=CASES)
def bench(request, tmp_path_factory):
    return Bench(*CASES[request.param], tmp_path_factory.mktemp("inside"))


def test_gradients_match_finite_differences(bench, monkeypatch):
    monkeypatch.setattr("qmcl_mpi.fit.solver_unrolling.PUSH_PENALTY", 0.0)
    learner, batch = bench.learner, bench.windows.draw((0,), 4)
    start, weights = 0.01 * np.random.default_rng(1).normal(size=batch.noise.shape), np.array([0.3, 2.0])

    def forward():
        learner.begin(2)
        return bench.unrolling.forward(learner, batch.truth, start)

    bench.unrolling.backward(learner, batch.truth, forward(), weights)
    tolerance = 1e-5 if bench.system.has_adjoint else 0.01
    assert_gradients(learner.parameters, learner.gradients(), lambda: weights @ forward().losses, tolerance)


def test_training_runs_the_closure_as_a_forecast_does(bench):
    domain, truth, alone = bench.domain, bench.windows.draw((1,), 3).truth, Communicator()
    bench.learner.begin(2)
    believed = bench.unrolling.forward(bench.learner, truth, np.zeros((2, len(domain.fields), domain.grid.size)))
    model = model_from(InMemory(model_arrays(bench.learner, bench.windows, bench.statistics)), bench.spec)
    stepper = stepper_for(bench.system, domain, alone, [domain.grid.whole])
    maker = model_closure(model, bench.settings.forecast.model_copy(update={"limiter": False}))
    run = Run(stepper, truth.now[0].swapaxes(0, 1), maker([0, 1], lambda own: stepper.halo_for_closure(own.reach)))
    for _ in range(3):
        run.step()
    real = (run.state.swapaxes(0, 1) - truth.later[-1]).reshape(2, len(domain.fields), -1)
    real = (real / bench.windows.units.unit[:, None])[:, domain.changing]
    np.testing.assert_allclose(believed.errors[-1][:, domain.changing], real, rtol=0, atol=1e-4 * abs(real).max())


def test_the_derived_terms_close_most_of_a_step_s_gap(bench):
    domain, rows = bench.domain, np.arange(bench.domain.grid.cells[0])
    states = bench.derived.read(domain.fields, 1, slice(2, 7), rows)
    np.testing.assert_array_equal(states, bench.data.block(domain.fields, (1, slice(2, 7))))
    stepper = stepper_for(bench.system, domain, Communicator(), [domain.grid.whole])
    terms = Estimate(bench.derived.read(domain.terms, 1, slice(2, 6), rows))
    gaps = [
        later - states[:, 1:]
        for later in (stepper.step(states[:, :-1]), stepper.closed_step(states[:, :-1], terms, False)[0])
    ]
    unclosed, closed = (np.linalg.norm(gap[domain.changing]) for gap in gaps)
    assert closed < 0.6 * unclosed  # the projection keeps a part of the truth out of reach
