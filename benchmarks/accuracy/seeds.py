"""How much the automatic closure's test error hangs on the training seed."""

from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator

from ..common import config, launch, median, remembered
from .gallery import EQUATIONS, settings_of

SEEDS = (0, 1, 2)


def error_with(_: Communicator, name: str, seed: int, folder: str) -> float:
    settings = config(name) if name == "swe_auto" else settings_of(name)
    return qmcl_mpi.run(settings.changed({"training.seed": seed}), folder, quiet=True)["errors"]["qmcl"]["mean"]


def measure_one(out: Path, name: str, seed: int) -> float:
    folder = out / "seeds" / f"{name}-{seed}"
    return remembered(folder / "error.json", lambda: launch(error_with, name, seed, folder, ranks=2))


def measure(out: Path) -> dict[str, Any]:
    found = {}
    for name in ("swe_auto", *EQUATIONS):
        errors = [measure_one(out, name, seed) for seed in SEEDS]
        found[name] = {"errors": errors, "median": median(errors)}
    return found
