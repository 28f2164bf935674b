"""The automatic closure on every equation of the gallery, beside a network that is trained the same way."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.config.system import SystemConfig
from qmcl_mpi.fit.search.order import search
from qmcl_mpi.fit.validation import ClosureMaker, model_closure
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_data, open_model
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.runtime.stage import claim
from qmcl_mpi.solvers.stepper import Run
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.stages.rollouts import pose

from ..common import ROOT, launch, median, panels, remembered, timed
from ..rivals.network import NetworkTrials
from ..stepping import coarse_solver, errors, fields, rollout

GALLERY = ROOT / "examples" / "gallery"
DEVELOPED_ON = ["euler", "euler2d", "mhd", "kdv", "combustion"]
WRITTEN_LATER = ["traffic", "excitable", "kpp"]  # after the defaults were frozen


def settings_of(name: str) -> SystemConfig:
    return qmcl_mpi.load_config(ROOT / "configs" / "euler.toml" if name == "euler" else GALLERY / f"{name}.toml")


def ours(comm: Communicator, name: str, folder: str) -> dict[str, Any]:
    """The whole job, and then a forecast ten times as long as the training trajectories."""
    out, settings = Path(folder), settings_of(name)
    metrics = qmcl_mpi.run(settings, out, quiet=True)
    steps, files = 10 * max(settings.lengths("training")), (out / "model.h5", out / "truth.h5", out / "long.h5")
    states = fields(qmcl_mpi.predict(*files, steps=steps, system=settings.system.name, quiet=True), settings)
    flat = states.reshape(*states.shape[:3], -1)
    drift = np.ptp(flat.sum(axis=3), axis=2) / abs(flat).sum(axis=3).max(axis=2)
    return {
        "errors": {closure: found["mean"] for closure, found in metrics["errors"].items()},
        "train_seconds": metrics["training"]["seconds"],
        "chosen": metrics["training"]["chosen"],
        "long_run": {
            "steps": read_summary(out / "long.h5")["steps"],
            "finite": bool(np.isfinite(states).all()),
            "drift": drift.max(axis=1).tolist(),
        },
    }


def _closed(settings: SystemConfig, maker: ClosureMaker, start: Array) -> Run:
    solver = coarse_solver(settings)
    domain = solver.domain
    closure = maker(
        range(start.shape[1]), lambda stencil: domain.halo(Communicator(), [domain.grid.whole], stencil.reach)
    )
    return Run(solver, start, closure)


def _forecast(run: Run, steps: int) -> Array:
    def step(_: Array) -> Array:
        run.step()
        return run.state

    return rollout(step, run.state, steps)


def _milliseconds(settings: SystemConfig, makers: dict[str, ClosureMaker], start: Array) -> dict[str, float]:
    """Per closed step of all test trajectories, on one core. The closures take turns."""
    seconds: dict[str, list[float]] = {name: [] for name in makers}
    for _ in range(7):
        for name, maker in makers.items():
            run = _closed(settings, maker, start)
            seconds[name].append(timed(Communicator(), lambda run=run: _forecast(run, 20)))
    return {name: median(1000 / 20 * np.array(values)) for name, values in seconds.items()}


def network(comm: Communicator, name: str, folder: str) -> dict[str, Any]:
    out, settings, job = Path(folder), settings_of(name), Job(comm, overwrite=True, quiet=True)
    system, start = settings.system.load(), time.monotonic()
    data = open_data(settings, system, out / "training.h5")
    with ExitStack() as files:
        scratch = comm.on_root(lambda: files.enter_context(tempfile.TemporaryDirectory(dir=out)))
        stage = files.enter_context(claim(job, Path(scratch) / "network.h5", {}, settings.stored()))
        trials = NetworkTrials(pose(settings, system, data, stage, files))
        (space,) = trials.spaces
        trials.take_up(space)
        choice = search(space, trials)
        rival, seconds = trials.closure(choice), time.monotonic() - start
    truth, opened = fields(out / "truth.h5", settings), open_model(comm, out / "model.h5", SystemConfig)
    steps = settings.forecast.steps
    makers = {"qmcl": model_closure(opened.model, opened.config.forecast), "network": rival}
    return {
        "error": float(errors(_forecast(_closed(settings, rival, truth[:, :, 0]), steps), truth, steps).mean()),
        "train_seconds": seconds,
        "chosen": {key: choice[key] for key in space.open_keys},
        "ms_per_step": comm.on_root(lambda: _milliseconds(settings, makers, truth[:, :, 0])),
    }


def measure_one(out: Path, name: str, work: Any) -> dict[str, Any]:
    folder = out / "gallery" / name
    return dict(
        remembered(folder / f"{work.__name__}.json", lambda: launch(work, name, folder, ranks=2, in_numpy=True))
    )


def measure(out: Path) -> dict[str, Any]:
    names = [*DEVELOPED_ON, *WRITTEN_LATER]
    rows = {name: measure_one(out, name, ours) | {"network": measure_one(out, name, network)} for name in names}
    plot(rows, out)
    return rows


def plot(rows: dict[str, Any], out: Path) -> None:
    figure, axis = panels(width=7.5, height=4.2)
    styles = {
        "no closure": ("none", "#999999", "s"),
        "coarse MUSCL": ("muscl", "#0072b2", "^"),
        "network": ("network", "#009e73", "x"),
        "automatic closure": ("qmcl", "#d55e00", "o"),
    }
    for label, (key, colour, marker) in styles.items():
        values = [(row["errors"] | {"network": row["network"]["error"]}).get(key, np.nan) for row in rows.values()]
        axis.semilogx(values, list(rows), marker, color=colour, label=label, zorder=3 if key == "network" else 2)
    axis.axhline(len(DEVELOPED_ON) - 0.5, color="black", lw=0.6, ls=":")
    axis.set(xlabel="error on the test trajectories")
    axis.invert_yaxis()
    axis.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncol=4, frameon=False)
    figure.savefig(out / "gallery.png")
