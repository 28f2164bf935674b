"""What makes a closure cheap: a linear scheme under it, one view, and only the rough sites."""

import json

import numpy as np
import pytest
from support import FIXED, SQUARE, gas, qmcl, read

import qmcl_mpi
from qmcl_mpi.domain.estimate import Estimate
from qmcl_mpi.domain.stencils import local_stencil, patch_stencil
from qmcl_mpi.equations.euler import Euler
from qmcl_mpi.io.reader import Source
from qmcl_mpi.model.features import LEVEL_GAIN
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.report.equal_cost import match
from qmcl_mpi.solvers.finite_volume import FiniteVolume

FIELDS = "rho", "m", "E"
SHARP = {"grid.scheme": "upwind5", "grid.fine_scheme": "weno5", "grid.dt_over_dx": 0.4}
DATA = {"training.initial": list(range(1, 17)), "training.samples": 21, "validation.initial": [51, 52, 53]}


@pytest.fixture(scope="module")
def lean(made_once):
    settings = gas(SHARP, DATA, {"refinement.minibatches": [150, 600], "refinement.windows": 16})

    def run(folder):
        for split in ("training", "test"):
            qmcl_mpi.generate(settings, folder / f"{split}.h5", split=split, quiet=True)
        model = qmcl_mpi.train(settings, folder / "training.h5", folder / "model.h5", quiet=True)
        prediction = qmcl_mpi.predict(model, folder / "test.h5", folder / "prediction.h5", quiet=True)
        qmcl_mpi.evaluate(prediction, folder / "test.h5", folder, quiet=True)

    return made_once("lean", run)


def fluxes(folder, state, **forecast):
    plain = {"roughness": 0, "hold": 1, "all_views": False}
    overrides = {f"forecast.{key}": value for key, value in (plain | forecast).items()}
    with qmcl_mpi.Closure(folder / "model.h5", overrides=overrides) as closure:
        return closure.fluxes(state)[0][:, :-1]


def test_on_a_linear_scheme_the_rival_is_the_best_of_three(lean):
    metrics = json.loads((lean / "metrics.json").read_text())
    errors, found = {name: own["mean"] for name, own in metrics["errors"].items()}, metrics["equal_cost"]
    assert errors["qmcl"] < 0.6 * min(errors["none"], errors["weno5"])
    ladders = {found["rival"] or "none": found["grids"]} | found["other_rivals"]
    for name in ("none", "weno5"):
        assert ladders[name][0]["error"] == pytest.approx(errors[name], rel=1e-5)
    assert [rung["substeps"] for rung in ladders["muscl"][:2]] == [2, 3]  # its Courant number may reach 1, not 1.4
    states = read(lean / "baseline_weno5.h5", *FIELDS)[:, :, 1:]
    courants = 0.4 * Euler().speed(states, 0).max(axis=2)
    assert ladders["weno5"][0]["step_share"] == pytest.approx(courants.mean() / 1.4)
    # In nanoseconds for a cell and step: those of a face and stage, times three fields and the stages.
    costs = {"none": 1.1 * 9, "weno5": 1.8 * 9, "muscl": 1.1 * 6}
    work = {}
    for name, rungs in ladders.items():
        cost = costs[name]
        modelled = [own | {"step_seconds": cost * own["substeps"] * own["step_share"] * own["ratio"]} for own in rungs]
        _, own, bound = match(modelled, errors["qmcl"])
        work[name] = np.inf if bound == "at least" else own
    assert min(work, key=work.get) == (found["rival"] or "none")
    closed = costs["none"] + metrics["training"]["closure_time"]
    assert found["compiled_speedup"] == pytest.approx(min(work.values()) / closed)


@pytest.mark.slow
@pytest.mark.exclusive
def test_the_chosen_config_gives_the_same_model_on_three_ranks(lean, tmp_path):
    qmcl("train", lean / "model.chosen.toml", "--data", lean / "training.h5", "--out", tmp_path / "model.h5", ranks=3)
    for name in ("key", "fitted", "anchor_radius", "noise_scale"):
        np.testing.assert_array_equal(read(tmp_path / "model.h5", name), read(lean / "model.h5", name))


def test_a_learnt_symmetry_nearly_holds_in_one_view_and_exactly_in_all(lean):
    assert qmcl_mpi.load_config(lean / "model.chosen.toml").refinement.symmetry == "learnt"
    state, signs = read(lean / "test.h5", *FIELDS)[:, 0, -1], np.array([[1], [-1], [1]])
    own, mirrored = fluxes(lean, state), fluxes(lean, signs * state[:, ::-1])
    other_view = -signs * np.roll(mirrored[:, ::-1], 1, axis=1)
    assert 1e-6 < np.linalg.norm(own - other_view) / np.linalg.norm(own) < 0.5
    np.testing.assert_allclose(fluxes(lean, state, all_views=True), (own + other_view) / 2, atol=1e-12)


@pytest.mark.parametrize("changes", [{}, {"grid.domain": [[0.0, 20.0], [0.0, 30.0]]}], ids=["square", "oblong"])
def test_the_turns_hold_every_view_and_each_term_once(changes):
    settings = gas(SQUARE, changes)
    domain = settings.domain(settings.system.load())
    for stencil in local_stencil(domain, [4, 3], True), patch_stencil(domain, {0: (3, 3)}, (0, 1, 2), 1, True):
        turns = stencil.in_turns()
        assert all(sorted(turn.targets.ravel()) == list(range(len(domain.terms))) for turn in turns)
        views = [view.tobytes() for turn in turns for view in turn.offsets]
        assert sorted(views) == sorted(view.tobytes() for view in stencil.offsets)


def test_the_closure_rises_with_the_third_difference_across_a_face(lean):
    state = read(lean / "test.h5", *FIELDS)[:, 0, -1]
    with Source(lean / "model.h5") as model:
        spread = LEVEL_GAIN / model.read("scaling_matrix")[:, :3].sum(axis=0)
    np.testing.assert_allclose(spread, read(lean / "training.h5", *FIELDS).reshape(3, -1).std(axis=1), rtol=0.1)
    third = np.roll(state, -1, 1) - 3 * state + 3 * np.roll(state, 1, 1) - np.roll(state, 2, 1)
    roughness = np.linalg.norm(third / spread[:, None], axis=0)
    threshold = np.sort(roughness)[12] / 1.2
    share = np.clip((roughness / threshold) ** 2 - 1, 0, 1)
    assert {0, 1} < set(share)
    np.testing.assert_allclose(fluxes(lean, state, roughness=threshold), share * fluxes(lean, state), atol=1e-12)


def test_a_closure_that_has_faded_leaves_weno5():
    system, settings = Euler(), gas(FIXED, SHARP)
    domain = settings.domain(system)
    state = np.where(np.arange(24) < 9, [[1.0], [0.0], [2.5]], [[0.5], [0.0], [1.0]])[:, None]
    linear, weno = (FiniteVolume(system, domain, Communicator(), [domain.grid.whole], name) for name in (None, "weno5"))
    stepped, _ = linear.closed_step(state, Estimate(0 * state, distrust=np.ones_like(state)), limit=False)
    np.testing.assert_allclose(stepped, weno.step(state), atol=1e-13)
    assert abs(stepped - linear.step(state)).max() > 0.01


@pytest.mark.parametrize(("scheme", "limit"), [("muscl", 1.0), ("weno5", 1.4), ("upwind5", 1.4)])
def test_no_wave_grows_at_the_longest_step_that_is_allowed(scheme, limit):
    class Wind(qmcl_mpi.ConservationLaw):
        def physical_flux(self, u, axis):
            return u

        def speed(self, u, axis):
            return np.ones(u.shape[1:])

    def growth(courant):
        domain = gas({"grid.scheme": scheme, "grid.dt_over_dx": courant}).domain(Wind())
        solver = FiniteVolume(Wind(), domain, Communicator(), [domain.grid.whole])
        state = start = np.random.default_rng(0).normal(size=(1, 1, 24))
        for _ in range(200):
            state = solver.step(state)
        return solver.courant(start), state.std() / start.std()

    share_of_limit, grown = growth(limit)
    assert (share_of_limit, grown < 1, growth(1.5 * limit)[1] > 1) == (pytest.approx(1), True, True)
