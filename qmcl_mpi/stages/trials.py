"""Training and scoring the candidates of a search, so that a stop loses none of them."""

import json
import math
from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..base import Array
from ..closure.model import Model, model_from
from ..closure.settings import Recipe
from ..equations.system import System
from ..errors import InputError
from ..runtime.inputs import open_model
from ..runtime.job import Job
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage, claim
from ..settings import Config
from ..storage.checksum import fingerprint
from ..storage.model_file import write_refined
from ..storage.trajectories import Trajectories
from ..storage.writer import Schema, Variable
from ..training.candidates import MINIBATCHES, Candidates, Choice
from ..training.descent import DivergedError, Round, Tally
from ..training.mixture import Mixture
from ..training.refined import Outlook, begin_round, look_at, model_arrays, start_mixture
from ..training.unrolling import Learner
from ..training.validation import ClosureMaker, Course, model_closure
from ..training.windows import Windows
from .spectral import train_spectral

CHECKPOINT = "search"


@dataclass(frozen=True)
class Problem:
    """What all trials share. ``data`` holds only what training may see."""

    job: Job
    config: Config
    system: System
    data: Trajectories
    candidates: Candidates
    course: Course
    stage: Stage

    def recipe(self, choice: Choice) -> Recipe:
        return self.config.with_choice(choice).recipe(self.data.geometry)

    @property
    def long_steps(self) -> int:
        return self.course.long_steps(max(self.data.lengths))


class RecordedTrials(ABC):
    """Scores each candidate once, says so, and keeps the results in a checkpoint. Methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem, job = problem, problem.job
        self._pacer = Pacer(job, job.team, problem.config.resources.checkpoint_seconds)
        self.records: dict[str, dict[str, Any]] = {}  # by the fingerprint of a choice, in the order of trying
        self._arrays: dict[str, Array] = {}
        self._unfinished: dict[str, Any] = {}  # the round under way, at the last checkpoint
        if (saved := problem.stage.load(job.team, CHECKPOINT)) is not None:
            with saved:
                state = saved.json("summary")
                self._arrays = {name: saved.read(name) for name in saved.names()}
            self.records, self._unfinished = state["records"], state["unfinished"]
            job.say(f"train: going on after {len(self.records)} finished trial(s)")

    @abstractmethod
    def model(self, choice: Choice) -> Model:
        """Train, or take up what is trained."""

    @abstractmethod
    def write(self, choice: Choice) -> dict[str, Any]:
        """Fill the stage's file with the chosen model, and return its summary."""

    def closure(self, choice: Choice) -> ClosureMaker:
        return model_closure(self.model(choice), self._problem.config.with_choice(choice).forecast)

    def error(self, choice: Choice) -> float:
        name = fingerprint(choice)
        if name not in self.records:
            error, failure = math.inf, "the validation forecast blew up"
            try:
                error = self._problem.course.score(self.closure(choice)).error
            except (InputError, DivergedError) as cause:
                failure = str(cause)
            outcome: dict[str, Any] = {"error": error} if math.isfinite(error) else {"error": None, "failure": failure}
            self.records[name] = {"change": self._describe(choice), **outcome}
            shown = f"{error:.3g}" if math.isfinite(error) else f"failed ({failure})"
            self._problem.job.say(f"  {self._describe(choice)}: {shown}")
            self._safe_point()
        found = self.records[name]["error"]
        return math.inf if found is None else float(found)

    def endures(self, choice: Choice) -> bool:
        if not math.isfinite(self.error(choice)):
            return False
        record, problem = self.records[fingerprint(choice)], self._problem
        if "endures" not in record:
            record["endures"] = problem.course.endures(self.closure(choice), problem.long_steps)
            if not record["endures"]:
                problem.job.say(f"  {self._describe(choice)}: blew up within {problem.long_steps:,} steps")
            self._safe_point()
        return bool(record["endures"])

    def _describe(self, choice: Choice) -> str:
        start = self._problem.candidates.start
        changes = [
            f"{key.partition('.')[2]} {json.dumps(value)}" for key, value in choice.items() if value != start[key]
        ]
        return ", ".join(changes) or "the start"

    def _safe_point(self, name: str = "", under_way: Round | None = None) -> None:
        """Write a checkpoint if one is due, and stop if asked to."""
        save, stop, _ = self._pacer.poll()
        if save:
            arrays, unfinished = dict(self._arrays), {}
            if under_way is not None:
                arrays |= {f"round_{key}": values for key, values in under_way.arrays().items()}
                unfinished = {"name": name, "tally": asdict(under_way.tally)}
            dims: dict[str, Array | int] = {f"values_{values.size}": values.size for values in arrays.values()}
            variables = {key: Variable((f"values_{v.size}",), "state of a fit", "f4") for key, v in arrays.items()}
            team, state = self._problem.job.team, {"records": self.records, "unfinished": unfinished}
            pieces = [(key, slice(None), values.ravel()) for key, values in arrays.items()] if team.is_root else []
            self._problem.stage.save(team, CHECKPOINT, Schema("checkpoint", dims, variables), pieces, state)
        if stop:
            raise self._problem.job.stopped()


class RefinedTrials(RecordedTrials):
    """A candidate with one more round goes on from the parameters that its earlier rounds left."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        job, start = problem.job, problem.recipe(problem.candidates.start)
        assert start.refinement is not None
        reach = max(problem.recipe(choice).stencil.reach for choice in problem.candidates.largest())
        self._windows = Windows(job.team, problem.system, problem.data, start.refinement, reach, start.seed)
        self._outlooks: dict[str, Outlook] = {}
        if self._windows.coverage < 1:
            job.say(f"train: refinement takes a random {self._windows.coverage:.0%} of the training data")
        if job.team.size > self._windows.slots:
            job.say(f"train: a minibatch keeps {self._windows.slots} ranks busy; refinement.windows sets that number")

    def _outlook(self, recipe: Recipe) -> Outlook:
        name = fingerprint(recipe.conditioning.stencil, recipe.conditioning.whitening)
        if name not in self._outlooks:
            self._outlooks[name] = look_at(self._problem.system, self._windows, recipe)
        return self._outlooks[name]

    def _untrained(self, recipe: Recipe, outlook: Outlook) -> Learner:
        return start_mixture(self._windows, outlook, recipe)

    def _trained(self, choice: Choice) -> Learner:
        recipe = self._problem.recipe(choice)
        learner, lengths = self._untrained(recipe, self._outlook(recipe)), choice[MINIBATCHES]
        for rounds in range(1, len(lengths) + 1):
            so_far = choice | {MINIBATCHES: lengths[:rounds]}
            names = [f"fit_{fingerprint(so_far)}_{i}" for i in range(len(learner.parameters))]
            if names[0] not in self._arrays:
                self._run_round(learner, so_far)
                self._arrays |= {name: values.copy() for name, values in zip(names, learner.parameters, strict=True)}
            for name, values in zip(names, learner.parameters, strict=True):
                values[...] = self._arrays[name].reshape(values.shape)
        return learner

    def _run_round(self, learner: Learner, choice: Choice) -> None:
        job, recipe, name = self._problem.job, self._problem.recipe(choice), fingerprint(choice)
        descent = begin_round(learner, self._windows, self._outlook(recipe), recipe)
        if self._unfinished.get("name") == name:
            descent.tally, self._unfinished = Tally(**self._unfinished["tally"]), {}
            for key, values in descent.arrays().items():
                values[...] = self._arrays.pop(f"round_{key}").reshape(values.shape)
        with job.progress("train", choice[MINIBATCHES][-1], descent.tally.done) as progress:

            def after_step() -> None:
                progress(1)
                self._safe_point(name, descent)

            descent.run(after_step)
        if attempt := descent.tally.attempt:
            job.say(f"  {self._describe(choice)}: diverged, and recovered with steps {4**attempt} times smaller")

    def _model_arrays(self, choice: Choice) -> dict[str, Array]:
        mixture = self._trained(choice)
        assert isinstance(mixture, Mixture)
        arrays = model_arrays(mixture, self._windows, self._outlook(self._problem.recipe(choice)))
        if spoilt := [name for name, values in arrays.items() if not np.isfinite(values).all()]:
            raise DivergedError(f"the fit left NaN or infinity in {', '.join(spoilt)}")
        return arrays

    def model(self, choice: Choice) -> Model:
        arrays = self._model_arrays(choice)
        return model_from(lambda name, index: arrays[name][index], self._problem.recipe(choice))

    def write(self, choice: Choice) -> dict[str, Any]:
        stage, data = self._problem.stage, self._problem.data
        write_refined(
            stage.output, self._model_arrays(choice), stage.attributes | {"geometry": data.geometry.to_json()}
        )
        sites = data.geometry.grid.size * self._problem.recipe(choice).stencil.views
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
                stage.publish(train_spectral(job, config, problem.data, stage), sealed=True)
        opened = open_model(job.team, path)
        self._files.enter_context(opened.source)
        return opened.model

    def write(self, choice: Choice) -> dict[str, Any]:
        """Its config knows nothing of validation, so the model takes all the training data."""
        problem = self._problem
        return train_spectral(problem.job, problem.config.with_choice(choice), self._whole, problem.stage)
