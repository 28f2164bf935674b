"""Training and scoring the candidates of a search, so that a stop loses none of them; and keeping the best."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, TypeVar

from ..base import Array
from ..config.base import AnyConfig
from ..config.choices import AFTER_TRAINING, CORRECTIONS, MINIBATCHES, WINDOWS, Choice, as_trained
from ..config.sections import windows_in_round
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..errors import InputError
from ..fit.climate.corrections import Corrector, with_corrected_patches
from ..fit.descent import DivergedError, Objective, Round, check_finite
from ..fit.model_file import write_refined
from ..fit.search.order import memory_pays, search
from ..fit.search.rehearsal import Wave, rehearse, round_number
from ..fit.search.space import SearchSpace
from ..fit.verdict import MemoryFinding
from ..io.checksum import fingerprint
from ..io.writer import Output
from ..model.model import InMemory, Model, model_from
from ..model.noise import Noise
from ..parallel.communicator import Communicator
from ..parallel.cost import seconds_of
from ..parallel.side_by_side import Task
from ..runtime.progress import Progress
from ..runtime.stage import Stage
from .journal import Journal

T = TypeVar("T")


class Trials(ABC, Generic[AnyConfig]):
    """Scores each candidate once, and keeps the results in a journal.

    Methods are collective on ``comm``, which is a group of ranks while candidates run side by side. A subclass brings
    the data, the objective and the validation. A candidate with one more round goes on from the parameters that its
    earlier rounds left.
    """

    failure: str  # why an error may not be finite
    _remark = ""  # it ends the verdict

    def __init__(self, config: AnyConfig, domain: Domain, stage: Stage, spaces: list[SearchSpace]) -> None:
        self.config, self.domain, self.stage, self.spaces = config, domain, stage, spaces
        self.journal = Journal(stage, config.resources.checkpoint_seconds, self.spaces[0].start)
        self._taken_up: SearchSpace | None = None
        self._tried: dict[str, None] = {}  # fingerprints, in the order of asking
        self._kept: dict[Communicator, dict[Hashable, Any]] = {}
        self._progress = Progress(0)  # in modelled seconds
        self._coming: list[tuple[int, float]] = []  # the round and the seconds of each wave that is foreseen

    @property
    def comm(self) -> Communicator:
        return self.journal.ranks.group

    @property
    def space(self) -> SearchSpace:
        assert self._taken_up is not None
        return self._taken_up

    def kept(self, name: Hashable, make: Callable[[], T]) -> T:
        """Made once for the present space. It may be collective, so a group reuses only what all its ranks have."""
        of_all, own = (self._kept.setdefault(comm, {}) for comm in (self.stage.job.comm, self.comm))
        if name not in of_all and name not in own:
            own[name] = make()
        found: T = (of_all if name in of_all else own)[name]
        return found

    @abstractmethod
    def _prepare(self, space: SearchSpace) -> None:
        """Get the training data ready. Each space has its own cut of them, and only one is held."""

    @abstractmethod
    def _untrained(self, spec: ModelSpec) -> Any:
        """A `Trainable`."""

    @abstractmethod
    def _objective(self, learner: Any, choice: Choice, slots: int) -> Objective: ...

    @abstractmethod
    def _arrays(self, learner: Any, spec: ModelSpec) -> dict[str, Array]:
        """The variables of its model file."""

    @abstractmethod
    def _validation_error(self, choice: Choice) -> float: ...

    @abstractmethod
    def training_error(self, choice: Choice) -> float: ...

    @abstractmethod
    def _verdict_and_noise(self, choice: Choice, memory: MemoryFinding | None) -> tuple[dict[str, Any], Noise]:
        """The second is the calibrated law of its ensembles."""

    def are_stable(self, choices: Sequence[Choice]) -> list[bool]:
        """As far as validation can tell."""
        return list(map(math.isfinite, self.errors(choices)))

    def climate_gap(self, choice: Choice) -> float:
        return 0.0 if self.are_stable([choice])[0] else math.inf

    def _corrector(self, spec: ModelSpec) -> Corrector:
        return partial(with_corrected_patches, spec=spec)

    def _adjusted(self, choice: Choice) -> Choice:
        """A last step on the winner."""
        return choice

    def spec(self, choice: Choice) -> ModelSpec:
        return self.spaces[0].spec_of(choice)

    def take_up(self, space: SearchSpace) -> None:
        if space is not self._taken_up:
            self._taken_up, self._kept = space, {}
            self.journal.describe_from(space.start, space.title)
            self._prepare(space)

    def _begin_round(self, learner: Any, choice: Choice) -> Round:
        index = len(choice[MINIBATCHES]) - 1
        objective = self._objective(learner, choice, windows_in_round(choice[WINDOWS], index))
        return Round(learner, objective, index, choice[MINIBATCHES][index])

    def _count(self, seconds: float, minibatches: int) -> None:
        self._progress(seconds * minibatches)

    def trained(self, choice: Choice) -> Any:
        learner = self._untrained(self.spec(choice))
        for so_far in self.space.rounds_of(as_trained(choice)):
            progress = partial(self._count, seconds_of(self.space.minibatch_loads(so_far), self.comm.size))
            self.journal.take_round(learner, so_far, partial(self._begin_round, learner, so_far), progress)
        return learner

    def arrays(self, choice: Choice) -> dict[str, Array]:
        plain, spec = as_trained(choice), self.spec(choice)
        arrays = self.kept(("arrays", fingerprint(plain)), lambda: self._arrays(self.trained(plain), spec))
        check_finite(arrays)
        return self._corrector(spec)(arrays, choice[CORRECTIONS]) if CORRECTIONS in choice else arrays

    def model(self, choice: Choice) -> Model:
        return model_from(InMemory(self.arrays(choice)), self.spec(choice))

    def _try(self, choice: Choice) -> None:
        self.journal.record(choice, partial(self._validation_error, choice), self.failure, (InputError, DivergedError))
        self._progress(seconds_of(self.space.trial_loads(choice, lambda _: True), self.comm.size))

    def _try_side_by_side(self, choices: list[Choice]) -> None:
        tasks = [Task(self.space.trial_loads(own, self.journal.has_taken), partial(self._try, own)) for own in choices]
        number = round_number(choices[0])
        self._coming = [wave for wave in self._coming if wave[0] >= number][1:]

        def foresee(own: Sequence[int]) -> None:
            now = sum(seconds_of(tasks[i].loads, self.comm.size) for i in own)
            self._progress.foresee(now + sum(seconds for _, seconds in self._coming))

        self.journal.side_by_side(tasks, foresee)

    def errors(self, choices: Sequence[Choice]) -> list[float]:
        names, records = [fingerprint(choice) for choice in choices], self.journal.records
        self._tried |= dict.fromkeys(names)
        if new := {name: choice for name, choice in zip(names, choices, strict=True) if name not in records}:
            self._try_side_by_side(list(new.values()))
        return [math.inf if records[name]["error"] is None else float(records[name]["error"]) for name in names]

    def error(self, choice: Choice) -> float:
        return self.errors([choice])[0]

    def _stored_spec(self, choice: Choice) -> ModelSpec:
        return self.spec(choice)

    def _write(self, choice: Choice, noise: Noise, output: Output) -> dict[str, Any]:
        """Fill a model's file, and return what its summary should say."""
        attributes = self.stage.attributes | {"config": self.config.with_choice(choice).stored()}
        write_refined(output, self._stored_spec(choice), self.arrays(choice) | noise.arrays(), attributes)
        return {}

    @contextmanager
    def _showing(self, label: str, foresee: Callable[[], list[Wave]]) -> Iterator[None]:
        """The progress of some waves."""
        job, fewest = self.stage.job, self.journal.ranks.fewest_ranks
        self._coming = [] if job.quiet else [(wave.number, wave.seconds(job.comm.size, fewest)) for wave in foresee()]
        with job.progress(label, sum(seconds for _, seconds in self._coming)) as self._progress:
            yield
        self._progress = Progress(0)

    def _error_of_start(self, space: SearchSpace) -> float:
        """After two rounds, since one kind of expert may begin further off than another."""
        self.take_up(space)
        longer = space.longer(space.start) or space.start
        second_round = space.trial_loads(longer, lambda so_far: so_far == space.start)
        with self._showing("train: a first try", lambda: [Wave(1, [[]]), Wave(2, [second_round])]):
            self.error(space.start)
            return self.error(longer)

    def _search(self, space: SearchSpace, memoryless: float = math.inf) -> Choice:
        self.take_up(space)
        with self._showing("train", partial(rehearse, space)):
            return search(space, self, memoryless)

    def choose(self) -> tuple[Choice, MemoryFinding | None]:
        """The best candidate, whose space is then taken up; and how memory fared if it had to earn its place."""
        rivals, last = [space for space in self.spaces if not space.remembers] or self.spaces, self.spaces[-1]
        first = min(rivals, key=self._error_of_start) if len(rivals) > 1 else rivals[0]
        choice = self._search(first)
        if last in rivals:
            return choice, None
        error = self.error(choice)
        self.are_stable([choice])  # while its data are at hand
        remembering = self._search(last, error)
        finding = MemoryFinding(memory_pays(self, remembering, choice), self.error(remembering), error)
        self.take_up(last if finding.kept else first)
        return remembering if finding.kept else choice, finding

    def fill(self) -> dict[str, Any]:
        """Put the best candidate into the stage's file, and return its summary."""
        choice, memory = self.choose()
        self.journal.check_usable(choice)
        choice = self._adjusted(choice)
        verdict, noise = self._verdict_and_noise(choice, memory)
        summary = self._write(choice, noise, self.stage.output)
        chosen = {"closure.memory": memory.kept} if memory else {}
        chosen |= {key: choice[key] for key in (*self.space.open_keys, *AFTER_TRAINING) if key in choice}
        return summary | {
            "chosen": {key: json.dumps(value) for key, value in chosen.items()},
            "trials": [self.journal.records[name] for name in self._tried],
            "verdict": verdict | {"text": verdict["text"] + self._remark},
        }
