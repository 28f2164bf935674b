"""A closure from data on 10⁵, 10⁶ and 10⁷ samples of ocean turbulence, which `ocean_snapshots` makes."""

import math
import tempfile
from pathlib import Path
from typing import Any

import xarray

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.predict import read_summary

from ..common import launch, remembered

POWERS = (5, 6, 7)
CELLS, TILE_CELLS, WINDOWS = 64**2, 32**2, 16


def _cut(source: Path, snapshots: int, path: Path) -> Path:
    """The last ones."""
    with xarray.open_dataset(source, engine="h5netcdf") as data:
        data.isel(time=slice(-snapshots, None)).to_netcdf(path, engine="h5netcdf")
    return path


def fit(_: Communicator, training: str, changes: dict[str, Any], out: str) -> dict[str, Any]:
    settings = qmcl_mpi.load_config(Path(__file__).with_name("ocean_snapshots.toml"), changes)
    summary = read_summary(qmcl_mpi.train(settings, training, out, quiet=True))
    return {"samples": summary["samples"], "seconds": summary["seconds"], "peak_mib": summary["peak_memory"] // 2**20}


def skill(_: Communicator, model: str, truth: str, out: str) -> dict[str, float]:
    return {name: own["r2"] for name, own in qmcl_mpi.evaluate(model, truth, out, quiet=True)["outputs"].items()}


def _one(runs: Path, power: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(dir=runs) as name:
        folder, snapshots = Path(name), math.ceil(10**power / CELLS)
        training = _cut(runs / "eddy_1.nc", snapshots, folder / "training.nc")
        validation = _cut(runs / "eddy_2.nc", 100, folder / "validation.nc")
        test = _cut(runs / "eddy_101.nc", 500, folder / "test.nc")
        files = {"validation.file": validation, "test.file": test}
        one_pass = files | {"closure.method": "refined", "measurement.patch": 7, "measurement.conserving": True}
        one_pass["refinement.minibatches"] = math.ceil(snapshots * CELLS / TILE_CELLS / WINDOWS)
        return {
            "automatic": launch(fit, training, files, folder / "model.h5", ranks=2),
            "r2": launch(skill, folder / "model.h5", test, folder, ranks=2),
            "one_pass": launch(fit, training, one_pass, folder / "one_pass.h5", ranks=2),
        }


def measure(out: Path) -> dict[str, Any]:
    runs = out / "qg"
    if not all((runs / f"eddy_{seed}.nc").exists() for seed in (1, 2, 101)):
        return {
            "skipped": f"the runs of ocean turbulence are not in {runs}; benchmarks/scale/ocean_snapshots.py makes them"
        }
    return {f"1e{p}": remembered(runs / f"streaming_{p}.json", lambda p=p: _one(runs, p)) for p in POWERS}
