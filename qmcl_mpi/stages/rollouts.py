"""The validation trajectories of an equation, and the search on them."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.choices import obstacles
from ..config.system import SystemConfig
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..fit.search.spaces import search_spaces
from ..fit.validation import LONGEST, Span, hold_out, plan_rollouts, whole_spans
from ..io.trajectories import Trajectories
from ..parallel.machine import one_blas_thread
from ..runtime.inputs import open_data
from ..runtime.job import Job
from ..runtime.stage import Stage
from .generate import generate, generation_identity
from .rollout_trials import Problem, RolloutTrials, SpectralTrials
from .solver_trials import SolverTrials


def validation_settings(config: SystemConfig) -> SystemConfig:
    """The config that generates the validation trajectories, no longer than they are compared."""
    return config.changed({"forecast.steps": min(config.forecast.steps, LONGEST)})


def validation_identity(job: Job, config: SystemConfig, system: System, training: Trajectories) -> dict[str, Any]:
    """Check the validation data, and give all that the choice depends on beside the training data. Collective."""
    config.check_validation_apart()
    source: Any = "cut from training"
    if config.validation.file:
        with job.comm.agreement():
            data = open_data(config, system, Path(config.validation.file), with_terms=False)
        with data.source:
            if replace(data.domain, scheme=training.domain.scheme) != training.domain:
                raise InputError(f"{data.path} has another grid or time step than {training.path}")
            if max(data.lengths) < 2:
                raise InputError("validation.file has no step past an initial state to compare")
            if data.path.samefile(training.path):
                raise InputError(f"validation.file is the training file, {training.path}; keep them apart")
            source = data.scan(job.comm, system.positive)
    elif config.validation.initial:
        source = generation_identity(validation_settings(config), system, "validation")["validation"]
    forecast = config.stored()["forecast"]
    online = {key: forecast.get(key) for key in ("limiter", "novelty_limit", "fallback", "precision")}
    online |= {key: forecast[key] for key in ("hold", "roughness", "all_views", "warm_up") if key in forecast}
    online |= {"long_steps": config.forecast.steps} if config.closure.statistics else {}
    return {"validation": {"data": source, "steps": min(config.forecast.steps, LONGEST), **online}}


def _split(
    job: Job, config: SystemConfig, system: System, data: Trajectories, stage: Stage, files: ExitStack
) -> tuple[Trajectories, Trajectories, list[Span]]:
    """What training may see; the validation file; and the spans of it that validate."""
    if not (config.validation.file or config.validation.initial):
        lengths, spans = hold_out(data.lengths)
        part = "each training trajectory" if len(lengths) == len(data.lengths) else "the training trajectories"
        job.say(f"train: there is no [validation], so the last quarter of {part} is held out")
        return data.shortened(lengths), data, spans
    path = Path(config.validation.file or stage.folder / "validation.h5")
    if not config.validation.file:
        generate(job, validation_settings(config), path, "validation")
    with job.comm.agreement():
        validation = open_data(config, system, path, with_terms=False)
    files.enter_context(validation.source)
    return data, validation, whole_spans(validation.lengths)


def pose(config: SystemConfig, system: System, data: Trajectories, stage: Stage, files: ExitStack) -> Problem:
    """Collective."""
    training, validation, spans = _split(stage.job, config, system, data, stage, files)
    rollouts, untrained = plan_rollouts(stage.job.comm, system, validation, spans, config.forecast)
    return Problem(config, system, training, rollouts, untrained, stage, files)


def train_validated(job: Job, config: SystemConfig, system: System, data: Trajectories, stage: Stage) -> dict[str, Any]:
    """Fill the stage's file with the best candidate, and return its summary. Collective."""
    with ExitStack() as files:
        problem = pose(config, system, data, stage, files)
        refines = search_spaces(config, data.domain, system)[0].refines
        if refines:
            files.enter_context(one_blas_thread())
        else:
            job.warn(
                f"descent does not cover your {', '.join(obstacles(config.given()))}. To keep that, the other "
                "settings are chosen for the paper's construction, which is often far less accurate"
            )
        trials: RolloutTrials
        if isinstance(system, Solver):
            trials = SolverTrials(problem)
        else:
            trials = RolloutTrials(problem) if refines else SpectralTrials(problem, data)
        unclosed = problem.untrained["none"].error
        job.say(f"train: validation error over {problem.rollouts.steps} steps (no closure: {unclosed:.3g})")
        return trials.fill()
