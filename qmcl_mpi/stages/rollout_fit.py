"""The fit of an equation's closure, which is trained and validated by closed runs."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from ..base import Array
from ..config.choices import CORRECTIONS
from ..config.schema import Config
from ..data.histories import Histories, sample_histories
from ..data.survey import FamilySurvey
from ..domain.domain import Domain
from ..equations.system import System
from ..fit.calibration import calibrate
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
from ..fit.model_file import write_refined
from ..fit.recipe import Candidate, roughness_options
from ..fit.step_time import closure_time
from ..io.trajectories import Trajectories
from ..model.model import Model
from ..runtime.inputs import open_model
from ..runtime.stage import Stage, claim
from ..verdict.damping import Damping
from ..verdict.forecasts import ClosureMaker, Score, linear_closure, model_closure, whole_spans
from ..verdict.judgement import ClimateFinding, Evidence, judge
from ..verdict.long_run import Climate, LongRuns
from .candidates import NoClosureError
from .climate import calibrate_climate
from .fitting import Fit
from .members import InOurSolver, MemberData
from .spectral import train_spectral

WORTH_SKIPPING = 1.05  # the most by which skipping smooth sites may raise the error


@dataclass(frozen=True)
class Problem:
    """``untrained`` holds the scores of the baselines on the ``rollouts``, and ``seen`` has the same forecasts on
    training trajectories. Among the baselines is the tuned ``damping``. ``climates`` has the baselines' long runs.

    In a family the reference member comes first, and stands for all wherever one is enough. The model is stored for the
    ``own_domain`` of the user's ``config``.
    """

    config: Config
    members: list[MemberData]
    own_domain: Domain
    rollouts: FamilyRollouts
    untrained: dict[str, Score]
    seen: FamilyRollouts
    long_runs: list[LongRuns]
    damping: Damping | None
    climates: dict[str, Climate]

    @property
    def system(self) -> System:
        return self.members[0].system

    @property
    def data(self) -> Trajectories:
        return self.members[0].data


class RolloutFit(Fit):
    """It cuts the training windows when it first needs them. The stack of ``files`` removes their scratch files."""

    def __init__(self, problem: Problem, candidate: Candidate, stage: Stage, files: ExitStack) -> None:
        super().__init__(candidate, stage)
        self.problem = problem
        self.files = files
        self.rollouts = problem.rollouts.on(self.comm)
        self.member_data = problem.members
        if candidate.remembers:  # its windows are longer than the pieces
            self.member_data = [replace(member, late_pieces=()) for member in problem.members]
        self.histories: Histories | None = None

    def _members(self) -> Sequence[InOurSolver]:
        return [InOurSolver(self.stage, member, self.files) for member in self.member_data]

    @cached_property
    def members(self) -> Sequence[InOurSolver]:
        """With their windows cut, all in the units of the first."""
        members = self._members()
        units = None
        for member in members:
            member.prepare(self.candidate.spec, units)
            units = members[0].windows.units
        return members

    @cached_property
    def survey(self) -> FamilySurvey:
        return FamilySurvey([member.windows.survey for member in self.members])

    @cached_property
    def statistics(self) -> FeatureStatistics:
        return feature_statistics(self.comm, self.problem.system, self.survey, self.candidate.spec)

    def untrained(self) -> HeadLearner:
        """A large conditioning set is picked from a larger sample, by all ranks together."""
        spec, statistics, reference = self.candidate.spec, self.statistics, self.members[0]
        if self.candidate.remembers:
            self.histories = sample_histories(self.comm, reference.training, spec, reference.windows.units)
            return start_head_with_memory(spec, statistics.features, self.histories)
        wanted = 4 * int(spec.conditioning.samples)
        if wanted <= SAMPLE_SIZE:
            return start_head(spec, statistics.features, statistics.raw, statistics.seen)
        return start_head(spec, statistics.features, *self.survey.sample(spec.stencil, wanted), comm=self.comm)

    def objective(self, learner: Learner, index: int) -> Objective:
        spec = self.candidate.spec
        slots = self.candidate.config.refinement.windows_in_round(index)
        objectives = [member.objective(learner, spec, member.share(spec, slots)) for member in self.members]
        if len(objectives) == 1:
            return objectives[0]
        return FamilyLoss(objectives, [member.windows.survey for member in self.members], spec.seed)

    def arrays_of(self, learner: HeadLearner) -> dict[str, Array]:
        return model_arrays(learner, self.members[0].windows.units, self.statistics, self.histories)

    def corrector(self) -> Corrector:
        if self.candidate.spec.patches is not None:
            return super().corrector()
        return partial(corrected, statistics=self.statistics, units=self.members[0].windows.units)

    def _closure_of(self, model: Model) -> ClosureMaker:
        return model_closure(model, self.candidate.config.forecast)

    def _skip_smooth_sites(self, arrays: dict[str, Array]) -> None:
        """The candidate takes the highest forecast.roughness that costs next to nothing in validation."""
        if not (options := roughness_options(self.candidate)):
            return
        model = self.model_of(arrays)
        allowed = WORTH_SKIPPING * self.rollouts.score(self._closure_of(model)).error
        for option in options:
            if self.rollouts.score(model_closure(model, option.config.forecast)).error > allowed:
                return
            self.candidate = option

    def _calibrate_on_statistics(self, arrays: dict[str, Array], names: Sequence[str]) -> ClimateFinding:
        """The corrections that it finds join the candidate."""
        problem, spec, correct = self.problem, self.candidate.spec, self.corrector()

        def closure_with(corrections: Array) -> ClosureMaker:
            return self._closure_of(self.model_of(correct(arrays, corrections.tolist())))

        training = problem.data, whole_spans(problem.data.lengths)
        held_out = self.rollouts.reference.data, self.rollouts.reference.spans
        runs = ClimateRuns(self.comm, problem.system, names, training, held_out, self.candidate.config.forecast)
        found, finding = calibrate_climate(self.stage.job, self.checkpoint, runs, closure_with, spec)
        if found is not None or self.candidate.config.refinement.corrections:
            self.candidate = self.candidate.changed({CORRECTIONS: found})
        return finding

    def _verdict(self, model: Model, climate: ClimateFinding | None = None) -> dict[str, Any]:
        problem, closure = self.problem, self._closure_of(model)
        score = self.rollouts.score(closure)
        if not math.isfinite(score.error):
            raise NoClosureError("the validation forecast blew up")
        baselines = problem.untrained | {"linear": self.rollouts.score(linear_closure(model))}
        reference, *others = (runs.on(self.comm) for runs in problem.long_runs)
        long_run = reference.finding(reference.climate(closure), problem.climates)
        if long_run.is_bounded and not all(runs.climate(closure).is_bounded for runs in others):
            long_run = replace(long_run, is_bounded=False)
        evidence = Evidence(
            steps=self.rollouts.reference.steps,
            error=score.error,
            baselines={name: baseline.error for name, baseline in baselines.items()},
            training_error=problem.seen.on(self.comm).score(closure).error,
            novel_fraction=score.novel_fraction,
            long_run=long_run,
            damping_constant=problem.damping.constant(problem.data.domain) if problem.damping else None,
            remembers=self.candidate.remembers,
            has_warm_up=problem.config.forecast.warm_up > 0,
            climate=climate,
            truth_error=problem.data.source.json("summary").get("truth_error"),
        )
        return judge(evidence, problem.system)

    def fill(self) -> dict[str, Any]:
        problem = self.problem
        learner = self.untrained()
        self.train(learner, partial(self.objective, learner))
        arrays = self.arrays_of(learner)
        self._skip_smooth_sites(arrays)
        climate = None
        if names := problem.config.closure.statistics:
            climate = self._calibrate_on_statistics(arrays, names)
        arrays = self.corrected(arrays)
        model = self.model_of(arrays)
        verdict = self._verdict(model, climate)
        held_out = self.rollouts.reference.data, self.rollouts.reference.spans
        options, spec = self.candidate.config.forecast, self.candidate.spec
        noise = calibrate(self.comm, problem.system, model, self.members[0].training, held_out, options)
        stored_spec = replace(spec, domain=problem.own_domain)
        write_refined(self.stage.output, stored_spec, arrays | noise.arrays(), self.attributes)
        cells = sum(member.data.domain.grid.size * sum(member.data.lengths) for member in problem.members)
        rough_share = self.statistics.rough_share(options.roughness) if options.roughness else 1.0
        return {
            "solver": "none",
            "samples": cells * spec.in_all_views[0].views,
            "blocks": [],
            "closure_time": round(closure_time(spec, rough_share, options.hold), 1),
            "chosen": self.chosen,
            "verdict": verdict,
        }


class PaperFit(RolloutFit):
    """Of the paper's construction, with no descent. It is validated, and then built again on the ``whole`` data."""

    def __init__(self, whole: Trajectories, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._whole = whole

    def fill(self) -> dict[str, Any]:
        problem, config = self.problem, self.candidate.config
        job = replace(self.stage.job, quiet=True, warns=False)
        with claim(job, self.stage.folder / "validated.h5", self.candidate.chosen, config.stored()) as stage:
            if not stage.finished:
                stage.publish(train_spectral(job, config, problem.system, problem.data, stage), sealed=True)
        opened = open_model(job.comm, stage.path)
        with opened.source:
            verdict = self._verdict(opened.model)
        summary = train_spectral(self.stage.job, config, problem.system, self._whole, self.stage)
        return summary | {"chosen": self.chosen, "verdict": verdict}
