"""What the two ways of evaluating a closure have in common: in NumPy, and in C."""

from collections.abc import Callable
from typing import Protocol

from ..base import Array
from ..domain.estimate import Estimate


class Engine(Protocol):
    """The density operators of a batch on one box of sites.

    ``step`` counts the closure's calls, and ``warmed`` is its value at the end of the last warm-up.
    """

    path: str  # "numpy", or the instructions of the compiled evaluator

    @property
    def restarts(self) -> int:
        """How often a density operator has collapsed and begun anew."""

    def measure(self, arriving: Callable[[], Array], step: int, warmed: int, draws: bool) -> Estimate:
        """By site, and faded. ``arriving`` waits for the padded state. Collective over the sample axis."""

    def density(self) -> dict[int, Array]:
        """Per block of this rank, the states as (batch, *sites, view, function)."""

    def traces(self) -> dict[str, Array]:
        """What else a model may carry on, each as (batch, *sites, value): "last_stencil" and "residual"."""

    def restore(self, density: dict[int, Array], traces: dict[str, Array]) -> None:
        """Go on from what `density` and `traces` gave."""
