"""Foreign files, built here in the layouts that their programs write."""

import re

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from support import TINY, config, qmcl, read, write

import qmcl_mpi
from qmcl_mpi.stages.importing import ImportOptions, import_file

T, X, Y = 0.1 * np.arange(6), 0.25 * np.arange(8), 0.5 * np.arange(4)
U = np.random.default_rng(0).normal(size=(2, 6, 8))
PLANE = np.random.default_rng(1).normal(size=(2, 6, 8, 4, 3))


def matlab_v5(path):
    closed = np.vstack([U[0].T, U[0, :, :1].T])
    scipy.io.savemat(path, {"usol": closed + 1e-12j, "x": 0.25 * np.arange(9), "t": T[:, None], "note": "hi"})
    return {"usol": U[:1]}


def matlab_v73(path):
    pairs = np.zeros((6, 8), [("real", "f8"), ("imag", "f8")])
    pairs["real"] = U[0]
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({"uu": pairs, "x": X[None], "tt": T[:, None]})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return {"uu": U[:1]}


def npz(path):
    with path.open("wb") as file:
        np.savez_compressed(file, h=U[0].T, x=X, time=T, table=np.ones((3, 3)))
    return {"h": U[:1]}


def netcdf(path):
    data = xarray.Dataset({"u": (("x", "time"), U[0].T), "flux_u": (("time", "x"), U[1])}, {"x": X, "time": T})
    data.to_netcdf(
        path, engine="h5netcdf", encoding={"u": {"dtype": "i4", "scale_factor": 1e-7, "_FillValue": -(2**31)}}
    )
    return {"u": U[:1], "flux_u": U[1:]}


def pdebench(path):
    write(
        path,
        tensor=U.astype("f4"),
        **{"x-coordinate": X.astype("f4"), "t-coordinate": np.arange(7, dtype="f4") / 10},
    )
    return {"u": U}


def the_well(path):
    coordinates = {"dimensions/time": T, "dimensions/x": X, "dimensions/y": Y}
    write(path, **{"t0_fields/density": PLANE[..., 0], "t1_fields/velocity": PLANE[..., 1:]}, **coordinates)
    return {"density": PLANE[..., 0], "velocity_x": PLANE[..., 1], "velocity_y": PLANE[..., 2]}


def dedalus(path):
    for number, times in ((1, slice(0, 2)), (2, slice(2, 5)), (10, slice(5, 6))):
        arrays = {"tasks/b": PLANE[0, times, ..., 0], "tasks/u": np.moveaxis(PLANE[0, times, ..., 1:], 3, 1)}
        scales = {
            "scales/sim_time": T[times],
            "scales/wall_time": T[times],
            "scales/x_hash_1f": X,
            "scales/z_hash_2e": Y,
        }
        write(path.with_name(f"snapshots_s{number}.h5"), **arrays, **scales)
    return {"b": PLANE[:1, ..., 0], "u_x": PLANE[:1, ..., 1], "u_y": PLANE[:1, ..., 2]}


@pytest.mark.parametrize("make", [matlab_v5, matlab_v73, npz, netcdf, pdebench, the_well, dedalus])
def test_layouts_import_with_no_options(make, tmp_path):
    expected = make(tmp_path / "snapshots_s1.h5")
    import_file(tmp_path / "snapshots_s1.h5", tmp_path / "out.h5", ImportOptions())
    with xarray.open_dataset(tmp_path / "out.h5") as data:
        assert set(data.data_vars) == {*expected, "length", "label"}
        np.testing.assert_allclose(data.x, X, atol=1e-6)
        np.testing.assert_allclose(data.time, T, atol=1e-6)
        for name, values in expected.items():
            np.testing.assert_allclose(data[name], values, atol=1e-6)


def test_a_bare_array_needs_each_option_in_turn(tmp_path):
    np.save(tmp_path / "u.npy", np.asfortranarray(U[0, :, :6].T))
    arguments = ["import", tmp_path / "u.npy", "--out", tmp_path / "out.h5"]
    for option in (["--axes", "x,time"], ["--time-step", "0.1"], ["--domain", "-1", "2"]):
        assert option[0] in qmcl(*arguments, status=2).stderr
        arguments += option
    assert "6 cells around the points, on [-1, 2]" in qmcl(*arguments, "--times", "1:", "--window", "2").stdout
    assert np.array_equal(read(tmp_path / "out.h5", "u"), U[0, 1:5, :6].reshape(2, 2, 6))


REFUSED = [
    ({"u": U[0, :, :6], "x": X[:6], "t": T}, "--axes"),
    ({"u": U[0], "x": X, "t": T**2}, "--time-step"),
    ({"u": U[0], "x": X**2, "t": T}, "--boundary"),
    ({"u": U, "x": X, "t": T}, "--axes"),
    (
        {"u": np.where(U[0] == U[0, 4, 2], np.nan, U[0]), "x": X, "t": T},
        "nan in trajectory 0, snapshot 4, cell 2",
    ),
    ({"u": U[0], "v": U, "x": X, "t": T}, "--variables"),
]


@pytest.mark.parametrize(("arrays", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_what_is_ambiguous_or_wrong_is_refused(arrays, cause, tmp_path):
    with pytest.raises(qmcl_mpi.InputError, match=re.escape(cause)):
        import_file(write(tmp_path / "in.h5", **arrays), tmp_path / "out.h5", ImportOptions())
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5"]


def test_flat_ends_are_no_repeated_endpoint(tmp_path):
    pulse = np.pad(U[0, :, :4], ((0, 0), (2, 2)))
    import_file(write(tmp_path / "in.h5", u=pulse, x=X, t=T), tmp_path / "out.h5", ImportOptions())
    assert np.array_equal(read(tmp_path / "out.h5", "u")[0], pulse)


@pytest.mark.usefixtures("no_figures")
def test_fine_snapshots_give_a_closure_with_no_grid_in_the_config(tmp_path):
    exact = {"training.target": "step_exact", "training.samples": 15}
    ours = qmcl_mpi.generate(config(TINY, exact), tmp_path / "ours.h5")
    fine = {"grid.cells": 48, "grid.dt_over_dx": 0.1, "training.samples": 61, "training.spin_up": 40}
    h, q = read(qmcl_mpi.generate(config(TINY, fine), tmp_path / "fine.h5"), "h", "q")
    source = write(
        tmp_path / "in.h5",
        depth=h,
        q=q,
        x=read(tmp_path / "fine.h5", "x"),
        t=read(tmp_path / "fine.h5", "time"),
    )
    options = ImportOptions(
        ["depth=h", "q"], times=slice(None, None, 4), system="shallow_water", cells=[12], scheme="llf"
    )
    import_file(source, tmp_path / "data.h5", options)
    # Snapshots fix a flux up to a constant in space, and the trapezoidal rule estimates that constant.
    gap = read(tmp_path / "data.h5", "flux_h", "flux_q") - read(ours, "flux_h", "flux_q")
    assert abs(gap.mean(axis=-1)).max() < 0.05 * abs(read(ours, "flux_q")).max()
    assert np.ptp(gap, axis=-1).max() < 0.05 * abs(read(ours, "flux_q")).max()
    qmcl_mpi.generate(config(TINY), tmp_path / "test.h5", split="test")
    (tmp_path / "own.toml").write_text(
        'system.name = "shallow_water"\ntraining.file = "data.h5"\ntest.file = "test.h5"\n'
        "basis = {size = 90, rank = 300, bandwidth_factor = 4, delays = 2}\nforecast.steps = 10\n"
    )
    errors = qmcl_mpi.run(tmp_path / "own.toml", tmp_path / "run")["errors"]
    assert errors["qmcl"]["mean"] < errors["none"]["mean"]
