"""What closures of equations can do, closures from data can do too, and the other way round."""

import numpy as np
import pytest
import xarray
from offline import FIXED, SPACING, flow, save, settings
from support import FIXED as FIXED_ROLLOUTS
from support import ROOT, gas, island, read

import qmcl_mpi
from qmcl_mpi.stages.predict import read_summary

pytestmark = pytest.mark.filterwarnings("ignore:the state leaves")


def test_a_closure_from_data_conserves_as_a_face_flux(tmp_path):
    wet = np.ones((12, 16), bool)
    wet[4:7, 5:9] = False
    changes = {"data.form": "flux", "data.symmetries": [{"mirror": "y"}], "refinement.minibatches": [40, 200]}
    config = settings(save(tmp_path / "data.nc", flow(times=60)), FIXED, changes, {"measurement.growth": 2.0})
    assert qmcl_mpi.run(config, tmp_path, quiet=True)["outputs"]["s"]["r2"] > 0.9
    assert xarray.load_dataset(tmp_path / "model.h5", engine="h5netcdf").format_version == 4
    state = flow(seed=5).isel(time=0)
    with qmcl_mpi.Closure(tmp_path / "model.h5", mask=wet, boundary=["open", "periodic"]) as closure:
        assert closure.outputs == ("flux_y_s", "flux_x_s")
        (across_y,), (across_x,) = closure.fluxes(state)
        (tendency,) = closure.tendency(state)
    np.testing.assert_allclose(tendency, -(np.diff(across_y, axis=0) + np.diff(across_x, axis=1)) / SPACING, atol=1e-15)
    assert abs(tendency.sum()) < 1e-14 * abs(tendency).sum()
    assert not (
        across_y[[0, -1]].any() or across_y[4:8, 5:9].any() or across_x[4:7, 5:10].any() or tendency[~wet].any()
    )


def with_a_hidden_variable(seed, times=160, cells=16):
    """The output is a times h, where h is a slow mean of the past of u, and is not stored."""
    a, u = np.random.default_rng(seed).standard_normal((2, times + 40, cells))
    hidden = np.zeros_like(u)
    for time in range(1, len(u)):
        hidden[time] = 0.8 * hidden[time - 1] + 0.6 * u[time]
    variables = {"a": a, "u": u, "s": (1 + 0.3 * a) * hidden}
    return xarray.Dataset({name: (("time", "x"), values[40:]) for name, values in variables.items()})


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_closure_from_data_remembers_a_hidden_variable(tmp_path):
    files = [save(tmp_path / f"run_{seed}.nc", with_a_hidden_variable(seed)) for seed in range(6)]
    fixed = FIXED | {"conditioning.stencil": 1, "measurement.patch": 1, "conditioning.samples": 16}
    fixed |= {"refinement.minibatches": [60, 240], "conditioning.memory": 0.97, "conditioning.delays": 1}
    config = settings(files, fixed, {"forecast.warm_up": 16, "closure.memory": "auto", "data.boundary": "periodic"})
    metrics = qmcl_mpi.run(config, tmp_path / "out", quiet=True)
    verdict = metrics["training"]["verdict"]
    assert "Memory pays" in verdict["text"]
    assert 3 * metrics["errors"]["qmcl"]["mean"] < verdict["errors"]["without_memory"] < 0.9

    run = with_a_hidden_variable(9, times=20)
    whole = qmcl_mpi.predict(
        tmp_path / "out" / "model.h5", save(tmp_path / "new.nc", run), tmp_path / "p.h5", quiet=True
    )
    first, second = (qmcl_mpi.Closure(tmp_path / "out" / "model.h5") for _ in range(2))
    for time in range(19):
        first.warm_up(run.isel(time=time))
    first.save(tmp_path / "state.h5")
    second.restore(tmp_path / "state.h5")
    np.testing.assert_allclose(second.tendency(run.isel(time=19))[0], read(whole, "s")[19], atol=1e-12)


def test_a_closure_from_data_draws_calibrated_ensembles(tmp_path):
    def noisy(seed):
        """What no input explains persists in time, and is larger where a is."""
        data, red = flow((24,), 240, seed), np.random.default_rng(seed + 50).standard_normal((240, 24))
        for time in range(1, len(red)):
            red[time] = 0.8 * red[time - 1] + 0.6 * red[time]
        return data.assign(s=data.u + 0.05 * np.exp(data.a) * red)

    config = settings([save(tmp_path / f"run_{seed}.nc", noisy(seed)) for seed in range(5)], FIXED)
    model = qmcl_mpi.train(config.changed({"refinement.minibatches": [40, 200]}), None, tmp_path / "m.h5", quiet=True)
    test, members = noisy(7), {"forecast.ensemble": 16}
    out = qmcl_mpi.predict(model, save(tmp_path / "test.nc", test), tmp_path / "p.h5", overrides=members, quiet=True)
    draws, error = read(out, "member_s") - read(out, "s"), test.s.values - read(out, "s")
    assert np.sqrt(16 / 15) * draws.std() == pytest.approx(error.std(), rel=0.15)
    assert draws[:, test.a.values > 0.3].std() > 1.2 * draws[:, test.a.values < -0.3].std()
    standard = draws / np.sqrt(read(out, "variance_s"))
    assert np.mean(standard[:, 1:] * standard[:, :-1]) / np.mean(standard**2) == pytest.approx(0.8, abs=0.1)


@pytest.fixture(scope="module")
def around_an_island(tmp_path_factory):
    folder = tmp_path_factory.mktemp("island")
    longer = {"grid.fine_cells": [36, 36], "training.initial": [1, 2, 3], "training.samples": 24, "forecast.steps": 20}
    config = island(longer, {"refinement.minibatches": [60]})
    return folder, qmcl_mpi.run(config, folder, quiet=True)


@pytest.mark.slow
def test_an_equation_is_closed_around_an_island(around_an_island):
    folder, metrics = around_an_island
    errors = {name: own["mean"] for name, own in metrics["errors"].items()}
    assert errors["qmcl"] < min(errors["none"] / 3, errors["muscl"])
    assert list(metrics["drift"]) == ["h", "qx", "qy"] and metrics["drift"]["h"] < 1e-14
    for name in ("truth.h5", "prediction.h5", "baseline_muscl.h5", "baseline_linear.h5"):
        *moving, drag, wet = read(folder / name, "h", "qx", "qy", "drag", "wet")
        assert 0.8 < wet.mean() < 0.97 and set(np.unique(wet)) == {0, 1}
        assert not np.ptp(drag, axis=1).any() and not (np.ptp(moving, axis=2) * (1 - wet[:, 0])).any()
        np.testing.assert_allclose(np.ptp((moving[0] * wet).sum(axis=(2, 3)), axis=1), 0, atol=1e-11)
    assert xarray.load_dataset(folder / "model.h5", engine="h5netcdf").format_version == 4
    flux, wet = read(folder / "prediction.h5", "flux_x_h", "wet")
    is_open = wet * np.roll(wet, 1, axis=2) > 0
    assert np.mean(flux[is_open] != 0) > 0.9 and not flux[~is_open].any()


@pytest.mark.slow
def test_nothing_on_land_matters(around_an_island, tmp_path):
    folder, system = around_an_island[0], f"{ROOT / 'examples' / 'gallery' / 'island.py'}:Island"
    start = xarray.load_dataset(folder / "truth.h5", engine="h5netcdf")[["h", "qx", "qy", "drag", "wet"]].isel(time=[0])
    start = start.assign({name: start[name].where(start.wet > 0, 0.7) for name in ("h", "qx", "qy", "drag")})
    out = qmcl_mpi.predict(
        folder / "model.h5", save(tmp_path / "a.nc", start), tmp_path / "p.h5", system=system, quiet=True
    )
    wet = read(out, "wet") > 0
    np.testing.assert_array_equal(read(out, "qx")[wet], read(folder / "prediction.h5", "qx")[wet])


SPIN = """
import numpy as np, qmcl_mpi
class Spin(qmcl_mpi.System):
    fields, ndim, form, time_stepper = ("u", "v", "w"), 3, "tendency", "ssprk3"
    symmetries = [{"swap": ["x", "z"], "exchange": [["u", "w"]]}, {"negate": ["u", "v", "w"]}]
    def initial(self, value, x, y, z): return [np.sin(2 * np.pi * own + value + k) for k, own in enumerate((y, z, x))]
    def tendency(self, u, dx): return -(u[..., 1:-1, 1:-1, 1:-1] ** 3)
"""


@pytest.mark.slow
def test_an_equation_s_closure_keeps_any_declared_symmetry_in_three_dimensions(tmp_path):
    (tmp_path / "spin.py").write_text(SPIN)
    cube = {"system.name": f"{tmp_path}/spin.py:Spin", "grid.cells": [4] * 3, "grid.fine_cells": [8] * 3}
    brief = {"training.samples": 6, "conditioning.stencil": 3, "refinement.minibatches": [40], "forecast.steps": 3}
    config = gas(FIXED_ROLLOUTS, cube, brief)
    model = qmcl_mpi.train(
        config, qmcl_mpi.generate(config, tmp_path / "d.h5", quiet=True), tmp_path / "m.h5", quiet=True
    )
    errors = read_summary(model)["verdict"]["errors"]
    assert errors["qmcl"] < 0.95 * errors["none"]  # so brief a fit gains from 7 to 24%, by its seed
    state = read(tmp_path / "d.h5", "u", "v", "w")[:, 0, 1]
    with qmcl_mpi.Closure(model) as closure:
        terms = closure.tendency(state)
        assert abs(terms).max() > 1e-3
        np.testing.assert_allclose(closure.tendency(-state), -terms, atol=1e-13)
        np.testing.assert_allclose(closure.tendency(state[::-1].swapaxes(1, 3)), terms[::-1].swapaxes(1, 3), atol=1e-13)


BAD_DECLARATIONS = {
    "static_fields = 'w'": "must be a tuple of names",
    "static_fields = ('b',)": "must name some of `fields`",
    "static_fields = fields": "leave one that changes",
    "mask_field = 'w'": "must declare `mirror` for every axis",
    "mask_field, mirror = 'w', {0: ('w',), 1: (), 2: ()}": "must not change the sign of the mask",
    "static_fields = ('w',)": "both static, or neither",
    "symmetries = [{'miror': 'x'}]": "did you mean mirror",
    "symmetries = [{'negate': 'p'}]": "cannot negate or exchange",
    "time_stepper = 'rk9'": "time_stepper",
}


@pytest.mark.parametrize(("declaration", "cause"), BAD_DECLARATIONS.items())
def test_a_bad_declaration_is_refused_before_any_work(declaration, cause, tmp_path):
    (tmp_path / "spin.py").write_text(f"{SPIN}    {declaration}\n")
    cube = {"system.name": f"{tmp_path}/spin.py:Spin", "grid.cells": [4] * 3, "grid.fine_cells": [8] * 3}
    with pytest.raises(qmcl_mpi.InputError, match=cause):
        qmcl_mpi.run(gas(cube), tmp_path / "out")
    assert not (tmp_path / "out").exists()
