"""Closures for solvers that training cannot see into: gallery equations behind `advance`, and one in Fortran."""

import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.config.problem import SPLITS
from qmcl_mpi.config.schema import Config, checked
from qmcl_mpi.parallel.communicator import Communicator

from ..common import FIRST_ORDER, config, launch, remembered
from ..speed.fortran import EXAMPLE, build_solver, read_states, write_state
from ..stepping import fields
from . import wrapped as boxes
from .gallery import settings_of

WRAPPED = ("euler", "combustion", "traffic")
# Like many a user's solver, the boxes are of first order, and their truth is the same on a finer grid.
SHORT_STEPS = {"grid.dt_over_dx": 0.3, "forecast.steps": 150}
FIRST_ORDER |= {"training.initial": list(range(1, 9)), "training.samples": 150}
FIRST_ORDER |= {"validation.initial": [51, 52], "test.initial": [101, 102, 103, 104]}


def _on_the_data_of(settings: Config, solver: str, folder: Path) -> dict[str, Any]:
    """The solver gets the fields of the equation's own trajectories, and no setting but "auto"."""
    changes: dict[str, Any] = {"system.name": solver, "forecast.steps": settings.forecast.steps}
    for split in SPLITS:
        changes[f"{split}.file"] = str(qmcl_mpi.generate(settings, folder / f"{split}.h5", split=split, quiet=True))
    metrics = qmcl_mpi.run(checked({"closure": {"method": "auto"}}, changes), folder / "run", quiet=True)
    errors = {closure: found["mean"] for closure, found in metrics["errors"].items()}
    return {"errors": errors, "train_seconds": metrics["training"]["seconds"], "chosen": metrics["training"]["chosen"]}


def _settings_of_truth(name: str) -> Config:
    return config(name, FIRST_ORDER) if name == "euler" else settings_of(name).changed(FIRST_ORDER | SHORT_STEPS)


def wrapped(_: Communicator, name: str, folder: str) -> dict[str, Any]:
    return _on_the_data_of(_settings_of_truth(name), f"{Path(__file__).with_name('wrapped.py')}:{name}", Path(folder))


def measure_wrapped(out: Path, name: str, ranks: int = 2) -> dict[str, Any]:
    folder = out / "black_boxes" / name
    found = remembered(folder / "result.json", lambda: launch(wrapped, name, folder, ranks=ranks))
    return found | {"in_own_loop": remembered(folder / "in_own_loop.json", lambda: launch(in_own_loop, name, folder))}


def in_own_loop(_: Communicator, name: str, folder: str) -> float:
    """The test error of a wrapped solver that trains by `Trainer`, on the files that `wrapped` has left."""
    files = {split: {"file": f"{folder}/{split}.h5"} for split in SPLITS}
    settings = _settings_of_truth(name)
    grid = settings.grid.model_dump(include={"cells", "domain"}) | {"time_step": settings.grid.step}
    system = {"name": f"{Path(__file__).with_name('wrapped.py')}:{name}"}
    solver = getattr(boxes, name)()
    solver.time_step, solver.spacing = settings.grid.step, settings.grid.grid.spacing
    truth = fields(Path(folder) / "test.h5", settings)
    state = truth[:, :1, 0]
    with qmcl_mpi.Trainer({"system": system, "grid": grid} | files, f"{folder}/in_own_loop", quiet=True) as trainer:
        while not trainer.done:
            state = solver.advance(state, trainer.tendency(state[:, 0])[:, None])
    run = [truth[:, :, 0]]
    with qmcl_mpi.Closure(f"{folder}/in_own_loop/model.h5") as closure:
        for _ in range(truth.shape[2] - 1):
            run.append(solver.advance(run[-1], closure.tendency(run[-1])))
    return _error(np.stack(run[1:], axis=2), truth[:, :, 1:])


def shallow_water_truth(_: Communicator, folder: str) -> None:
    for split in SPLITS:
        qmcl_mpi.generate(config("swe_auto"), Path(folder) / f"{split}.h5", split=split, quiet=True)


def _error(run: Array, truth: Array) -> float:
    """As in metrics.json: the mean over fields and trajectories. Both are (field, trajectory, step, cell)."""
    squares = np.square(run - truth).mean(axis=(2, 3))
    return float(np.sqrt(squares / truth.var(axis=3).mean(axis=2)).mean())


def measure_fortran(out: Path, ranks: int = 2) -> dict[str, Any]:
    """The solver in examples/fortran trains anew in its own loop, and then forecasts with the exported closure."""
    folder = out.resolve() / "black_boxes" / "fortran"
    launch(shallow_water_truth, folder, ranks=ranks)
    settings = config("swe_auto")
    truth = fields(folder / "test.h5", settings)
    steps = settings.forecast.steps
    write_state(folder / "initial.bin", truth[:, :, 0], settings.domain(settings.system.load()))
    shutil.copy(EXAMPLE / "train.toml", folder)
    shutil.rmtree(folder / "results", ignore_errors=True)
    solver = build_solver(qmcl_mpi.export(None, folder / "closure", overwrite=True))

    def start(*arguments: Any) -> None:
        subprocess.run(["mpiexec", "-n", str(ranks), solver, *map(str, arguments)], cwd=folder, check=True)

    start("train", "initial.bin", "train.toml", "results")
    qmcl_mpi.export(folder / "results" / "model.h5", folder / "closure", overwrite=True)
    errors = {}
    for name, weights in {"qmcl": ["closure/weights.qmcl"], "none": []}.items():
        start("run", "initial.bin", "later.bin", steps, 1, *weights)
        errors[name] = _error(np.moveaxis(read_states(folder / "later.bin"), 0, 2), truth[:, :, 1 : steps + 1])
    metrics = json.loads((folder / "results" / "metrics.json").read_text())
    return {"errors": errors, "train_seconds": metrics["seconds"]["train"], "solver_steps": metrics["steps"]}


def measure(out: Path) -> dict[str, Any]:
    found = {name: measure_wrapped(out, name) for name in WRAPPED}
    found["fortran"] = remembered(out / "black_boxes" / "fortran" / "result.json", lambda: measure_fortran(out))
    return found
