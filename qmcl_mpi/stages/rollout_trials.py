"""Trials of an equation's closures, which are trained and validated by closed runs."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..base import Array
from ..config.choices import CORRECTIONS, ROUGHNESS, Choice
from ..config.spec import ModelSpec
from ..config.system import SystemConfig
from ..data.histories import Histories, sample_histories
from ..data.survey import FamilySurvey
from ..domain.domain import OWN_SCHEME, Domain
from ..equations.system import System
from ..fit.calibration import ENSEMBLES, calibrate
from ..fit.climate.corrections import Corrector, corrected
from ..fit.climate.runs import ClimateRuns
from ..fit.descent import Objective
from ..fit.family import FamilyLoss, FamilyRollouts
from ..fit.learner import HeadLearner, Learner
from ..fit.local_head import (
    SAMPLE_SIZE,
    FeatureStatistics,
    feature_statistics,
    model_arrays,
    start_head,
    start_head_with_memory,
)
from ..fit.search.lean_space import LeanSpace
from ..fit.search.memory_space import CLIMATE_STEPS
from ..fit.search.order import traded_for_time
from ..fit.search.rollout_space import RolloutSpace
from ..fit.search.space import SearchSpace
from ..fit.search.spaces import search_spaces
from ..fit.step_time import closure_time
from ..fit.validation import ClosureMaker, Score, ValidationRollouts, linear_closure, model_closure, whole_spans
from ..fit.verdict import ClimateFinding, Evidence, MemoryFinding, judge
from ..io.checksum import fingerprint
from ..io.trajectories import Trajectories
from ..io.writer import Output
from ..model.model import InMemory, Model, model_from
from ..model.noise import Noise
from ..parallel.side_by_side import Task
from ..planning.plan import job_budget
from ..planning.refinement import fewest_ranks
from ..runtime.inputs import open_model
from ..runtime.stage import Stage, claim
from ..solvers.scheme import rivals_of
from .climate import calibrate_climate
from .members import InOurSolver, MemberData
from .other_grids import OtherGrids
from .spectral import train_spectral
from .trials import Trials


@dataclass(frozen=True)
class Problem:
    """``untrained`` holds the scores of the baselines on the ``rollouts``, and ``files`` closes files in the end.

    In a family the reference member comes first, and stands for all wherever one is enough. The model is stored for the
    config's ``own_domain``.
    """

    config: SystemConfig
    members: list[MemberData]
    own_domain: Domain
    rollouts: FamilyRollouts
    untrained: dict[str, Score]
    stage: Stage
    files: ExitStack

    @property
    def system(self) -> System:
        return self.members[0].system

    @property
    def data(self) -> Trajectories:
        return self.members[0].data


class RolloutTrials(Trials[SystemConfig]):
    failure = "the validation forecast blew up"

    def __init__(self, problem: Problem, members: Sequence[InOurSolver] = ()) -> None:
        others = [(member.data.domain, member.data.lengths) for member in problem.members[1:]]
        spaces = search_spaces(problem.config, problem.data.domain, problem.system, problem.data.lengths, others)
        super().__init__(problem.config, problem.data.domain, problem.stage, spaces)
        self.problem = problem
        self.members = members or [InOurSolver(self.stage.job, member) for member in problem.members]
        self.training = self.members[0].training
        self._climate: ClimateFinding | None = None
        self._scratch = problem.files.enter_context(ExitStack())  # of the present space
        if isinstance(spaces[0], LeanSpace) and self.domain.scheme != OWN_SCHEME:
            self._size_up_the_rival(spaces[0])

    def _size_up_the_rival(self, space: LeanSpace) -> None:
        """The best untrained scheme on a grid twice as fine, from the first states of some validation trajectories."""
        problem, own, rollouts = self.problem, self.domain.scheme, self.problem.rollouts.reference
        assert isinstance(rollouts.data, Trajectories)
        lengths = [min(length, rollouts.steps + 1) for length in rollouts.data.lengths[: rollouts.count]]
        if min(lengths) < 2:
            return
        truth, system, rivals = rollouts.data.shortened(lengths), problem.system, rivals_of(own)

        def error(scheme: str, ratio: int) -> float:
            job = replace(self.stage.job, comm=self.comm, quiet=True)
            return OtherGrids(job, system, system, scheme, truth, None, steps_suit=own).run(ratio).error

        (run,), power = space.validation_loads(space.start), self.domain.grid.ndim + 1
        tasks = [
            Task([run.times(ratio**power)], partial(error, scheme, ratio)) for ratio in (1, 2) for scheme in rivals
        ]
        coarse, finer = np.reshape(self.journal.side_by_side(tasks), (2, -1)).min(axis=1).tolist()
        validated = min(score.error for name, score in problem.untrained.items() if name in ("none", *rivals_of(own)))
        if 0 < finer < coarse < math.inf and 0 < validated < math.inf:
            space.compete_with(validated, validated * finer / coarse, self.domain.grid.ndim)

    @property
    def rollouts(self) -> FamilyRollouts:
        """Collective. A group reads its own each time, since they may be large."""
        return self.problem.rollouts.on(self.comm)

    def _prepare(self, space: SearchSpace) -> None:
        self._scratch.close()
        budget = job_budget(self.stage.job, self.config.resources)
        self.journal.ranks.fewest_ranks = fewest_ranks(space, self.comm.size, budget)
        reach, units = max(self.spec(choice).reach for choice in space.largest()), None
        for member in self.members:
            member.prepare(self.spec(space.start), reach, units, self._scratch)
            units = self.members[0].windows.units
        self.windows = self.members[0].windows
        self.survey = FamilySurvey([member.windows.survey for member in self.members])

    def statistics(self, spec: ModelSpec) -> FeatureStatistics:
        name = "statistics", fingerprint(spec.conditioning.stencil, spec.conditioning.whitening, spec.anchors)
        return self.kept(name, lambda: feature_statistics(self.comm, self.problem.system, self.survey, spec))

    def _untrained(self, spec: ModelSpec) -> Learner:
        """A large conditioning set is picked from a larger sample, by all ranks together."""
        statistics, wanted = self.statistics(spec), 4 * int(spec.conditioning.samples)
        self._histories: Histories | None = None
        if not spec.conditioning.memoryless:
            self._histories = sample_histories(self.comm, self.training, spec, self.windows.units)
            return start_head_with_memory(spec, statistics.features, self._histories)
        if wanted <= SAMPLE_SIZE:
            return start_head(spec, statistics.features, statistics.raw, statistics.seen)
        return start_head(spec, statistics.features, *self.survey.sample(spec.stencil, wanted), comm=self.comm)

    def _objective(self, learner: Learner, choice: Choice, slots: int) -> Objective:
        spec = self.spec(choice)
        objectives = [member.objective(learner, spec, member.share(self.comm, spec, slots)) for member in self.members]
        if len(objectives) == 1:
            return objectives[0]
        return FamilyLoss(objectives, [member.windows.survey for member in self.members], spec.seed)

    def _arrays(self, learner: HeadLearner, spec: ModelSpec) -> dict[str, Array]:
        return model_arrays(learner, self.windows, self.statistics(spec), self._histories)

    def _corrector(self, spec: ModelSpec) -> Corrector:
        if spec.patches is not None:
            return super()._corrector(spec)
        return partial(corrected, statistics=self.statistics(spec), units=self.windows.units)

    def _closure_time(self, choice: Choice) -> float:
        """The share of rough sites is that of the training data."""
        spec, options, rough_share = self.spec(choice), self.config.with_choice(choice).forecast, 1.0
        if options.roughness:
            rough_share = self.statistics(spec).rough_share(options.roughness)
        return closure_time(spec, rough_share, options.hold or 1)

    def _adjusted(self, choice: Choice) -> Choice:
        space = self.space
        assert isinstance(space, RolloutSpace)
        self.model(choice)  # once on all ranks, and not anew in each group
        ladders = {key: own for key, own in space.after_training().items() if self.config.value(key) is None}
        if self.spec(choice).conditioning.stencil[0] == 1:
            ladders.pop(ROUGHNESS, None)
        return self._calibrated(traded_for_time(space, self, choice, ladders, self._closure_time))

    def _calibrated(self, choice: Choice) -> Choice:
        if not (names := self.config.closure.statistics):
            return choice
        plain, problem = {key: value for key, value in choice.items() if key != CORRECTIONS}, self.problem
        spec, options = self.spec(plain), self.config.with_choice(plain).forecast
        arrays, correct = self.arrays(plain), self._corrector(spec)

        def closure_with(corrections: Array) -> ClosureMaker:
            own = correct(arrays, corrections.tolist())
            return model_closure(model_from(InMemory(own), spec), options)

        held_out = problem.rollouts.reference
        data = (problem.data, whole_spans(problem.data.lengths)), (held_out.data, held_out.spans)
        runs = ClimateRuns(self.comm, problem.system, names, *data, options)
        found, self._climate = calibrate_climate(
            self.stage.job, self.journal, runs, closure_with, spec.correction_count, spec.seed
        )
        return choice if found is None else choice | {CORRECTIONS: found}

    def closure(self, choice: Choice) -> ClosureMaker:
        return model_closure(self.model(choice), self.config.with_choice(choice).forecast)

    def _validation_error(self, choice: Choice) -> float:
        return self.rollouts.score(self.closure(choice)).error

    def training_error(self, choice: Choice) -> float:
        options, members, seen = self.config.with_choice(choice).forecast, self.problem.members, []
        for own, held_out in zip(members, self.problem.rollouts.members, strict=True):
            spans, effort = whole_spans(own.data.lengths), 1 / len(members)
            seen.append(ValidationRollouts(self.comm, own.system, own.data, spans, held_out.steps, options, effort))
        return FamilyRollouts(seen).score(self.closure(choice)).error

    def _judged_by_climate(self, choice: Choice) -> bool:
        """A refined memory may go astray slowly, so it gets fewer and longer runs."""
        spec = self.spec(choice)
        return spec.refinement is not None and not spec.conditioning.memoryless

    def _long_steps(self, choice: Choice) -> int:
        if self._judged_by_climate(choice):
            return CLIMATE_STEPS[self.domain.grid.ndim]
        return self.problem.rollouts.reference.long_steps(max(self.problem.data.lengths))

    def _run_long(self, choice: Choice) -> None:
        """The outcome joins the candidate's record."""
        record, closure, steps = self._record(choice), self.closure(choice), self._long_steps(choice)
        if not self._judged_by_climate(choice):
            record["endures"] = self.rollouts.is_stable(closure, steps)
        elif math.isfinite(gap := self.rollouts.climate_gap(closure, steps)):
            record |= {"endures": True, "climate_gap": gap}
            self.journal.say(choice, f"after {steps:,} steps its distribution is off by {gap:.2g}")
        if not record.setdefault("endures", False):
            self.journal.say(choice, f"blew up within {steps:,} steps")
        self.journal.safe_point()

    def _record(self, choice: Choice) -> dict[str, Any]:
        return self.journal.records[fingerprint(choice)]

    def are_stable(self, choices: Sequence[Choice]) -> list[bool]:
        usable = [choice for choice, error in zip(choices, self.errors(choices), strict=True) if math.isfinite(error)]
        if new := [choice for choice in usable if "endures" not in self._record(choice)]:
            self.journal.side_by_side(
                [Task(self.space.long_run_loads(own), partial(self._run_long, own)) for own in new]
            )
        return [bool(self._record(choice).get("endures")) for choice in choices]

    def climate_gap(self, choice: Choice) -> float:
        return float(self._record(choice)["climate_gap"]) if self.are_stable([choice])[0] else math.inf

    def _noise(self, choice: Choice) -> Noise:
        problem, options = self.problem, self.config.with_choice(choice).forecast
        held_out = problem.rollouts.reference.data, problem.rollouts.reference.spans
        return calibrate(self.comm, problem.system, self.model(choice), self.training, held_out, options)

    def _verdict_and_noise(self, choice: Choice, memory: MemoryFinding | None) -> tuple[dict[str, Any], Noise]:
        run, (is_stable,) = self.space.validation_loads(choice), self.are_stable([choice])
        tasks: list[Task[Any]] = [
            Task([load.times(ENSEMBLES) for load in run], partial(self._noise, choice)),
            Task(run, lambda: self.rollouts.score(linear_closure(self.model(choice)))),
            Task(run, lambda: self.rollouts.score(self.closure(choice))),
            Task(run, partial(self.training_error, choice)),
        ]
        noise, linear, own, training_error = self.journal.side_by_side(tasks)
        evidence = Evidence(
            steps=self.problem.rollouts.reference.steps,
            error=self.error(choice),
            baselines={name: score.error for name, score in (self.problem.untrained | {"linear": linear}).items()},
            training_error=training_error,
            novel_fraction=own.novel_fraction,
            long_steps=self._long_steps(choice),
            is_stable=is_stable,
            remembers=not self.spec(choice).conditioning.memoryless,
            memory=memory,
            climate=self._climate,
            truth_error=self.problem.data.source.json("summary").get("truth_error"),
        )
        return judge(evidence, self.problem.system), noise

    def _stored_spec(self, choice: Choice) -> ModelSpec:
        return replace(self.spec(choice), domain=self.problem.own_domain)

    def _write(self, choice: Choice, noise: Noise, output: Output) -> dict[str, Any]:
        super()._write(choice, noise, output)
        cells = sum(member.data.domain.grid.size * sum(member.data.lengths) for member in self.problem.members)
        samples = cells * self.spec(choice).in_all_views[0].views
        return {
            "solver": "none",
            "samples": samples,
            "blocks": [],
            "closure_time": round(self._closure_time(choice), 1),
        }


class SpectralTrials(RolloutTrials):
    """Of the unrefined construction. Each candidate is a file in the stage's folder, and takes all the ranks."""

    def __init__(self, problem: Problem, whole: Trajectories) -> None:
        super().__init__(problem)
        self._whole, self.journal.ranks.fewest_ranks = whole, self.comm.size

    def _prepare(self, space: SearchSpace) -> None:
        """It reads the data as it goes."""

    def _noise(self, choice: Choice) -> Noise:
        """It has its own."""
        return Noise.white(self.domain)

    def model(self, choice: Choice) -> Model:
        problem, config = self.problem, self.config.with_choice(choice)
        job = replace(self.stage.job, quiet=True, warns=False)
        path = self.stage.folder / f"trial-{fingerprint(choice)}.h5"
        with claim(job, path, choice, config.stored()) as stage:
            if not stage.finished:
                stage.publish(train_spectral(job, config, problem.system, problem.data, stage), sealed=True)
        opened = open_model(job.comm, path, SystemConfig)
        problem.files.enter_context(opened.source)
        return opened.model

    def _write(self, choice: Choice, noise: Noise, output: Output) -> dict[str, Any]:
        """Its config knows nothing of validation, so the model takes all the training data."""
        config = self.config.with_choice(choice)
        self.stage.attributes["config"] = config.stored()
        return train_spectral(self.stage.job, config, self.problem.system, self._whole, self.stage)
