"""What the two ways of evaluating a closure have in common: in NumPy, and in C."""

from collections.abc import Callable
from typing import Protocol

from ..base import Array
from ..domain.estimate import Estimate


class Engine(Protocol):
    """The density operators of a batch on one box of places. Its sites reach `patch_reach` layers further.

    ``step`` counts the closure's calls, and ``warmed`` is its value at the end of the last warm-up.
    """

    path: str  # "numpy", or the instructions of the compiled evaluator

    @property
    def restarts(self) -> int:
        """How often a density operator has collapsed and begun anew."""

    def set_mask(self, valid: Array) -> None:
        """Which cells of the padded states are no land, (batch, *cells)."""

    def set_factors(self, factors: Array) -> None:
        """`Family.factors`, as (plane, 1, *cells) of the padded states. They begin as those of the model's domain."""

    def measure(self, arriving: Callable[[], Array], step: int, warmed: int, draws: bool) -> Estimate:
        """By place, and faded. ``arriving`` waits for the padded state. Collective."""

    def density(self) -> dict[int, Array]:
        """Per block of this rank, counted through the heads, the states as (batch, *sites, view, function)."""

    def traces(self) -> dict[str, Array]:
        """What else a model may carry on: "last_stencil" by site and "residual" by place, as (batch, ..., value)."""

    def restore(self, density: dict[int, Array], traces: dict[str, Array]) -> None:
        """Go on from what `density` and `traces` gave."""
