"""One field, stored by real libraries in every way that they offer, is read back equal or refused with the cause."""

import importlib.util
import os
import random
import re
import warnings

import netCDF4
import numpy as np
import pytest
import xarray
from importing import FLOW, TIME, X, Y

from qmcl_mpi import InputError
from qmcl_mpi.domain.domain import Domain
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.io.data_file import Selection, Stretch
from qmcl_mpi.io.dataset import Dataset
from qmcl_mpi.io.trajectories import Trajectories
from qmcl_mpi.io.trajectory_file import TrajectoryFile
from qmcl_mpi.parallel.communicator import Communicator

ROUNDS = int(os.environ.get("QMCL_FILE_ROUNDS", 24))
SQUARE = FLOW[:, :6, :6]  # so that no length gives an axis away
NAMES = {
    "trajectory": ["trajectory", "run", "member", "realization", "sample"],
    "time": ["time", "t", "Time", "ocean_time", "valid_time"],
    "x": ["x", "X", "lon", "longitude", "xh", "x_rho", "nx"],
    "y": ["y", "Y", "lat", "latitude", "yt", "eta_rho", "z", "depth"],
}
UNITS = {"": 1, "s": 1, "milliseconds": 1e-3, "minutes since 2001-02-03": 60, "days since 1-1-1": 86400}
PACKINGS = [
    {},
    {"dtype": "f4"},
    {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 3.0, "_FillValue": -32768},
    {"dtype": "i4", "scale_factor": np.float32(-1e-6), "missing_value": 7},
    {"dtype": "f8", "missing_value": -999.0, "_FillValue": None},
]
FORMATS = ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT"]


def by_netcdf4(data, path, packing, rng):
    kind = rng.choice([*FORMATS[:3], "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for i, dim in enumerate(data.u.dims):
            file.createDimension(dim, None if i == 0 and rng.random() < 0.5 else data.sizes[dim])
        for name, own in data.variables.items():
            how = dict(packing) if name == "u" else {}
            options = {"fill_value": how.pop("_FillValue", None), "compression": rng.choice([None, "zlib", "zstd"])}
            variable = file.createVariable(name, how.pop("dtype", "f8"), own.dims, **options)
            variable.setncatts(own.attrs | how)
            variable[:] = np.ma.array(np.nan_to_num(own.values, nan=3.0), mask=np.isnan(own.values))


def stored(rng, path):
    """Returns the names that were used, and the fault that was built in, if any."""
    names = {role: rng.choice(choices) for role, choices in NAMES.items()}
    data = xarray.Dataset({"u": (tuple(NAMES), SQUARE.copy())}, {"time": TIME[:6], "x": X[:6], "y": Y})
    unit, packing = rng.choice(list(UNITS)), rng.choice(PACKINGS)
    data["time"] = ("time", 40 + data.time.values / UNITS[unit], {"units": unit} if unit else {})
    fault = rng.choice([None] * 5 + ["missing", "uneven", "unnamed"])
    if fault == "missing":
        data.u[1, 2, 3, 4] = np.nan
    if fault == "uneven":
        data["x"] = data.x**2
    for role in ("time", "x", "y"):
        if fault == "unnamed" or rng.random() < 0.15:
            names[role] = {"time": "gamma", "x": "beta", "y": "alpha"}[role]
            data[role].attrs |= {} if fault == "unnamed" else {"axis": role[0].upper()}
        data = data.isel({role: slice(None, None, rng.choice([1, -1]))})
    data = data.transpose(*rng.sample(list(NAMES), 4)).rename(names)
    zarr = "zarr" if importlib.util.find_spec("tensorstore") else "netcdf4"
    writer = rng.choice(["netCDF4 itself", "netCDF4 itself", "netcdf4", "h5netcdf", "scipy", zarr])
    if writer == "netCDF4 itself":
        by_netcdf4(data, path, packing, rng)
    elif writer == "zarr":
        data.to_zarr(path, encoding={"u": dict(packing)})
    else:
        kind = {"netcdf4": rng.choice(FORMATS), "h5netcdf": FORMATS[0], "scipy": rng.choice(FORMATS[2:])}[writer]
        data.to_netcdf(path, engine=writer, format=kind, encoding={"u": dict(packing)})
    return names, fault


def as_trajectories(path, _):
    domain = Domain(Grid.on_box((6, 6), (0, 0), (1.2, 3), (True, True)), 0.25, ("u",), "flux", (), (), ())
    with TrajectoryFile(path) as source:
        file = Trajectories(source, domain, ["u"])
        file.scan(Communicator())
        return file.block(["u"], ())[0]


def as_data(path, names):
    """[data] keeps the directions of the file, and says so through its coordinates."""
    with Dataset(Communicator(), [path], Selection(("u",)), (names["x"], names["y"])) as dataset:
        values = np.array([dataset.read(Stretch(0, run, 0, 6))[0][0] for run in range(2)])
        np.testing.assert_allclose(np.abs(dataset.spacing), (0.2, 0.5))
        falls = [dataset.coordinates()[axis].mean_step < 0 for axis in ("time", *dataset.axes)]
        return np.flip(values, 1 + np.flatnonzero(falls))


CAUSES = {"missing": "(?i)nan", "uneven": "steps|stretched", "unnamed": "nothing tells all its axes"}


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_a_field_is_never_misread(seed, imported, tmp_path):
    def by_import(path, _):
        found = imported(path)
        for axis, values in {"time": TIME[:6], "x": X[:6], "y": Y}.items():
            np.testing.assert_allclose(found[axis], values, rtol=1e-6, atol=1e-9)
        return found.u.values

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        names, fault = stored(random.Random(seed), tmp_path / "data")
    for reader in (by_import, as_trajectories, as_data):
        try:
            values = reader(tmp_path / "data", names)
        except InputError as refusal:
            assert fault is not None and re.search(CAUSES[fault], str(refusal)), refusal
        else:
            assert fault in (None, "unnamed")
            np.testing.assert_allclose(values, SQUARE, rtol=0, atol=6e-5)
