"""How much the automatic closure's test error hangs on the training seed."""

from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.config.schema import Config
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.predict import read_summary

from ..common import config, launch, median, on_files, remembered, side_by_side
from ..stepping import error_on_test
from .gallery import settings_of

NAMES, SEEDS = ("swe_auto", "traffic", "combustion"), range(5)


def _settings(name: str, out: str) -> Config:
    return on_files(Path(out), config(name) if name == "swe_auto" else settings_of(name))


def generate(_: Communicator, name: str, out: str) -> None:
    _settings(name, out)


def error_with(_: Communicator, name: str, seed: int, out: str, folder: str) -> dict[str, Any]:
    settings = _settings(name, out).changed({"training.seed": seed})
    model = qmcl_mpi.train(settings, settings.training.file, Path(folder) / "model.h5", quiet=True)
    summary = read_summary(model)
    return {"error": error_on_test(model, settings), "seconds": round(summary["seconds"]), "chosen": summary["chosen"]}


def measure_seeds(out: Path, name: str) -> dict[str, Any]:
    def with_seed(seed: int) -> dict[str, Any]:
        folder = out / "seeds" / f"{name}-{seed}"
        return remembered(folder / "result.json", lambda: launch(error_with, name, seed, out, folder))

    launch(generate, name, out)
    runs = list(side_by_side(with_seed, SEEDS).values())
    errors = [run["error"] for run in runs]
    return {"median": median(errors), "worst_over_best": round(max(errors) / min(errors), 2), "runs": runs}


def measure(out: Path) -> dict[str, Any]:
    return {name: measure_seeds(out, name) for name in NAMES}
