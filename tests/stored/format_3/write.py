"""How the release 9c40de5 wrote this folder and ../weights_2. Never run it again: these stand for users' files."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import tomlkit
import xarray
from scipy.ndimage import gaussian_filter

import qmcl_mpi

HERE = Path(__file__).resolve().parent
SMALL = {
    "training": {"initial": [1, 2], "samples": 12},
    "validation": {"initial": [51]},
    "test": {"initial": [101]},
    "forecast": {"steps": 4},
    "closure": {"method": "auto"},
    "conditioning": {"stencil": 4, "samples": 8, "whitening": 0.5, "bandwidth_factor": 1.0},
    "measurement": {"regularisation": 0.1},
    "refinement": {"minibatches": [20, 10], "windows": [4, 6], "unroll": 3, "noise": 16.0},
}
GAS = {"domain": [0.0, 1.0], "cells": 16, "fine_cells": 64, "dt_over_dx": 0.2}
RING = {"domain": [0.0, 2 * np.pi], "cells": 16, "fine_cells": 64, "dt_over_dx": 0.25}
IN_SOLVER = SMALL | {"system": {"name": "../solver.py:Burgers"}, "grid": RING}
CONFIGS = {
    "equation": SMALL
    | {
        "system": {"name": "euler"},
        "grid": GAS | {"scheme": "upwind5", "fine_scheme": "weno5"},
        "forecast": {"steps": 4, "roughness": 0.004, "all_views": True},
    },
    "first_order": SMALL | {"system": {"name": "euler"}, "grid": GAS | {"boundary": "wall"}},
    "solver": IN_SOLVER,
    "patches": IN_SOLVER
    | {
        "conditioning": {"stencil": 3, "samples": 8, "whitening": 0.5},
        "measurement": {"regularisation": 0.1, "patch": 3, "amplitude": 2},
    },
    "family": SMALL
    | {
        "system": {"name": "burgers", "viscosity": 0.003},
        "grid": GAS | {"cells": 12, "fine_cells": 48},
        "training": SMALL["training"] | {"cells": [8, 16], "parameters": {"viscosity": [0.002, 0.004]}},
    },
    "data": {
        "data": {"files": "data.nc", "inputs": ["a", "u"], "outputs": ["s"], "form": "flux"},
        "closure": {"memory": True},
        "basis": {"size": 3, "delays": 2},
        "conditioning": {"stencil": 3, "samples": 8, "whitening": 0.75, "memory": 0.9, "delays": 2},
        "measurement": {"patch": 3, "growth": 1.0, "conserving": False, "regularisation": 0.01},
        "refinement": {"minibatches": [10, 20], "windows": 4, "warm_up": 2},
    },
}


def snapshots():
    a, u = gaussian_filter(np.random.default_rng(0).standard_normal((2, 40, 16)), (0, 1, 1), mode="wrap")
    flux = (np.roll(a, -1, -1) - a) * (np.roll(u, -1, -1) - u)
    fields = {"a": a, "u": u, "s": flux - np.roll(flux, 1, -1)}
    return xarray.Dataset({name: (("time", "x"), values) for name, values in fields.items()}, {"x": np.arange(16) / 2})


for name, sections in CONFIGS.items():
    folder = HERE / name
    folder.mkdir()
    (folder / "job.toml").write_text(tomlkit.dumps(sections))
    if name == "data":
        snapshots().to_netcdf(folder / "data.nc", engine="h5netcdf")
    qmcl_mpi.run(folder / "job.toml", folder)
    if name == "data":
        qmcl_mpi.predict(folder / "model.h5", folder / "data.nc", folder / "outputs.h5")
        with qmcl_mpi.Closure(folder / "model.h5") as closure:
            for time in range(3):
                closure.tendency(snapshots().isel(time=time))
            closure.save(folder / "state.h5")
    with tempfile.TemporaryDirectory() as kit:
        qmcl_mpi.export(folder / "model.h5", kit)
        (weights := HERE.parent / "weights_2" / name).mkdir(parents=True)
        shutil.copy(Path(kit) / "weights.qmcl", weights)
        shutil.copy(Path(kit) / "examples" / "expected.txt", weights)
    unwanted = ["*.png", "report.html", "*.chosen.toml", "training-*.h5"]
    if name not in ("first_order", "data"):
        unwanted += ["baseline_*", "*.json"]
    for pattern in unwanted:
        for path in folder.glob(pattern):
            path.unlink()
