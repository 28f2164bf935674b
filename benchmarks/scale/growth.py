"""The processor time of every stage at ten times the trajectories, steps or cells, over that at the usual size."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.importing import ImportOptions, import_file

from ..common import FIRST_ORDER, config, launch

AXES = ("trajectories", "steps", "cells")
# Descent is kept short: its length does not depend on the data, and would hide what does.
SHORT_FIT = {"refinement.minibatches": [20, 40]}
SETTINGS = {
    "swe_small": {"evaluation.statistics": True, "basis.floor": 0.05},
    "swe_fast": {"training.spin_up": 200, "training.samples": 50, "forecast.steps": 60, "forecast.ensemble": 2},
    "euler": SHORT_FIT | FIRST_ORDER | {"conditioning.stencil": 6, "conditioning.samples": 32, "training.samples": 50},
    "lorenz63": SHORT_FIT | {"closure.memory": True, "forecast.steps": 200, "training.samples": 500},
}


def _changes(name: str, axis: str) -> dict[str, Any]:
    """Ten times as much along ``axis``. More cells cover a longer domain, so that the time step stays."""
    usual = config(name, SETTINGS[name])
    lengths, grid = usual.lengths("training"), usual.stored()["grid"]
    if axis == "steps":
        return {"training.samples": [10 * n for n in lengths], "forecast.steps": 10 * usual.forecast.steps}
    if axis == "cells":
        keys = ("cells", "fine_cells", "domain")
        return {f"grid.{key}": [10 * value for value in grid[key]] for key in keys if key in grid}
    changes: dict[str, Any] = {"training.samples": 10 * lengths}
    for split in ("training", "test"):
        labels = getattr(usual, split).initial
        shift = 1000 if all(label % 1 == 0 for label in labels) else 0.003  # seeds, or a parameter
        changes[f"{split}.initial"] = [label + copy * shift for copy in range(10) for label in labels]
    if name == "swe_small":  # which has a block for each trajectory
        changes |= {"basis.size": 10 * usual.basis.size, "basis.rank": 10 * (usual.basis.rank or 0)}
    return changes


def _seconds(work: Callable[[], Any]) -> float:
    """Processor time, with that of children, so that other work on the machine matters little."""
    start = sum(os.times()[:4])
    work()
    return max(0.01, sum(os.times()[:4]) - start)


def with_system(_: Communicator, name: str, axis: str | None, out: str) -> dict[str, float]:
    """Forecasts take the usual model. One that keeps all its samples would be ten times as large, too."""
    settings, folder = config(name, SETTINGS[name] | (_changes(name, axis) if axis else {})), Path(out)
    files = {split: folder / f"{split}.h5" for split in ("training", "test")}
    model, prediction = folder.with_name("usual") / "model.h5", folder / "prediction.h5"
    stages: dict[str, Callable[[], Any]] = {
        "generate": lambda: [qmcl_mpi.generate(settings, path, split=s, quiet=True) for s, path in files.items()],
        "train": lambda: qmcl_mpi.train(settings, files["training"], folder / "model.h5", quiet=True),
        "predict": lambda: qmcl_mpi.predict(
            model, files["test"], prediction, steps=settings.forecast.steps, quiet=True
        ),
        "evaluate": lambda: qmcl_mpi.evaluate(prediction, files["test"], folder, quiet=True),
        "report": lambda: qmcl_mpi.plot(folder, model=model),
    }
    return {stage: _seconds(work) for stage, work in stages.items()}


def from_data(_: Communicator, axis: str | None, out: str) -> dict[str, float]:
    files, steps, cells = (usual * (10 if axis == own else 1) for own, usual in zip(AXES, (5, 40, 64), strict=True))
    folder, pattern = Path(out), f"{out}/run_*.nc"
    for run in range(files):
        u = np.random.default_rng(run).normal(size=(steps, 32, cells))
        variables = {name: (("time", "y", "x"), values) for name, values in {"u": u, "s": u * np.roll(u, 1, 2)}.items()}
        xarray.Dataset(variables).to_netcdf(folder / f"run_{run}.nc", engine="h5netcdf")
    (folder / "data.toml").write_text('[data]\nfiles = "run_*.nc"\ninputs = ["u"]\noutputs = ["s"]\n')
    settings, model = qmcl_mpi.load_config(folder / "data.toml", SHORT_FIT), folder.with_name("usual") / "model.h5"
    options = ImportOptions(time_step=1.0, domain=[0, 1, 0, 1], overwrite=True)
    stages: dict[str, Callable[[], Any]] = {
        "import": lambda: [import_file(path, folder / "imported.h5", options) for path in folder.glob("run_*.nc")],
        "train": lambda: qmcl_mpi.train(settings, pattern, folder / "model.h5", quiet=True),
        "predict": lambda: qmcl_mpi.predict(model, pattern, folder / "outputs.h5", quiet=True),
        "evaluate": lambda: qmcl_mpi.evaluate(folder / "model.h5", pattern, folder, quiet=True),
        "report": lambda: qmcl_mpi.plot(folder),
    }
    return {stage: _seconds(work) for stage, work in stages.items()}


def ratios(out: Path, work: Callable[..., dict[str, float]], *arguments: str) -> dict[str, dict[str, float]]:
    found = {}
    with tempfile.TemporaryDirectory(dir=out) as scratch:
        for axis in (None, *AXES[: 2 if "lorenz63" in arguments else 3]):  # an ODE has one cell
            (folder := Path(scratch) / (axis or "usual")).mkdir()
            found[axis] = launch(work, *arguments, axis, folder)
    usual = found.pop(None)
    table = {str(axis): {stage: round(own[stage] / usual[stage], 1) for stage in usual} for axis, own in found.items()}
    return {"usual_seconds": {stage: round(seconds, 2) for stage, seconds in usual.items()}, **table}


def measure(out: Path) -> dict[str, Any]:
    return {name: ratios(out, with_system, name) for name in SETTINGS} | {"from data": ratios(out, from_data)}
