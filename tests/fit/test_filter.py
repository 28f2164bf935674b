"""The filter that refinement trains: its gradient through time, and that it is the one that runs online."""

import numpy as np
import pytest
from refining import CASES, Bench, assert_gradients, two_windows
from support import MEMORY, gas, lorenz

from benchmarks.rivals.remembering import OnDelays, Recurrent
from qmcl_mpi.data.histories import sample_histories
from qmcl_mpi.evaluators.online import OnlineClosure
from qmcl_mpi.fit.local_head import model_arrays, start_head_with_memory
from qmcl_mpi.model.model import InMemory, model_from
from qmcl_mpi.model.shards import ModelPart
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.partition import box_shape

ONE_TIME = {"conditioning.delays": 1}
FILTERS = {
    "gas": ({}, gas),
    "tendency, one time": (CASES["tendency"] | ONE_TIME, gas),
    "oblong with a wall": (CASES["oblong with a wall"], gas),
    "ODE": ({"conditioning.stencil": 1, "basis.hidden": "a3", "refinement.unroll": 4}, lorenz),
}


@pytest.fixture(scope="module", params=FILTERS)
def bench(request, tmp_path_factory):
    changes, base = FILTERS[request.param]
    return Bench(MEMORY | changes, tmp_path_factory.mktemp("filter"), base)


def moved_learner(bench, kind):
    """In double precision, and away from its start."""
    histories = sample_histories(Communicator(), bench.data, bench.spec, bench.windows.units)
    learner, rng = kind(bench.spec, bench.statistics.features, histories, np.float64), np.random.default_rng(0)
    for values in learner.parameters:
        values += 0.05 * rng.normal(size=values.shape)
    return learner


@pytest.fixture
def learner(bench):
    return moved_learner(bench, start_head_with_memory)


def assert_gradients_through_time(bench, learner, warm_up, closed):
    unrolling, batch, rng = bench.unrolling, two_windows(bench.windows, 5), np.random.default_rng(1)
    start, weights = 0.01 * rng.normal(size=batch.noise.shape), rng.random(len(batch.noise))
    truth = batch.truth.after(warm_up)

    def forward():
        learner.begin(2)
        seen = [
            learner.observe(unrolling.stencils(state, None, unrolling.land(state)))
            for state in batch.truth.state[:warm_up]
        ]
        return seen, unrolling.forward(learner, truth, start if closed else None)

    seen, tape = forward()
    unrolling.backward(learner, truth, tape, weights)
    for memo in reversed(seen):
        learner.observe_backward(memo)
    assert_gradients(learner.parameters, learner.gradients(), lambda: weights @ forward()[1].losses)


@pytest.mark.parametrize(("warm_up", "closed"), [(2, True), (0, True), (2, False)])
def test_gradients_through_time_match_finite_differences(bench, learner, warm_up, closed):
    assert_gradients_through_time(bench, learner, warm_up, closed)


@pytest.mark.parametrize("kind", [Recurrent, OnDelays])
def test_the_rivals_get_true_gradients_too(bench, kind):
    assert_gradients_through_time(bench, moved_learner(bench, kind), 2, True)


def test_the_online_closure_is_the_filter_that_was_trained(bench, learner):
    domain, stencil, units = bench.data.domain, bench.spec.stencil, bench.windows.units
    histories = sample_histories(Communicator(), bench.data, bench.spec, units)
    arrays = model_arrays(learner, bench.windows.units, bench.statistics, histories)
    options = bench.settings.forecast.model_copy(update={"limiter": False})
    halo = domain.halo(Communicator(), [domain.grid.whole], stencil.reach)
    online = OnlineClosure(ModelPart(model_from(InMemory(arrays), bench.spec), options, 1), halo)
    learner.begin(1)
    for time in range(6):
        state = bench.data.block(domain.fields, (1, slice(time, time + 1)))
        raw = stencil.features(halo.pad(units(state)))
        trained = learner.forward(raw.reshape(-1, stencil.size).T[None])[0][0].T * units.term
        expected = stencil.mean(trained, state.shape[1:])
        found = (online.warm_up if time < 3 else online.evaluate)(state).terms
        assert abs(found - expected).max() < 1e-6 * abs(expected).max()


def test_a_memory_that_collapses_restarts_and_is_counted(bench, learner):
    """With no transfer operator, nothing is left of the past. Both evaluators then begin anew in every step."""
    domain = bench.data.domain
    units = bench.windows.units
    histories = sample_histories(Communicator(), bench.data, bench.spec, units)
    arrays = model_arrays(learner, units, bench.statistics, histories)
    model = model_from(InMemory(arrays | {"transfer": 0 * arrays["transfer"]}), bench.spec)
    halo = domain.halo(Communicator(), [domain.grid.whole], bench.spec.stencil.reach)
    found = []
    for path in ("numpy", "plain"):
        online = OnlineClosure(ModelPart(model, bench.settings.forecast, 1), halo, path=path)
        for time in range(3):
            terms = online.evaluate(bench.data.block(domain.fields, (1, slice(time, time + 1)))).terms
        assert online.restarts == 2 * np.prod(box_shape(online.box)) * bench.spec.stencil.views
        found.append(terms.copy())
    np.testing.assert_allclose(*found, rtol=0, atol=1e-10 * abs(terms).max())


def test_the_transfer_operator_starts_as_the_shift_in_time(bench):
    """It keeps the uninformative state, but for the first time of each series, and stretches nothing much."""
    histories = sample_histories(Communicator(), bench.data, bench.spec, bench.windows.units)
    arrays = start_head_with_memory(bench.spec, bench.statistics.features, histories, np.float64).memory_arrays()
    basis, (transfer,), (blank,) = arrays["basis"], arrays["transfer"], arrays["uninformative"]
    assert basis.T @ basis == pytest.approx(np.eye(5), abs=1e-12)
    assert basis @ blank == pytest.approx(len(basis) ** -0.5)
    moved = transfer @ blank
    assert moved @ blank > 0.95 * np.linalg.norm(moved) > 0.6
