"""Whether the transfer operator pays on chaotic systems, over three seeds.

A seed changes the training trajectories and every random choice. The memoryless form differs from the one
with memory in `conditioning.memory` alone; the polynomial and the network see the same stencil and data.
"""

import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.parallel.team import Team
from qmcl_mpi.report.statistics import compare_statistics
from qmcl_mpi.workflow.inputs import open_data
from qmcl_mpi.workflow.settings import Config

from .common import config, data, launch, model
from .rivals import Rivals
from .stepping import ClosedRun, coarse_solver, errors, fields, rollout

SEEDS = (0, 1, 2)
STARTS = 64
# The config and its changes, the memory, the steps of a short forecast, and the polynomials' degrees.
CASES: dict[str, tuple[str, dict[str, Any], float, int, tuple[int, ...]]] = {}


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
        found = compare_statistics(Team(), true, {"qmcl": run})["errors"]["qmcl"]
    return {key: found[key] for key in ("distribution", "spectrum")}


def one_seed(team: Team, folder: str, case: str, seed: int) -> dict[str, dict[str, Any]]:
    name, changes, memory, steps, degrees = CASES[case]
    out, base = Path(folder), config(name, changes)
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
        return lambda start: lambda _, run=ClosedRun(team, path, start): run.advance(1)  # noqa: B008

    paths = [model(out, settings.changed({"conditioning.memory": value})) for value in (memory, 0.0)]
    rows = {"QMCl with memory": judge(closed(paths[0])), "QMCl, memoryless": judge(closed(paths[1]))}
    rivals = Rivals(paths[1], data(out, settings, "training"), seed)
    families = {"polynomial": rivals.polynomials(degrees), "network": rivals.networks((32, 32), ("tanh",), 60)}
    for family, candidates in families.items():
        rivals.choose(
            candidates, lambda: errors(rollout(rivals.step, validation[:, :, 0], steps), validation, steps).mean()
        )
        rows[family] = judge(lambda _: rivals.step)
    return rows | {"no closure": judge(lambda _: coarse_solver(base).step)}


def measure(out: Path) -> dict[str, Any]:
    def digest(values: list[float | None]) -> str:
        if None in values:
            return f"blew up in {values.count(None)} of {len(values)}"
        return f"{np.mean(values):.3g} ± {np.std(values, ddof=1):.1g}"

    result = {}
    for case in CASES:
        runs = [launch(one_seed, out, case, seed) for seed in SEEDS]
        result[case] = {
            method: {key: digest([run[method][key] for run in runs]) for key in row} for method, row in runs[0].items()
        }
    return result
