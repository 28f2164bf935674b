"""What a closure hands to a solver."""

from dataclasses import dataclass
from typing import Protocol

from ..base import Array


@dataclass(frozen=True)
class Estimate:
    """Closure terms and their variance, each (term, batch, *box), and the novelty (batch, *box).

    ``doubt``, shaped like the terms, is the share that has faded and that the best untrained scheme should take.
    """

    terms: Array
    variance: Array | None = None
    novelty: Array | None = None
    doubt: Array | None = None


class Estimator(Protocol):
    def evaluate(self, state: Array) -> Estimate:
        """The terms for the step from ``state``, (field, batch, *box). Called once a step; collective."""
