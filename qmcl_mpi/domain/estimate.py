"""What a closure hands to a solver."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..base import Array

# Values on the faces of a box that are ends of the grid, by (axis, 0 for the lower end or -1 for the upper).
Walls = dict[tuple[int, int], Array]
STORED_NAMES = {"terms": "terms", "variance": "variance", "novelty": "novelty", "distrust": "doubt"}


@dataclass(frozen=True)
class Estimate:
    """Closure terms and their variance, each (term, batch, *box), and the novelty (batch, *box).

    ``distrust``, shaped like the terms, is the share that has faded and that the best untrained scheme should take.
    A closure that gives a flux on walls, and a distrust there, hands them over apart. ``padded`` is the state with
    the ghost cells that the closure exchanged, which may spare the solver an exchange of its own.
    """

    terms: Array
    variance: Array | None = None
    novelty: Array | None = None
    distrust: Array | None = None
    wall_terms: Walls | None = None
    wall_distrust: Walls | None = None
    padded: Array | None = None

    def arrays(self) -> dict[str, Any]:
        """Those of the terms, variance, novelty and distrust that it has."""
        found = {"terms": self.terms, "variance": self.variance, "novelty": self.novelty, "distrust": self.distrust}
        return {name: values for name, values in found.items() if values is not None}

    def stored(self) -> dict[str, Array]:
        """Its `arrays` as files hold them, each (batch, *box, value)."""
        by_value = {name: values[None] if name == "novelty" else values for name, values in self.arrays().items()}
        return {STORED_NAMES[name]: np.moveaxis(values, 0, -1) for name, values in by_value.items()}

    @classmethod
    def restored(cls, stored: dict[str, Array]) -> "Estimate":
        arrays: dict[str, Any] = {
            name: np.moveaxis(stored[own], -1, 0) for name, own in STORED_NAMES.items() if own in stored
        }
        return cls(**arrays | {"novelty": arrays["novelty"][0]})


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
