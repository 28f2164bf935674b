"""The loss of refinement, its gradient and its descent, against independent answers."""

import numpy as np
import pytest
from families import channel
from refining import CASES, Bench, assert_gradients, two_windows
from support import FIXED, evaluators, gas, read

import qmcl_mpi
from benchmarks.rivals.network import Network
from qmcl_mpi.data.linearised import linearise
from qmcl_mpi.data.patches import Tile
from qmcl_mpi.data.steps import side_by_side
from qmcl_mpi.fit.compiled_loss import CompiledLoss
from qmcl_mpi.fit.linearised_unrolling import LinearisedUnrolling
from qmcl_mpi.fit.local_head import model_arrays, start_head
from qmcl_mpi.fit.optimiser import Soap
from qmcl_mpi.fit.rollout_loss import LOSS_FLOOR, RolloutLoss
from qmcl_mpi.model.model import InMemory, model_from
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.solvers.finite_volume import FiniteVolume
from qmcl_mpi.solvers.stepper import Run
from qmcl_mpi.verdict.forecasts import model_closure


@pytest.fixture(scope="module", params=CASES)
def bench(request, tmp_path_factory):
    base = channel if request.param == "a channel" else gas
    return Bench(CASES[request.param], tmp_path_factory.mktemp("bench"), base)


@pytest.mark.parametrize("kind", [start_head, Network])
def test_gradients_match_finite_differences(bench, kind):
    learner, rng, batch = bench.learner(kind), np.random.default_rng(1), two_windows(bench.windows, 4)
    start, weights = 0.01 * rng.normal(size=batch.noise.shape), np.array([0.3, 2.0])

    def forward():
        learner.begin(2)
        return bench.unrolling.forward(learner, batch.truth, start)

    bench.unrolling.backward(learner, batch.truth, forward(), weights)
    assert_gradients(learner.parameters, learner.gradients(), lambda: weights @ forward().losses)


@pytest.mark.parametrize("index", [0, 1])
def test_the_compiled_pass_gives_the_losses_and_gradients_of_numpy(bench, index):
    statistics, stencils = bench.statistics, bench.spec.training_stencils
    learner = start_head(bench.spec, statistics.features, statistics.raw, statistics.seen)
    learner.parameters[-1] += 0.1 * np.random.default_rng(0).normal(size=learner.parameters[-1].shape)
    unrollings = [LinearisedUnrolling(bench.windows, bench.share, own) for own in stencils]
    reference = RolloutLoss(learner, bench.windows, bench.share, unrollings, 30)
    for number, path in enumerate(evaluators()):
        key = index, 0, number
        gradient, losses = CompiledLoss(learner, bench.windows, bench.share, stencils, 30, path).minibatch(key, 0.01)
        expected, expected_losses = reference.minibatch(key, 0.01)
        np.testing.assert_allclose(losses, expected_losses, rtol=1e-3)
        for part in np.split(np.arange(len(expected)), [learner.mixture.keys.size]):
            np.testing.assert_allclose(gradient[part], expected[part], atol=2e-3 * abs(expected[part]).max())


def test_the_compiled_gradient_matches_finite_differences_of_the_compiled_loss(bench):
    """In single precision, so along the gradient itself."""
    statistics, level = bench.statistics, 0.01
    learner = start_head(bench.spec, statistics.features, statistics.raw, statistics.seen)
    learner.parameters[-1] += 0.1 * np.random.default_rng(0).normal(size=learner.parameters[-1].shape)
    for path in evaluators():
        loss = CompiledLoss(learner, bench.windows, bench.share, bench.spec.training_stencils, 0.0, path)
        gradients = np.split(loss.minibatch((1, 0, 0), level)[0], [learner.mixture.keys.size])
        for values, gradient in zip(learner.parameters, gradients, strict=True):
            nudge, found = 0.01 * gradient.reshape(values.shape) / np.linalg.norm(gradient), []
            for move in (nudge, -2 * nudge):
                values += move
                found.append(2 / level * np.sqrt(loss.minibatch((1, 0, 0), level)[1] + LOSS_FLOOR * level**2).sum())
            values += nudge
            assert (found[0] - found[1]) / 2 == pytest.approx(gradient @ nudge.ravel(), rel=0.02)


def test_the_linearised_step_is_the_solver_s_own(bench):
    """The forecast's own path, with the exported model, makes the error that training believes it makes."""
    domain, windows, learner = bench.data.domain, bench.windows, bench.learner()
    ndim, units, fields = domain.grid.ndim, windows.units, domain.fields
    true = bench.data.block(fields, (1, slice(3, 5)))
    per_field = units.unit.reshape(-1, *[1] * ndim)
    arrays = model_arrays(learner, windows.units, bench.statistics)
    options = bench.settings.forecast.model_copy(update={"limiter": False})
    maker = model_closure(model_from(InMemory(arrays), bench.spec), options)
    solver = FiniteVolume(bench.system, domain, Communicator(), [domain.grid.whole])
    run = Run(solver, true[:, :1], maker(solver, [0]), limit=False)
    run.step()
    real = (run.state[:, 0] - true[:, 1]) / per_field
    # One patch juts out at the lower end of the grid, and one at the upper.
    for firsts in ([-3] * ndim, [n - side + 3 for n, side in zip(domain.grid.cells, windows.shape, strict=True)]):
        box = tuple(slice(first, first + side) for first, side in zip(firsts, windows.shape, strict=True))
        truth = linearise(bench.system, bench.data, Tile(1, slice(3, 4), box), units, windows.reach, windows.offsets)
        twice = side_by_side([truth, truth])
        learner.begin(2)
        tape = bench.unrolling.forward(learner, twice, np.zeros((2, *truth.defect.shape[1:])))
        believed = tape.pulls[0][0].reshape(len(fields), *windows.shape)
        # Cells of the grid itself, away from the patch's edges.
        inner = [
            (max(part.start + 3, 0), min(part.stop - 3, n)) for part, n in zip(box, domain.grid.cells, strict=True)
        ]
        on_grid = real[(..., *(slice(*ends) for ends in inner))]
        on_patch = believed[
            (..., *(slice(a - part.start, b - part.start) for (a, b), part in zip(inner, box, strict=True)))
        ]
        assert on_grid.size
        allowed = 0.01 if domain.scheme == "llf" else 0.1  # a reconstruction's weights bend with the error
        assert abs(on_patch - on_grid).max() < allowed * abs(on_grid).max()


def test_the_optimiser_solves_an_ill_conditioned_least_squares_problem():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] * np.logspace(0, -1, n) for n in (6, 9))
    answer, values, optimiser = rng.normal(size=(6, 9)), np.zeros((6, 9)), Soap((6, 9))
    for count in range(400):
        gradient = left @ left.T @ (values - answer) @ right @ right.T
        values -= 0.1 * (1 - count / 400) * optimiser.step(gradient.astype(np.float32), count)
    np.testing.assert_allclose(values, answer, atol=0.01)


def test_a_diverging_fit_recovers(refined, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("qmcl_mpi.fit.local_head.RATES", [0.08, 600.0])
    out = qmcl_mpi.train(gas(FIXED), refined / "training.h5", tmp_path / "model.h5")
    assert "diverged, and recovered" in capsys.readouterr().out
    assert np.isfinite(read(out, "fitted")).all()


@pytest.mark.parametrize("rate", [1e12, np.nan])
def test_a_fit_that_cannot_recover_names_its_cause_and_writes_nothing(rate, refined, tmp_path, monkeypatch):
    monkeypatch.setattr("qmcl_mpi.fit.local_head.RATES", [0.08, rate])
    with pytest.raises(qmcl_mpi.QmclError, match="no model was written: the fit diverged 4 times"):
        qmcl_mpi.train(gas(FIXED), refined / "training.h5", tmp_path / "model.h5", quiet=True)
    assert not (tmp_path / "model.h5").exists()
