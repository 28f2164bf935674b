"""The stages as Python functions.

All but `plot` are collective on ``comm`` (by default, all ranks) and raise the same error on every rank. An
output that is up to date is left alone; one made differently is replaced only with ``overwrite``.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .config import load_config
from .parallel.startup import team_for
from .runtime.job import Job

if TYPE_CHECKING:
    from .settings import Config

PathLike = str | os.PathLike[str]

# The stages are imported only once MPI has started, which decides the build of h5py that loads.


def _start(config: "Config | PathLike", comm: Any, overwrite: bool, quiet: bool) -> tuple[Job, "Config"]:
    job = Job(team_for(comm), overwrite, quiet)
    if isinstance(config, (str, os.PathLike)):
        return job, job.team.on_root(lambda: load_config(config))
    return job, config


def generate(
    config: "Config | PathLike",
    out: PathLike,
    *,
    split: str = "training",
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Write the "training", "validation" or "test" trajectories to the file ``out``."""
    job, settings = _start(config, comm, overwrite, quiet)
    from .stages.generate import generate as stage

    stage(job, settings, Path(out), split)
    return Path(out)


def train(
    config: "Config | PathLike",
    data: PathLike,
    out: PathLike,
    *,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Learn a closure from the trajectory file ``data``, and write the model file ``out``."""
    job, settings = _start(config, comm, overwrite, quiet)
    from .stages.train import train as stage

    stage(job, settings, Path(data), Path(out))
    return Path(out)


def predict(
    model: PathLike,
    initial: PathLike,
    out: PathLike,
    *,
    steps: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    system: str | None = None,
    boundary: str | Sequence[str] | None = None,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Forecast from the first time of each trajectory in ``initial``, on a domain of any size.

    ``overrides`` changes the model's forecast settings. ``system`` names an equation that is not shipped.
    """
    job = Job(team_for(comm), overwrite, quiet)
    from .stages.predict import predict as stage

    changes = dict(overrides or {}) | ({} if steps is None else {"forecast.steps": steps})
    stage(job, Path(model), Path(initial), Path(out), changes, system, boundary)
    return Path(out)


def evaluate(
    prediction: PathLike,
    truth: PathLike,
    out: PathLike,
    *,
    system: str | None = None,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Run the baselines, write metrics.json in the folder ``out``, and return its content."""
    job = Job(team_for(comm), overwrite, quiet)
    from .stages.evaluate import evaluate as stage

    return stage(job, Path(prediction), Path(truth), Path(out), system)


def plot(folder: PathLike, *, model: PathLike | None = None) -> Path:
    """Draw the figures and report.html beside a metrics.json. Call it on one rank; it needs no MPI."""
    from .report.page import write_report

    return write_report(Path(folder), None if model is None else Path(model))


def run(
    config: "Config | PathLike",
    out: PathLike,
    *,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Do every stage in the folder ``out``, and return the metrics."""
    job, settings = _start(config, comm, overwrite, quiet)
    from .stages.run import run as stages

    return stages(job, settings, Path(out))


def tune(
    config: "Config | PathLike",
    out: PathLike,
    *,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Write to ``out`` the config that forecasts the validation trajectories best."""
    job, settings = _start(config, comm, overwrite, quiet)
    from .stages.tune import tune as stage

    stage(job, settings, Path(out))
    return Path(out)
