"""What a closure hands to a solver."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from ..base import Array

# Values on the faces of a box that are walls, by (axis, 0 for the lower wall or -1 for the upper).
Walls = dict[tuple[int, int], Array]


@dataclass(frozen=True)
class Estimate:
    """Closure terms and their variance, each (term, batch, *box), and the novelty (batch, *box).

    ``doubt``, shaped like the terms, is the share that has faded and that the best untrained scheme should take.
    A closure that gives a flux on walls, and a doubt there, hands them over apart.
    """

    terms: Array
    variance: Array | None = None
    novelty: Array | None = None
    doubt: Array | None = None
    wall_terms: Walls | None = None
    wall_doubt: Walls | None = None


class Estimator(Protocol):
    def evaluate(self, state: Array) -> Estimate:
        """The terms for the step from ``state``, (field, batch, *box). Called once a step; collective."""


@runtime_checkable
class Remembering(Estimator, Protocol):
    @property
    def remembers(self) -> bool:
        """Whether a warm-up makes any difference to it."""

    def warm_up(self, state: Array) -> object:
        """Take in one of the true states before a forecast, in their order. Collective."""
