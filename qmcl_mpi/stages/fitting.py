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
        ends = np.cumsum([values.size for values in learner.parameters])

        def take_round(index: int) -> Array:
            """Returns all parameters after it, in one flat array."""
            descent = Round(learner, objective_of(index), index, lengths[index])
            with self.stage.job.progress(f"{name}, round {index + 1} of {len(lengths)}", lengths[index]) as progress:
                self.checkpoint.descend(descent, progress)
            if attempt := descent.state.attempt:
                self.stage.job.say(f"train: the fit diverged, and recovered with steps {4**attempt} times smaller")
            return np.concatenate([values.ravel() for values in learner.parameters])

        for index in range(len(lengths)):
            flat = self.checkpoint.remembered(f"round_{index}_{fingerprint(name)}", partial(take_round, index))
            for values, part in zip(learner.parameters, np.split(flat, ends[:-1]), strict=True):
                values[...] = part.reshape(values.shape)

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
