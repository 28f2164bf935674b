"""Training and scoring the candidates of a search, so that a stop loses none of them; and keeping the best."""

import json
import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Generic

from ..base import Array
from ..config.base import AnyConfig
from ..config.choices import AFTER_TRAINING, CORRECTIONS, MINIBATCHES, Choice, as_trained
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..errors import InputError
from ..fit.climate.corrections import Corrector, with_corrected_patches
from ..fit.descent import DivergedError, Objective, Round, check_finite
from ..fit.model_file import write_refined
from ..fit.search.order import memory_pays, search
from ..fit.search.space import SearchSpace
from ..fit.verdict import MemoryFinding
from ..io.writer import Output
from ..model.model import InMemory, Model, model_from
from ..model.noise import Noise
from ..runtime.stage import Stage
from .journal import Journal


class Trials(ABC, Generic[AnyConfig]):
    """Scores each candidate once, and keeps the results in a journal. Methods are collective.

    A subclass brings the data, the objective and the validation. A candidate with one more round goes on from the
    parameters that its earlier rounds left.
    """

    failure: str  # why an error may not be finite
    _remark = ""  # it ends the verdict

    def __init__(self, config: AnyConfig, domain: Domain, stage: Stage, spaces: list[SearchSpace]) -> None:
        self.config, self.domain, self.stage, self.comm = config, domain, stage, stage.job.comm
        self.spaces = spaces
        self.journal = Journal(stage, config.resources.checkpoint_seconds, self.spaces[0].start)
        self._space: SearchSpace | None = None
        self._last: tuple[Choice, dict[str, Array]] = {}, {}  # the last model asked for, before its corrections

    @abstractmethod
    def _prepare(self, space: SearchSpace) -> None:
        """Get the training data ready. Each space has its own cut of them, and only one is held."""

    @abstractmethod
    def _untrained(self, spec: ModelSpec) -> Any:
        """A `Trainable`."""

    @abstractmethod
    def _objective(self, learner: Any, choice: Choice) -> Objective: ...

    @abstractmethod
    def _arrays(self, learner: Any, spec: ModelSpec) -> dict[str, Array]:
        """The variables of its model file."""

    @abstractmethod
    def _validation_error(self, choice: Choice) -> float: ...

    @abstractmethod
    def training_error(self, choice: Choice) -> float: ...

    @abstractmethod
    def _noise(self, choice: Choice) -> Noise:
        """The calibrated law of its ensembles."""

    @abstractmethod
    def _verdict(self, choice: Choice, memory: MemoryFinding | None) -> dict[str, Any]: ...

    def is_stable(self, choice: Choice) -> bool:
        """As far as validation can tell."""
        return math.isfinite(self.error(choice))

    def climate_gap(self, choice: Choice) -> float:
        return 0.0 if self.is_stable(choice) else math.inf

    def _corrector(self, spec: ModelSpec) -> Corrector:
        return partial(with_corrected_patches, spec=spec)

    def _adjusted(self, choice: Choice) -> Choice:
        """A last step on the winner."""
        return choice

    def spec(self, choice: Choice) -> ModelSpec:
        return self.config.with_choice(choice).spec(self.domain)

    def take_up(self, space: SearchSpace) -> None:
        if space is not self._space:
            self._space = space
            self.journal.describe_from(space.start, space.title)
            self._prepare(space)

    def _begin_round(self, learner: Any, choice: Choice) -> Round:
        lengths = choice[MINIBATCHES]
        return Round(learner, self._objective(learner, choice), len(lengths) - 1, lengths[-1])

    def trained(self, choice: Choice) -> Any:
        assert self._space is not None
        learner = self._untrained(self.spec(choice))
        for so_far in self._space.rounds_of(as_trained(choice)):
            self.journal.take_round(learner, so_far, partial(self._begin_round, learner, so_far))
        return learner

    def arrays(self, choice: Choice) -> dict[str, Array]:
        plain, spec = as_trained(choice), self.spec(choice)
        if plain != self._last[0]:
            arrays = self._arrays(self.trained(plain), spec)
            check_finite(arrays)
            self._last = plain, arrays
        return self._corrector(spec)(self._last[1], choice[CORRECTIONS]) if CORRECTIONS in choice else self._last[1]

    def model(self, choice: Choice) -> Model:
        return model_from(InMemory(self.arrays(choice)), self.spec(choice))

    def error(self, choice: Choice) -> float:
        return self.journal.error(
            choice, partial(self._validation_error, choice), self.failure, (InputError, DivergedError)
        )

    def _write(self, choice: Choice, output: Output) -> dict[str, Any]:
        """Fill a model's file, and return what its summary should say."""
        spec, noise = self.spec(choice), self._noise(choice)
        attributes = self.stage.attributes | {"config": self.config.with_choice(choice).stored()}
        write_refined(output, spec, self.arrays(choice) | noise.arrays(), attributes)
        return {}

    def _error_of_start(self, space: SearchSpace) -> float:
        """After two rounds, since one kind of expert may begin further off than another."""
        self.take_up(space)
        self.error(space.start)
        return self.error(space.longer(space.start) or space.start)

    def choose(self) -> tuple[Choice, MemoryFinding | None]:
        """The best candidate, whose space is then taken up; and how memory fared if it had to earn its place."""
        rivals, last = [space for space in self.spaces if not space.remembers] or self.spaces, self.spaces[-1]
        first = min(rivals, key=self._error_of_start) if len(rivals) > 1 else rivals[0]
        self.take_up(first)
        choice = search(first, self)
        if last in rivals:
            return choice, None
        error = self.error(choice)
        self.is_stable(choice)  # while its data are at hand
        self.take_up(last)
        remembering = search(last, self, error)
        finding = MemoryFinding(memory_pays(self, remembering, choice), self.error(remembering), error)
        self.take_up(last if finding.kept else first)
        return remembering if finding.kept else choice, finding

    def fill(self) -> dict[str, Any]:
        """Put the best candidate into the stage's file, and return its summary."""
        choice, memory = self.choose()
        assert self._space is not None
        self.journal.check_usable(choice)
        choice = self._adjusted(choice)
        verdict, summary = self._verdict(choice, memory), self._write(choice, self.stage.output)
        chosen = {"closure.memory": memory.kept} if memory else {}
        chosen |= {key: choice[key] for key in (*self._space.open_keys, *AFTER_TRAINING) if key in choice}
        return summary | {
            "chosen": {key: json.dumps(value) for key, value in chosen.items()},
            "trials": list(self.journal.records.values()),
            "verdict": verdict | {"text": verdict["text"] + self._remark},
        }
