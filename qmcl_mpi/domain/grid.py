"""A rectangular grid of cells, and what lies beyond their ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import Array
from ..errors import InputError
from ..parallel.halo import fold
from ..parallel.partition import Box
from .boundary import OPEN, PERIODIC, WALL, Boundary, End, boundary_per_axis, setting_of

AXES = ("x", "y", "z")
EVEN = 1e-4  # of the mean width: cells that differ by less are uniform, but for the rounding of their positions


def _is_uneven(faces: Sequence[float]) -> bool:
    widths = np.diff(faces)
    return bool(np.ptp(widths) > EVEN * widths.mean())


@dataclass(frozen=True)
class Grid:
    """One entry per axis.

    An equation's grid fills the box from ``lower`` to ``upper``. That of a user's files has no bounds, keeps the files'
    own axes, and has a spacing that is negative along a falling coordinate, and zero if it is unknown.
    If the cells are stretched along any axis, ``faces`` has the n + 1 positions of the faces along every axis, and
    ``spacing`` has the mean widths.
    """

    axes: tuple[str, ...]
    cells: tuple[int, ...]
    spacing: tuple[float, ...]
    boundary: tuple[Boundary, ...]
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()
    faces: tuple[tuple[float, ...], ...] | None = None

    @classmethod
    def on_box(
        cls,
        cells: Sequence[int],
        lower: Sequence[float],
        upper: Sequence[float],
        periodic: Sequence[bool],
        boundary: Any = None,
        faces: Sequence[Sequence[float]] | None = None,
    ) -> "Grid":
        """Axes that are not periodic have walls, unless a ``boundary`` is given."""
        spacing = tuple((b - a) / n for a, b, n in zip(lower, upper, cells, strict=True))
        walls = tuple(PERIODIC if wraps else WALL for wraps in periodic)
        grid = cls(AXES[: len(cells)], tuple(cells), spacing, walls, tuple(lower), tuple(upper)).with_boundary(boundary)
        if faces is None or not any(map(_is_uneven, faces)):
            return grid
        return replace(grid, faces=tuple(tuple(map(float, positions)) for positions in faces))

    @classmethod
    def on_faces(cls, faces: Sequence[Sequence[float]], boundary: Any) -> "Grid":
        """From the n + 1 rising positions of the faces along each axis."""
        cells = [len(positions) - 1 for positions in faces]
        lower = [float(positions[0]) for positions in faces]
        upper = [float(positions[-1]) for positions in faces]
        return cls.on_box(cells, lower, upper, [True] * len(cells), boundary, faces)

    @classmethod
    def of_files(
        cls, axes: Sequence[str], cells: Sequence[int], spacing: Sequence[float | None], periodic: Sequence[bool]
    ) -> "Grid":
        boundary = tuple(PERIODIC if wraps else OPEN for wraps in periodic)
        return cls(tuple(axes), tuple(cells), tuple(width or 0.0 for width in spacing), boundary)

    @property
    def ndim(self) -> int:
        return len(self.cells)

    @property
    def size(self) -> int:
        return math.prod(self.cells)

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(kind == PERIODIC for kind in self.boundary)

    def ends(self, axis: int) -> tuple[End, End]:
        boundary = self.boundary[axis]
        return (End(boundary), End(boundary)) if isinstance(boundary, str) else boundary

    @property
    def lets_through(self) -> bool:
        """Whether it has an inflow, an outflow or a fixed value."""
        return not all(isinstance(boundary, str) for boundary in self.boundary)

    @property
    def boundary_setting(self) -> list[Any]:
        return [setting_of(boundary) for boundary in self.boundary]

    def _on_box(self, cells: Sequence[int], lower: Sequence[float], upper: Sequence[float]) -> "Grid":
        return replace(Grid.on_box(cells, lower, upper, self.periodic), boundary=self.boundary)

    @property
    def whole(self) -> Box:
        return tuple(slice(0, n) for n in self.cells)

    def centres(self, axis: int) -> Array:
        if self.is_stretched(axis):
            return self.edges(axis)[:-1] + self.widths(axis) / 2
        return self.lower[axis] + (np.arange(self.cells[axis]) + 0.5) * self.spacing[axis]

    def edges(self, axis: int) -> Array:
        """(cells + 1,): the positions of the faces along an axis."""
        if self.faces is None:
            return np.linspace(self.lower[axis], self.upper[axis], self.cells[axis] + 1)
        return np.array(self.faces[axis])

    def subdivided(self, axis: int, count: int) -> Array:
        """(count + 1,): the faces of so many finer cells along an axis, which are stretched as these are."""
        cells = self.cells[axis]
        return np.interp(np.linspace(0, cells, count + 1), np.arange(cells + 1), self.edges(axis))

    def widths(self, axis: int) -> Array:
        """(cells,): the width of each cell along an axis."""
        if self.is_stretched(axis):
            return np.diff(self.edges(axis))
        return np.full(self.cells[axis], self.spacing[axis])

    def widths_on(self, box: Box) -> Array:
        """(axis, *box): the widths of the cells of a ``box``, which may reach beyond the ends."""
        by_axis = []
        for axis, span in enumerate(box):
            cells, _ = fold(np.arange(span.start, span.stop), self.cells[axis], self.periodic[axis])
            by_axis.append(self.widths(axis)[cells])
        return np.array(np.meshgrid(*by_axis, indexing="ij"))

    def holds(self, box: Box) -> Array:
        """(*box): false in the cells of a ``box`` that lie behind an end."""
        places = np.meshgrid(*(np.arange(span.start, span.stop) for span in box), indexing="ij")
        axes = zip(places, self.cells, self.periodic, strict=True)
        return np.all([wraps | ((place >= 0) & (place < count)) for place, count, wraps in axes], axis=0)

    def is_stretched(self, axis: int) -> bool:
        return self.faces is not None and _is_uneven(self.faces[axis])

    def cut_into(self, cells: Sequence[int]) -> "Grid":
        """The same box, in other cells."""
        return self._on_box(cells, self.lower, self.upper)

    def refined(self, factor: int) -> "Grid":
        return self.cut_into([n * factor for n in self.cells])

    def stretched(self, factor: float) -> "Grid":
        """As many cells, each so much wider."""
        lower, upper = ([factor * bound for bound in own] for own in (self.lower, self.upper))
        return self._on_box(self.cells, lower, upper)

    def with_spacing(self, spacing: Sequence[float]) -> "Grid":
        """As many cells, of another size."""
        upper = [first + n * dx for first, n, dx in zip(self.lower, self.cells, spacing, strict=True)]
        return self._on_box(self.cells, self.lower, upper)

    def resized(self, cells: Sequence[int], lower: Sequence[float] | None = None) -> "Grid":
        """Another number of cells of the same size, from the corner ``lower``."""
        if len(cells) != self.ndim or min(cells) < 1:
            raise InputError(f"a grid of {tuple(cells)} cells does not fit a model in {self.ndim} dimension(s)")
        cells = tuple(int(n) for n in cells)
        if cells == self.cells or not self.lower:
            return replace(self, cells=cells)
        lower = self.lower if lower is None else lower
        upper = [first + n * dx for first, n, dx in zip(lower, cells, self.spacing, strict=True)]
        resized = self._on_box(cells, lower, upper)
        stretched = [axis for axis in range(self.ndim) if self.is_stretched(axis)]
        for axis in stretched:
            if cells[axis] != self.cells[axis]:
                raise InputError(
                    f"the model has {self.cells[axis]} stretched cells along {self.axes[axis]}, and not {cells[axis]}; "
                    "give the widths of other cells as `spacing`"
                )
        faces = tuple(tuple((self if axis in stretched else resized).edges(axis).tolist()) for axis in range(self.ndim))
        return replace(resized, faces=faces if stretched else None)

    def with_boundary(self, boundary: Any) -> "Grid":
        """One for all axes, or one for each. None leaves them as they are."""
        if boundary is None:
            return self
        return replace(self, boundary=boundary_per_axis(boundary, self.ndim, WALL if self.lower else OPEN))

    def to_json(self) -> dict[str, Any]:
        if self.lower:
            box: dict[str, Any] = {
                "cells": self.cells,
                "lower": self.lower,
                "upper": self.upper,
                "periodic": self.periodic,
            }
            if self.faces:
                box["faces"] = self.faces
            return {"grid": box | ({"boundary": self.boundary_setting} if self.lets_through else {})}
        spacing = tuple(width or None for width in self.spacing)
        return {"frame": {"axes": self.axes, "cells": self.cells, "spacing": spacing, "periodic": self.periodic}}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Grid":
        return cls.on_box(**stored["grid"]) if "grid" in stored else cls.of_files(**stored["frame"])


def same_spacing(first: Sequence[float | None], second: Sequence[float | None]) -> bool:
    """An unknown spacing agrees with any."""
    return all(not a or not b or math.isclose(a, b, rel_tol=1e-3) for a, b in zip(first, second, strict=True))


def check_spacing(trained: Sequence[float | None], given: Sequence[float | None], owner: str) -> None:
    def shown(spacing: Sequence[float | None]) -> str:
        return " x ".join(f"{width:.6g}" if width else "any" for width in spacing)

    if len(given) != len(trained) or not same_spacing(trained, given):
        raise InputError(
            f"wrong spacing: {owner} has cells of {shown(given)}, but the model needs cells of {shown(trained)}"
        )
