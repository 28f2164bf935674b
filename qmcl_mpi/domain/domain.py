"""The grid and the fields on it: all that a closure knows of an equation."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..base import Array
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.halo import Halo
from ..parallel.partition import Box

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

    def resized(self, cells: Sequence[int], lower: Sequence[float] | None = None) -> "Grid":
        """Another number of cells of the same size, from the corner ``lower``."""
        if len(cells) != self.ndim or min(cells) < 1:
            raise InputError(f"a grid of {tuple(cells)} cells does not fit a model in {self.ndim} dimension(s)")
        if tuple(cells) == self.cells:
            return self
        lower = self.lower if lower is None else tuple(lower)
        upper = tuple(first + n * dx for first, n, dx in zip(lower, cells, self.spacing, strict=True))
        return Grid(tuple(int(n) for n in cells), lower, upper, self.periodic)


def periodic_axes(boundary: str | Sequence[str], ndim: int, closed: str = "wall") -> tuple[bool, ...]:
    """From one kind of boundary, or one per axis. ``closed`` is the name of the kind that is not periodic."""
    kinds = [boundary] if isinstance(boundary, str) else list(boundary)
    if len(kinds) not in (1, ndim) or not set(kinds) <= {"periodic", closed}:
        raise InputError(f"the boundary must be periodic or {closed}, once or for each of {ndim} axes, not {boundary}")
    return tuple(kind == "periodic" for kind in kinds) * (ndim // len(kinds))


@dataclass(frozen=True)
class Domain:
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

    def on(self, grid: Grid, boundary: str | Sequence[str] | None = None) -> "Domain":
        """The same physics on another domain. A closure sees only its stencil, so it holds there too."""
        if boundary is not None:
            grid = replace(grid, periodic=periodic_axes(boundary, grid.ndim))
        for axis, periodic in enumerate(grid.periodic):
            if not periodic and axis not in self.reflections:
                raise InputError(
                    f"a wall along {AXES[axis]} needs a model whose system declares `mirror` for that axis"
                )
        return replace(self, grid=grid)

    def halo(self, comm: Communicator, boxes: list[Box], width: int) -> Halo:
        return Halo(comm, boxes, self.grid.cells, self.grid.periodic, width, np.array(self.parity, float))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Domain":
        def frozen(value: Any) -> Any:
            return tuple(frozen(item) for item in value) if isinstance(value, (list, tuple)) else value

        grid = Grid(**{key: frozen(value) for key, value in data["grid"].items()})
        return cls(grid, **{key: frozen(value) for key, value in data.items() if key != "grid"})
