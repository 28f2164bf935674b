"""The grid and the fields on it: all that a closure knows of an equation."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..base import Array
from ..parallel.halo import Halo
from ..parallel.partition import Box
from ..parallel.team import Team

AXES = ("x", "y", "z")


@dataclass(frozen=True)
class Grid:
    """Uniform cells on a box, with one entry per axis."""

    cells: tuple[int, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    periodic: tuple[bool, ...]

    @property
    def ndim(self) -> int:
        return len(self.cells)

    @property
    def size(self) -> int:
        return math.prod(self.cells)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple((b - a) / n for a, b, n in zip(self.lower, self.upper, self.cells, strict=True))

    @property
    def whole(self) -> Box:
        return tuple(slice(0, n) for n in self.cells)

    def centres(self, axis: int) -> Array:
        return self.lower[axis] + (np.arange(self.cells[axis]) + 0.5) * self.spacing[axis]

    def refined(self, factor: int) -> "Grid":
        return replace(self, cells=tuple(n * factor for n in self.cells))


@dataclass(frozen=True)
class Geometry:
    """A grid, its fields, the form of their closure terms, their symmetries and the time step."""

    grid: Grid
    time_step: float
    fields: tuple[str, ...]
    form: str
    parity: tuple[tuple[int, ...], ...]  # [axis][field]: the sign in a mirror
    reflections: tuple[int, ...]  # axes whose reflection is a symmetry
    swap: tuple[int, ...]  # the field that each field becomes when x and y swap; empty if no symmetry

    @property
    def terms(self) -> tuple[str, ...]:
        """Names of the closure terms: per field, and for fluxes per axis first."""
        if self.form == "tendency" or self.grid.ndim == 1:
            return tuple(f"{self.form}_{field}" for field in self.fields)
        return tuple(f"flux_{axis}_{field}" for axis in AXES[: self.grid.ndim] for field in self.fields)

    def halo(self, team: Team, boxes: list[Box], width: int) -> Halo:
        return Halo(team, boxes, self.grid.cells, self.grid.periodic, width, np.array(self.parity, float))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Geometry":
        def frozen(value: Any) -> Any:
            return tuple(frozen(item) for item in value) if isinstance(value, (list, tuple)) else value

        grid = Grid(**{key: frozen(value) for key, value in data["grid"].items()})
        return cls(grid, **{key: frozen(value) for key, value in data.items() if key != "grid"})
