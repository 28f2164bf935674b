"""The compiled evaluator gives what NumPy gives, and the same bits wherever a cell lies."""

import os
import sys
from unittest import mock

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from offline import random_model
from support import OCEAN_FROM_DATA, evaluators, finish, launch, read
from zoo import EQUATIONS

import qmcl_mpi
from qmcl_mpi import BlowUpError, Closure
from qmcl_mpi.config.sections import ForecastSettings
from qmcl_mpi.coupling.export.expected import expected_values
from qmcl_mpi.coupling.export.portable import read_portable
from qmcl_mpi.evaluators.online import OnlineClosure
from qmcl_mpi.model.shards import ModelPart
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.halo import GivenGhosts
from qmcl_mpi.parallel.partition import widened

pytestmark = pytest.mark.filterwarnings("ignore:the state leaves", "ignore:this problem lies outside")
STEPS, GHOSTS = 4, 4
NO_SHRINKING = [Phase.generate]  # which would open a model for each of many tries


def with_threads(count):
    return mock.patch("qmcl_mpi.native.binding.blas_threads", lambda: count)


def states_on(folder, cells, seed):
    """(step, field, *padded): true states, cut or repeated to fit, and rough enough to fade here and there."""
    with qmcl_mpi.Closure(folder / "model.h5") as closure:
        states = read(folder / "truth.h5", *closure.fields, closure.fields[0])[:-1, 0, :STEPS].swapaxes(0, 1)
    random = np.random.default_rng(seed)
    for axis, n in enumerate(cells, start=2):
        states = states.take(random.integers(100) + np.arange(n + 2 * GHOSTS), axis, mode="wrap")
    is_rough = random.random(states.shape[2:]) < 0.05
    return states * (1 + random.uniform(-1, 1, states.shape) * np.where(is_rough, 0.3, 0.003))


def run(folder, overrides, path, states, box=None):
    """After one step of warm-up: per step the terms by axis, the novelty, and the variance and trust if any."""
    cells = tuple(n - 2 * GHOSTS for n in states.shape[2:])
    box = box or [(0, n) for n in cells]
    states = states[(..., *(slice(first, end + 2 * GHOSTS) for first, end in box))]
    where = {"start": [first for first, _ in box], "shape": [end - first for first, end in box], "ghosts": GHOSTS}
    with mock.patch.dict(os.environ, QMCL_EVALUATOR=path):
        closure = qmcl_mpi.Closure(folder / "model.h5", cells=cells, overrides=overrides, **where)
    assert closure.evaluator == path
    with closure:
        closure.warm_up(states[0])
        for state in states[1:]:
            yield from closure.fluxes(state) if closure.outputs[0].startswith("flux") else [closure.tendency(state)]
            yield from (values for values in (closure.novelty, closure.variance, closure.trust) if values is not None)


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max(initial=1e-300))


def cells_for(ndim):
    return st.lists(st.integers(1, {1: 70, 2: 11, 3: 5}[ndim]), min_size=ndim, max_size=ndim).map(tuple)


@pytest.mark.parametrize("name", EQUATIONS)
@settings(max_examples=4, phases=NO_SHRINKING)
@given(data=st.data(), seed=st.integers(0, 1000))
def test_a_closure_of_an_equation_agrees(name, zoo, data, seed):
    case, folder = EQUATIONS[name], zoo(name)
    states = states_on(folder, (1,) if name == "ode" else data.draw(cells_for(case.ndim)), seed)
    overrides = {"forecast.precision": "double"} | case.forecast
    expected = list(run(folder, overrides, "numpy", states))
    for path in evaluators():
        for found, wanted in zip(run(folder, overrides, path, states), expected, strict=True):
            assert_close(found, wanted, 1e-10)


@pytest.mark.parametrize("name", ["paper", "ridge", "gas", "memory", "square"])
def test_single_precision_stays_near_double(name, zoo):
    states = states_on(zoo(name), (21, 6)[: EQUATIONS[name].ndim], 0)
    expected = next(run(zoo(name), {"forecast.precision": "double"}, "numpy", states))
    for path in evaluators():
        found = next(run(zoo(name), {"forecast.precision": "single"}, path, states))
        assert_close(found, expected, 1e-3)
        assert not np.array_equal(found, expected)


@pytest.mark.parametrize("name", sorted(EQUATIONS.keys() - {"ode"}))
@settings(max_examples=3, phases=NO_SHRINKING)
@given(data=st.data(), precision=st.sampled_from(["single", "double"]), threads=st.integers(2, 3))
def test_a_cell_has_the_same_bits_in_any_box_on_any_threads(name, zoo, data, precision, threads):
    case, folder = EQUATIONS[name], zoo(name)
    cells = {1: (601,), 2: (23, 27), 3: (9, 8, 9)}[case.ndim]  # enough tiles for every thread
    box = [sorted(data.draw(st.sets(st.integers(0, n), min_size=2, max_size=2))) for n in cells]
    states, overrides = states_on(folder, cells, 1), case.forecast | {"forecast.precision": precision}
    path = data.draw(st.sampled_from(evaluators()))
    with with_threads(threads):
        whole = list(run(folder, overrides, path, states))
    with with_threads(1):
        for found, wanted in zip(run(folder, overrides, path, states, box), whole, strict=True):
            extent = found.shape[-len(cells) :]
            part = wanted[(..., *(slice(first, first + n) for (first, _), n in zip(box, extent, strict=True)))]
            assert found.tobytes() == part.tobytes()


@st.composite
def problems_from_data(draw):
    """A model with random weights, and for three steps the inputs of two members; and their mask."""
    ndim, seed = draw(st.integers(1, 3)), draw(st.integers(0, 1000))
    cells, widths = draw(cells_for(ndim)), st.sampled_from([1, 3, 5] if ndim < 3 else [1, 3])
    periodic, masked, scale_free, relative, zero_mean, symmetric, is_flux, remembers = (
        draw(st.booleans()) for _ in range(8)
    )
    mirror = {"mirror": "x", "negate": ["u", "s"]}
    changes = {
        "data.outputs": ["s", "t"],
        "data.sees": {"t": "u"},
        "data.stencil": {"a": draw(st.lists(widths, min_size=ndim, max_size=ndim)), "u": 3},
        "data.mask": "wet" if masked else None,
        "data.amplitude": 2.0 if scale_free else None,
        "data.relative": ["u"] * relative,
        "data.zero_mean": zero_mean,
        "data.symmetries": [mirror] * symmetric,
        "data.form": "flux" if is_flux else "tendency",
        "measurement.patch": draw(widths),
    }
    if remembers:
        changes |= {"conditioning.memory": 0.9, "conditioning.delays": 1 if scale_free else 2}
    model, random = random_model(ndim, seed, changes, periodic), np.random.default_rng(seed)
    inputs, valid = random.standard_normal((3, 2, 2, *cells)), random.random((2, *cells)) > 0.3 * masked
    return model.moved(model.domain.on(model.domain.grid.resized(cells))), inputs * valid, valid


def last_estimate(problem, options, path, box=None):
    """On whole snapshots, whose periodic axes wrap; or on a ``box`` of them that comes with its ghost cells."""
    model, states, valid = problem
    grid, reach = model.domain.grid, model.spec.reach
    halo = model.domain.halo(Communicator(), [grid.whole], reach)
    if box is not None:
        around = (..., *(slice(part.start, part.stop + 2 * reach) for part in box))
        valid = ((halo.pad(valid[None])[0] > 0) & model.domain.within_ends(widened(grid.whole, reach)))[around]
        states, halo = [halo.pad(state)[around] for state in states], GivenGhosts(box, reach)
    closure = OnlineClosure(ModelPart(model, options, 2), halo, path=path)
    closure.set_mask(valid)
    return [closure.evaluate(state).arrays() for state in states][-1]


@given(problem=problems_from_data(), limiter=st.booleans(), ensemble=st.integers(0, 1))
def test_a_closure_from_data_agrees(problem, limiter, ensemble):
    options = ForecastSettings(limiter=limiter, ensemble=ensemble)
    expected = last_estimate(problem, options, "numpy")
    for path in evaluators():
        for name, found in last_estimate(problem, options, path).items():
            # What is left of a single cell's output without its mean is round-off.
            np.testing.assert_allclose(found, expected[name], rtol=0, atol=1e-9 * max(1, abs(expected[name]).max()))


@given(problem=problems_from_data(), precision=st.sampled_from(["single", "double"]), data=st.data())
def test_a_cell_from_data_has_the_same_bits_in_any_box_on_any_threads(problem, precision, data):
    """Outputs of zero mean need all boxes at once, so tests/ranks has those."""
    spec, path = problem[0].spec, data.draw(st.sampled_from(evaluators()))
    ends = [st.sets(st.integers(0, n), min_size=2, max_size=2) for n in spec.domain.grid.cells]
    box = spec.domain.grid.whole if spec.centred else tuple(slice(*sorted(data.draw(own))) for own in ends)
    with with_threads(3):
        whole = last_estimate(problem, ForecastSettings(precision=precision, ensemble=1), path)
    with with_threads(1):
        for name, found in last_estimate(problem, ForecastSettings(precision=precision, ensemble=1), path, box).items():
            np.testing.assert_array_equal(found, whole[name][(..., *box)])


def test_an_overflow_is_an_error():
    with Closure(OCEAN_FROM_DATA) as closure, pytest.raises(BlowUpError, match="overflows"):
        closure.tendency(1e60 * np.random.default_rng(0).standard_normal((6, 64, 64)))


def test_the_shipped_turbulence_model_agrees():
    model, double = OCEAN_FROM_DATA, {"forecast.precision": "double", "forecast.hold": 1}
    lines = expected_values(model, double, read_portable(model, double)).splitlines()
    state = np.array([line.split() for line in lines[1:7]], float).reshape(6, 23, 25)
    expected = np.array([line.split() for line in lines[7:9]], float).reshape(2, 11, 13)
    for path in evaluators():
        with mock.patch.dict(os.environ, QMCL_EVALUATOR=path):
            found = qmcl_mpi.Closure(model, cells=(11, 13), ghosts=True, overrides=double).tendency(state)
        for layer in range(2):
            assert_close(found[layer], expected[layer], 1e-10)


def test_an_evaluator_that_cannot_be_had_is_refused(tiny, monkeypatch):
    monkeypatch.setenv("QMCL_EVALUATOR", "cuda")
    with pytest.raises(qmcl_mpi.InputError, match="QMCL_EVALUATOR is 'cuda', but must be one of"):
        qmcl_mpi.Closure(tiny / "model.h5")


FORKING = """
import multiprocessing, sys, numpy as np, qmcl_mpi.native.binding

qmcl_mpi.native.binding.blas_threads = lambda: 2
from qmcl_mpi.config.schema import Config
from qmcl_mpi.evaluators.snapshots import Communicator, SnapshotClosure
from qmcl_mpi.runtime.inputs import Path, open_model

opened = open_model(Communicator(), Path(sys.argv[1]))
inputs = np.random.default_rng(0).random((6, 1, 64, 64))
closure = SnapshotClosure(opened.model, opened.config.forecast, opened.model.domain.grid)

def total(_):
    return abs(closure.evaluate(inputs).terms).sum()

before = total(None)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(total, [None]).get(timeout=20) == before == total(None)
"""


def test_a_forked_process_does_not_wait_for_its_parent_s_threads():
    finish(launch([sys.executable, "-c", FORKING, OCEAN_FROM_DATA]))
