"""Run pyqg on the fine grid. Write coarse snapshots beside the forcing that they miss, and the run's climate.

    python make_data.py FOLDER eddy 1 2

Each seed gives REGIME_SEED.nc, REGIME_SEED_settled.nc and REGIME_SEED.npz. Under mpirun the ranks share the seeds.
What is already there is left alone.
"""

import argparse
from pathlib import Path

import numpy as np
import ocean
import xarray

SNAPSHOT_HOURS = 24
SPIN_UP = 0.2  # the share of a run that gives no snapshots
SETTLING_STEPS = 3  # of the filter, against which a wave is renewed; the best of 3, 10 and 100 on seeds 1 and 2


def coarsen(spectrum, fine, coarse):
    """Spectral truncation, and then the coarse model's own filter."""
    kept = coarse.nx // 2
    low = np.concatenate([spectrum[:, :kept, : kept + 1], spectrum[:, -kept:, : kept + 1]], axis=1)
    return low * coarse.filtr * (coarse.nx / fine.nx) ** 2


def tendency(flow):
    """Of advection and friction, as a spectrum."""
    flow._invert()
    flow._do_advection()
    flow._do_friction()
    return np.array(flow.dqhdt)


def by_layer(coarse, forcing):
    layered = {"q": coarse.q, "u": coarse.u, "v": coarse.v, "forcing": forcing}
    return {f"{name}{i + 1}": np.array(layers[i], np.float32) for name, layers in layered.items() for i in range(2)}


def missed(coarse, state, true_tendency):
    """A snapshot, from the spectra of a coarse state and of its true tendency."""
    coarse.q = coarse.ifft(state)
    return by_layer(coarse, coarse.ifft(true_tendency - tendency(coarse)))


def write(path, snapshots, coarse):
    """``snapshots`` are keyed by their time."""
    rows = list(snapshots.values())
    variables = {name: (("time", "y", "x"), np.array([row[name] for row in rows])) for name in rows[0]}
    coordinates = {"time": list(snapshots), "y": coarse.y[:, 0], "x": coarse.x[0]}
    partial = path.with_suffix(".partial")
    xarray.Dataset(variables, coordinates).to_netcdf(partial, engine="h5netcdf")
    partial.replace(path)


def make(folder, regime, seed, years=10.0):
    data, statistics = folder / f"{regime}_{seed}.nc", folder / f"{regime}_{seed}.npz"
    if data.exists():
        return
    coarse, fine = ocean.model(ocean.COARSE, regime, seed), ocean.model(ocean.FINE, regime, seed, years)
    snapshots = {}

    def keep(flow):
        if flow.t > SPIN_UP * flow.tmax and flow.tc % SNAPSHOT_HOURS == 0:
            snapshots[flow.t] = missed(coarse, coarsen(flow.qh, flow, coarse), coarsen(tendency(flow), flow, coarse))

    climate = ocean.climate(fine, keep)
    if climate is None:
        raise RuntimeError(f"the fine {regime} run of seed {seed} blew up")
    np.savez(statistics, **climate)
    write(data, snapshots, coarse)


def settle(folder, regime, seed):
    """The same snapshots with weaker short waves, nearer to a coarse run, which applies its filter in every step."""
    path = folder / f"{regime}_{seed}_settled.nc"
    if path.exists():
        return
    coarse, snapshots = ocean.model(ocean.COARSE, regime, seed), {}
    once = np.array(coarse.filtr)
    kept = once / (once + SETTLING_STEPS * (1 - once))
    with xarray.open_dataset(folder / f"{regime}_{seed}.nc", engine="h5netcdf") as data:
        q, forcing = (np.stack([data[f"{name}1"], data[f"{name}2"]], axis=1) for name in ("q", "forcing"))
        for i, time in enumerate(data.time.values):
            coarse.q = q[i].astype(float)
            true_tendency = coarse.fft(forcing[i].astype(float)) + tendency(coarse)
            snapshots[time] = missed(coarse, kept * coarse.qh, kept * true_tendency)
    write(path, snapshots, coarse)


if __name__ == "__main__":
    from mpi4py import MPI

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("regime", choices=list(ocean.REGIMES))
    parser.add_argument("seeds", type=int, nargs="+")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for seed in options.seeds[MPI.COMM_WORLD.rank :: MPI.COMM_WORLD.size]:
        make(options.folder, options.regime, seed)
        settle(options.folder, options.regime, seed)
