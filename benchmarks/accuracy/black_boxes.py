"""The automatic closure inside solvers that it cannot see into: gallery equations behind `advance`, and a program."""

import shutil
import subprocess
from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.config.problem import SPLITS
from qmcl_mpi.config.schema import Config
from qmcl_mpi.parallel.communicator import Communicator

from ..common import FIRST_ORDER, ROOT, config, launch, remembered
from .gallery import settings_of

WRAPPED = ("euler", "combustion", "traffic")
# Like many a user's solver, the boxes are of first order, and their truth is the same on a finer grid.
SHORT_STEPS = {"grid.dt_over_dx": 0.3, "forecast.steps": 150}
FIRST_ORDER |= {"training.initial": list(range(1, 9)), "training.samples": 150}
FIRST_ORDER |= {"validation.initial": [51, 52], "test.initial": [101, 102, 103, 104]}
PROGRAM = ROOT / "examples" / "program"


def _on_the_data_of(settings: Config, solver: str, folder: Path) -> dict[str, Any]:
    """The solver gets the fields of the equation's own trajectories, and no setting but "auto"."""
    changes: dict[str, Any] = {"system.name": solver, "forecast.steps": settings.forecast.steps}
    for split in SPLITS:
        changes[f"{split}.file"] = str(qmcl_mpi.generate(settings, folder / f"{split}.h5", split=split, quiet=True))
    metrics = qmcl_mpi.run(qmcl_mpi.load_config(PROGRAM / "train.toml", changes), folder / "run", quiet=True)
    errors = {closure: found["mean"] for closure, found in metrics["errors"].items()}
    return {"errors": errors, "train_seconds": metrics["training"]["seconds"], "chosen": metrics["training"]["chosen"]}


def wrapped(_: Communicator, name: str, folder: str) -> dict[str, Any]:
    settings = config(name, FIRST_ORDER) if name == "euler" else settings_of(name).changed(FIRST_ORDER | SHORT_STEPS)
    return _on_the_data_of(settings, f"{Path(__file__).with_name('wrapped.py')}:{name}", Path(folder))


def program(_: Communicator, folder: str) -> dict[str, Any]:
    return _on_the_data_of(config("swe_auto"), f"{folder}/water.toml", Path(folder))


def measure_wrapped(out: Path, name: str, ranks: int = 2) -> dict[str, Any]:
    folder = out / "black_boxes" / name
    return remembered(folder / "result.json", lambda: launch(wrapped, name, folder, ranks=ranks))


def measure_program(out: Path, ranks: int = 2) -> dict[str, Any]:
    folder = out / "black_boxes" / "program"
    shutil.copytree(PROGRAM, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.h5"))
    subprocess.run(["make", "-s", "-C", folder, "water"], check=True)
    return remembered(folder / "result.json", lambda: launch(program, folder, ranks=ranks))


def measure(out: Path) -> dict[str, Any]:
    return {name: measure_wrapped(out, name) for name in WRAPPED} | {"program": measure_program(out)}
