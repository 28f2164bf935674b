"""One flow, and the means to store and import it."""

import re
from dataclasses import dataclass

import h5py
import numpy as np
import pytest
import xarray

from qmcl_mpi import InputError
from qmcl_mpi.stages.importing import ImportOptions, import_file

TIME, X, Y = 0.25 * np.arange(7), (np.arange(10) + 0.5) / 5, (np.arange(6) + 0.5) / 2
# (trajectory, time, x, y), with no symmetry that could hide a swap or a flip
FLOW = 3 + np.random.default_rng(0).uniform(-1, 1, (2, 7, 10, 6))
PLANE, LINE = FLOW[0], FLOW[0, ..., 0]


def line(**variables):
    variables = variables or {"u": LINE}
    return xarray.Dataset({name: (("time", "x"), values) for name, values in variables.items()}, {"time": TIME, "x": X})


def plane():
    return xarray.Dataset({"u": (("time", "x", "y"), PLANE)}, {"time": TIME, "x": X, "y": Y})


def advised(refusal, start, end):
    """The code in a refusal, so that a test follows the very advice that a user gets."""
    return refusal[refusal.index(start) : refusal.index(end) + len(end)]


@dataclass
class Importer:
    """Imports a path, an xarray dataset or a dict of plain arrays."""

    folder: object
    capture: object
    said: str = ""

    def stored(self, data):
        if isinstance(data, xarray.Dataset):
            data.to_netcdf(self.folder / "in.nc", engine="h5netcdf")
            return self.folder / "in.nc"
        if isinstance(data, dict):
            with h5py.File(self.folder / "in.h5", "w") as file:
                file.update(data)
            return self.folder / "in.h5"
        return data

    def __call__(self, data, **options):
        import_file(self.stored(data), self.folder / "out.h5", ImportOptions(overwrite=True, **options))
        self.said = self.capture.readouterr().out
        return xarray.load_dataset(self.folder / "out.h5", engine="h5netcdf", decode_timedelta=False)

    def gives(self, data, expected, step=0.25, **options):
        """``expected`` holds all fields, with or without the axis of trajectories."""
        found = self(data, **options)
        assert set(found.data_vars) == {*expected, "length", "label"}
        for name, values in expected.items():
            assert found[name].shape in (values.shape, (1, *values.shape))
            np.testing.assert_allclose(found[name].values.reshape(values.shape), values, rtol=1e-6, atol=1e-12)
        np.testing.assert_allclose(np.diff(found.time), step, rtol=1e-6)
        return found

    def refuses(self, data, *causes, **options):
        with pytest.raises(InputError, match=re.escape(causes[0])) as refusal:
            self(data, **options)
        assert all(cause in str(refusal.value) for cause in causes), refusal.value
        return str(refusal.value)
