"""Who owns what. Pure functions: every rank computes the same answer without talking."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..base import Array

Box = tuple[slice, ...]


def share(count: int, parts: int, index: int) -> slice:
    """Part ``index`` of ``range(count)``, cut as evenly as possible with the longer parts first."""
    size, extra = divmod(count, parts)
    start = index * size + min(index, extra)
    return slice(start, start + size + (index < extra))


def extent(part: slice) -> int:
    return int(part.stop - part.start)


def shares(count: int, parts: int) -> list[int]:
    return [extent(share(count, parts, index)) for index in range(parts)]


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(extent(part) for part in box)


def widened(box: Box, width: int) -> Box:
    return tuple(slice(part.start - width, part.stop + width) for part in box)


def factorisations(count: int, factors: int) -> list[tuple[int, ...]]:
    if factors == 1:
        return [(count,)]
    divisors = [first for first in range(count, 0, -1) if count % first == 0]
    return [(first, *rest) for first in divisors for rest in factorisations(count // first, factors - 1)]


def boxes(cells: Sequence[int], ranks: int, used: int | None = None) -> list[Box]:
    """One box per rank, as small and square as may be. Ranks past ``used`` get empty ones."""
    used = ranks if used is None else max(1, min(used, ranks))

    def cost(counts: tuple[int, ...]) -> tuple[int, int]:
        sides = [math.ceil(n / parts) for n, parts in zip(cells, counts, strict=True)]
        return math.prod(sides), sum(sides)

    counts = min(factorisations(used, len(cells)), key=cost)
    cuts = [[share(n, parts, i) for i in range(parts)] for n, parts in zip(cells, counts, strict=True)]
    return [*itertools.product(*cuts), *[(slice(0, 0),) * len(cells)] * (ranks - used)]


@dataclass(frozen=True)
class Groups:
    """Ranks split into groups, and the items that each group works on."""

    colours: tuple[int, ...]  # the group of each rank
    items: tuple[tuple[int, ...], ...]  # the items of each group

    def items_of(self, rank: int) -> tuple[int, ...]:
        return self.items[self.colours[rank]]

    def size_of(self, group: int) -> int:
        return self.colours.count(group)


def deal(loads: Sequence[float], ranks: int, count: int) -> Groups:
    """Deal items to ``count`` groups, heaviest first, then spare ranks to the busiest groups."""
    items: list[list[int]] = [[] for _ in range(count)]
    totals = [0.0] * count
    for item in sorted(range(len(loads)), key=lambda item: -loads[item]):
        group = totals.index(min(totals))
        items[group].append(item)
        totals[group] += loads[item]
    sizes = [1] * count
    for _ in range(ranks - count):
        sizes[max(range(count), key=lambda group: totals[group] / sizes[group])] += 1
    colours = tuple(group for group, size in enumerate(sizes) for _ in range(size))
    return Groups(colours, tuple(tuple(sorted(own)) for own in items))


def balanced_groups(loads: Sequence[float], ranks: int) -> Groups:
    """The most groups that stay within 10% of a perfect balance: small groups talk less."""
    for count in range(min(ranks, len(loads)), 1, -1):
        groups = deal(loads, ranks, count)
        busiest = max(sum(loads[i] for i in own) / groups.size_of(g) for g, own in enumerate(groups.items))
        if busiest <= 1.1 * sum(loads) / ranks:
            return groups
    return deal(loads, ranks, 1)


def inner(values: Array, ndim: int, width: int) -> Array:
    """Without ``width`` layers on each side of the last ``ndim`` axes."""
    return values[(..., *(slice(width, n - width) for n in values.shape[-ndim:]))] if width else values


def pieces(shape: Sequence[int], longest: Sequence[int]) -> Iterator[Box]:
    """Cut an array evenly into boxes with sides of at most ``longest``."""
    counts = [math.ceil(n / most) for n, most in zip(shape, longest, strict=True)]
    return itertools.product(
        *([share(n, count, i) for i in range(count)] for n, count in zip(shape, counts, strict=True))
    )
