"""The work of a search, foreseen by running it on made-up errors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ...config.choices import MINIBATCHES, Choice
from ...parallel.cost import Load, seconds_of
from ...parallel.side_by_side import schedule
from .order import search
from .space import SearchSpace

GAIN_OF_A_ROUND, POWER_OF_SIZE = 0.5, -0.25  # so every round is taken, and larger models do a little better


@dataclass(frozen=True)
class Wave:
    """The loads of tasks that run side by side, in the search's round of this ``number``."""

    number: int
    tasks: list[list[Load]]

    def seconds(self, ranks: int, fewest_ranks: int = 1) -> float:
        return schedule(self.tasks, ranks, fewest_ranks)[0]

    def parts(self, ranks: int, fewest_ranks: int = 1) -> Counter[str]:
        """Its seconds by the name of their load, in the slowest group."""
        groups, found = schedule(self.tasks, ranks, fewest_ranks)[1], Counter[str]()
        each = [
            ([load for i in own for load in self.tasks[i]], groups.size_of(g)) for g, own in enumerate(groups.items)
        ]
        loads, size = max(each, key=lambda group: seconds_of(*group))
        for load in loads:
            found.update({load.name: load.seconds(size)})
        return found


def round_number(choice: Choice) -> int:
    return len(choice.get(MINIBATCHES, [0]))


class _Rehearsal:
    def __init__(self, space: SearchSpace) -> None:
        self._space, self.waves = space, list[Wave]()
        self._trained: list[Choice] = []
        self._measured: list[Choice] = []
        self._run_long: list[Choice] = []

    def errors(self, choices: Sequence[Choice]) -> list[float]:
        space, new = self._space, [choice for choice in choices if choice not in self._measured]
        if new:
            self.waves.append(
                Wave(round_number(new[0]), [space.trial_loads(own, self._trained.__contains__) for own in new])
            )
            self._measured += new
            self._trained += [so_far for choice in new if space.refines for so_far in space.rounds_of(choice)]
        return [GAIN_OF_A_ROUND ** round_number(own) * space.online_work(own) ** POWER_OF_SIZE for own in choices]

    def are_stable(self, choices: Sequence[Choice]) -> list[bool]:
        if new := [choice for choice in choices if choice not in self._run_long]:
            self.errors(new)
            self.waves.append(Wave(round_number(new[0]), list(map(self._space.long_run_loads, new))))
            self._run_long += new
        return [True] * len(choices)

    def training_error(self, choice: Choice) -> float:
        return self.errors([choice])[0]

    def climate_gap(self, choice: Choice) -> float:
        return float(not self.are_stable([choice])[0])


def rehearse(space: SearchSpace) -> list[Wave]:
    """The waves of a search that takes every round."""
    rehearsal = _Rehearsal(space)
    search(space, rehearsal)
    return rehearsal.waves
