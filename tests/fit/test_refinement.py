"""The loss of refinement, its gradient and its descent, against independent answers."""

from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from refining import CASES, Bench, assert_gradients
from support import FIXED, evaluators, gas, read

import qmcl_mpi
from benchmarks.rivals.network import Network
from qmcl_mpi.data.linearised import LinearisedTrajectory, linearise
from qmcl_mpi.data.patches import Tile, deal_tiles, window_starts
from qmcl_mpi.domain.domain import Domain
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.fit.compiled_loss import CompiledLoss
from qmcl_mpi.fit.linearised_unrolling import LinearisedUnrolling
from qmcl_mpi.fit.local_head import model_arrays, start_head
from qmcl_mpi.fit.optimiser import Soap
from qmcl_mpi.fit.rollout_loss import RolloutLoss
from qmcl_mpi.fit.validation import model_closure
from qmcl_mpi.model.model import InMemory, model_from
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.solvers.finite_volume import FiniteVolume
from qmcl_mpi.solvers.scheme import cells_read
from qmcl_mpi.solvers.stepper import Run


@pytest.fixture(scope="module", params=CASES)
def bench(request, tmp_path_factory):
    return Bench(CASES[request.param], tmp_path_factory.mktemp("bench"))


@pytest.mark.parametrize("kind", [start_head, Network])
def test_gradients_match_finite_differences(bench, kind):
    learner, rng, batch = bench.learner(kind), np.random.default_rng(1), bench.windows.draw((0,), 4)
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
    reference = RolloutLoss(learner, bench.windows, [LinearisedUnrolling(bench.windows, own) for own in stencils], 30)
    for number, path in enumerate(evaluators()):
        key = index, 0, number
        _, losses, gradients = CompiledLoss(learner, bench.windows, stencils, 30, path).own_gradients(key, 0.01)
        _, expected_losses, expected = reference.own_gradients(key, 0.01)
        np.testing.assert_allclose(losses, expected_losses, rtol=1e-3)
        for part in np.split(np.arange(expected.shape[1]), [learner.keys.size]):
            np.testing.assert_allclose(gradients[:, part], expected[:, part], atol=2e-3 * abs(expected[:, part]).max())


def test_the_linearised_step_is_the_solver_s_own(bench):
    """The forecast's own path, with the exported model, makes the error that training believes it makes."""
    domain, windows, learner = bench.data.domain, bench.windows, bench.learner()
    ndim, units, fields = domain.grid.ndim, windows.units, domain.fields
    true = bench.data.block(fields, (1, slice(3, 5)))
    per_field = units.unit.reshape(-1, *[1] * ndim)
    arrays = model_arrays(learner, windows, bench.statistics)
    options = bench.settings.forecast.model_copy(update={"limiter": False})
    maker = model_closure(model_from(InMemory(arrays), bench.spec), options)
    closure = maker([0], lambda stencil: domain.halo(Communicator(), [domain.grid.whole], stencil.reach))
    run = Run(
        FiniteVolume(bench.system, domain, Communicator(), [domain.grid.whole]), true[:, :1], closure, limit=False
    )
    run.step()
    real = (run.state[:, 0] - true[:, 1]) / per_field
    # One patch juts out at the lower end of the grid, and one at the upper.
    for firsts in ([-4] * ndim, [n - side + 4 for n, side in zip(domain.grid.cells, windows.shape, strict=True)]):
        box = tuple(slice(first, first + side) for first, side in zip(firsts, windows.shape, strict=True))
        truth = linearise(bench.system, bench.data, Tile(1, slice(3, 4), box), units, windows.reach)
        used = (cells_read(bench.system, domain.scheme)[:, None] == windows.offsets).all(axis=2).any(axis=1)
        parts = astuple(truth)
        twice = LinearisedTrajectory(
            *(np.stack([v, v], axis=1) for v in (*parts[:2], parts[2][:, :, :, used], parts[3]))
        )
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


@given(st.lists(st.integers(5, 80), min_size=1, max_size=4), st.integers(1, 100), st.integers(2, 9), st.integers(1, 4))
def test_tiles_cover_every_window_and_fill_all_slots_alike(lengths, cells, slots, unroll):
    domain = Domain(Grid.on_box((cells,), (0.0,), (1.0,), (True,)), 0.1, ("u",), "flux", ((1,),), (), ())
    dealt = deal_tiles(domain, lengths, unroll, slots, 10**6, (0,))
    assert len(dealt) == slots
    assert len({len(tiles) for tiles in dealt}) == 1
    covered = [np.zeros((length - unroll, cells), bool) for length in lengths]
    for tile in (tile for tiles in dealt for tile in tiles):
        assert 0 <= tile.steps.start < tile.steps.stop < lengths[tile.trajectory]
        starts = np.clip(window_starts(tile, unroll, lengths[tile.trajectory]), 0, None) + tile.steps.start
        starts = np.minimum(starts, tile.steps.stop - unroll)
        covered[tile.trajectory][np.ix_(starts, np.arange(tile.box[0].start, tile.box[0].stop) % cells)] = True
    assert all(part.all() for part in covered)
    assert sum(map(len, deal_tiles(domain, lengths, unroll, slots, slots, (0,)))) == slots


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
