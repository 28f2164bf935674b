"""Training one candidate by descent, whatever its data are."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..base import Array
from ..config.choices import SHOWN
from ..fit.climate.corrections import Corrector, with_corrected_patches
from ..fit.descent import Objective, Round, check_finite
from ..fit.recipe import Candidate
from ..model.model import InMemory, Model, model_from
from ..runtime.stage import Stage
from .checkpoint import Checkpoint


class Fit(ABC):
    """A subclass brings the data, the objective and the validation. Methods are collective on the stage's ranks."""

    def __init__(self, candidate: Candidate, stage: Stage) -> None:
        self.candidate = candidate
        self.stage = stage
        self.comm = stage.job.comm
        self.checkpoint = Checkpoint(stage, candidate.config.resources.checkpoint_seconds)

    @abstractmethod
    def untrained(self) -> Any:
        """A `Trainable`, as descent begins."""

    @abstractmethod
    def objective(self, learner: Any, index: int) -> Objective:
        """Of the round with this ``index``."""

    @abstractmethod
    def arrays_of(self, learner: Any) -> dict[str, Array]:
        """The variables of its model file, before any calibration."""

    @abstractmethod
    def fill(self) -> dict[str, Any]:
        """Train and validate, write the model into the stage's file, and return its summary."""

    def corrector(self) -> Corrector:
        return partial(with_corrected_patches, spec=self.candidate.spec)

    def _take_round(self, learner: Any, index: int, length: int, progress: Callable[[int], None]) -> Array:
        """Returns all parameters after it, in one flat array."""
        descent = Round(learner, self.objective(learner, index), index, length)
        self.checkpoint.descend(descent, progress)
        if attempt := descent.state.attempt:
            self.stage.job.say(f"train: the fit diverged, and recovered with steps {4**attempt} times smaller")
        return np.concatenate([values.ravel() for values in learner.parameters])

    def trained(self) -> Any:
        """The learner after all its rounds. Those that the checkpoint holds are not taken again."""
        learner = self.untrained()
        settings = self.candidate.spec.refinement
        assert settings is not None
        ends = np.cumsum([values.size for values in learner.parameters])
        for index, length in enumerate(settings.minibatches):
            with self.stage.job.progress(
                f"train, round {index + 1} of {len(settings.minibatches)}", length
            ) as progress:
                take = partial(self._take_round, learner, index, length, progress)
                flat = self.checkpoint.remembered(f"round_{index}", take)
            for values, part in zip(learner.parameters, np.split(flat, ends[:-1]), strict=True):
                values[...] = part.reshape(values.shape)
        return learner

    def corrected(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """With the candidate's refinement.corrections, if it has any."""
        check_finite(arrays)
        settings = self.candidate.spec.refinement
        if settings is None or settings.corrections is None:
            return arrays
        return self.corrector()(arrays, settings.corrections)

    def model_of(self, arrays: dict[str, Array]) -> Model:
        return model_from(InMemory(arrays), self.candidate.spec)

    @property
    def chosen(self) -> dict[str, str]:
        """The main keys that the user has not set, for the model's summary."""
        return {key: json.dumps(value) for key, value in self.candidate.chosen.items() if key in SHOWN}

    @property
    def attributes(self) -> dict[str, Any]:
        """Of the model's file, whose config trains the same model again."""
        return self.stage.attributes | {"config": self.candidate.config.stored()}
