"""The stages as Python functions.

All but `plot` and `export` are collective on ``comm`` (by default, all ranks) and raise the same error on every
rank. An output that is up to date is left alone; one made differently is replaced only with ``overwrite``.
Without ``comm``, the first call also sets the BLAS threads, and makes an uncaught exception end all ranks. With your
own both are left to you; `python -m mpi4py script.py` does the second.

Wherever a function takes a file of data, it also takes an `xarray.Dataset`. Every rank passes one, and only the
first rank's is read.
"""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .config.loading import load_config
from .parallel.startup import communicator_for
from .runtime.job import Job

if TYPE_CHECKING:
    import xarray

    from .config.schema import Config
    from .stages.routes import Files
    from .stages.scoring import Score

    Sources = Files | xarray.Dataset | Sequence[xarray.Dataset]

PathLike = str | os.PathLike[str]

# The stages are imported only once MPI has started, which decides the build of h5py that loads.


def _start(config: "Config | PathLike", comm: Any, overwrite: bool, quiet: bool) -> tuple[Job, "Config"]:
    job = Job(communicator_for(comm), overwrite, quiet)
    if isinstance(config, (str, os.PathLike)):
        return job, job.comm.on_root(lambda: load_config(config))
    return job, config


def _with_copies(job: Job, sources: "Sources", folder: Path, name: str) -> list[Any]:
    """The ``sources`` with each `xarray.Dataset` replaced by a copy of the first rank's in ``folder``. Collective."""
    listed: Sequence[Any] = sources if isinstance(sources, (list, tuple)) else [sources]
    files = []
    for number, source in enumerate(listed):
        if hasattr(source, "data_vars"):
            from .io.foreign.copying import save_copy

            copy = folder / f"{name}_dataset_{number}.h5"
            job.comm.on_root(partial(save_copy, source, copy))
            source = copy
        files.append(source)
    return files


@contextmanager
def _as_files(job: Job, sources: "Sources | None", out: Path) -> Iterator[Any]:
    """The copies lie beside ``out``, where all ranks can read them, and only as long as they are needed."""
    folder = out.with_name(f".{out.name}.inputs")
    try:
        yield None if sources is None else _with_copies(job, sources, folder, "given")
    finally:
        if job.comm.is_root:
            shutil.rmtree(folder, ignore_errors=True)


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
    from .stages import routes

    routes.generate(job, settings, Path(out), split)
    return Path(out)


def train(
    config: "Config | PathLike",
    data: "Sources | None",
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

    with _as_files(job, data, Path(out)) as files:
        routes.train(job, settings, files, Path(out), score)
    return Path(out)


def predict(
    model: PathLike,
    initial: "Sources",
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
    with _as_files(job, initial, Path(out)) as files:
        routes.predict(job, Path(model), files, Path(out), changes, system, boundary)
    return Path(out)


def evaluate(
    prediction: "PathLike | xarray.Dataset",
    truth: "Sources",
    out: PathLike,
    *,
    system: str | None = None,
    comm: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Run the baselines, write metrics.json in the folder ``out``, and return its content.

    A model from data takes the place of the ``prediction``, and is measured on the snapshots that it has not seen.
    The copy of a Dataset stays in ``out``, since `plot` reads it.
    """
    job = Job(communicator_for(comm), overwrite, quiet)
    from .stages import routes

    (forecast,) = _with_copies(job, prediction, Path(out), "prediction")
    return routes.evaluate(job, Path(forecast), _with_copies(job, truth, Path(out), "truth"), Path(out), system)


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
    config: "Config | PathLike",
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
    config: "Config | PathLike",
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
