"""The stages as Python functions.

All but `plot` and `export` are collective on ``comm`` (by default, all ranks) and raise the same error on every
rank. An output that is up to date is left alone; one made differently is replaced only with ``overwrite``.
Without ``comm``, the first call also sets the BLAS threads, and makes an uncaught exception end all ranks. With your
own both are left to you; `python -m mpi4py script.py` does the second.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .config.loading import load_config
from .parallel.startup import communicator_for
from .runtime.job import Job

if TYPE_CHECKING:
    from .config.data import DataConfig
    from .config.system import SystemConfig
    from .stages.routes import Files
    from .stages.scoring import Score

PathLike = str | os.PathLike[str]

# The stages are imported only once MPI has started, which decides the build of h5py that loads.


def _start(
    config: "SystemConfig | DataConfig | PathLike", comm: Any, overwrite: bool, quiet: bool
) -> tuple[Job, "SystemConfig | DataConfig"]:
    job = Job(communicator_for(comm), overwrite, quiet)
    if isinstance(config, (str, os.PathLike)):
        return job, job.comm.on_root(lambda: load_config(config))
    return job, config


def generate(
    config: "SystemConfig | DataConfig | PathLike",
    out: PathLike,
    *,
    split: str = "training",
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Write the "training", "validation" or "test" trajectories to the file ``out``."""
    job, settings = _start(config, comm, overwrite, quiet)
    from .stages import routes

    routes.generate(job, settings, Path(out), split)
    return Path(out)


def train(
    config: "SystemConfig | DataConfig | PathLike",
    data: "Files | None",
    out: PathLike,
    *,
    score: "Score | None" = None,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Learn a closure from ``data``, or with None from the config's own files, and write the model file ``out``.

    With [data] in the config, ``data`` may be several paths or patterns, and ``score`` stands for data.score.
    """
    job, settings = _start(config, comm, overwrite, quiet)
    from .stages import routes

    routes.train(job, settings, data, Path(out), score)
    return Path(out)


def predict(
    model: PathLike,
    initial: "Files",
    out: PathLike,
    *,
    steps: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    system: str | None = None,
    boundary: str | Sequence[Any] | None = None,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Forecast from the first time of each trajectory in ``initial``, on a domain of any size.

    ``overrides`` changes the model's forecast settings. ``system`` names an equation that is not shipped.
    A model from data gives its outputs for every snapshot instead.
    """
    job = Job(communicator_for(comm), overwrite, quiet)
    from .stages import routes

    changes = dict(overrides or {}) | ({} if steps is None else {"forecast.steps": steps})
    routes.predict(job, Path(model), initial, Path(out), changes, system, boundary)
    return Path(out)


def evaluate(
    prediction: PathLike,
    truth: "Files",
    out: PathLike,
    *,
    system: str | None = None,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Run the baselines, write metrics.json in the folder ``out``, and return its content.

    A model from data takes the place of the ``prediction``, and is measured on the snapshots that it has not seen.
    """
    job = Job(communicator_for(comm), overwrite, quiet)
    from .stages import routes

    return routes.evaluate(job, Path(prediction), truth, Path(out), system)


def plot(folder: PathLike, *, model: PathLike | None = None) -> Path:
    """Draw the figures and report.html beside a metrics.json. Call it on one rank; it needs no MPI."""
    from .report.page import write_report

    return write_report(Path(folder), None if model is None else Path(model))


def export(
    model: PathLike | None, out: PathLike, *, overrides: Mapping[str, Any] | None = None, overwrite: bool = False
) -> Path:
    """Write the model as weights and sources for C and Fortran in the folder ``out``. Call it on one rank.

    ``overrides`` changes the model's forecast settings. Without a model, only the sources are written.
    """
    from .coupling.export import folder

    folder.export(None if model is None else Path(model), Path(out), dict(overrides or {}), overwrite)
    return Path(out)


def run(
    config: "SystemConfig | DataConfig | PathLike",
    out: PathLike,
    *,
    score: "Score | None" = None,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Do every stage in the folder ``out``, and return the metrics."""
    job, settings = _start(config, comm, overwrite, quiet)
    from .stages import routes

    return routes.run(job, settings, Path(out), score)


def tune(
    config: "SystemConfig | DataConfig | PathLike",
    out: PathLike,
    *,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Write to ``out`` the config that forecasts the validation trajectories best."""
    job, settings = _start(config, comm, overwrite, quiet)
    from .stages import routes

    routes.tune(job, settings, Path(out))
    return Path(out)
