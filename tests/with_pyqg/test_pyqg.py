"""Closures inside real pyqg: one from data, and the shipped ones."""

import importlib
import itertools
import pickle
import shutil

import h5py
import numpy as np
import pyqg
import pytest
import xarray
from support import OCEAN_FROM_DATA as MODEL

import qmcl_mpi
from benchmarks.accuracy import ocean_climate as ocean
from benchmarks.scale import ocean_snapshots
from qmcl_mpi.stages.importing import ImportOptions, import_file

solver = importlib.import_module("solver")  # `ocean` has put the example on the path


@pytest.fixture(scope="module")
def turbulent():
    """The fine model, and a coarse one from loud noise whose last state it has run on from."""
    coarse = ocean.model(ocean.COARSE, "eddy", 0, years=1.5)
    coarse.q = np.random.default_rng(0).standard_normal((2, 64, 64)) * [[[1e-5]], [[1e-6]]]
    coarse.run()
    fine = ocean.model(ocean.FINE, "eddy", 0, years=30 / 360)
    spectrum = np.zeros_like(fine.qh)
    spectrum[:, :32, :33], spectrum[:, -32:, :33] = coarse.qh[:, :32], coarse.qh[:, -32:]
    fine.q = fine.ifft(16 * spectrum)
    fine.run()
    return fine, coarse


@pytest.fixture(scope="module")
def eddies(turbulent):
    snapshot = ocean_snapshots.snapshot(*turbulent)
    return [np.array([snapshot[f"{name}1"], snapshot[f"{name}2"]], float) for name in ("q", "forcing")]


def started(q, years=1.0, **options):
    run = ocean.model(ocean.COARSE, "eddy", 0, years, **options)
    run.q = q
    return run


def test_the_first_call_gives_the_forcing_of_the_present_state(eddies):
    q, truth = eddies
    closure = qmcl_mpi.PyqgClosure(MODEL, overrides={"forecast.precision": "double"})
    forcing = closure(started(q))
    assert (forcing.shape, forcing.dtype) == ((2, 64, 64), np.float64)
    assert (1 - ((forcing - truth) ** 2).mean(axis=(1, 2)) / truth.var(axis=(1, 2)) > [0.7, 0.75]).all()
    assert abs(forcing.mean(axis=(1, 2))).max() < 1e-12 * truth.std()
    np.testing.assert_allclose(closure(started(2 * q)), 4 * forcing, atol=1e-8 * truth.std())
    twice = pyqg.QGModel(nx=128, L=2e6, log_level=0)
    twice.q = np.tile(q, (1, 2, 2))
    np.testing.assert_allclose(closure(twice), np.tile(forcing, (1, 2, 2)), atol=1e-8 * truth.std())


def test_the_forcing_is_held_within_a_run(eddies):
    closure, seen = qmcl_mpi.PyqgClosure(MODEL, overrides={"forecast.hold": 3}), []
    run = started(eddies[0], 7 / 8640, q_parameterization=lambda run: seen.append(closure(run)) or seen[-1])
    run.run()
    assert [np.array_equal(*pair) for pair in itertools.pairwise(seen)] == [True, True, False] * 2


def test_a_run_is_the_same_whether_pyqg_or_a_wrapper_calls(eddies):
    closure = qmcl_mpi.PyqgClosure(MODEL)

    def spoiling(run):
        forcing = closure(run)
        kept = forcing.copy()
        forcing[...] = 0
        return kept

    runs = [started(eddies[0], 20 / 8640, q_parameterization=own) for own in (closure, spoiling)]
    for run in runs:
        run.run()
    np.testing.assert_array_equal(runs[0].q, runs[1].q)


def after_some_steps(q, parameterization):
    run = started(q, 10 / 8640, parameterization=parameterization)
    run.run()
    return run.q


def test_it_is_scaled_and_added_like_pyqg_s_own(eddies):
    closure, other = qmcl_mpi.PyqgClosure(MODEL), pyqg.BackscatterBiharmonic(0.08, 1.2)
    run = started(eddies[0])
    forcing, others = closure(run), other(run)
    np.testing.assert_allclose((np.float64(0.5) * closure)(run), 0.5 * forcing)
    for total in (closure + other, other + closure):
        np.testing.assert_allclose(total(run), forcing + others)
    halves = 0.5 * qmcl_mpi.PyqgClosure(MODEL) + qmcl_mpi.PyqgClosure(MODEL) * 0.5
    np.testing.assert_array_equal(after_some_steps(eddies[0], halves), after_some_steps(eddies[0], closure))


def test_a_pickle_needs_no_file(eddies, tmp_path):
    closure = qmcl_mpi.PyqgClosure(shutil.copy(MODEL, tmp_path), overrides={"forecast.hold": 3})
    expected = after_some_steps(eddies[0], closure)
    pickled = pickle.dumps(1.0 * closure)
    (tmp_path / MODEL.name).unlink()
    np.testing.assert_array_equal(after_some_steps(eddies[0], pickle.loads(pickled)), expected)


def test_the_shipped_closure_follows_the_fine_run_better_than_none(turbulent):
    def coarse(flow):
        return solver.Ocean().coarsen(solver.state_of(flow)[:, None], 4)[:2, 0].swapaxes(1, 2).copy()

    fine, years = ocean.model(ocean.FINE, "eddy", 0, years=4 / 360), 4 / 360
    fine.q = turbulent[0].q
    closure, start = qmcl_mpi.PyqgClosure(ocean.EXAMPLE / "eddy.h5"), coarse(fine)
    closed, unclosed = started(start, years, parameterization=closure), started(start, years)
    for run in (fine, closed, unclosed):
        run.run()
    assert np.std(closed.q - coarse(fine)) < np.std(unclosed.q - coarse(fine))


def test_another_grid_is_refused():
    with pytest.raises(qmcl_mpi.InputError, match=r"grid of 32 x 32 has cells of 31250 x 31250, .* 15625 x 15625"):
        ocean.model(32, "eddy", 0, q_parameterization=qmcl_mpi.PyqgClosure(MODEL)).run()
    with pytest.raises(qmcl_mpi.InputError, match="has 1 layer"):
        qmcl_mpi.PyqgClosure(MODEL)(pyqg.BTModel(nx=64, L=1e6, log_level=0))


def test_the_script_writes_data_that_the_closure_reads(tmp_path):
    ocean_snapshots.write(tmp_path / "run.nc", 5, years=12 / 360)
    assert qmcl_mpi.evaluate(MODEL, str(tmp_path / "run.nc"), tmp_path)["snapshots"] == 10


@pytest.mark.parametrize("regime", ocean.REGIMES)
def test_the_shipped_models_are_small_and_name_no_folder(regime):
    assert (ocean.EXAMPLE / f"{regime}.h5").stat().st_size < 2e6
    with h5py.File(ocean.EXAMPLE / f"{regime}.h5") as file:
        text = b"".join(file.attrs[name] for name in ("config", "identity", "summary"))
    assert regime.encode() in text
    assert b"/" not in text


def test_what_to_dataset_gives_imports_as_it_was_in_memory(tmp_path):
    run, snapshots, memory = pyqg.QGModel(nx=16, dt=7200, tmax=4 * 7200, tavestart=0, log_level=0), [], []
    for _ in run.run_with_snapshots(tsnapint=run.dt):
        snapshots.append(run.to_dataset().copy(deep=True))
        memory.append({"q": run.q.copy(), "u": run.u.copy()})
    # The first snapshots lack the diagnostics, and the spectra are complex.
    xarray.concat(snapshots[1:], "time").to_netcdf(tmp_path / "run.nc", engine="h5netcdf", invalid_netcdf=True)
    import_file(tmp_path / "run.nc", tmp_path / "out.h5", ImportOptions())
    with h5py.File(tmp_path / "out.h5") as file:
        for name, layer in itertools.product("qu", (0, 1)):
            assert np.array_equal(file[f"{name}_{layer}"][0], [own[name][layer].T for own in memory[1:]])
        assert (file["time"][1], file["q_0"].attrs["units"]) == (7200, b"s^-1")
        np.testing.assert_allclose(file["y"], run.y[:, 0])
