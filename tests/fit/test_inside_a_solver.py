"""Closed runs through a user's solver, and their gradients, against independent answers."""

import numpy as np
import pytest
from inside import PATCHES, PLANAR, inside
from refining import assert_gradients, two_windows

import qmcl_mpi
from qmcl_mpi.config.sections import ForecastSettings
from qmcl_mpi.data.derived import DerivedTrajectories
from qmcl_mpi.data.whole_windows import WholeWindows
from qmcl_mpi.domain.estimate import Estimate
from qmcl_mpi.evaluators.snapshots import SnapshotClosure
from qmcl_mpi.fit.adjoints import LearntAdjoint, OwnAdjoint
from qmcl_mpi.fit.climate.corrections import STEP, corrected_patches
from qmcl_mpi.fit.local_head import feature_statistics, model_arrays, start_head
from qmcl_mpi.fit.minibatches import Share
from qmcl_mpi.fit.recipe import candidates_for_system
from qmcl_mpi.fit.solver_patches import SolverPatches
from qmcl_mpi.fit.solver_unrolling import SolverUnrolling
from qmcl_mpi.fit.state_loss import StateLoss
from qmcl_mpi.fit.wave_loss import WaveLoss
from qmcl_mpi.model.model import InMemory, model_from
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_data
from qmcl_mpi.solvers.black_box import black_box
from qmcl_mpi.solvers.stepper import Run
from qmcl_mpi.solvers.user_stepper import stepper_for
from qmcl_mpi.verdict.forecasts import model_closure

SCALE_FREE = {"measurement.amplitude": 2.0, "conditioning.relative": "v"}
LAKE = {"grid.cells": [8, 8], "grid.fine_cells": 16, "grid.boundary": "wall"}
CUBE = {"grid.cells": [4, 4, 4], "grid.fine_cells": 8, "grid.boundary": ["periodic", "periodic", "wall"]}
CUBE |= {"measurement.patch": 1}
# The learnt adjoint is exact for each of these, but in the last cell before an outflow.
CASES = {
    "walls and a derived field": ("Acoustics", {"grid.boundary": "wall"}),
    "open ends": ("Fed", {"grid.boundary": [{"inflow": {"u": 0.5}}, "outflow"]}),
    "a projection": ("Flow", PLANAR),
    "its own adjoint": ("FlowWithAdjoint", PLANAR | {"conditioning.stencil": 3}),
    "patches between walls": ("Acoustics", PATCHES | {"grid.boundary": "wall"}),
    "patches of fluxes": ("Flow", PLANAR | PATCHES),
    "scale-free patches": ("FlowWithAdjoint", PLANAR | PATCHES | SCALE_FREE),
    "patches around an island": ("Lake", PLANAR | PATCHES | LAKE),
    "fluxes on a coast": ("Harbour", PLANAR | LAKE),
    "patches in a cube": ("Cube", PLANAR | PATCHES | CUBE),
}
WITH_PATCHES = [name for name in CASES if "patches" in name]


class Bench:
    def __init__(self, name, changes, folder):
        settings, alone = (
            inside(name, changes, {"refinement.windows": 2, "refinement.symmetry": "averaged"}),
            Communicator(),
        )
        self.system = settings.system.load()
        self.data = open_data(settings, self.system, qmcl_mpi.generate(settings, folder / "data.h5", quiet=True))
        self.domain = domain = self.data.domain
        self.settings = candidates_for_system(settings, domain, settings.system.load())[0].config
        self.spec, self.solver = self.settings.spec(domain), black_box(self.system, domain)
        self.derived = DerivedTrajectories(alone, self.solver, self.data, folder / "scratch")
        self.windows = windows = WholeWindows(alone, self.derived, self.spec, self.spec.reach + 1)
        own = self.system.has_adjoint
        self.adjoint = OwnAdjoint(self.solver, windows) if own else LearntAdjoint(self.solver, windows, self.spec)
        self.loss = WaveLoss(self.solver, windows, 0) if self.spec.patches else StateLoss(domain)
        self.unrolling = self.unrolled(self.loss)
        if self.spec.patches:
            self.statistics = SolverPatches(windows, windows.survey, self.spec)
            self.learner = self.statistics.start(self.spec, np.float64)
        else:
            self.statistics = known = feature_statistics(alone, self.system, windows.survey, self.spec)
            self.learner = start_head(self.spec, known.features, known.raw, known.seen, np.float64)
        self.learner.parameters[-1] += 0.1 * np.random.default_rng(0).normal(size=self.learner.parameters[-1].shape)

    def unrolled(self, loss, blocks=1, slots=2):
        share = Share.of(Communicator(), slots, blocks)
        return SolverUnrolling(self.windows, share, self.spec.stencil, self.solver, self.adjoint, loss, float)

    def arrays(self):
        if self.spec.patches:
            return self.statistics.arrays(self.learner, self.unrolled(StateLoss(self.domain), slots=1))
        return model_arrays(self.learner, self.windows.units, self.statistics)

    def estimate(self, state, arrays=None):
        model = model_from(InMemory(arrays or self.arrays()), self.spec)
        return SnapshotClosure(
            model, ForecastSettings(limiter=False), self.domain.grid, range(state.shape[1])
        ).evaluate(state)


@pytest.fixture(scope="module", params=CASES)
def bench(request, tmp_path_factory):
    return Bench(*CASES[request.param], tmp_path_factory.mktemp("inside"))


def test_gradients_match_finite_differences(bench, monkeypatch):
    monkeypatch.setattr("qmcl_mpi.fit.solver_unrolling.PUSH_PENALTY", 0.0)
    learner, batch = bench.learner, two_windows(bench.windows, 4)
    start, weights = 0.01 * np.random.default_rng(1).normal(size=batch.noise.shape), np.array([0.3, 2.0])

    def forward():
        learner.begin(2)
        return bench.unrolling.forward(learner, batch.truth, start)

    bench.unrolling.backward(learner, batch.truth, forward(), weights)
    tolerance = 1e-5 if bench.system.has_adjoint else 0.05 if bench.domain.grid.lets_through else 0.01
    assert_gradients(learner.parameters, learner.gradients(), lambda: weights @ forward().losses, tolerance)


def test_a_window_in_blocks_of_cells_has_the_loss_and_the_gradient_of_the_whole(bench):
    learner, truth, found = bench.learner, two_windows(bench.windows, 3).truth, []
    start = 0.01 * np.random.default_rng(1).normal(size=(2, len(bench.domain.fields), bench.domain.grid.size))
    for blocks in (1, 7):
        unrolling = bench.unrolled(bench.loss, blocks)
        learner.begin(2 * blocks)
        tape = unrolling.forward(learner, truth, start)
        unrolling.backward(learner, truth, tape, np.ones(2))
        found.append([tape.losses, *(own.reshape(2, blocks, -1).sum(axis=1) for own in learner.gradients())])
    for whole, in_blocks in zip(*found, strict=True):
        np.testing.assert_allclose(in_blocks, whole, rtol=0, atol=1e-6 * abs(whole).max())


@pytest.mark.parametrize("changes", [{}, PATCHES], ids=["linear", "patches"])
def test_a_staggered_closure_trains_as_it_forecasts(changes, tmp_path):
    test_training_runs_the_closure_as_a_forecast_does(Bench("Basin", PLANAR | LAKE | changes, tmp_path))


def test_training_runs_the_closure_as_a_forecast_does(bench):
    domain, truth, alone = bench.domain, two_windows(bench.windows, 3).truth, Communicator()
    bench.learner.begin(2)
    plain = bench.unrolled(StateLoss(domain))
    believed = plain.forward(bench.learner, truth, np.zeros((2, len(domain.fields), domain.grid.size)))
    model = model_from(InMemory(bench.arrays()), bench.spec)
    stepper = stepper_for(bench.system, domain, alone, [domain.grid.whole])
    maker = model_closure(model, bench.settings.forecast.model_copy(update={"limiter": False}))
    run = Run(stepper, truth.now[0].swapaxes(0, 1), maker(stepper, [0, 1]))
    for _ in range(3):
        run.step()
    real = (run.state.swapaxes(0, 1) - truth.later[-1]).reshape(2, len(domain.fields), -1)
    real = (real / bench.windows.units.unit[:, None])[:, domain.changing]
    np.testing.assert_allclose(believed.pulls[-1][:, domain.changing], real, rtol=0, atol=1e-4 * abs(real).max())


@pytest.mark.parametrize("bench", WITH_PATCHES, indirect=True)
def test_the_loss_by_waves_is_that_of_a_naive_sum(bench):
    domain, random = bench.domain, np.random.default_rng(2)
    error, truth = random.normal(size=(2, 1, len(domain.fields), *domain.grid.cells))
    expected = 0.0
    for field, weights in zip(domain.changing, bench.loss.weights, strict=True):
        both = np.array([error[0, field], truth[0, field]])
        for axis in np.flatnonzero(np.logical_not(domain.grid.periodic)):
            both = np.concatenate([both, domain.parity[axis][field] * np.flip(both, axis + 1)], axis + 1)
        shape, share = both.shape[1:], domain.grid.size / both[0].size
        wrong, true = (np.fft.fftn(own, norm="ortho") * np.sqrt(share) for own in both)
        length = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
        rings = np.rint(max(shape) * length).clip(1, max(shape) // 2)
        for ring, weight in zip(np.unique(rings), weights, strict=True):
            own, norm = rings == ring, np.linalg.norm
            excess = norm((true + wrong)[own]) - norm(true[own])
            expected += weight * (norm(wrong[own]) ** 2 + 0.25 * np.sqrt(share * own.sum()) * excess**2)
    cost, _ = bench.loss.against(*(values.reshape(1, len(domain.fields), -1) for values in (truth, error)), lead=0.5)
    np.testing.assert_allclose(cost, [expected], rtol=1e-6)


@pytest.mark.parametrize("bench", ["patches of fluxes"], indirect=True)
def test_the_loss_by_waves_pays_little_for_damping_what_cannot_be_predicted(bench):
    truth, unrelated = np.random.default_rng(3).normal(size=(2, 64, 2, bench.domain.grid.size))
    forecast, gains = 0.6 * truth + 0.8 * unrelated, np.linspace(0.4, 1.2, 41)
    best = [
        gains[np.argmin([bench.loss.against(truth, gain * forecast - truth, lead)[0].sum() for gain in gains])]
        for lead in (0.0, 1.0)
    ]
    assert best[0] == pytest.approx(0.6, abs=0.05)  # the correlation, as in any regression
    assert 0.8 < best[1] <= 1
    assert (np.diff(bench.loss.weights) <= 0).all()


@pytest.mark.parametrize("bench", ["patches of fluxes"], indirect=True)
@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_a_failed_step_does_not_set_the_weights_of_the_waves(bench, failure):
    class FailingOnce:
        def advance(self, state, forcing):
            later = bench.solver.advance(state, forcing)
            later[0, 0, 3] = failure
            return later

    np.testing.assert_allclose(WaveLoss(FailingOnce(), bench.windows, 0).weights, bench.loss.weights, rtol=0.3)


def test_the_second_degree_makes_a_cubic_flux_exact(tmp_path):
    linear, with_patches = (Bench("Cubic", changes, tmp_path).adjoint.of_state for changes in ({}, PATCHES))
    assert linear.misfit > 0.15
    assert with_patches.misfit < 0.01


@pytest.mark.parametrize("bench", WITH_PATCHES, indirect=True)
def test_the_two_evaluators_agree_on_patches(bench, monkeypatch):
    state = bench.data.block(bench.domain.fields, (0, slice(0, 3)))
    arrays = bench.arrays()
    compiled = bench.estimate(state, arrays)
    monkeypatch.setenv("QMCL_EVALUATOR", "numpy")
    for name, values in bench.estimate(state, arrays).arrays().items():
        np.testing.assert_allclose(getattr(compiled, name), values, rtol=1e-9, atol=1e-12 * abs(values).max())


@pytest.mark.parametrize("bench", ["scale-free patches"], indirect=True)
def test_declared_laws_hold_and_the_variance_is_that_of_the_errors(bench):
    domain, rows = bench.domain, np.arange(bench.domain.grid.cells[0])
    state, missing = (bench.derived.read(names, 1, slice(0, 6), rows) for names in (domain.fields, domain.terms))
    estimate, moved = bench.estimate(state), 3 * state + np.reshape([0, 5], (2, 1, 1, 1))
    np.testing.assert_allclose(bench.estimate(moved).terms, 9 * estimate.terms, atol=1e-9)
    assert 0.5 < np.mean((estimate.terms - missing) ** 2 / estimate.variance) < 2
    assert estimate.novelty.max() < 1.2


@pytest.mark.parametrize("bench", ["patches around an island"], indirect=True)
def test_patches_keep_the_symmetries_and_leave_a_lake_at_rest(bench):
    state = bench.data.block(bench.domain.fields, (0, slice(0, 1)))
    terms, turned = bench.estimate(state).terms, bench.estimate(state[[1, 0, 2]].swapaxes(2, 3)).terms
    np.testing.assert_allclose(turned[[1, 0, 2]].swapaxes(2, 3), terms, atol=1e-12)
    assert terms[:2, state[2] == 1].all() and not terms[:, state[2] == 0].any()
    assert not bench.estimate(state * np.reshape([0, 0, 1], (3, 1, 1, 1))).terms.any()


@pytest.mark.parametrize("bench", ["fluxes on a coast"], indirect=True)
def test_a_coast_pushes_on_the_water_alone(bench):
    state = bench.data.block(bench.domain.fields, (0, slice(0, 1)))
    solver = stepper_for(bench.system, bench.domain, Communicator(), [bench.domain.grid.whole])
    terms = np.ones((len(bench.domain.terms), *state.shape[1:]))
    terms *= bench.domain.valid_terms(state[2] == 1, 0, on_coasts=True)
    terms[~bench.domain.coast_terms] = 0.0
    later, _ = solver.closed_step(state, Estimate(terms), limit=False)
    assert (later != solver.step(state)).any()
    np.testing.assert_array_equal(later[:, state[2] == 0], state[:, state[2] == 0])


@pytest.mark.parametrize("bench", ["patches of fluxes", "scale-free patches"], indirect=True)
def test_corrections_of_patches_are_gains_on_their_moments(bench):
    patches, stencil = bench.arrays()["patches_0"], bench.spec.stencil
    (corrected,) = corrected_patches([patches], [1, 2, 3, 0, 0, 0], bench.spec)
    lowest, places = int(bench.domain.form == "tendency"), stencil.origins[0, 0]
    (first, second, *_), (found, other, *_) = (np.split(own, stencil.observables) for own in (patches, corrected))
    np.testing.assert_allclose(places[:, 0] ** lowest @ found, (1 + STEP) * places[:, 0] ** lowest @ first, atol=1e-12)
    np.testing.assert_allclose(other, second, atol=1e-12)
    np.testing.assert_allclose(
        corrected_patches([patches], [2] * 6, bench.spec)[0], (1 + 2 * STEP) * patches, atol=1e-12
    )


@pytest.mark.parametrize("bench", ["walls and a derived field", "a projection", "its own adjoint"], indirect=True)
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
