"""The stage that turns trajectories into a model file."""

import time
from pathlib import Path
from typing import Any

import tomlkit

from ..equations.registry import describe
from ..equations.system import System
from ..parallel.machine import peak_memory
from ..planning.plan import check_training
from ..runtime.inputs import open_data
from ..runtime.job import Job
from ..runtime.stage import claim
from ..settings import Config
from ..storage.reader import Source
from ..storage.writer import write_atomically
from .automatic import train_validated, validation_identity
from .spectral import train_spectral

POINTER = (
    'train: this is the paper\'s method, untuned. closure.method = "auto" chooses its own settings (docs/guide.md)'
)


def training_identity(config: Config, system: System) -> dict[str, Any]:
    stored = config.stored()
    own = {"symmetries": config.training.symmetries, "seed": config.training.seed}
    sections = ("closure", "basis", "conditioning", "measurement", "refinement")
    return {"system": describe(system), "training": own} | {name: stored[name] for name in sections if name in stored}


def chosen_path(model: Path) -> Path:
    return model.with_name(f"{model.stem}.chosen.toml")


def train(job: Job, config: Config, data_path: Path, out: Path) -> None:
    """Collective."""
    validates = config.closure.method != "spectral"
    with job.team.agreement():
        system = config.system.load()
        data = open_data(config, system, data_path)
    with data.source:
        check_training(job, config, system, data.geometry, data.lengths, out)
        inputs = {"data": data.scan(job.team, system.positive), "geometry": data.geometry.to_json()}
        inputs |= validation_identity(job, config, system, data) if validates else {}
        if not config.model_fields_set & {"closure", "basis", "conditioning", "measurement"}:
            job.say(POINTER)
        with claim(job, out, training_identity(config, system) | inputs, config.stored()) as stage:
            if not stage.finished:
                start = time.monotonic()
                if validates:
                    summary = train_validated(job, config, system, data, stage)
                else:
                    summary = train_spectral(job, config, data, stage)
                summary |= {
                    "ranks": job.team.size,
                    "peak_memory": int(job.team.max(peak_memory())),
                    "generate_seconds": data.source.json("summary").get("seconds"),
                    "seconds": time.monotonic() - start,
                }
                stage.publish(summary, sealed=True)
            if validates:
                _announce(job, out, config.closure.method == "auto")


def _announce(job: Job, model: Path, chose: bool) -> None:
    """Say what a model's training chose and found, and store the choice as a config."""

    def read() -> tuple[dict[str, Any], dict[str, Any]]:
        with Source(model) as source:
            return source.json("summary"), source.json("config")

    summary, config = job.team.on_root(read)
    verdict = summary["verdict"]
    if chose:
        header = '# Chosen by closure.method = "auto". This config trains the same model, with no search.\n\n'
        job.team.on_root(lambda: write_atomically(chosen_path(model), header + tomlkit.dumps(config)))
        job.say("\n  ".join(["train: chose", *(f"{key} = {value}" for key, value in summary["chosen"].items())]))
        job.say(f"train: {chosen_path(model)} repeats this without the search")
    (job.say if verdict["sound"] else job.warn)(f"verdict: {verdict['text']}")
