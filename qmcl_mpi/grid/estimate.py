"""What a closure hands to a solver."""

from dataclasses import dataclass
from typing import Protocol

from ..base import Array


@dataclass(frozen=True)
class Estimate:
    """Closure terms and their variance, each (term, batch, *box), and the novelty (batch, *box)."""

    terms: Array
    variance: Array | None = None
    novelty: Array | None = None


class Estimator(Protocol):
    def evaluate(self, state: Array) -> Estimate:
        """The terms for the step from ``state``, (field, batch, *box). Called once a step; collective."""
