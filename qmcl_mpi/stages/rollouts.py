"""The validation trajectories of an equation, and the search on them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..config.choices import obstacles
from ..config.system import SystemConfig
from ..equations.solver import Solver
from ..errors import InputError
from ..fit.family import FamilyRollouts, mean_score
from ..fit.search.spaces import search_spaces
from ..fit.validation import LONGEST, Span, hold_out, plan_rollouts, whole_spans
from ..io.trajectories import Trajectories
from ..parallel.communicator import Communicator
from ..parallel.machine import one_blas_thread
from ..runtime.family import Setup, TrainingSet
from ..runtime.held_out import check_unseen, trajectory_marks
from ..runtime.inputs import check_input
from ..runtime.job import Job
from ..runtime.stage import Stage
from ..runtime.system_identity import needs_probe
from .fine_runs import FineRuns
from .generate import generate, generation_identity
from .members import MemberData
from .rollout_trials import Problem, RolloutTrials, SpectralTrials
from .solver_trials import SolverTrials


def validation_settings(config: SystemConfig) -> SystemConfig:
    """The config that generates the validation trajectories, no longer than they are compared."""
    return config.changed({"forecast.steps": min(config.forecast.steps, LONGEST)})


def _identity_of(job: Job, setup: Setup, training: Trajectories) -> Any:
    """Of one member's validation data, which are checked."""
    config, system = setup.config, setup.system
    if not config.validation.file:
        if not config.validation.initial:
            return "cut from training"
        settings = validation_settings(config)
        identity = generation_identity(settings, system, "validation")["validation"]
        if needs_probe(system):
            with np.errstate(all="ignore"):
                runs = FineRuns(job.comm, [replace(setup, config=settings)], "validation")
                identity |= runs.probe(runs.recordings[0])
        return identity
    with job.comm.agreement():
        data = setup.open(config.validation.file, with_terms=False)
    with data.source:
        if replace(data.domain, scheme=training.domain.scheme) != training.domain:
            raise InputError(f"{data.path} has another grid or time step than {training.path}")
        if max(data.lengths) < 2:
            raise InputError("validation.file has no step past an initial state to compare")
        check_input(job, data, training.quantities)
        return data.scan(job.comm, system.positive)


def validation_identity(job: Job, config: SystemConfig, training: TrainingSet) -> dict[str, Any]:
    """Check the validation data, and give all that the choice depends on beside the training data. Collective."""
    config.check_validation_apart()
    sources = [_identity_of(job, setup, data) for setup, data in training.members]
    forecast = config.stored()["forecast"]
    online = {key: forecast.get(key) for key in ("limiter", "novelty_limit", "fallback", "precision")}
    online |= {key: forecast[key] for key in ("hold", "roughness", "all_views", "warm_up") if key in forecast}
    online |= {"long_steps": config.forecast.steps} if config.closure.statistics else {}
    source = sources if config.is_family else sources[0]
    return {"validation": {"data": source, "steps": min(config.forecast.steps, LONGEST), **online}}


def _validation_file(config: SystemConfig, training: Trajectories, stage: Stage) -> Path | None:
    """That of the first member, once it is generated; None if the training data must serve."""
    if config.validation.file:
        return Path(config.validation.file)
    if config.validation.initial:
        generate(stage.job, validation_settings(config), stage.folder / "validation.h5", "validation")
        return stage.folder / "validation.h5"
    is_whole = len(hold_out(training.lengths)[0]) < len(training.lengths)
    part = "the training trajectories" if is_whole else "each training trajectory"
    stage.job.say(f"train: there is no [validation], so the last quarter of {part} is held out")
    return None


def _check_unseen(comm: Communicator, data: Trajectories, validation: Trajectories, spans: Sequence[Span]) -> None:
    names = [f"trajectory {span.trajectory} of {validation.path}" for span in spans]
    check_unseen(trajectory_marks(comm, validation, spans), trajectory_marks(comm, data), names, "the training data")


def pose(config: SystemConfig, training: TrainingSet, stage: Stage, files: ExitStack) -> Problem:
    """Collective."""
    comm, path = stage.job.comm, _validation_file(config, training.reference, stage)
    members, planned, effort = [], [], 1 / len(training.members)
    for setup, data in training.members:
        if path is None:
            lengths, spans = hold_out(data.lengths)
            data, validation = data.shortened(lengths), data
        else:
            with comm.agreement():
                validation = setup.open(path, with_terms=False)
            files.enter_context(validation.source)
            spans = whole_spans(validation.lengths)
        _check_unseen(comm, data, validation, spans)
        members.append(MemberData(setup.system, data, setup.file(stage.folder / "windows.scratch")))
        planned.append(plan_rollouts(comm, setup.system, validation, spans, setup.config.forecast, effort))
    rollouts, baselines = zip(*planned, strict=True)
    untrained = {name: mean_score([own[name] for own in baselines]) for name in baselines[0]}
    return Problem(config, members, training.own_domain, FamilyRollouts(rollouts), untrained, stage, files)


def train_validated(job: Job, config: SystemConfig, training: TrainingSet, stage: Stage) -> dict[str, Any]:
    """Fill the stage's file with the best candidate, and return its summary. Collective."""
    with ExitStack() as files:
        problem, data = pose(config, training, stage, files), training.reference
        system = problem.system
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
        job.say(f"train: validation error over {problem.rollouts.reference.steps} steps (no closure: {unclosed:.3g})")
        return trials.fill()
