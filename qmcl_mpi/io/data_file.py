"""What is read from a file of a user's inputs and outputs, and how it is laid out. `foreign.runs` does the reading."""

from collections.abc import Sequence
from dataclasses import dataclass

NOT_MISSING = "not missing"  # the mask of the cells at which every variable has a value


@dataclass(frozen=True)
class Selection:
    """What to read. ``mask`` names a variable that is non-zero on valid cells, or after "not " on the others.

    Only a periodic axis can repeat its first points. ``periodic`` tells which are, once or per axis, if that is known;
    and an axis with the ``cells`` of a model repeats none.
    """

    names: tuple[str, ...]
    mask: str | None = None
    axes: Sequence[str] | None = None
    periodic: Sequence[bool] | None = None
    cells: Sequence[int] = ()


@dataclass(frozen=True)
class Stretch:
    """Consecutive snapshots of one run."""

    file: int
    run: int
    first: int
    stop: int

    @property
    def count(self) -> int:
        return self.stop - self.first


@dataclass(frozen=True)
class Layout:
    """What the variables of a file share. A spacing is None where the file has no coordinate."""

    runs: int
    times: int
    axes: tuple[str, ...]
    cells: tuple[int, ...]
    spacing: tuple[float | None, ...]
