"""Training that chooses its own settings, and judges its result, on validation trajectories."""

import json
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.system import Config
from ..equations.system import System
from ..errors import InputError
from ..fit.candidates import Candidates, Choice, obstacles
from ..fit.memory.candidates import MemoryCandidates
from ..fit.search import memory_pays, search, search_memory
from ..fit.spaces import search_spaces
from ..fit.validation import (
    LONGEST,
    Score,
    Span,
    ValidationRollouts,
    hold_out,
    linear_closure,
    plan_rollouts,
    whole_spans,
)
from ..fit.verdict import Evidence, MemoryFinding, judge
from ..io.trajectories import Trajectories
from ..parallel.machine import one_blas_thread
from ..runtime.inputs import open_data
from ..runtime.job import Job
from ..runtime.stage import Stage
from .generate import generate, generation_identity
from .trials import Problem, RecordedTrials, RefinedTrials, SpectralTrials


def validation_settings(config: Config) -> Config:
    """The config that generates the validation trajectories, no longer than they are compared."""
    return config.changed({"forecast.steps": min(config.forecast.steps, LONGEST)})


def validation_identity(job: Job, config: Config, system: System, training: Trajectories) -> dict[str, Any]:
    """Check the validation data, and give all that the choice depends on beside the training data. Collective."""
    config.check_validation_apart()
    source: Any = "cut from training"
    if config.validation.file:
        with job.comm.agreement():
            data = open_data(config, system, Path(config.validation.file), with_terms=False)
        with data.source:
            if data.domain != training.domain:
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
    online |= {key: forecast[key] for key in ("hold", "warm_up") if key in forecast}
    return {"validation": {"data": source, "steps": min(config.forecast.steps, LONGEST), **online}}


def _split(
    job: Job, config: Config, system: System, data: Trajectories, stage: Stage, files: ExitStack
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


def _evidence(problem: Problem, trials: RecordedTrials, choice: Choice, untrained: dict[str, Score]) -> Evidence:
    rollouts, data, closure = problem.rollouts, problem.data, trials.closure(choice)
    options = problem.config.with_choice(choice).forecast
    seen = ValidationRollouts(
        problem.job.comm, problem.system, data, whole_spans(data.lengths), rollouts.steps, options
    )
    baselines = untrained | {"linear": rollouts.score(linear_closure(trials.model(choice)))}
    return Evidence(
        steps=rollouts.steps,
        error=trials.error(choice),
        baselines={name: score.error for name, score in baselines.items()},
        training_error=seen.score(closure).error,
        novel_fraction=rollouts.score(closure).novel_fraction,
        long_steps=problem.long_steps(choice),
        is_stable=trials.is_stable(choice),
        remembers=not problem.spec(choice).conditioning.memoryless,
    )


def pose(
    job: Job, config: Config, system: System, data: Trajectories, stage: Stage, files: ExitStack
) -> tuple[Problem, dict[str, Score]]:
    """The problem of a search, and the errors of the untrained baselines. Collective."""
    training, validation, spans = _split(job, config, system, data, stage, files)
    rollouts, untrained = plan_rollouts(job.comm, system, validation, spans, config.forecast)
    return Problem(job, config, system, training, search_spaces(config, data.domain), rollouts, stage), untrained


def choose(problem: Problem, trials: RecordedTrials) -> tuple[Candidates, Choice, MemoryFinding | None]:
    """The best candidate with the search that found it, and how memory fared if it had to earn its place."""
    first, last = problem.searches[0], problem.searches[-1]
    trials.take_up(first)
    choice = search_memory(first, trials) if isinstance(first, MemoryCandidates) else search(first, trials)
    if last is first:
        return first, choice, None
    error = trials.error(choice)
    trials.is_stable(choice)  # while its windows are at hand
    trials.take_up(last)
    remembering = search_memory(last, trials, error)
    finding = MemoryFinding(memory_pays(trials, remembering, choice), trials.error(remembering), error)
    if finding.kept:
        return last, remembering, finding
    trials.take_up(first)
    return first, choice, finding


def train_validated(job: Job, config: Config, system: System, data: Trajectories, stage: Stage) -> dict[str, Any]:
    """Fill the stage's file with the best candidate, and return its summary. Collective."""
    with ExitStack() as files:
        problem, untrained = pose(job, config, system, data, stage, files)
        refines = problem.searches[0].refines
        if refines:
            files.enter_context(one_blas_thread())
        else:
            keys = ", ".join(obstacles(config.given()))
            job.warn(
                f"refinement does not cover your {keys}. To keep that, the other "
                "settings are chosen for the unrefined construction, which is often far less accurate"
            )
        trials = RefinedTrials(problem) if refines else SpectralTrials(problem, data, files)
        job.say(
            f"train: validation error over {problem.rollouts.steps} steps (no closure: {untrained['none'].error:.3g})"
        )
        candidates, choice, memory = choose(problem, trials)
        trials.journal.check_usable(choice)
        verdict = judge(replace(_evidence(problem, trials, choice, untrained), memory=memory), system)
        stage.attributes["config"] = config.with_choice(choice).stored()
        summary = trials.write(choice)
    chosen = ({"closure.memory": memory.kept} if memory else {}) | {key: choice[key] for key in candidates.open_keys}
    return summary | {
        "chosen": {key: json.dumps(value) for key, value in chosen.items()},
        "trials": list(trials.journal.records.values()),
        "verdict": verdict,
    }
