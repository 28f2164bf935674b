"""The validation trajectories of an equation, and training with them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..config.choices import obstacles
from ..config.schema import Config
from ..equations.solver import Solver
from ..errors import InputError
from ..fit.family import FamilyRollouts, mean_score
from ..fit.late_states import find_late_pieces
from ..fit.recipe import candidates_for_system, steadier
from ..io.trajectories import Trajectories
from ..parallel.communicator import Communicator
from ..parallel.machine import one_blas_thread
from ..runtime.family import Setup, TrainingSet
from ..runtime.held_out import check_unseen, trajectory_marks
from ..runtime.inputs import check_input
from ..runtime.job import Job
from ..runtime.stage import Stage
from ..runtime.system_identity import needs_probe
from ..verdict.damping import tuned_damping
from ..verdict.forecasts import LONGEST, Span, ValidationRollouts, hold_out, plan_rollouts, whole_spans
from ..verdict.long_run import LongRuns, few_starts
from .candidates import FitMaker, keep_best
from .fine_runs import FineRuns
from .generate import generate, generation_identity
from .members import MemberData
from .rollout_fit import PaperFit, Problem, RolloutFit
from .solver_fit import SolverFit

# Those of [forecast] that change a validation run.
VALIDATED_KEYS = {"limiter", "novelty_limit", "fallback", "precision", "hold", "roughness", "all_views", "warm_up"}


def validation_settings(config: Config) -> Config:
    """The config that generates the validation trajectories, no longer than they are compared."""
    return config.changed({"forecast.steps": min(config.forecast.steps, LONGEST)})


def _identity_of(job: Job, setup: Setup, training: Trajectories) -> Any:
    """Of one member's validation data, which are checked."""
    config, system = setup.config, setup.system
    if not config.validation.path:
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
        data = setup.open(config.validation.path, with_terms=False)
    with data.source:
        if replace(data.domain, scheme=training.domain.scheme) != training.domain:
            raise InputError(f"{data.path} has another grid or time step than {training.path}")
        if max(data.lengths) < 2:
            raise InputError("validation.file has no step past an initial state to compare")
        check_input(job, data, training.quantities)
        return data.scan(job.comm, system.positive)


def validation_identity(job: Job, config: Config, training: TrainingSet) -> dict[str, Any]:
    """Check the validation data, and give all that the choice depends on beside the training data. Collective."""
    config.check_validation_apart()
    sources = [_identity_of(job, setup, data) for setup, data in training.members]
    online = config.forecast.model_dump(include=VALIDATED_KEYS)
    online |= {"long_steps": config.forecast.steps} if config.closure.statistics else {}
    source = sources if config.is_family else sources[0]
    return {"validation": {"data": source, "steps": min(config.forecast.steps, LONGEST), **online}}


def _validation_file(config: Config, training: Trajectories, stage: Stage) -> Path | None:
    """That of the first member, once it is generated; None if the training data must serve."""
    if config.validation.path:
        return Path(config.validation.path)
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


def _unroll_without_memory(config: Config, training: TrainingSet) -> int:
    """The longest window of the candidates that take late pieces; zero if there is none."""
    candidates = candidates_for_system(config, training.reference.domain, training.members[0][0].system)
    plain = [candidate.spec.refinement for candidate in candidates if not candidate.remembers]
    return max((settings.unroll for settings in plain if settings), default=0)


def _late_pieces(setup: Setup, seen: ValidationRollouts, long_runs: LongRuns, unroll: int, stage: Stage) -> list[Path]:
    """Files in the stage's folder, for a member whose flow dies away. Collective."""
    comm = stage.job.comm
    paths: list[Path] = []

    def keep(piece: Array) -> None:
        paths.append(stage.folder / f"late-{setup.number}-{len(paths)}.npy")
        comm.on_root(lambda: np.save(paths[-1], piece))

    if unroll and long_runs.dies_away:
        starts = few_starts(comm, setup.system, seen, setup.config.forecast)
        find_late_pieces(long_runs, starts, min(unroll + 2, *seen.data.lengths), keep)
    return paths


def pose(config: Config, training: TrainingSet, stage: Stage, files: ExitStack) -> Problem:
    """Collective."""
    comm, path = stage.job.comm, _validation_file(config, training.reference, stage)
    effort = 1 / len(training.members)
    unroll = _unroll_without_memory(config, training)
    members, held_out, seen, long_runs, baselines = [], [], [], [], []
    for setup, data in training.members:
        system, options = setup.system, setup.config.forecast
        if path is None:
            lengths, spans = hold_out(data.lengths)
            data, validation = data.shortened(lengths), data
        else:
            with comm.agreement():
                validation = setup.open(path, with_terms=False)
            files.enter_context(validation.source)
            spans = whole_spans(validation.lengths)
        _check_unseen(comm, data, validation, spans)
        rollouts, scores = plan_rollouts(comm, system, validation, spans, options, effort)
        held_out.append(rollouts)
        baselines.append(scores)
        seen.append(ValidationRollouts(comm, system, data, whole_spans(data.lengths), rollouts.steps, options, effort))
        long_runs.append(LongRuns(comm, system, data, rollouts, options, config.closure.statistics or ()))
        members.append(
            MemberData(system, data, setup.number, _late_pieces(setup, seen[-1], long_runs[-1], unroll, stage))
        )
    validation_runs, training_runs = FamilyRollouts(held_out), FamilyRollouts(seen)
    untrained = {name: mean_score([scores[name] for scores in baselines]) for name in baselines[0]}
    damping = None
    if training.own_domain.grid.size > 1:
        damping = tuned_damping(lambda tried: training_runs.score(tried).error)
    climates = {"none": long_runs[0].climate(None)}
    if damping is not None:
        untrained[damping.name] = validation_runs.score(damping)
        if long_runs[0].is_steady:
            climates[damping.name] = long_runs[0].climate(damping)
    return Problem(
        config,
        members,
        training.own_domain,
        validation_runs,
        untrained,
        training_runs,
        long_runs,
        damping,
        climates,
    )


def train_validated(job: Job, config: Config, training: TrainingSet, stage: Stage) -> dict[str, Any]:
    """Fill the stage's file with the best candidate, and return its summary. Collective."""
    with ExitStack() as files:
        problem = pose(config, training, stage, files)
        samples = [member.data.domain.grid.size * sum(member.data.lengths) for member in problem.members]
        candidates = candidates_for_system(config, problem.data.domain, problem.system, samples)
        make_fit: FitMaker = partial(SolverFit if isinstance(problem.system, Solver) else RolloutFit, problem)
        if candidates[0].spec.refinement is None:
            make_fit = partial(PaperFit, training.reference, problem)
            job.warn(
                f"descent does not cover your {', '.join(obstacles(config.given()))}. To keep that, this is the "
                "paper's construction, which is often far less accurate; `qmcl tune` may improve it"
            )
        else:
            files.enter_context(one_blas_thread())
        steps, unclosed = problem.rollouts.reference.steps, problem.untrained["none"].error
        job.say(f"train: with no closure, the validation error over {steps} steps is {unclosed:.3g}")
        return keep_best(stage, candidates, make_fit, steadier)
