"""The processor time of every stage at ten times the trajectories, the steps or the cells, over that at the usual size."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray

import qmcl_mpi
from qmcl_mpi.parallel.team import Team
from qmcl_mpi.stages.importing import ImportOptions, import_file

from .common import config, launch

AXES = ("trajectories", "steps", "cells")
# The search is kept short: its length does not depend on the data, and would hide what does.
SHORT_FIT = {"refinement.minibatches": [20, 40]}
SETTINGS = {
    "swe_small": {"evaluation.statistics": True},
    "swe_fast": {"training.spin_up": 200, "forecast.ensemble": 4},
    "euler": SHORT_FIT,
    "lorenz96": SHORT_FIT | {"training.spin_up": 200, "closure.memory": True, "forecast.steps": 300},
}


def _changes(name: str, axis: str) -> dict[str, Any]:
    """Ten times as much along ``axis``. A finer grid covers a longer domain, so that the time step stays."""
    usual = config(name, SETTINGS[name])
    assert usual.grid is not None
    if axis == "trajectories":
        changes: dict[str, Any] = {"training.samples": usual.lengths("training") * 10}
        for split in ("training", "test"):
            labels = getattr(usual, split).initial
            whole = all(label % 1 == 0 for label in labels)
            changes[f"{split}.initial"] = [
                label + copy * (1000 if whole else 0.003) for copy in range(10) for label in labels
            ]
        return changes | (
            {"basis.size": 10 * usual.basis.size, "basis.rank": 10 * (usual.basis.rank or usual.basis.size)}
            if name == "swe_small"
            else {}
        )
    if axis == "steps":
        return {
            "training.samples": [10 * n for n in usual.lengths("training")],
            "forecast.steps": 10 * usual.forecast.steps,
        }
    grid = usual.stored()["grid"]
    return {
        f"grid.{key}": [10 * value for value in grid[key]] for key in ("cells", "fine_cells", "domain") if key in grid
    }


def _seconds(work: Callable[[], Any]) -> float:
    """Processor time, with that of children, so that other work on the machine matters little."""
    start = sum(os.times()[:4])
    work()
    return max(0.01, sum(os.times()[:4]) - start)


def with_system(_: Team, name: str, axis: str | None, out: str) -> dict[str, float]:
    settings, folder = config(name, SETTINGS[name] | (_changes(name, axis) if axis else {})), Path(out)
    training, truth, model, prediction = (
        folder / f"{file}.h5" for file in ("training", "truth", "model", "prediction")
    )
    stages: dict[str, Callable[[], Any]] = {
        "generate": lambda: [
            qmcl_mpi.generate(settings, path, split=split, quiet=True)
            for split, path in (("training", training), ("test", truth))
        ],
        "train": lambda: qmcl_mpi.train(settings, training, model, quiet=True),
        "predict": lambda: qmcl_mpi.predict(model, truth, prediction, quiet=True),
        "evaluate": lambda: qmcl_mpi.evaluate(prediction, truth, folder, quiet=True),
        "report": lambda: qmcl_mpi.plot(folder),
    }
    return {stage: _seconds(work) for stage, work in stages.items()}


def from_data(_: Team, axis: str | None, out: str) -> dict[str, float]:
    files, steps, cells = (usual * (10 if axis == own else 1) for own, usual in zip(AXES, (5, 40, 64), strict=True))
    folder, pattern = Path(out), f"{out}/run_*.nc"
    for run in range(files):
        u = np.random.default_rng(run).normal(size=(steps, 32, cells))
        variables = {name: (("time", "y", "x"), values) for name, values in {"u": u, "s": u * np.roll(u, 1, 2)}.items()}
        xarray.Dataset(variables).to_netcdf(folder / f"run_{run}.nc", engine="h5netcdf")
    (folder / "data.toml").write_text('[data]\nfiles = "run_*.nc"\ninputs = ["u"]\noutputs = ["s"]\n')
    settings, model = qmcl_mpi.load_config(folder / "data.toml", {"conditioning.stencil": 3}), folder / "model.h5"
    options = ImportOptions(time_step=1.0, domain=[0, 1, 0, 1], overwrite=True)
    stages: dict[str, Callable[[], Any]] = {
        "import": lambda: [import_file(path, folder / "imported.h5", options) for path in folder.glob("run_*.nc")],
        "train": lambda: qmcl_mpi.train(settings, pattern, model, quiet=True),
        "predict": lambda: qmcl_mpi.predict(model, pattern, folder / "outputs.h5", quiet=True),
        "evaluate": lambda: qmcl_mpi.evaluate(model, pattern, folder, quiet=True),
        "report": lambda: qmcl_mpi.plot(folder),
    }
    return {stage: _seconds(work) for stage, work in stages.items()}


def ratios(out: Path, work: Callable[..., dict[str, float]], *arguments: str) -> dict[str, dict[str, float]]:
    found = {}
    for axis in (None, *AXES):
        with tempfile.TemporaryDirectory(dir=out) as folder:
            found[axis] = launch(work, *arguments, axis, folder)
    usual = found.pop(None)
    table = {str(axis): {stage: round(own[stage] / usual[stage], 1) for stage in usual} for axis, own in found.items()}
    return {"usual_seconds": {stage: round(seconds, 2) for stage, seconds in usual.items()}, **table}


def measure(out: Path) -> dict[str, Any]:
    return {name: ratios(out, with_system, name) for name in SETTINGS} | {"from data": ratios(out, from_data)}
