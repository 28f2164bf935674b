"""What a refined closure guarantees, and its online path against the formulas written out."""

import numpy as np
import pytest
from support import FIXED, SQUARE, forecast, gas, read, write

import qmcl_mpi
from qmcl_mpi.equations.euler import Euler

FIELDS, FLUXES = ("rho", "m", "E"), ("flux_rho", "flux_m", "flux_E")


def predict(folder, out, state, names=FIELDS, steps=6, **options):
    initial = write(out.with_suffix(".in.h5"), **dict(zip(names, np.asarray(state)[:, None, None], strict=True)))
    return qmcl_mpi.predict(folder / "model.h5", initial, out, steps=steps, quiet=True, **options)


def test_the_flux_is_the_documented_formula(refined, tmp_path):
    names = ("scaling_mean", "scaling_matrix", "key", "fitted", "level_bend")
    mean, matrix, keys, fitted, log_gains = (read(refined / "model.h5", name) for name in names)
    state, parity = read(refined / "truth.h5", *FIELDS)[:, 0, 5], np.array([1, -1, 1])

    def seen(stencil):
        z = (stencil.ravel() - mean) @ matrix
        levels = [np.log(1 + log_gains[0] * z[0]) / log_gains[0], z[1], np.log(1 + log_gains[2] * z[2]) / log_gains[2]]
        jumps = z[3:]
        size = np.sqrt(jumps @ jumps + 0.15**2)
        f = np.exp(keys @ [*levels, *(len(jumps) ** 0.25 * jumps / size), np.log(size), 1]) ** 2
        coefficients = (f / f.sum() @ fitted).reshape(-1, 3)
        return coefficients[0] + z @ coefficients[1:-2]

    stencils = [state[:, np.arange(face - 2, face + 2) % 24] for face in range(24)]
    expected = [(seen(s) - parity * seen(parity[:, None] * s[:, ::-1])) / 2 for s in stencils]
    out = predict(refined, tmp_path / "p.h5", state, steps=1, overrides={"forecast.limiter": False})
    np.testing.assert_allclose(read(out, *FLUXES)[:, 0, 0].T, expected, atol=1e-12)


def test_a_uniform_state_gets_no_flux(refined, tmp_path):
    state = np.outer([1.1, 0.2, 2.4], np.ones(24))
    out = predict(refined, tmp_path / "p.h5", state, overrides={"forecast.limiter": False})
    assert abs(read(out, *FLUXES)).max() < 1e-14
    np.testing.assert_allclose(read(out, *FIELDS)[:, 0, -1], state, atol=1e-14)


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_mirror_symmetry_conservation_and_rest(boundary, tmp_path):
    plain = read(forecast(gas(FIXED, {"grid.boundary": boundary}), tmp_path), *FIELDS)[:, 0]
    parity = np.array([1, -1, 1])[:, None, None]
    image = parity * plain[:, :, ::-1]
    mirrored = read(predict(tmp_path, tmp_path / "p.h5", image[:, 0], steps=20), *FIELDS)[:, 0]
    np.testing.assert_allclose(mirrored, image, atol=1e-11)
    assert np.ptp(plain[::2].sum(axis=2), axis=1).max() < 1e-12
    rest = np.outer([1.0, 0.0, 2.5], np.ones(24))
    np.testing.assert_allclose(read(predict(tmp_path, tmp_path / "r.h5", rest), *FIELDS)[:, 0, -1], rest, atol=1e-14)
    with qmcl_mpi.Closure(tmp_path / "model.h5", overrides={"forecast.limiter": False}) as closure:
        (flux,) = closure.fluxes(plain[:, 3])
    if boundary == "wall":
        assert not flux[::2, [0, -1]].any()
        assert flux[1, [0, -1]].all()
    else:
        assert np.array_equal(flux[:, 0], flux[:, -1])


def test_swapping_and_mirroring_in_two_dimensions(tmp_path):
    names = ("h", "qx", "qy")
    plain = read(forecast(gas(FIXED, SQUARE, {"grid.boundary": "wall"}), tmp_path), *names)[:, 0]

    def turn(h, qx, qy):
        return np.array([h, -qy, qx]).swapaxes(-1, -2)[..., ::-1, :]

    turned = read(predict(tmp_path, tmp_path / "p.h5", turn(*plain[:, 0]), names, steps=4), *names)[:, 0]
    np.testing.assert_allclose(turned, turn(*plain), atol=1e-11)


OTHER_UNITS = """
import numpy as np
from qmcl_mpi.equations.euler import Euler

class Rescaled(Euler):
    units: list[float]

    def natural(self, u):
        return u / np.reshape(self.units, (3,) + (1,) * (np.ndim(u) - 1))

    def initial(self, value, x):
        return np.array(Euler().initial(value, x)) * np.reshape(self.units, (3, 1))

    def pressure(self, u):
        return Euler().pressure(self.natural(u))

    def physical_flux(self, u, axis):
        return Euler().physical_flux(self.natural(u), axis) / self.natural(np.ones_like(u))

    def speed(self, u, axis):
        return Euler().speed(self.natural(u), axis)
"""


@pytest.mark.parametrize("units", [[2.0**-20, 8.0, 2.0**17], [1e-3, 340.0, 1e5]])
@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_the_units_of_the_fields_do_not_matter(units, refined, tmp_path):
    (tmp_path / "rescaled.py").write_text(OTHER_UNITS)
    name = f"{tmp_path}/rescaled.py:Rescaled"
    qmcl_mpi.run(gas(FIXED, {"system.name": name, "system.units": units}), tmp_path, quiet=True)
    natural, truth = (read(refined / file, *FIELDS) for file in ("prediction.h5", "truth.h5"))
    converted = read(tmp_path / "prediction.h5", *FIELDS) / np.reshape(units, (3, 1, 1, 1))
    # Round-off changes the path of the descent a little.
    assert np.std(converted - natural) < 0.1 * np.std(natural - truth)


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_far_from_its_data_the_closure_is_muscl(boundary, tmp_path):
    forecast(gas(FIXED, {"grid.boundary": boundary}), tmp_path)
    far = 100 * read(tmp_path / "truth.h5", *FIELDS)
    truth = write(tmp_path / "far.h5", **dict(zip(FIELDS, far, strict=True)))
    out = qmcl_mpi.predict(tmp_path / "model.h5", truth, tmp_path / "p.h5", quiet=True)
    qmcl_mpi.evaluate(out, truth, tmp_path, quiet=True)
    np.testing.assert_allclose(read(out, *FIELDS), read(tmp_path / "baseline_muscl.h5", *FIELDS), atol=1e-10)
    coarse = qmcl_mpi.predict(
        tmp_path / "model.h5", truth, tmp_path / "c.h5", overrides={"forecast.fallback": "coarse"}
    )
    assert np.std(read(coarse, "m") - read(tmp_path / "baseline_none.h5", "m")) < 0.1 * np.std(
        read(coarse, "m") - read(out, "m")
    )
    with qmcl_mpi.Closure(tmp_path / "model.h5") as closure, pytest.warns(match="leaves the training data"):
        closure.fluxes(read(tmp_path / "training.h5", *FIELDS)[:, 0, 9])
        assert closure.trust.min() > 0.99
        closure.fluxes(far[:, 0, 0])
        assert not closure.trust.any()


def test_the_stated_variance_fits_the_errors_on_training_states(refined):
    states, true = (read(refined / "training.h5", *names)[:, :, ::3].reshape(3, -1, 24) for names in (FIELDS, FLUXES))
    misses = []
    with qmcl_mpi.Closure(refined / "model.h5") as closure:
        for i in range(states.shape[1]):
            misses.append(abs(closure.fluxes(states[:, i])[0][:, :-1] - true[:, i]) / np.sqrt(closure.variance))
    assert 0.85 < np.mean(np.array(misses) < 2) < 0.999
    assert np.median(misses) > 0.15


def test_ensembles_and_single_precision(refined, tmp_path):
    files, plain = (refined / "model.h5", refined / "truth.h5"), read(refined / "prediction.h5", "rho")
    single = qmcl_mpi.predict(*files, tmp_path / "s.h5", overrides={"forecast.precision": "single"})
    assert 0 < abs(read(single, "rho") - plain).max() < 1e-4
    members = read(qmcl_mpi.predict(*files, tmp_path / "e.h5", overrides={"forecast.ensemble": 3}), "member_rho")
    assert 0 < members.std(axis=1).max() < 0.2
    np.testing.assert_allclose(members.sum(axis=3), np.broadcast_to(plain.sum(axis=2)[:, None], members.shape[:3]))


def test_a_start_with_negative_pressure_is_refused(refined, tmp_path):
    state = np.outer([1.0, 0.0, 1.0], np.ones(24))
    state[1, 7] = 2.0
    assert Euler().pressure(state)[7] < 0
    with pytest.raises(qmcl_mpi.InputError, match=r"pressure is -0\.4, not positive, in trajectory 0, time 0, cell 7"):
        predict(refined, tmp_path / "p.h5", state)
