"""Training one candidate by descent, whatever its data are."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from ..base import Array
from ..config.choices import SHOWN
from ..fit.climate.corrections import Corrector, with_corrected_patches
from ..fit.descent import Objective, Round, Trainable, check_finite
from ..fit.recipe import Candidate
from ..io.checksum import fingerprint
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
    def fill(self) -> dict[str, Any]:
        """Train and validate, write the model into the stage's file, and return its summary."""

    def corrector(self) -> Corrector:
        return partial(with_corrected_patches, spec=self.candidate.spec)

    def train(self, learner: Trainable, objective_of: Callable[[int], Objective], name: str = "train") -> None:
        """Take the ``learner`` through all rounds, each with the objective of its index. Finished ones are restored."""
        lengths = self.candidate.config.refinement.minibatches

        def begin(index: int) -> Round:
            return Round(learner, objective_of(index), index, lengths[index])

        for index, length in enumerate(lengths):
            key = f"round_{index}_{fingerprint(name)}"
            title = f"{name}, round {index + 1} of {len(lengths)}"
            self.checkpoint.take_round(key, title, learner, length, partial(begin, index))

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
