"""Each command's stage, for either kind of config or model: with a [system], or from [data] alone.

All is collective. A stage is imported when it is needed, since every rank pays for each import.
"""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

from ..config.schema import Config
from ..errors import InputError
from ..runtime.data_inputs import holds_data_model
from ..runtime.job import Job
from ..runtime.progress import heartbeat
from .scoring import Score

PathLike = str | os.PathLike[str]
Files = PathLike | Sequence[PathLike]  # for [data], any number of paths and patterns
Command = TypeVar("Command", bound=Callable[..., Any])


def _never_silent(command: Command) -> Command:
    @functools.wraps(command)
    def with_heartbeat(job: Job, *arguments: Any) -> Any:
        with heartbeat(job.say):
            return command(job, *arguments)

    return cast(Command, with_heartbeat)


def _patterns(files: Files) -> list[str]:
    return [os.fspath(files)] if isinstance(files, (str, os.PathLike)) else [os.fspath(file) for file in files]


def _one(files: Files) -> Path:
    if len(paths := _patterns(files)) != 1:
        raise InputError(f"with a [system], all trajectories come in one file, not in {len(paths)}")
    return Path(paths[0])


def _refuse_score(score: Score | None) -> None:
    if score is not None:
        raise InputError("a score is for a config with [data]; with a [system], training makes its own closed runs")


def _refuse_system(system: str | None, model: Path) -> None:
    if system is not None:
        raise InputError(f"{model} was trained from [data], and needs no system")


@_never_silent
def generate(job: Job, config: Config, out: Path, split: str) -> None:
    if config.is_from_data:
        raise InputError("a config with [data] has no equation to generate from; `qmcl run` and `train` read its files")
    from .generate import generate as stage

    stage(job, config, out, split)


@_never_silent
def train(job: Job, config: Config, data: Files | None, out: Path, score: Score | None = None) -> None:
    if config.is_from_data:
        from .train import train_on_files

        files = [os.path.abspath(path) for path in _patterns(data)] if data is not None else config.files
        return train_on_files(job, config.changed({"data.files": files, "training.file": []}), out, score)
    from .train import train as stage

    _refuse_score(score)
    if not (data := data or config.training.path):
        raise InputError("name the training trajectories with --data FILE; `qmcl generate` makes them")
    stage(job, config, _one(data), out)


@_never_silent
def predict(
    job: Job,
    model: Path,
    initial: Files,
    out: Path,
    changes: dict[str, Any],
    system: str | None,
    boundary: str | Sequence[Any] | None,
) -> None:
    if holds_data_model(job.comm, model):
        from .apply import apply_to_files

        _refuse_system(system, model)
        if "forecast.steps" in changes:
            raise InputError(f"{model} was trained from [data], so it takes no steps: it closes each snapshot given")
        return apply_to_files(job, model, _patterns(initial), out, changes, boundary)
    from .predict import predict as stage

    stage(job, model, _one(initial), out, changes, system, boundary)


@_never_silent
def evaluate(job: Job, prediction: Path, truth: Files, out: Path, system: str | None) -> dict[str, Any]:
    if holds_data_model(job.comm, prediction):
        from .skill import measure_skill

        _refuse_system(system, prediction)
        return measure_skill(job, prediction, _patterns(truth), out)
    from .evaluate import evaluate as stage

    return stage(job, prediction, _one(truth), out, system)


@_never_silent
def run(job: Job, config: Config, out: Path, score: Score | None = None) -> dict[str, Any]:
    if config.is_from_data:
        from .run import run_on_files

        return run_on_files(job, config, out, score)
    from .run import run as stages

    _refuse_score(score)
    return stages(job, config, out)


@_never_silent
def tune(job: Job, config: Config, out: Path) -> None:
    from .tune import tune as stage

    stage(job, config, out)
