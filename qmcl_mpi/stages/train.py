"""The stage that turns trajectories into a model file."""

import time
from pathlib import Path
from typing import Any

from ..config.system import Config
from ..equations.registry import describe
from ..equations.system import System
from ..io.quantity import to_summary
from ..parallel.machine import peak_memory
from ..planning.plan import check_training
from ..runtime.inputs import open_data, warn_of_input
from ..runtime.job import Job
from ..runtime.stage import claim
from .automatic import train_validated, validation_identity
from .outcome import announce_verdict, keep_choice
from .spectral import train_spectral

POINTER = 'train: no closure is set, so this is the untuned spectral one; try closure.method = "auto" (docs/guide.md)'


def training_identity(config: Config, system: System) -> dict[str, Any]:
    stored = config.stored()
    own = {"symmetries": config.training.symmetries, "seed": config.training.seed}
    sections = ("closure", "basis", "conditioning", "measurement", "refinement")
    return {"system": describe(system), "training": own} | {name: stored[name] for name in sections if name in stored}


def train(job: Job, config: Config, data_path: Path, out: Path, chosen: Path | None = None) -> None:
    """The automatic closure also writes the config that it chose, by default beside ``out``. Collective."""
    validates = config.closure.method != "spectral"
    with job.comm.agreement():
        system = config.system.load()
        data = open_data(config, system, data_path)
    with data.source:
        warn_of_input(job, data, {})
        if system.swap and not data.domain.swap and config.training.symmetries:
            reason = "square cells" if system.ndim == 2 else "two dimensions"
            job.warn(f"{type(system).__name__}.swap needs {reason}, so this closure will not respect it")
        check_training(job, config, system, data.domain, data.lengths, out)
        inputs = {"data": data.scan(job.comm, system.positive), "geometry": data.domain.to_json()}
        inputs |= validation_identity(job, config, system, data) if validates else {}
        if not config.model_fields_set & {"closure", "basis", "conditioning", "measurement"}:
            job.say(POINTER)
        with claim(job, out, training_identity(config, system) | inputs, config.stored()) as stage:
            if not stage.finished:
                start = time.monotonic()
                if validates:
                    summary = train_validated(job, config, system, data, stage)
                else:
                    summary = train_spectral(job, config, system, data, stage)
                summary |= to_summary(data.quantities) | {
                    "ranks": job.comm.size,
                    "peak_memory": int(job.comm.max(peak_memory())),
                    "generate_seconds": data.source.json("summary").get("seconds"),
                    "seconds": time.monotonic() - start,
                }
                stage.publish(summary, sealed=True)
            if config.closure.method == "auto":
                keep_choice(job, config.stored(), out, chosen)
    announce_verdict(job, out)
