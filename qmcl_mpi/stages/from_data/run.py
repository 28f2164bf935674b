"""The whole job from data alone, in one folder."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...config.data import DataConfig
from ...runtime.job import Job
from ...runtime.stage import locked, work_folder
from ..run import announce_report
from ..tune import check_tuning_target
from .evaluate import evaluate
from .scoring import Score
from .train import train


def run(job: Job, config: DataConfig, out: Path, score: Score | None = None) -> dict[str, Any]:
    """Collective."""
    with locked(job.comm, out / ".lock", out):
        train(job, config, out / "model.h5", score)
        online = {f"forecast.{key}": value for key, value in config.stored()["forecast"].items()}
        metrics = evaluate(job, out / "model.h5", config.test.file or config.files, out, online)
        announce_report(job, out)
    return metrics


def tune(job: Job, config: DataConfig, out: Path) -> None:
    """Training tunes itself, so this trains and keeps only the chosen config. Collective."""
    check_tuning_target(job, out)
    folder = work_folder(out)
    with locked(job.comm, folder / "lock", out):
        train(replace(job, overwrite=True), config.changed({"closure.method": "auto"}), folder / "model.h5", chosen=out)
    job.comm.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))
