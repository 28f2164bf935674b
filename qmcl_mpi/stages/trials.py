"""Training and scoring the candidates of a search, so that a stop loses none of them."""

import math
from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..base import Array
from ..config.sections import ModelSpec
from ..config.system import Config
from ..data.histories import sample_histories
from ..data.windows import Windows
from ..equations.system import System
from ..errors import InputError
from ..fit.calibration import calibrate
from ..fit.candidates import MINIBATCHES, Candidates, Choice
from ..fit.descent import DivergedError, Round, check_finite
from ..fit.memory.filter import Filter
from ..fit.mixture import Mixture
from ..fit.model_file import write_refined
from ..fit.refined import Outlook, begin_round, look_at, model_arrays, start_mixture
from ..fit.unrolling import Learner
from ..fit.validation import ClosureMaker, ValidationRollouts, model_closure
from ..io.checksum import fingerprint
from ..io.trajectories import Trajectories
from ..model.model import Model, model_from
from ..runtime.inputs import open_model
from ..runtime.job import Job
from ..runtime.stage import Stage, claim
from .journal import Journal
from .spectral import train_spectral

CLIMATE_STEPS = {1: 3000, 2: 1000, 3: 300}  # by the number of dimensions


@dataclass(frozen=True)
class Problem:
    """What all trials share. ``data`` holds only what training may see."""

    job: Job
    config: Config
    system: System
    data: Trajectories
    searches: list[Candidates]
    rollouts: ValidationRollouts
    stage: Stage

    def spec(self, choice: Choice) -> ModelSpec:
        return self.config.with_choice(choice).spec(self.data.domain)

    def is_refined_memory(self, choice: Choice) -> bool:
        spec = self.spec(choice)
        return spec.refinement is not None and not spec.conditioning.memoryless

    def long_steps(self, choice: Choice) -> int:
        """A memory may go astray slowly, so it gets fewer and longer runs."""
        if self.is_refined_memory(choice):
            return CLIMATE_STEPS[self.data.domain.grid.ndim]
        return self.rollouts.long_steps(max(self.data.lengths))


class RecordedTrials(ABC):
    """Scores each candidate once, and keeps the results in a journal. Methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.journal = Journal(problem.stage, problem.config.resources.checkpoint_seconds, problem.searches[0].start)

    @abstractmethod
    def model(self, choice: Choice) -> Model:
        """Train, or take up what is trained."""

    @abstractmethod
    def write(self, choice: Choice) -> dict[str, Any]:
        """Fill the stage's file with the chosen model, and return its summary."""

    def take_up(self, candidates: Candidates) -> None:
        """Get ready for the candidates of one search."""
        self.journal.describe_from(candidates.start, candidates.title)

    def closure(self, choice: Choice) -> ClosureMaker:
        return model_closure(self.model(choice), self._problem.config.with_choice(choice).forecast)

    def error(self, choice: Choice) -> float:
        def measure() -> float:
            return self._problem.rollouts.score(self.closure(choice)).error

        return self.journal.error(choice, measure, "the validation forecast blew up", (InputError, DivergedError))

    def _long_run(self, choice: Choice) -> dict[str, Any]:
        """The candidate's record, with the outcome of its long run."""
        record, problem = self.journal.records[fingerprint(choice)], self._problem
        if "endures" not in record:
            closure, steps = self.closure(choice), problem.long_steps(choice)
            if not problem.is_refined_memory(choice):
                record["endures"] = problem.rollouts.is_stable(closure, steps)
            elif math.isfinite(gap := problem.rollouts.climate_gap(closure, steps)):
                record |= {"endures": True, "climate_gap": gap}
                self.journal.say(choice, f"after {steps:,} steps its distribution is off by {gap:.2g}")
            if not record.setdefault("endures", False):
                self.journal.say(choice, f"blew up within {steps:,} steps")
            self.journal.safe_point()
        return record

    def is_stable(self, choice: Choice) -> bool:
        return math.isfinite(self.error(choice)) and bool(self._long_run(choice)["endures"])

    def climate_gap(self, choice: Choice) -> float:
        return float(self._long_run(choice)["climate_gap"]) if self.is_stable(choice) else math.inf


class RefinedTrials(RecordedTrials):
    """A candidate with one more round goes on from the parameters that its earlier rounds left."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._search: Candidates | None = None
        self._last: tuple[Choice, dict[str, Array]] = {}, {}  # the model that was last asked for

    def take_up(self, candidates: Candidates) -> None:
        """Each search has windows of its own, and only one set is held."""
        if candidates is self._search:
            return
        problem, self._search = self._problem, candidates
        job, start = problem.job, problem.spec(candidates.start)
        assert start.refinement is not None
        super().take_up(candidates)
        reach = max(problem.spec(choice).stencil.reach for choice in candidates.largest())
        self._outlooks: dict[str, Outlook] = {}
        self._windows = Windows(job.comm, problem.system, problem.data, start.refinement, reach, start.seed)
        if self._windows.coverage < 1:
            job.say(f"train: refinement takes a random {self._windows.coverage:.0%} of the training data")
        if job.comm.size > self._windows.slots:
            job.say(f"train: a minibatch keeps {self._windows.slots} ranks busy; refinement.windows sets that number")

    def _outlook(self, spec: ModelSpec) -> Outlook:
        name = fingerprint(spec.conditioning.stencil, spec.conditioning.whitening)
        if name not in self._outlooks:
            self._outlooks[name] = look_at(self._problem.system, self._windows, spec)
        return self._outlooks[name]

    def _untrained(self, spec: ModelSpec, outlook: Outlook) -> Learner:
        if spec.conditioning.memoryless:
            return start_mixture(self._windows, outlook, spec)
        histories = sample_histories(self._problem.job.comm, self._problem.data, spec, self._windows.units)
        return Filter(spec, outlook.features, histories)

    def _trained(self, choice: Choice) -> Learner:
        spec = self._problem.spec(choice)
        learner, lengths = self._untrained(spec, self._outlook(spec)), choice[MINIBATCHES]
        for rounds in range(1, len(lengths) + 1):
            so_far = choice | {MINIBATCHES: lengths[:rounds]}
            self.journal.take_round(learner, so_far, partial(self._begin_round, learner, so_far))
        return learner

    def _begin_round(self, learner: Learner, choice: Choice) -> Round:
        spec = self._problem.spec(choice)
        return begin_round(learner, self._windows, self._outlook(spec), spec)

    def _model_arrays(self, choice: Choice) -> dict[str, Array]:
        if choice != self._last[0]:
            learner = self._trained(choice)
            assert isinstance(learner, (Mixture, Filter))
            arrays = model_arrays(learner, self._windows, self._outlook(self._problem.spec(choice)))
            check_finite(arrays)
            self._last = choice, arrays
        return self._last[1]

    def model(self, choice: Choice) -> Model:
        arrays = self._model_arrays(choice)
        return model_from(lambda name, index: arrays[name][index], self._problem.spec(choice))

    def write(self, choice: Choice) -> dict[str, Any]:
        problem = self._problem
        stage, data, held_out = problem.stage, problem.data, (problem.rollouts.data, problem.rollouts.spans)
        options = problem.config.with_choice(choice).forecast
        noise = calibrate(problem.job.comm, problem.system, self.model(choice), data, held_out, options)
        arrays = self._model_arrays(choice) | noise.arrays()
        write_refined(stage.output, arrays, stage.attributes | {"geometry": data.domain.to_json()})
        sites = data.domain.grid.size * self._problem.spec(choice).stencil.views
        return {"solver": "none", "samples": round(self._windows.coverage * sites * sum(data.lengths)), "blocks": []}


class SpectralTrials(RecordedTrials):
    """Each candidate is a model file in the stage's work folder; ``files`` closes them."""

    def __init__(self, problem: Problem, whole: Trajectories, files: ExitStack) -> None:
        super().__init__(problem)
        self._whole, self._files = whole, files

    def model(self, choice: Choice) -> Model:
        problem, config = self._problem, self._problem.config.with_choice(choice)
        job = replace(problem.job, quiet=True, warns=False)
        path = problem.stage.folder / f"trial-{fingerprint(choice)}.h5"
        with claim(job, path, choice, config.stored()) as stage:
            if not stage.finished:
                stage.publish(train_spectral(job, config, problem.system, problem.data, stage), sealed=True)
        opened = open_model(job.comm, path)
        self._files.enter_context(opened.source)
        return opened.model

    def write(self, choice: Choice) -> dict[str, Any]:
        """Its config knows nothing of validation, so the model takes all the training data."""
        problem = self._problem
        return train_spectral(
            problem.job, problem.config.with_choice(choice), problem.system, self._whole, problem.stage
        )
