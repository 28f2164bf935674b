"""The settings among which the automatic closure chooses."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ...config.choices import MINIBATCHES, SAMPLES, STENCIL, SYMMETRY, WINDOWS, Choice, as_trained
from ...config.sections import MOST_WINDOWS, windows_in_round
from ...config.spec import ModelSpec
from ...domain.domain import Domain
from ...parallel.cost import Load

Ladders = dict[str, list[Any]]  # per key, its values in rising order

SIZES = [2**power for power in range(1, 14)]
MOST_AVERAGED = 16  # symmetries. More, such as the 48 of a cube, are learnt, and a forecast takes one view
COST_MARGIN = 3.0  # a candidate's online work, over that of the start
WINDOWS_POWER = 0.8  # of a long round's growth, by which its minibatches widen; the rest makes more of them
START_SECONDS = 0.1  # of a candidate, for its features, its start and its model


def nearest_size(wanted: float) -> int:
    return min(SIZES, key=lambda size: abs(math.log(size / wanted)))


def wider(windows: int, growth: float) -> int:
    """The windows of a minibatch, in a round with ``growth`` times the usual work. They keep more ranks busy."""
    doublings = round(WINDOWS_POWER * math.log2(max(growth, 1.0)))
    return min(windows << doublings, MOST_WINDOWS)


def with_round(choice: Choice, minibatches: int, windows: int) -> Choice:
    """One round more. The windows are listed by round only if they differ."""
    done = choice[MINIBATCHES]
    listed = [*(windows_in_round(choice[WINDOWS], index) for index in range(len(done))), windows]
    return choice | {MINIBATCHES: [*done, minibatches], WINDOWS: listed if len(set(listed)) > 1 else windows}


class SearchSpace(ABC):
    """A ``start``, and for each open key a ladder of values around it. The keys in ``given`` are kept.

    ``spec_of`` turns a choice into a model's spec, and ``cost`` scales the size of the model.
    """

    title = ""  # leads each candidate's description
    worth_a_change = 0.95  # of the error so far; smaller gains are mostly chance
    late_keys: tuple[str, ...] = ()  # which short fits cannot judge
    refines, remembers = True, False

    def __init__(self, domain: Domain, given: Choice, cost: float, spec_of: Callable[[Choice], ModelSpec]) -> None:
        self._given, self._cost, self.spec_of = given, cost, spec_of
        start, ladders = self._lay_out(domain, cost)
        if self.refines and len(domain.group) > MOST_AVERAGED:
            start[SYMMETRY] = "learnt"
        if domain.balance is not None and STENCIL in ladders:  # a single cell has no jump
            ladders[STENCIL] = [widths for widths in ladders[STENCIL] if max(widths) > 1]
        self.start: Choice = start | given
        self.ladders = {key: values for key, values in ladders.items() if key not in given}
        if self.refines:
            self.start[MINIBATCHES] = self._short_fit()

    @abstractmethod
    def _lay_out(self, domain: Domain, cost: float) -> tuple[Choice, Ladders]:
        """The start and the ladders, before the user's keys replace theirs."""

    @abstractmethod
    def _short_fit(self) -> list[int]:
        """The rounds by which keys are settled."""

    @abstractmethod
    def longer(self, choice: Choice) -> Choice | None:
        """The choice with more training; None after the last round."""

    @abstractmethod
    def largest(self) -> list[Choice]:
        """The candidates that need the most memory and the most ghost cells."""

    @abstractmethod
    def minibatch_loads(self, choice: Choice) -> list[Load]:
        """In its last round."""

    @abstractmethod
    def validation_loads(self, choice: Choice) -> list[Load]: ...

    def long_run_loads(self, choice: Choice) -> list[Load]:
        return []

    def trial_loads(self, choice: Choice, is_trained: Callable[[Choice], bool]) -> list[Load]:
        """Of the rounds that it has yet to take, and of its validation."""
        rounds = [own for own in self.rounds_of(as_trained(choice)) if not is_trained(own)] if self.refines else []
        descent = [load.times(own[MINIBATCHES][-1]) for own in rounds for load in self.minibatch_loads(own)]
        return [Load("the candidates' starts", serial=START_SECONDS), *descent, *self.validation_loads(choice)]

    def merit(self, choice: Choice, error: float) -> float:
        """Of a choice with this validation error. Less is better."""
        return error

    def promise(self, choice: Choice, error: float) -> float:
        """The same before its last round. Size pays only with longer training, so its cost counts by half."""
        return math.sqrt(error * self.merit(choice, error))

    def rounds_of(self, choice: Choice) -> list[Choice]:
        """The choice as it stands after each of its rounds."""
        lengths, windows = choice[MINIBATCHES], choice[WINDOWS]
        rounds = [choice | {MINIBATCHES: lengths[:1], WINDOWS: windows_in_round(windows, 0)}]
        for index in range(1, len(lengths)):
            rounds.append(with_round(rounds[-1], lengths[index], windows_in_round(windows, index)))
        return rounds

    def online_work(self, choice: Choice) -> float:
        spec = self.spec_of(choice)
        return spec.stencil.size if choice[SAMPLES] == "all" else spec.site_flops

    def is_affordable(self, choice: Choice) -> bool:
        return self.online_work(choice) <= COST_MARGIN * self.online_work(self.start)

    def doubled(self, choice: Choice) -> list[Choice]:
        """With twice the experts, if it may have them, and rounds of the same work. Only its merit limits its cost."""
        if 2 * choice[SAMPLES] not in self.ladders.get(SAMPLES, []):
            return []
        first, *later = choice[MINIBATCHES]
        return [choice | {SAMPLES: 2 * choice[SAMPLES], MINIBATCHES: [first, *(math.ceil(own / 2) for own in later)]}]

    def moved(self, choice: Choice, key: str, rungs: int) -> Choice | None:
        """The choice some rungs up or down one ladder; None past its end, or past the limit on online work."""
        ladder = self.ladders.get(key, [])
        place = ladder.index(choice[key]) + rungs if ladder else -1
        other = choice | {key: ladder[place]} if 0 <= place < len(ladder) else None
        return other if other and self.is_affordable(other) else None

    @property
    def length_is_open(self) -> bool:
        return self.refines and MINIBATCHES not in self._given

    @property
    def open_keys(self) -> list[str]:
        return [*self.ladders, MINIBATCHES] if self.length_is_open else list(self.ladders)
