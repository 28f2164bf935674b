"""An `xarray.Dataset` as a file, for the stages, which share their inputs among ranks and reports by path."""

from contextlib import suppress
from pathlib import Path

import xarray

from ..opening import open_hdf5
from ..reader import slabs
from ..writer import writing
from .formats.decoding import dates_as_numbers


def save_copy(dataset: xarray.Dataset, path: Path) -> None:
    """Unlike `to_netcdf`, this needs no more memory than a slab takes, and accepts any names and attributes."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with writing(path), open_hdf5(path, "w") as file:
        targets = [(file, dataset.attrs)]
        for name, variable in dataset.variables.items():
            variable = dates_as_numbers(str(name), variable)
            if variable.dtype.kind in "fiucb":
                target = file.create_dataset(str(name), variable.shape, variable.dtype)
                for index in slabs(variable.shape):
                    target[index] = variable[index].values
                # A valid range may hold for the packed numbers, and xarray has unpacked those.
                unpacked = {"scale_factor": 1.0} if "scale_factor" in variable.encoding else {}
                targets.append(
                    (target, unpacked | variable.attrs | {"DIMENSION_LABELS": list(map(str, variable.dims))})
                )
        for target, attributes in targets:
            for key, value in attributes.items():
                with suppress(TypeError, ValueError):  # HDF5 holds only numbers and text
                    target.attrs[key] = value
