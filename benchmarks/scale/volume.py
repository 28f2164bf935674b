"""The automatic closure on 10⁵ to 10⁸ samples of `fronts`, on one rank. It needs 12 GiB of disk."""

import math
from itertools import pairwise
from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.config.problem import SPLITS
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.predict import read_summary

from ..common import launch, on_files, remembered
from ..stepping import error_on_test

CONFIG, POWERS = Path(__file__).with_name("fronts.toml"), (5, 6, 7, 8)


def generate(_: Communicator, out: str, power: int) -> dict[str, str]:
    """The files. It has a process of its own, since its fine states would count in the peak of training's memory."""
    trajectories = {"training.initial": list(range(1, 10 ** (power - POWERS[0]) + 1))}
    settings = on_files(Path(out), qmcl_mpi.load_config(CONFIG, trajectories))
    return {f"{split}.file": getattr(settings, split).file for split in SPLITS}


def train(_: Communicator, files: dict[str, str], power: int, folder: str) -> dict[str, Any]:
    settings = qmcl_mpi.load_config(CONFIG, files | {f"{split}.initial": [] for split in SPLITS})
    model = qmcl_mpi.train(settings, settings.training.file, Path(folder) / "model.h5")
    summary = read_summary(model)
    found = {"samples": math.prod(settings.grid.cells) * settings.training.samples[0] * 10 ** (power - POWERS[0])}
    found |= {"seconds": round(summary["seconds"]), "chosen": summary["chosen"]}
    return found | {"peak_mib": summary["peak_memory"] // 2**20, "error": error_on_test(model, settings)}


def measure_one(out: Path, power: int) -> dict[str, Any]:
    def run() -> Any:
        return launch(train, launch(generate, out, power), power, folder)

    folder = out / "volume" / f"1e{power}"
    return dict(remembered(folder / "result.json", run))


def measure(out: Path) -> dict[str, Any]:
    found = {f"1e{power}": measure_one(out, power) for power in POWERS}
    growth = [round(more["seconds"] / fewer["seconds"], 1) for fewer, more in pairwise(found.values())]
    return found | {"time_for_ten_times_the_data": growth}
