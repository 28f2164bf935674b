"""Trials of an equation's closures, which are trained and validated by closed runs."""

import math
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
from ..data.linearised_windows import LinearisedWindows
from ..data.samples import TrainingData
from ..data.windows import Windows
from ..domain.domain import OWN_SCHEME
from ..domain.stencil import Stencil
from ..equations.system import System
from ..fit.calibration import calibrate
from ..fit.climate.corrections import Corrector, corrected
from ..fit.climate.runs import ClimateRuns
from ..fit.compiled_loss import CompiledLoss
from ..fit.descent import Objective
from ..fit.filter_loss import FilterLoss
from ..fit.learner import HeadLearner, Learner
from ..fit.linearised_unrolling import LinearisedUnrolling
from ..fit.local_head import (
    SAMPLE_SIZE,
    FeatureStatistics,
    feature_statistics,
    model_arrays,
    start_head,
    start_head_with_memory,
)
from ..fit.rollout_loss import RolloutLoss
from ..fit.search.lean_space import LeanSpace
from ..fit.search.order import traded_for_time
from ..fit.search.rollout_space import RolloutSpace
from ..fit.search.space import SearchSpace
from ..fit.search.spaces import search_spaces
from ..fit.step_time import closure_time
from ..fit.unrolling import Unrolling
from ..fit.validation import ClosureMaker, Score, ValidationRollouts, linear_closure, model_closure, whole_spans
from ..fit.verdict import ClimateFinding, Evidence, MemoryFinding, judge
from ..io.checksum import fingerprint
from ..io.trajectories import Trajectories
from ..io.writer import Output
from ..kernels.scaling import Scaling
from ..model.model import InMemory, Model, model_from
from ..model.noise import Noise
from ..model.roughness import Roughness
from ..native.library import NUMPY, chosen_path
from ..runtime.inputs import open_model
from ..runtime.stage import Stage, claim
from ..solvers.scheme import rivals_of
from .climate import calibrate_climate
from .other_grids import OtherGrids
from .spectral import train_spectral
from .trials import Trials

CLIMATE_STEPS = {1: 3000, 2: 1000, 3: 300}  # by the number of dimensions


@dataclass(frozen=True)
class Problem:
    """``data`` holds only what training may see, and ``untrained`` the scores of the baselines on the ``rollouts``."""

    config: SystemConfig
    system: System
    data: Trajectories
    rollouts: ValidationRollouts
    untrained: dict[str, Score]
    stage: Stage


class RolloutTrials(Trials[SystemConfig]):
    failure = "the validation forecast blew up"

    def __init__(self, problem: Problem) -> None:
        spaces = search_spaces(problem.config, problem.data.domain, problem.system)
        super().__init__(problem.config, problem.data.domain, problem.stage, spaces)
        self.problem = problem
        self.training: TrainingData = problem.data  # with closure terms
        self._climate: ClimateFinding | None = None
        if isinstance(spaces[0], LeanSpace) and self.domain.scheme != OWN_SCHEME:
            self._size_up_the_rival(spaces[0])

    def _size_up_the_rival(self, space: LeanSpace) -> None:
        """The best untrained scheme on a grid twice as fine, from the first states of some validation trajectories."""
        problem, own, rollouts = self.problem, self.domain.scheme, self.problem.rollouts
        assert isinstance(rollouts.data, Trajectories)
        lengths = [min(length, rollouts.steps + 1) for length in rollouts.data.lengths[: rollouts.count]]
        if min(lengths) < 2:
            return
        truth, job, system = rollouts.data.shortened(lengths), self.stage.job, problem.system
        rivals = [OtherGrids(job, system, system, scheme, truth, None, steps_suit=own) for scheme in rivals_of(own)]
        coarse, finer = (min(grids.run(ratio).error for grids in rivals) for ratio in (1, 2))
        validated = min(score.error for name, score in problem.untrained.items() if name in ("none", *rivals_of(own)))
        if 0 < finer < coarse < math.inf and 0 < validated < math.inf:
            space.compete_with(validated, validated * finer / coarse, self.domain.grid.ndim)

    def _windows_for(self, spec: ModelSpec, reach: int) -> Windows:
        assert spec.refinement is not None
        return LinearisedWindows(self.comm, self.problem.system, self.training, spec.refinement, reach, spec.seed)

    def _unrolling(self, stencil: Stencil) -> Unrolling:
        assert isinstance(self.windows, LinearisedWindows)
        return LinearisedUnrolling(self.windows, stencil)

    def _prepare(self, space: SearchSpace) -> None:
        job, start = self.stage.job, self.spec(space.start)
        reach = max(self.spec(choice).reach for choice in space.largest())
        self._statistics: dict[str, FeatureStatistics] = {}
        self._unrolled: tuple[str, list[Unrolling]] = "", []
        self.windows = self._windows_for(start, reach)
        if self.windows.coverage < 1:
            job.say(f"train: descent takes a random {self.windows.coverage:.0%} of the training data")
        if self.comm.size > self.windows.slots:
            job.say(f"train: a minibatch keeps {self.windows.slots} ranks busy; refinement.windows sets that number")

    def unrollings(self, spec: ModelSpec) -> list[Unrolling]:
        """Only the ranks that have windows unroll them. The matrices may be large, so only the last ones are kept."""
        name = fingerprint(spec.conditioning.stencil, spec.measurement.patch, spec.learns_symmetry)
        if self.windows.count and name != self._unrolled[0]:
            self._unrolled = name, [self._unrolling(stencil) for stencil in spec.training_stencils]
        return self._unrolled[1]

    def statistics(self, spec: ModelSpec) -> FeatureStatistics:
        name = fingerprint(spec.conditioning.stencil, spec.conditioning.whitening, spec.anchors)
        if name not in self._statistics:
            self._statistics[name] = feature_statistics(self.problem.system, self.windows, spec)
        return self._statistics[name]

    def _untrained(self, spec: ModelSpec) -> Learner:
        """A large conditioning set is picked from a larger sample, by all ranks together."""
        statistics, wanted = self.statistics(spec), 4 * int(spec.conditioning.samples)
        self._histories: Histories | None = None
        if not spec.conditioning.memoryless:
            self._histories = sample_histories(self.comm, self.training, spec, self.windows.units)
            return start_head_with_memory(spec, statistics.features, self._histories)
        if wanted <= SAMPLE_SIZE:
            return start_head(spec, statistics.features, statistics.raw, statistics.seen)
        return start_head(spec, statistics.features, *self.windows.sample(spec.stencil, wanted), comm=self.comm)

    def _objective(self, learner: Learner, choice: Choice) -> Objective:
        spec = self.spec(choice)
        assert spec.refinement is not None
        compiles = spec.suits_compiled_descent and (path := chosen_path()) != NUMPY
        if compiles and isinstance(learner, HeadLearner) and isinstance(self.windows, LinearisedWindows):
            return CompiledLoss(learner, self.windows, spec.training_stencils, spec.refinement.noise, path)
        loss = RolloutLoss if spec.conditioning.memoryless else FilterLoss
        return loss(learner, self.windows, self.unrollings(spec), spec.refinement.noise)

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
            statistics = self.statistics(spec)
            scaling = Scaling(np.zeros(spec.stencil.size), statistics.features.matrix.T)
            rough_share = float(
                np.mean(Roughness.of(spec.stencil, scaling, options.roughness).share(statistics.raw) > 0)
            )
        return closure_time(spec, rough_share, options.hold or 1)

    def _adjusted(self, choice: Choice) -> Choice:
        assert isinstance(self._space, RolloutSpace)
        ladders = {key: own for key, own in self._space.after_training().items() if self.config.value(key) is None}
        if self.spec(choice).conditioning.stencil[0] == 1:
            ladders.pop(ROUGHNESS, None)
        return self._calibrated(traded_for_time(self._space, self, choice, ladders, self._closure_time))

    def _calibrated(self, choice: Choice) -> Choice:
        if not (names := self.config.closure.statistics):
            return choice
        plain, problem = {key: value for key, value in choice.items() if key != CORRECTIONS}, self.problem
        spec, options = self.spec(plain), self.config.with_choice(plain).forecast
        arrays, correct = self.arrays(plain), self._corrector(spec)

        def closure_with(corrections: Array) -> ClosureMaker:
            own = correct(arrays, corrections.tolist())
            return model_closure(model_from(InMemory(own), spec), options)

        data = (problem.data, whole_spans(problem.data.lengths)), (problem.rollouts.data, problem.rollouts.spans)
        runs = ClimateRuns(self.comm, problem.system, names, *data, options)
        found, self._climate = calibrate_climate(
            self.stage.job, self.journal, runs, closure_with, spec.correction_count, spec.seed
        )
        return choice if found is None else choice | {CORRECTIONS: found}

    def closure(self, choice: Choice) -> ClosureMaker:
        return model_closure(self.model(choice), self.config.with_choice(choice).forecast)

    def _validation_error(self, choice: Choice) -> float:
        return self.problem.rollouts.score(self.closure(choice)).error

    def training_error(self, choice: Choice) -> float:
        data, steps, options = self.problem.data, self.problem.rollouts.steps, self.config.with_choice(choice).forecast
        seen = ValidationRollouts(self.comm, self.problem.system, data, whole_spans(data.lengths), steps, options)
        return seen.score(self.closure(choice)).error

    def _judged_by_climate(self, choice: Choice) -> bool:
        """A refined memory may go astray slowly, so it gets fewer and longer runs."""
        spec = self.spec(choice)
        return spec.refinement is not None and not spec.conditioning.memoryless

    def _long_steps(self, choice: Choice) -> int:
        if self._judged_by_climate(choice):
            return CLIMATE_STEPS[self.domain.grid.ndim]
        return self.problem.rollouts.long_steps(max(self.problem.data.lengths))

    def _long_run(self, choice: Choice) -> dict[str, Any]:
        """The candidate's record, with the outcome of its long run."""
        record, rollouts = self.journal.records[fingerprint(choice)], self.problem.rollouts
        if "endures" not in record:
            closure, steps = self.closure(choice), self._long_steps(choice)
            if not self._judged_by_climate(choice):
                record["endures"] = rollouts.is_stable(closure, steps)
            elif math.isfinite(gap := rollouts.climate_gap(closure, steps)):
                record |= {"endures": True, "climate_gap": gap}
                self.journal.say(choice, f"after {steps:,} steps its distribution is off by {gap:.2g}")
            if not record.setdefault("endures", False):
                self.journal.say(choice, f"blew up within {steps:,} steps")
            self.journal.safe_point()
        return record

    def is_stable(self, choice: Choice) -> bool:
        return super().is_stable(choice) and bool(self._long_run(choice)["endures"])

    def climate_gap(self, choice: Choice) -> float:
        return float(self._long_run(choice)["climate_gap"]) if self.is_stable(choice) else math.inf

    def _verdict(self, choice: Choice, memory: MemoryFinding | None) -> dict[str, Any]:
        rollouts = self.problem.rollouts
        baselines = self.problem.untrained | {"linear": rollouts.score(linear_closure(self.model(choice)))}
        evidence = Evidence(
            steps=rollouts.steps,
            error=self.error(choice),
            baselines={name: score.error for name, score in baselines.items()},
            training_error=self.training_error(choice),
            novel_fraction=rollouts.score(self.closure(choice)).novel_fraction,
            long_steps=self._long_steps(choice),
            is_stable=self.is_stable(choice),
            remembers=not self.spec(choice).conditioning.memoryless,
            memory=memory,
            climate=self._climate,
        )
        return judge(evidence, self.problem.system)

    def _noise(self, choice: Choice) -> Noise:
        problem, options = self.problem, self.config.with_choice(choice).forecast
        held_out = problem.rollouts.data, problem.rollouts.spans
        return calibrate(self.comm, problem.system, self.model(choice), self.training, held_out, options)

    def _write(self, choice: Choice, output: Output) -> dict[str, Any]:
        super()._write(choice, output)
        samples = self.domain.grid.size * self.spec(choice).in_all_views[0].views * sum(self.problem.data.lengths)
        summary = {"solver": "none", "samples": round(self.windows.coverage * samples), "blocks": []}
        return summary | {"closure_time": round(self._closure_time(choice), 1)}


class SpectralTrials(RolloutTrials):
    """Of the unrefined construction. Each candidate is a file in the stage's folder; ``files`` closes them."""

    def __init__(self, problem: Problem, whole: Trajectories, files: ExitStack) -> None:
        super().__init__(problem)
        self._whole, self._files = whole, files

    def _prepare(self, space: SearchSpace) -> None:
        """It reads the data as it goes."""

    def model(self, choice: Choice) -> Model:
        problem, config = self.problem, self.config.with_choice(choice)
        job = replace(self.stage.job, quiet=True, warns=False)
        path = self.stage.folder / f"trial-{fingerprint(choice)}.h5"
        with claim(job, path, choice, config.stored()) as stage:
            if not stage.finished:
                stage.publish(train_spectral(job, config, problem.system, problem.data, stage), sealed=True)
        opened = open_model(job.comm, path, SystemConfig)
        self._files.enter_context(opened.source)
        return opened.model

    def _write(self, choice: Choice, output: Output) -> dict[str, Any]:
        """Its config knows nothing of validation, so the model takes all the training data."""
        config = self.config.with_choice(choice)
        self.stage.attributes["config"] = config.stored()
        return train_spectral(self.stage.job, config, self.problem.system, self._whole, self.stage)
