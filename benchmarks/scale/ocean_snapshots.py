"""Coarse snapshots of fine runs of pyqg, beside the forcing that they miss, for the benchmark `streaming`.

tools/qg --python -m benchmarks.scale.ocean_snapshots results/bench/qg 1 2 101
"""

import argparse
from pathlib import Path

import numpy as np
import pyqg
import xarray

from qmcl_mpi.base import Array

from ..accuracy import ocean_climate as ocean

SNAPSHOT_HOURS = 24
SPIN_UP = 0.2  # the share of a run that gives no snapshots


def _coarsened(spectrum: Array, fine: pyqg.QGModel, coarse: pyqg.QGModel) -> Array:
    """Spectral truncation, and then the coarse model's own filter."""
    kept = coarse.nx // 2
    low = np.concatenate([spectrum[:, :kept, : kept + 1], spectrum[:, -kept:, : kept + 1]], axis=1)
    return low * coarse.filtr * (coarse.nx / fine.nx) ** 2


def _tendency(flow: pyqg.QGModel) -> Array:
    """Of advection and friction, as a spectrum."""
    flow._invert()
    flow._do_advection()
    flow._do_friction()
    return np.array(flow.dqhdt)


def snapshot(fine: pyqg.QGModel, coarse: pyqg.QGModel) -> dict[str, Array]:
    """It sets the ``coarse`` model's state."""
    coarse.q = coarse.ifft(_coarsened(fine.qh, fine, coarse))
    forcing = coarse.ifft(_coarsened(_tendency(fine), fine, coarse) - _tendency(coarse))
    layered = {"q": coarse.q, "u": coarse.u, "v": coarse.v, "forcing": forcing}
    return {f"{name}{i + 1}": np.array(layers[i], np.float32) for name, layers in layered.items() for i in range(2)}


def write(path: Path, seed: int, years: float = 10.0) -> None:
    coarse, by_time = ocean.model(ocean.COARSE, "eddy", seed), {}

    def keep(fine: pyqg.QGModel) -> None:
        if fine.t > SPIN_UP * fine.tmax and fine.tc % SNAPSHOT_HOURS == 0:
            by_time[fine.t] = snapshot(fine, coarse)

    if not ocean.climate(ocean.model(ocean.FINE, "eddy", seed, years), keep):
        raise RuntimeError(f"the fine run of seed {seed} blew up")
    rows, partial = list(by_time.values()), path.with_suffix(".partial")
    variables = {name: (("time", "y", "x"), np.array([row[name] for row in rows])) for name in rows[0]}
    coordinates = {"time": list(by_time), "y": coarse.y[:, 0], "x": coarse.x[0]}
    xarray.Dataset(variables, coordinates).to_netcdf(partial, engine="h5netcdf")
    partial.replace(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("seeds", type=int, nargs="+")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for seed in options.seeds:
        write(options.folder / f"eddy_{seed}.nc", seed)
