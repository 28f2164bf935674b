"""What the method guarantees, whatever the data."""

import json
import shutil

import h5py
import numpy as np
import pytest
from support import PLANE, RIDGE, TINY, config, forecast, read, write

import qmcl_mpi
from qmcl_mpi.stages.predict import read_summary


def predict(folder, out, steps=6, overrides=None, **fields):
    initial = write(out.with_suffix(".in.h5"), **{name: values[None, None] for name, values in fields.items()})
    return qmcl_mpi.predict(folder / "model.h5", initial, out, steps=steps, overrides=overrides, quiet=True)


def with_fluxes(tiny, folder, change, *changes):
    """A model trained on altered fluxes."""
    shutil.copy(tiny / "training.h5", folder)
    with h5py.File(folder / "training.h5", "r+") as file:
        for name in ("flux_h", "flux_q"):
            file[name][...] = change(file[name][()])
    qmcl_mpi.train(config(TINY, *changes), folder / "training.h5", folder / "model.h5", quiet=True)
    return folder


def test_basis_is_orthonormal_with_a_constant_leading_function(small):
    basis, ends = read(small / "model.h5", "basis"), np.cumsum(read(small / "model.h5", "block_samples"))
    assert list(np.diff(ends, prepend=0)) == [32 * 49, 32 * 41, 32 * 33]
    for block in np.split(basis, ends[:-1]):
        np.testing.assert_allclose(block.T @ block, np.eye(96), atol=1e-12)
        np.testing.assert_allclose(block[:, 0], len(block) ** -0.5, rtol=1e-9)


@pytest.mark.parametrize("overrides", [{"forecast.uncertainty": False}, {"forecast.ensemble": 3}])
def test_a_positive_flux_gives_positive_predictions(tiny, tmp_path, overrides):
    with_fluxes(tiny, tmp_path, lambda flux: 1e-9 + np.maximum(flux - np.nanquantile(flux, 0.9), 0))
    out = qmcl_mpi.predict(tmp_path / "model.h5", tiny / "truth.h5", tmp_path / "p.h5", overrides=overrides)
    assert read(out, "flux_h", "flux_q").min() > 0


def test_shifting_the_state_shifts_the_forecast(tiny, tmp_path):
    h, q = np.roll(read(tiny / "truth.h5", "h", "q")[:, 0, 0], 5, axis=1)
    shifted = read(predict(tiny, tmp_path / "p.h5", 8, h=h, q=q), "h", "q")[:, 0]
    np.testing.assert_allclose(shifted, np.roll(read(tiny / "prediction.h5", "h", "q")[:, 0], 5, axis=2), atol=1e-12)


@pytest.mark.parametrize("changes", [{}, RIDGE, {"grid.boundary": "wall"}], ids=["paper", "ridge", "walls"])
def test_mirroring_the_state_mirrors_the_forecast(changes, tmp_path):
    plain = read(forecast(config(TINY, changes, {"training.symmetries": True}), tmp_path), "h", "q")[:, 0]
    h, q = plain[:, 0, ::-1]
    mirrored = read(predict(tmp_path, tmp_path / "p.h5", 8, h=h, q=-q), "h", "q")[:, 0]
    np.testing.assert_allclose(mirrored[:, :, ::-1] * [[[1]], [[-1]]], plain, atol=1e-11)
    np.testing.assert_allclose(plain[0].sum(axis=1), h.sum(), rtol=1e-14)


def test_swapping_and_mirroring_in_two_dimensions(tmp_path):
    plain = read(forecast(config(PLANE, name="swe2d"), tmp_path), "h", "qx", "qy")[:, 0]

    def turn(h, qx, qy):
        return np.array([h, -qy, qx]).swapaxes(-1, -2)[..., ::-1, :]

    h, qx, qy = turn(*plain[:, 0])
    turned = read(predict(tmp_path, tmp_path / "p.h5", 4, h=h, qx=qx, qy=qy), "h", "qx", "qy")[:, 0]
    np.testing.assert_allclose(turned, turn(*plain), atol=1e-11)


def test_single_precision_follows_double(small, tmp_path):
    overrides = {"forecast.precision": "single"}
    out = qmcl_mpi.predict(small / "model.h5", small / "truth.h5", tmp_path / "p.h5", overrides=overrides)
    assert 0 < abs(read(out, "h") - read(small / "prediction.h5", "h")).max() < 1e-4


@pytest.mark.slow
def test_skipping_changes_little_but_does_skip(fast, tmp_path, monkeypatch):
    from qmcl_mpi.parallel.ledger import ledger

    changes = {
        "conditioning.samples": "all",
        "measurement.kind": "expectation",
        "conditioning.bandwidth": 0.02,
    }
    qmcl_mpi.train(config(changes, name="swe_fast"), fast / "training.h5", tmp_path / "model.h5")
    h, q = read(fast / "truth.h5", "h", "q")[:, 0, 0]
    monkeypatch.setenv("QMCL_EVALUATOR", "numpy")  # which counts its flops
    results = []
    for tolerance in (0.0, 1e-12):
        ledger.clear()
        out = predict(tmp_path, tmp_path / f"{tolerance}.h5", 2, {"forecast.skip_below": tolerance}, h=h, q=q)
        results.append((read(out, "flux_q"), ledger["flops"]))
    np.testing.assert_allclose(results[1][0], results[0][0], atol=1e-5)
    assert results[1][1] < 0.9 * results[0][1]


def test_a_collapsed_state_restarts_and_is_counted(tmp_path):
    """With a full basis the transfer operator is the shift, which empties every state within a trajectory."""
    changes = {"training.initial": [0.0], "training.samples": 5, "basis.size": 36, "basis.route": "exact"}
    prediction = forecast(config(TINY, changes, {"conditioning.every": 100}), tmp_path)
    assert read_summary(prediction)["restarts"] == 2 * 12 * 2
    assert np.isfinite(read(prediction, "h")).all()


def test_the_limiter_survives_a_closure_that_blows_up_without_it(tiny, tmp_path):
    with_fluxes(tiny, tmp_path, lambda flux: 300 * flux)
    h, q = read(tiny / "truth.h5", "h", "q")[:, 0, 0]
    out = predict(tmp_path, tmp_path / "limited.h5", 400, {"forecast.novelty_limit": 1e9}, h=h, q=q)
    state = read(out, "h", "q")[:, 0]
    assert state[0].min() > 0
    np.testing.assert_allclose(state.sum(axis=2).T, np.tile([h.sum(), q.sum()], (401, 1)), rtol=1e-12)
    assert read_summary(out)["limited_fraction"] == pytest.approx(np.mean(read(out, "limiter") < 1))
    assert read_summary(out)["limited_fraction"] > 0.05
    with pytest.raises(qmcl_mpi.BlowUpError, match=r"at step \d+: \w = \S+ in cell \d+") as caught:
        predict(tmp_path, tmp_path / "free.h5", 400, {"forecast.limiter": False}, h=h, q=q)
    kept, length = read(tmp_path / "free.h5", "h")[0], read(tmp_path / "free.h5", "length")[0]
    assert f"at step {length}:" in str(caught.value)
    assert np.isfinite(kept[:length]).all()
    assert np.isnan(kept[length:]).all()


@pytest.mark.slow
def test_a_dam_break_stays_sound_and_raises_the_novelty_warning(fast, tmp_path, capsys):
    h = np.where(abs(np.arange(96) - 47.5) < 16, 2.0, 0.5)
    state = read(predict(fast, tmp_path / "p.h5", 1500, h=h, q=0 * h), "h", "q")[:, 0]
    assert state[0].min() > 0
    np.testing.assert_allclose(state.sum(axis=2).T, np.tile([h.sum(), 0], (1501, 1)), atol=1e-10)
    assert "leaves the training data" in capsys.readouterr().err


def test_the_closure_fades_past_the_novelty_limit(tiny, tmp_path):
    h, q = read(tiny / "truth.h5", "h", "q")[:, 0, 0]
    faded = predict(tiny, tmp_path / "faded.h5", 1, {"forecast.novelty_limit": 1.0}, h=h, q=q)
    whole = predict(tiny, tmp_path / "whole.h5", 1, {"forecast.limiter": False}, h=h, q=q)
    share = np.minimum(1, 1.0 / read(whole, "novelty")[0, 0]) ** 2
    assert share.min() < share.max() == 1
    np.testing.assert_allclose(read(faded, "flux_q")[0, 0], share * read(whole, "flux_q")[0, 0])


@pytest.mark.slow
def test_training_stencils_are_not_novel(fast, tmp_path):
    h, q = read(fast / "training.h5", "h", "q").reshape(2, -1, 1, 96)
    out = qmcl_mpi.predict(fast / "model.h5", write(tmp_path / "in.h5", h=h, q=q), tmp_path / "p.h5", steps=1)
    assert read(out, "novelty")[:, 0].max() == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
def test_the_fast_closure_meets_its_error(fast, tmp_path):
    errors = qmcl_mpi.evaluate(fast / "prediction.h5", fast / "truth.h5", tmp_path)["errors"]
    assert errors["qmcl"]["mean"] < 0.03
    assert errors["none"]["trajectories"] == pytest.approx([0.532, 0.437], abs=1e-3)
    assert errors["muscl"]["trajectories"] == pytest.approx([0.178, 0.133], abs=1e-3)
    assert errors["linear"]["trajectories"] == pytest.approx([0.174, 0.171], abs=5e-3)
    assert errors == json.loads((tmp_path / "metrics.json").read_text())["errors"]


@pytest.mark.parametrize("changes", [{}, {"measurement.kind": "local_linear"}, RIDGE], ids=["plain", "local", "ridge"])
def test_ensemble_draws_have_the_state_s_mean_and_variance(changes, tmp_path):
    plain = forecast(config(TINY, changes, {"test.initial": [0.3], "measurement.regularisation": 1e-5}), tmp_path)
    overrides = {"forecast.ensemble": 2000}
    out = qmcl_mpi.predict(tmp_path / "model.h5", plain, tmp_path / "e.h5", steps=1, overrides=overrides)
    mean, variance = read(plain, "flux_h", "variance_flux_h")[:, 0, 0]
    assert (abs(read(out, "flux_h")[0, 0] - mean) < 5 * np.sqrt(variance / 2000)).all()
    members = read(out, "member_h")[0, :, 1]
    np.testing.assert_allclose(members.mean(axis=0), read(out, "h")[0, 1])
    # A cell's height changes by dt/dx times the difference of two independent fluxes, less what Heun damps.
    assert 0.15 < members.var(axis=0).sum() / (0.1**2 * 2 * variance.sum()) < 1.0
    other = qmcl_mpi.predict(
        tmp_path / "model.h5", plain, tmp_path / "f.h5", steps=1, overrides=overrides | {"forecast.seed": 1}
    )
    assert not np.allclose(read(other, "member_h")[0, :, 1], members)
