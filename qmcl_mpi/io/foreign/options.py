"""What the user or the caller says of a file, where the file leaves it open."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """The options of `qmcl import` that concern the reading. `cli.arguments` describes each."""

    variables: list[str] | None = None
    axes: list[str] | None = None
    time_step: float | None = None
    domain: list[float] | None = None
    boundary: list[str] | None = None
    endpoint: str = "auto"
    times: slice | None = None
    window: int | None = None
    shape: list[int] | None = None
    ghosts: list[int] | None = None
    fill_unwritten: bool = False


@dataclass(frozen=True)
class Hints:
    """What helps to tell the axes of a file.

    Attributes:
        axes: The user's names for the axes of an array, in the file's order.
        shape: The cells along x, y and z, if they are flattened into one axis.
        ndim: The number of space axes, if a system tells it. Plain arrays may then come in qmcl's own order.
        space: Names that are known to stand for space, though they tell no direction.
        uses_meshes: Whether arrays such as lon(y, x) give coordinates, and not only directions.
        option: How the user gives ``axes``: the text before the names, between them, and after them.
    """

    axes: Sequence[str] | None = None
    shape: Sequence[int] | None = None
    ndim: int | None = None
    space: Sequence[str] = ()
    uses_meshes: bool = True
    option: tuple[str, str, str] = ("`qmcl import --axes ", ",", "`")
