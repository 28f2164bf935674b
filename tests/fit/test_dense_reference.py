"""The fast path against the naive transcription of the paper."""

import numpy as np
import pytest
from naive import Naive, heun, squared_distances, stencil
from support import RIDGE, TINY, config, forecast, read

FIXED = {
    "basis.bandwidth": 0.01,
    "conditioning.bandwidth": 0.02,
    "conditioning.variable_bandwidth": False,
    "forecast.limiter": False,
}
CASES = {
    "paper": {"conditioning.variable_bandwidth": True, "forecast.uncertainty": False},
    "exact route": {"basis.route": "exact"},
    "exact route by LAPACK": {"basis.route": "exact", "basis.solver": "lapack"},
    "low rank by LAPACK": {"basis.solver": "lapack", "conditioning.every": 3},
    "regenerated factor": {"resources.factor_gib": 1e-9},
    "joint basis": {"basis.kind": "joint", "basis.route": "exact"},
    "fading memory": {"conditioning.memory": 0.4},
    "restarted state": {"conditioning.memory": 0.0},
    "local linear": {"measurement.kind": "local_linear", "conditioning.stencil": 4},
    "no basis": {
        "basis.kind": "none",
        "basis.delays": 1,
        "conditioning.memory": 0.0,
        "conditioning.every": 1,
    },
    "warm-up": {"forecast.warm_up": 4, "conditioning.every": 3},
    "a member, whose draws act back": {"forecast.ensemble": 1, "conditioning.every": 3},
    "skipping": {"forecast.skip_below": 1e-24, "conditioning.bandwidth": 0.004},
}


def trajectories(folder, *names):
    values, lengths = read(folder / "training.h5", *names), read(folder / "training.h5", "length")
    return [values[:, i, :length] for i, length in enumerate(lengths)]


@pytest.mark.parametrize("case", CASES)
def test_forecast_equals_the_dense_formulas(case, tmp_path):
    settings = config(TINY, FIXED, CASES[case])
    prediction = forecast(settings, tmp_path)
    basis, conditioning = settings.basis, settings.conditioning
    naive = Naive(
        trajectories(tmp_path, "h", "q"),
        trajectories(tmp_path, "flux_h", "flux_q"),
        delays=basis.delays,
        functions=0 if basis.kind == "none" else basis.size,
        epsilon=basis.bandwidth,
        width=conditioning.stencil[0],
        joint=basis.kind == "joint",
    )
    *history, start = read(tmp_path / "truth.h5", "h", "q")[:, 1, : settings.forecast.warm_up + 1].swapaxes(0, 1)
    state, flux, variance = naive.forecast(
        start,
        settings.forecast.steps,
        epsilon=conditioning.bandwidth,
        every=conditioning.every,
        variable=conditioning.variable_bandwidth,
        memory=conditioning.memory,
        ridge=settings.measurement.regularisation if settings.measurement.kind == "local_linear" else None,
        history=history,
        drawn=read(prediction, "flux_h", "flux_q")[:, 1] if settings.forecast.ensemble else None,
    )
    assert abs(flux).max() > 0.01
    np.testing.assert_allclose(read(prediction, "h", "q")[:, 1], state, rtol=0, atol=1e-7)
    np.testing.assert_allclose(read(prediction, "flux_h", "flux_q")[:, 1], flux, rtol=0, atol=1e-7)
    if settings.forecast.uncertainty:
        np.testing.assert_allclose(read(prediction, "variance_flux_h", "variance_flux_q")[:, 1], variance, atol=1e-7)
    if basis.kind != "none":
        np.testing.assert_allclose(read(tmp_path / "model.h5", "eigenvalue"), naive.eigenvalues, atol=1e-7)


def test_ridge_observables_solve_the_dense_least_squares_problem(tmp_path):
    settings = config(TINY, FIXED, RIDGE)
    prediction, model = forecast(settings, tmp_path), tmp_path / "model.h5"
    phi, centres, transfer = read(model, "basis"), read(model, "stencil"), read(model, "transfer")[0]
    one = phi.sum(axis=0) / np.sqrt(len(phi))

    def run(states):
        """Scaled stencils and sample weights, as (time, cell, ...)."""
        raw = np.array([[stencil(u, m, 4) for m in range(12)] for u in states.swapaxes(0, 1)])
        z, rho, weights = (raw - read(model, "scaling_mean")) @ read(model, "scaling_matrix"), None, []
        for now in z:
            moved = one if rho is None else rho @ transfer.T
            prior = 0.5 * moved / np.linalg.norm(moved, axis=-1, keepdims=True) + 0.5 * one
            rho = (np.exp(-squared_distances(now, centres) / (2 * 2.0 * 4)) * (prior @ phi.T)) @ phi
            weights.append((rho @ phi.T) ** 2 / (rho**2).sum(axis=1, keepdims=True))
        return z, np.array(weights)

    def design(z, weights):
        z, weights = z.reshape(-1, 8), weights.reshape(-1, 30)
        affine = np.column_stack([np.ones(len(z)), z / np.sqrt(8)])
        return affine, np.einsum("si,sk->sik", weights, affine).reshape(len(z), -1)

    pairs = [design(*(part[2:] for part in run(states))) for states in trajectories(tmp_path, "h", "q")]
    affine, features = (np.vstack(parts) for parts in zip(*pairs, strict=True))
    target = np.vstack([flux[:, 2:].reshape(2, -1).T for flux in trajectories(tmp_path, "flux_h", "flux_q")])
    linear = np.linalg.lstsq(affine, target, rcond=None)[0]
    penalty = 1e-3 * len(target) / 30 * np.eye(features.shape[1])
    fitted = np.linalg.solve(features.T @ features + penalty, features.T @ (target - affine @ linear))
    affine, features = design(*run(read(prediction, "h", "q")[:, 0]))
    expected = (affine @ linear + features @ fitted).T.reshape(2, -1, 12)
    np.testing.assert_allclose(read(prediction, "flux_h", "flux_q")[:, 0], expected, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_replaying_the_step_exact_flux_gives_the_truth(fast):
    states = read(fast / "training.h5", "h", "q")[:, 1]
    fluxes = read(fast / "training.h5", "flux_h", "flux_q")[:, 1]
    u = states[:, 0]
    for n in range(1, 163):
        u = heun(u, fluxes[:, n - 1])
        np.testing.assert_allclose(u, states[:, n], rtol=0, atol=1e-8)
