"""The automatic closure on 10⁵ to 10⁸ samples of `fronts`, on one rank. It needs 12 GiB of disk."""

import math
from itertools import pairwise
from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.predict import read_summary

from ..common import launch, on_files, remembered
from ..stepping import error_on_test

POWERS = (5, 6, 7, 8)


def _settings(out: str, power: int) -> Any:
    trajectories = {"training.initial": list(range(1, 10 ** (power - POWERS[0]) + 1))}
    return on_files(Path(out), qmcl_mpi.load_config(Path(__file__).with_name("fronts.toml"), trajectories))


def generate(_: Communicator, out: str, power: int) -> None:
    _settings(out, power)


def train(_: Communicator, out: str, power: int, folder: str) -> dict[str, Any]:
    settings = _settings(out, power)
    model = qmcl_mpi.train(settings, settings.training.file, Path(folder) / "model.h5")
    summary = read_summary(model)
    found = {"samples": math.prod(settings.grid.cells) * settings.training.samples[0] * 10 ** (power - POWERS[0])}
    found |= {"seconds": round(summary["seconds"]), "chosen": summary["chosen"]}
    return found | {"peak_mib": summary["peak_memory"] // 2**20, "error": error_on_test(model, settings)}


def measure_one(out: Path, power: int) -> dict[str, Any]:
    def run() -> Any:
        launch(generate, out, power)
        return launch(train, out, power, folder)

    folder = out / "volume" / f"1e{power}"
    return dict(remembered(folder / "result.json", run))


def measure(out: Path) -> dict[str, Any]:
    found = {f"1e{power}": measure_one(out, power) for power in POWERS}
    growth = [round(more["seconds"] / fewer["seconds"], 1) for fewer, more in pairwise(found.values())]
    return found | {"time_for_ten_times_the_data": growth}
