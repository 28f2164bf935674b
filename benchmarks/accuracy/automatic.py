"""The automatic closure against hand-set configs, and on states unlike its data."""

from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.config.schema import Config
from qmcl_mpi.parallel.communicator import Communicator

from ..common import FIRST_ORDER, ROOT, automatic, config, data, launch, model, remembered
from ..stepping import ClosedRun, coarse_solver, errors, refined, rollout

HAND_SET = ["swe_accurate", "burgers", "swe2d", "ks", "lorenz96", "buckley"]
# The state in the middle of the domain, its half width in cells, the state outside, and the steps.
RIEMANN = {
    "swe_auto": ([2.0, 0.0], 16, [0.5, 0.0], 120),  # a dam break
    "euler": ([1.0, 0.0, 2.5], 16, [0.125, 0.0, 0.25], 150),  # Sod's tube, at both ends of the dense gas
}


def _hand_set(name: str) -> Config:
    return qmcl_mpi.load_config(ROOT / "examples" / "tutorial" / "by_hand.toml") if name == "buckley" else config(name)


def _scores(comm: Communicator, out: Path, settings: Config) -> dict[str, Any]:
    trained, truth, name = model(out, settings), data(out, settings, "test"), settings.system.name
    folder = trained.with_suffix("")
    prediction = qmcl_mpi.predict(trained, truth, folder / "prediction.h5", system=name, quiet=True)
    metrics = qmcl_mpi.evaluate(prediction, truth, folder, system=name, quiet=True)
    found = metrics["statistics"]["errors"]["qmcl"] if "statistics" in metrics else metrics["errors"]["qmcl"]
    kept = {key: found[key] for key in ("mean", "distribution", "spectrum") if key in found}
    return kept | {"train_seconds": metrics["training"]["seconds"], "chosen": metrics["training"].get("chosen")}


def against_hand_set(comm: Communicator, out: str, name: str) -> dict[str, Any]:
    chosen = config("swe_auto") if name == "swe_accurate" else automatic(_hand_set(name))
    return {"automatic": _scores(comm, Path(out), chosen), "hand_set": _scores(comm, Path(out), _hand_set(name))}


def riemann(comm: Communicator, name: str, trained: str) -> dict[str, float]:
    settings, (inner, half_width, outer, steps) = config(name, FIRST_ORDER), RIEMANN[name]
    assert settings.grid is not None
    cells, factor = settings.grid.cells[0], settings.grid.refinement
    inside = abs(np.arange(cells) - (cells - 1) / 2) < half_width
    start = np.where(inside, np.array(inner)[:, None], np.array(outer)[:, None])[:, None]
    grids, run = refined(settings, factor, factor), ClosedRun(comm, trained, start)
    fine = rollout(lambda u: grids.advance(u, factor), start.repeat(factor, axis=2), steps)
    truth = fine.reshape(len(start), 1, steps + 1, cells, factor).mean(axis=4)

    def closed(_: Array) -> Array:
        return run.advance(1)

    steppers = {"qmcl": closed, "muscl": coarse_solver(settings, "muscl").step, "none": coarse_solver(settings).step}
    return {key: float(errors(rollout(step, start, steps), truth, steps)[0]) for key, step in steppers.items()}


def trained_model(_: Communicator, out: str, name: str) -> str:
    return str(model(Path(out), config(name, FIRST_ORDER)))


def measure(out: Path) -> dict[str, Any]:
    kept = out / "automatic"
    return {
        "hand_set": {
            name: remembered(kept / f"{name}.json", lambda name=name: launch(against_hand_set, out, name, ranks=2))
            for name in HAND_SET
        },
        "riemann": {name: launch(riemann, name, launch(trained_model, out, name, ranks=2)) for name in RIEMANN},
    }
