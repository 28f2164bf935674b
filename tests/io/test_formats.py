"""Each format's own traits, and files that are not what they seem."""

import gzip
import json
import pickle
import shutil
import sys
import tarfile

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import zarr
from importing import FLOW, LINE, PLANE, TIME, X, Y, line, plane
from support import ROOT


def through_netcdf4(path, dtype="f8", rows=slice(None), attributes=None, **options):
    with netCDF4.Dataset(path, "w", format=options.pop("format", "NETCDF4")) as file:
        for name, values in {"time": TIME, "x": X}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        variable = file.createVariable("u", dtype, ("time", "x"), **options)
        variable.setncatts(attributes or {})
        variable[rows] = LINE[rows]
    return path


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [("f8", {"missing_value": -999.0}), ("f4", {"missing_value": 1e20}), ("f4", {"valid_range": [0.0, 9.0]})],
)
def test_a_marked_value_is_missing(dtype, attributes, imported):
    data = line(u=LINE.astype(dtype))
    data.u[4, 7] = attributes.get("missing_value", 10)
    path = imported.stored(data)
    with h5py.File(path, "r+") as file:
        file["u"].attrs.update(attributes)
    imported.refuses(path, "snapshot 4, cell 7", "missing")
    imported.gives(path, {"u": LINE[:4]}, times=slice(4))


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_what_netcdf_never_wrote_is_missing(kind, imported, tmp_path):
    path = through_netcdf4(tmp_path / "a.nc", "i2", slice(5), {"scale_factor": 1e-3}, format=kind)
    imported.refuses(path, "snapshot 5, cell 0", "never written")


def written_in_part(imported, part, chunks):
    """The file, and the values that HDF5 reads from it."""
    with h5py.File(path := imported.stored({"x": X, "t": TIME}), "r+") as file:
        file.create_dataset("u", LINE.shape, "f8", chunks=chunks)[part] = LINE[part]
        return path, file["u"][:]


@pytest.mark.parametrize("part", [np.s_[:, :5], np.s_[2:], np.s_[::2]], ids=["half", "from rest", "now and then"])
def test_chunks_that_hdf5_never_wrote_hold_zeros_only_on_request(part, imported):
    path, values = written_in_part(imported, part, (1, 5))
    imported.refuses(path, "parts of u were never written", "--fill-unwritten", boundary=["wall"])
    imported.gives(path, {"u": values}, boundary=["wall"], fill_unwritten=True)
    assert not values.all()


def test_the_last_snapshots_of_a_killed_run_are_missing(imported):
    path, _ = written_in_part(imported, np.s_[:5], (1, 5))
    imported.refuses(path, "never written", "--times")
    imported.gives(path, {"u": LINE[:5]}, times=slice(5))


def test_a_link_to_another_file_is_followed_or_missed(imported, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["values"] = 2 * LINE
    path = imported.stored({"u": LINE, "x": X, "t": TIME, "v": h5py.ExternalLink("other.h5", "values")})
    imported.gives(path, {"u": LINE, "v": 2 * LINE})
    (tmp_path / "other.h5").unlink()
    imported.gives(path, {"u": LINE})
    assert "v (it lies in other.h5, which is missing" in imported.said
    imported.refuses(path, "'v'; it lies in other.h5, which is missing", variables=["u", "v"])
    imported.refuses({"x": X, "t": TIME, "v": h5py.ExternalLink("other.h5", "values")}, "other.h5, which is missing")


def test_zarr_2_leaves_out_its_chunks_of_zeros(imported, tmp_path):
    from_rest = LINE * (TIME > 0)[:, None]
    options = {"zarr_format": 2} if zarr.__version__ >= "3" else {}
    store = tmp_path / "a.zarr"
    line(u=from_rest).to_zarr(store, encoding={"u": {"chunks": (1, 10)}}, consolidated=False, **options)
    for metadata in store.glob("*/.zarray"):
        metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"fill_value": 0.0}))
    (store / "u/0.0").unlink(missing_ok=True)
    imported.refuses(store, "parts of u were never written, or are lost", "--fill-unwritten")
    imported.gives(store, {"u": from_rest}, fill_unwritten=True)


@pytest.mark.parametrize("compression", ["zlib", "zstd", "bzip2"])
def test_compressed_netcdf(compression, imported, tmp_path):
    imported.gives(through_netcdf4(tmp_path / "a.nc", compression=compression), {"u": LINE})


def test_a_filter_that_only_h5py_has(imported, tmp_path):
    line().to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"u": {"compression": "lzf"}})
    imported.gives(tmp_path / "a.nc", {"u": LINE})


def test_a_missing_library_is_named(imported, tmp_path, monkeypatch):
    with h5py.File(path := imported.stored({"x": X, "t": TIME}), "r+") as file:
        file.create_dataset("u", data=LINE, compression=31999, allow_unknown_filter=True)
    assert "damaged" not in imported.refuses(path, "compressed with filter 31999", "HDF5_PLUGIN_PATH")
    line().to_zarr(tmp_path / "a.zarr")
    for library, source in {"hdf5plugin": path, "tensorstore": tmp_path / "a.zarr"}.items():
        monkeypatch.setitem(sys.modules, library, None)
        imported.refuses(source, library, "qmcl_mpi[formats]")


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_netcdf_is_read_whole_or_refused(kind, imported, tmp_path):
    imported.gives(path := through_netcdf4(tmp_path / "a.nc", format=kind), {"u": LINE})
    path.write_bytes(path.read_bytes()[:-24])
    imported.refuses(path, "truncated or damaged")


def zarr_3(folder, fill):
    tensorstore = pytest.importorskip("tensorstore")
    folder.mkdir()
    (folder / "zarr.json").write_text(json.dumps({"zarr_format": 3, "node_type": "group"}))
    for name, (dims, values) in {"u": (["x", "time"], LINE.T), "x": (["x"], X), "time": (["time"], TIME)}.items():
        grid = {"name": "regular", "configuration": {"chunk_shape": [5] * values.ndim}}
        metadata = {
            "dimension_names": dims,
            "chunk_grid": grid,
            "fill_value": fill,
            "data_type": "float64",
            "codecs": [{"name": "zstd"}],
        }
        settings = {"driver": "zarr3", "kvstore": f"file://{folder / name}", "metadata": metadata}
        tensorstore.open(settings, create=True, dtype=values.dtype, shape=values.shape).result()[...] = values
    return folder


def test_zarr_3_and_its_absent_chunks(imported, tmp_path):
    for fill in ("NaN", 0.0):
        imported.gives(store := zarr_3(tmp_path / f"{fill}.zarr", fill), {"u": LINE})
        (store / "u" / "c" / "1" / "1").unlink()
    imported.refuses(tmp_path / "NaN.zarr", "snapshot 5, cell 5")
    imported.refuses(store, "parts of u were never written, or are lost")
    for name in ("u", "x", "time"):
        shutil.rmtree(store / name)
    imported.refuses(store, "Zarr", "to_netcdf")


def test_matlab_structs_and_complex_fields(imported, tmp_path):
    wave = (LINE + 1j / LINE).T
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"psi": wave, "grid": {"x": X, "t": TIME}, "by": "me"}})
    imported.gives(tmp_path / "a.mat", {"psi_real": LINE, "psi_imag": 1 / LINE})
    assert "run/by" in imported.said
    imported.gives(tmp_path / "a.mat", {"b": 1 / LINE}, variables=["psi_imag=b"])


def test_pdebench_cfd_and_groups(imported):
    grids = {"x-coordinate": X, "y-coordinate": Y, "t-coordinate": 0.25 * np.arange(8)}
    imported.gives({"Vx": FLOW, "density": 2 * FLOW} | grids, {"Vx": FLOW, "density": 2 * FLOW})
    groups = {}
    for i, values in enumerate(FLOW):
        own = {"data": np.stack([values, -values], -1), "grid/x": X, "grid/y": Y, "grid/t": TIME}
        groups |= {f"{i:04}/{name}": array for name, array in own.items()}
    imported.gives(groups, {"data_0": FLOW, "data_1": -FLOW})
    del groups["0001/data"]
    imported.refuses(groups, "trajectory 1 lacks data")


def test_the_well_tells_its_axes_walls_and_times(imported):
    across = FLOW.swapaxes(2, 3)
    arrays = {
        "t0_fields/p": across,
        "t1_fields/v": np.stack([2 * across, 3 * across], -1),
        "t0_fields/bed": across[:, 0],
    }
    arrays |= {"dimensions/z": Y, "dimensions/x": X, "dimensions/time": [TIME, 9 + TIME]}
    with h5py.File(path := imported.stored(arrays), "r+") as file:
        file["dimensions"].attrs["spatial_dims"] = ["z", "x"]
        file["t0_fields/bed"].attrs["time_varying"] = False
        for dim, kind in {"x": "PERIODIC", "z": "WALL"}.items():
            file.create_group(f"boundary_conditions/{dim}_b").attrs.update(bc_type=kind, associated_dims=[dim])
    found = imported.gives(path, {"p": FLOW, "v_y": 2 * FLOW, "v_x": 3 * FLOW})
    assert json.loads(found.geometry)["grid"]["periodic"] == [True, False]
    assert "t0_fields/bed (it has no time axis)" in imported.said
    again = imported(shutil.copy(imported.folder / "out.h5", path) and path)
    assert again.geometry == found.geometry.replace('"p", "v_y", "v_x"', '"p", "v_x", "v_y"')


def dedalus(version, folder):
    """As real Dedalus wrote it on two ranks; see write.py there."""
    with tarfile.open(ROOT / "tests" / "stored" / "dedalus" / f"{version}.tar.xz") as archive:
        archive.extractall(folder, **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))
    memory = np.load(folder / "memory.npz")
    slopes = {f"slope_{axis}": memory["slope"][:, i] for i, axis in enumerate("xy")} if version == 3 else {}
    return {"b": memory["b"]} | slopes


@pytest.mark.parametrize(("version", "run"), [(3, "virtual"), (3, "gather"), (3, "mpio"), (2, "merged")])
def test_real_dedalus_imports_as_it_was_in_memory(version, run, imported, tmp_path):
    memory = dedalus(version, tmp_path)
    found = imported.gives(tmp_path / run, memory, 0.1)
    assert abs(found.b[0] - memory["b"]).max() < 1e-14
    np.testing.assert_allclose(found.y, np.arange(12) / 4, atol=1e-14)
    assert "tasks/fine" in imported.said
    assert "tasks/modes (it holds coefficients" in imported.said
    assert imported(tmp_path / run / f"{run}_s2.h5", variables=["fine"]).fine.shape == (1, 5, 24, 18)


def test_a_chebyshev_axis_of_dedalus_keeps_its_points(imported, tmp_path):
    dedalus(3, tmp_path)
    found = imported(tmp_path / "chebyshev", domain=[0, 2, 0, 3], boundary=["periodic", "wall"])
    faces = np.array(json.loads(found.geometry)["grid"]["faces"][1])
    points = 1.5 - 1.5 * np.cos(np.pi * (np.arange(12) + 0.5) / 12)
    np.testing.assert_allclose(faces, [0, *(points[1:] + points[:-1]) / 2, 3])


def test_what_a_dedalus_run_lacks_is_refused(imported, tmp_path):
    memory, run = dedalus(3, tmp_path), tmp_path / "virtual"
    piece = run / "virtual_s2" / "virtual_s2_p1.h5"
    imported.refuses(piece, "one rank's piece", "the joint file")
    with h5py.File(piece, "r+") as file:
        file["tasks/b"].resize(1, axis=0)
    imported.refuses(run, "ends after 1 snapshot")
    imported.gives(run, {name: values[:4] for name, values in memory.items()}, 0.1, times=slice(4))
    piece.unlink()
    imported.refuses(run, "virtual_s2/virtual_s2_p1.h5 is missing")
    (run / "virtual_s2.h5").unlink()
    imported.refuses(run, "one rank's piece")
    dedalus(2, tmp_path)
    imported.refuses(tmp_path / "merged" / "merged_s1" / "merged_s1_p1.h5", "piece", "merge", domain=[0, 2, 0, 3])


def test_a_virtual_array_may_be_far_larger_than_its_file(imported, tmp_path):
    with h5py.File(tmp_path / "piece.h5", "w") as file:
        file.create_dataset("u", data=np.ones((64, 2**12)))
    layout = h5py.VirtualLayout((64, 2**18), "f8")
    for first in range(0, 2**18, 2**12):
        layout[:, first : first + 2**12] = h5py.VirtualSource("piece.h5", "u", (64, 2**12))
    with h5py.File(path := imported.stored({"t": np.arange(64.0)}), "r+") as file:
        file.create_virtual_dataset("u", layout)
    assert path.stat().st_size * 1100 < 2**27
    imported.gives(path, {"u": np.ones((2, 2**18))}, 1, times=slice(2), domain=[0, 1])


MISTAKES = {
    "Git LFS": b"version https://git-lfs.github.com/spec/v1\nsize 12\n",
    "web page": b"<!DOCTYPE html><title>Sign in</title>",
    "XDMF index": b'<?xml version="1.0"?>\n<Xdmf Version="3.0">',
    "unpack it first": gzip.compress(b"CDF"),
    "pickled": pickle.dumps(plane().u.values),
    "is empty": b"",
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_what_is_no_data_is_called_by_its_name(cause, imported, tmp_path):
    (tmp_path / "a.h5").write_bytes(MISTAKES[cause])
    imported.refuses(tmp_path / "a.h5", cause)


def test_a_pickled_array_is_not_opened(imported, tmp_path):
    np.save(tmp_path / "a.npy", {"u": PLANE})
    assert "--axes" not in imported.refuses(tmp_path / "a.npy", "pickled", "np.savez")
