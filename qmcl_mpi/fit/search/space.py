"""The settings among which the automatic closure chooses."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ...config.choices import MINIBATCHES, SAMPLES, Choice
from ...config.spec import ModelSpec
from ...domain.domain import Domain

Ladders = dict[str, list[Any]]  # per key, its values in rising order; keys are tried in the order given

SIZES = [2**power for power in range(1, 14)]
COST_MARGIN = 3.0  # a candidate's online work, over that of the start


def nearest_size(wanted: float) -> int:
    return min(SIZES, key=lambda size: abs(math.log(size / wanted)))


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

    def merit(self, choice: Choice, error: float) -> float:
        """Of a choice with this validation error. Less is better."""
        return error

    def rounds_of(self, choice: Choice) -> list[Choice]:
        """The choice as it stands after each of its rounds."""
        return [choice | {MINIBATCHES: choice[MINIBATCHES][: i + 1]} for i in range(len(choice[MINIBATCHES]))]

    def is_affordable(self, choice: Choice) -> bool:
        def online_work(own: Choice) -> float:
            spec = self.spec_of(own)
            return spec.stencil.size if own[SAMPLES] == "all" else spec.site_flops

        return online_work(choice) <= COST_MARGIN * online_work(self.start)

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
