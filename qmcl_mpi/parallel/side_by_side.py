"""Independent tasks on groups of ranks. A model of their time forms the groups, and no result depends on them."""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..errors import LocalError, QmclError
from .communicator import Communicator
from .cost import Load, seconds_of
from .partition import Groups

T = TypeVar("T")


def _in_groups(loads: Sequence[Sequence[Load]], ranks: int, count: int, fewest: int) -> tuple[float, Groups]:
    """The longest task goes first, to the group with the least to do. The slowest group gets each spare rank."""
    alone = [seconds_of(own, ranks // count) for own in loads]
    items: list[list[int]] = [[] for _ in range(count)]
    for item in sorted(range(len(loads)), key=lambda item: -alone[item]):
        min(items, key=lambda own: (sum(alone[i] for i in own), len(own))).append(item)
    of_groups, sizes = [[load for item in own for load in loads[item]] for own in items], [fewest] * count
    slowest = [(-seconds_of(own, fewest), group) for group, own in enumerate(of_groups)]
    heapq.heapify(slowest)
    for _ in range(ranks - count * fewest):
        group = slowest[0][1]
        sizes[group] += 1
        heapq.heapreplace(slowest, (-seconds_of(of_groups[group], sizes[group]), group))
    colours = tuple(group for group, size in enumerate(sizes) for _ in range(size))
    return -slowest[0][0], Groups(colours, tuple(tuple(sorted(own)) for own in items))


def schedule(loads: Sequence[Sequence[Load]], ranks: int, fewest_ranks: int = 1) -> tuple[float, Groups]:
    """The groups that finish these tasks soonest, and their modelled seconds. Each has ``fewest_ranks`` or more."""
    most = max(1, min(len(loads), ranks // fewest_ranks))
    counts = dict.fromkeys(math.ceil(most / turns) for turns in (1, 2, 3, most))
    return min(
        (_in_groups(loads, ranks, count, min(fewest_ranks, ranks)) for count in counts), key=lambda found: found[0]
    )


@dataclass(frozen=True)
class Task(Generic[T]):
    """``work`` is collective on a group, and gives a small result."""

    loads: Sequence[Load]
    work: Callable[[], T]


class SideBySide:
    """``group`` is this rank's while a task runs, with its ``number``; at other times it is all of ``everyone``."""

    def __init__(self, everyone: Communicator, fewest_ranks: int = 1) -> None:
        self.everyone, self.fewest_ranks = everyone, fewest_ranks
        self.group, self.number, self.is_running = everyone, 0, False

    def is_called_off(self) -> bool:
        """Whether another group has met an error, so that this one should save its work and stop. Not collective."""
        return self.group is not self.everyone and self.everyone.has_notice()

    def run(self, tasks: Sequence[Task[T]], begin: Callable[[Sequence[int]], None] = lambda own: None) -> list[T]:
        """All results, or one group's expected error, on every rank. ``begin`` hears which tasks are this rank's.

        Tasks within a task run in turn. Collective.
        """
        if self.is_running or not tasks:
            return [task.work() for task in tasks]
        everyone, groups = (
            self.everyone,
            schedule([task.loads for task in tasks], self.everyone.size, self.fewest_ranks)[1],
        )
        group, own = everyone.split(groups.colours), groups.items_of(everyone.rank)
        self.group, self.number, self.is_running = group, groups.colours[everyone.rank], True
        results: dict[int, Any] = {}
        failure = None
        try:
            begin(own)
            for i in own:
                results[i] = tasks[i].work()
        except LocalError:
            raise
        except QmclError as error:
            failure = error
        finally:
            self.group, self.number, self.is_running = everyone, 0, False
        everyone.notice(failure is not None and group.is_root)
        with everyone.agreement():
            if failure is not None:
                raise failure
        for others in everyone.gather(results if group.is_root else {}):
            results |= others
        return [results[i] for i in range(len(tasks))]
