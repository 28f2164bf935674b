"""Whether the transfer operator pays on chaotic systems, over three seeds.

A seed changes the training trajectories and every random choice. The memoryless form differs from the one
with memory in `conditioning.memory` and its own best bandwidth; the rivals see the same stencil and data.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.config.system import Config
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.report.statistics import compare_statistics
from qmcl_mpi.runtime.inputs import open_data

from .common import config, data, launch, model
from .rivals import Rivals
from .stepping import ClosedRun, coarse_solver, errors, fields, rollout

SEEDS = (0, 1, 2)
STARTS = 48


@dataclass(frozen=True)
class Case:
    name: str
    changes: dict[str, Any]
    memory: float
    bandwidths: tuple[float, ...]  # of the conditioning kernel; each form of QMCl takes its best on validation
    steps: int  # of a short forecast
    degrees: tuple[int, ...]


def sizes(delays: int, functions: int, samples: int) -> dict[str, Any]:
    return {"basis.delays": delays, "basis.size": functions, "basis.rank": samples, "conditioning.samples": samples}


COARSER = {"grid.cells": 40, "training.symmetries": False, "measurement.regularisation": 1e-4}
CASES = {
    "Lorenz 96": Case("lorenz96", sizes(8, 192, 256) | {"training.samples": 1000}, 0.97, (0.03, 0.1, 0.3), 100, (3, 5)),
    "KS, 80 cells": Case("ks", sizes(2, 64, 96) | {"training.symmetries": False}, 0.9, (1.0, 4.0), 80, (3,)),
    "KS, 40 cells": Case("ks", sizes(2, 128, 192) | COARSER, 0.9, (0.25, 0.5, 2.0), 40, (3, 4)),
}


def _windows(states: Array, steps: int) -> Array:
    """Stretches that do not overlap, spread over all trajectories."""
    count = states.shape[2] // (steps + 1)
    windows = states[:, :, : count * (steps + 1)].reshape(len(states), -1, steps + 1, states.shape[3])
    return windows[:, :: max(1, windows.shape[1] // STARTS)][:, :STARTS]


def _climate(settings: Config, truth: Path, states: Array) -> dict[str, float | None]:
    if not (abs(states) < 1e6).all():
        return {"distribution": None, "spectrum": None}
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(f"{folder}/run.h5", "w") as file:
            file["u"] = states[0]
        true, run = (open_data(settings, settings.system.load(), Path(p), False) for p in (truth, f"{folder}/run.h5"))
        found = compare_statistics(Communicator(), true, {"qmcl": run})["errors"]["qmcl"]
    return {key: found[key] for key in ("distribution", "spectrum")}


def one_seed(comm: Communicator, folder: str, title: str, seed: int) -> dict[str, dict[str, Any]]:
    case = CASES[title]
    out, base, steps = Path(folder), config(case.name, case.changes), case.steps
    settings = base.changed({"training.seed": seed, "training.initial": [i + 20 * seed for i in base.training.initial]})
    truth = data(out, base, "test")
    long = fields(truth, base)
    short = _windows(long, steps)
    validation = _windows(fields(data(out, base.changed({"forecast.steps": 8 * steps}), "validation"), base), steps)

    def judge(stepper: Any) -> dict[str, Any]:
        """``stepper(start)`` gives a function that takes one step."""
        skill = errors(rollout(stepper(short[:, :, 0]), short[:, :, 0], steps), short, steps).mean()
        states = rollout(stepper(long[:, :, 0]), long[:, :, 0], long.shape[2] - 1)
        return {"short": float(skill) if skill < 1e3 else None, **_climate(base, truth, states)}

    def closed(path: Path) -> Any:
        return lambda start: lambda _, run=ClosedRun(comm, path, start): run.advance(1)  # noqa: B008

    def validate(stepper: Any) -> float:
        return errors(rollout(stepper(validation[:, :, 0]), validation[:, :, 0], steps), validation, steps).mean()

    rows = {}
    for form, memory in (("QMCl with memory", case.memory), ("QMCl, memoryless", 0.0)):
        trials = ({"conditioning.memory": memory, "conditioning.bandwidth": width} for width in case.bandwidths)
        best = min((model(out, settings.changed(trial)) for trial in trials), key=lambda path: validate(closed(path)))
        rows[form] = judge(closed(best))
    rivals = Rivals(best, data(out, settings, "training"), seed)
    families = {"polynomial": rivals.polynomials(case.degrees), "network": rivals.networks((32, 32), ("tanh",), 120)}
    for family, candidates in families.items():
        rivals.choose(candidates, lambda: validate(lambda _: rivals.step))
        rows[family] = judge(lambda _: rivals.step)
    return rows | {"no closure": judge(lambda _: coarse_solver(base).step)}


def measure(out: Path) -> dict[str, Any]:
    def digest(values: list[float | None]) -> str:
        if None in values:
            return f"blew up in {values.count(None)} of {len(values)}"
        return f"{np.mean(values):.3g} ± {round(np.std(values, ddof=1), 12):.1g}"

    result = {}
    for case in CASES:
        runs = [launch(one_seed, out, case, seed) for seed in SEEDS]
        result[case] = {
            method: {key: digest([run[method][key] for run in runs]) for key in row} for method, row in runs[0].items()
        }
    return result
