"""Trajectory files: variables of shape (trajectory, time, x[, y]), padded with NaN past `length`."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array, slices
from ..errors import InputError
from ..grid.geometry import AXES, Geometry, Grid
from ..parallel.partition import Box, box_shape
from ..parallel.team import Team
from .checksum import checksums, fingerprint
from .reader import Source
from .writer import Piece, Schema, Variable

LARGEST = 1e30  # netCDF marks missing values with about 1e37


def space_dims(grid: Grid) -> dict[str, Array | int]:
    return {AXES[axis]: grid.centres(axis) for axis in range(grid.ndim)}


def trajectory_schema(
    kind: str,
    geometry: Geometry,
    labels: Sequence[float],
    times: int,
    extra: dict[str, str],
    first: int = 0,
    **attributes: Any,
) -> Schema:
    """Fields, closure terms and the ``extra`` variables, given with their descriptions, from step ``first``."""
    dims = {"trajectory": np.arange(len(labels)), "time": geometry.time_step * np.arange(first, first + times)}
    dims_of = (*dims, *space_dims(geometry.grid))
    about = dict.fromkeys(geometry.fields, "coarse field")
    place = "at the lower face of each cell" if geometry.form == "flux" else "in each cell"
    about |= dict.fromkeys(geometry.terms, f"closure {geometry.form} {place}, over the step from this time")
    variables = {name: Variable(dims_of, text) for name, text in (about | extra).items()}
    variables["length"] = Variable(("trajectory",), "number of valid times", "i8")
    variables["label"] = Variable(("trajectory",), "parameter of the initial condition")
    attributes["geometry"] = geometry.to_json()
    return Schema(kind, {**dims, **space_dims(geometry.grid)}, variables, attributes)


def padding(names: Sequence[str], lead: tuple, times: slice, box: Box) -> Iterator[Piece]:
    """NaN at ``times`` of the trajectory that ``lead`` indexes."""
    shape = box_shape(box)
    for part in slices(times.stop, 2**19 // max(1, math.prod(shape)), times.start):
        for name in names:
            yield name, (*lead, part, *box), np.full((part.stop - part.start, *shape), np.nan)


def stored_geometry(source: Source) -> Geometry | None:
    with source.guard():
        stored = source.json("geometry")
        return Geometry.from_json(stored) if "grid" in stored else None


def coordinate(source: Source, name: str) -> Array | None:
    """A coordinate in physical units. Whole numbers are taken for mere indices."""
    if not source.has(name) or source.dataset(name).ndim != 1 or source.dataset(name).dtype.kind != "f":
        return None
    return source.read(name).astype(float)


def open_trajectories(path: Path) -> Source:
    source = Source(path)
    if source.kind not in (None, "trajectories", "prediction"):
        raise InputError(f"{path} is not a trajectory file: it is a {source.kind} file")
    return source


def grid_in(source: Source, name: str, like: Grid) -> Grid:
    """The grid under a variable, for cells of the size of those of ``like``. `Trajectories` checks that size."""
    cells = source.dataset(name).shape[2:]
    if len(cells) != like.ndim or 0 in cells:
        return like
    lower, layout = list(like.lower), f"(trajectory, time, {', '.join(AXES[: like.ndim])})"
    for axis, width in enumerate(like.spacing):
        centres = coordinate(source, AXES[axis])
        if centres is None:
            continue
        if len(centres) != cells[axis] and cells != like.cells:
            raise InputError(
                f"{source.path}: {name} has shape {source.dataset(name).shape}, which does not fit the "
                f"{len(centres)} values of {AXES[axis]}; axes must be {layout}"
            )
        if len(centres) and math.isfinite(centres[0]):
            lower[axis] = float(centres[0]) - width / 2
    return like.resized(cells, lower)


class Trajectories:
    """A trajectory file, checked against the geometry that it is to be used with. Not collective."""

    def __init__(
        self,
        source: Source,
        geometry: Geometry,
        names: Sequence[str],
        timed: bool = True,
        whole: Geometry | None = None,
    ) -> None:
        """``whole`` is the geometry with the hidden fields that are among the ``names``."""
        self.source, self.geometry, self.names, self.path = source, geometry, names, source.path
        self._whole, self._first = whole or geometry, 0
        self._member: int | None = None
        cells, shape = geometry.grid.cells, source.dataset(names[0]).shape
        layout = f"(trajectory, time, {', '.join(AXES[: len(cells)])})"
        for name in names:
            found = source.dataset(name)
            if found.shape[2:] != cells or found.shape != shape or 0 in shape:
                expected = (*(shape[:2] if name != names[0] else ("any", "any")), *cells)
                raise InputError(
                    f"{self.path}: {name} has shape {found.shape}, but {layout} must be "
                    f"({', '.join(map(str, expected))})"
                )
            with source.guard():
                if "scale_factor" in found.attrs or "add_offset" in found.attrs:
                    raise InputError(f"{self.path}: {name} is packed; unpack it with `qmcl import`")
        self.count, self.times = shape[:2]
        for name, size in zip(("trajectory", "time"), shape, strict=False):
            if source.has(name) and source.dataset(name).shape not in ((size,), ()):
                raise InputError(f"{self.path}: the {name} coordinate does not fit; axes must be {layout}")
        self.lengths: Sequence[int] = self._lengths()
        steps = dict(zip(AXES, geometry.grid.spacing, strict=False))
        for name, step in (steps | ({"time": geometry.time_step} if timed else {})).items():
            values = coordinate(source, name)
            if values is None or len(values) < 2:
                continue
            if not np.allclose(np.diff(values), step, rtol=1e-4, atol=3e-7 * abs(values).max()):
                raise InputError(f"{self.path}: {name} has steps of {values[1] - values[0]:.6g}, not {step:.6g}")

    def _lengths(self) -> list[int]:
        if not self.source.has("length"):
            return [self.times] * self.count
        values = self.source.read("length")
        if values.shape != (self.count,) or not ((values >= 1) & (values <= self.times) & (values % 1 == 0)).all():
            raise InputError(f"{self.path}: length must hold a whole number from 1 to {self.times} per trajectory")
        return [int(value) for value in values]

    def shortened(self, lengths: Sequence[int]) -> "Trajectories":
        """The same file, as if it held only its first trajectories with these lengths."""
        part = copy.copy(self)
        part.count, part.lengths = len(lengths), lengths
        return part

    def with_hidden(self) -> "Trajectories":
        whole = copy.copy(self)
        whole.geometry = self._whole
        return whole

    def member(self, number: int) -> "Trajectories":
        """The same prediction for `read` and `block`, with one member of its ensemble in the place of their mean."""
        one = copy.copy(self)
        one._member = number
        return one

    def after(self, warm_up: int) -> "Trajectories":
        """The same file for `read` and `block`, as if it began once a warm-up is over."""
        if min(self.lengths) <= warm_up:
            raise InputError(
                f"{self.path}: trajectory {int(np.argmin(self.lengths))} has {min(self.lengths)} time(s), but "
                f"forecast.warm_up = {warm_up} needs {warm_up + 1}: so many to warm up on, and one to start from. "
                "Give a longer history, or set forecast.warm_up lower"
            )
        rest = copy.copy(self)
        rest._first, rest.lengths = self._first + warm_up, [length - warm_up for length in self.lengths]
        return rest

    @property
    def labels(self) -> list[float]:
        if self.source.kind and self.source.has("label") and self.source.dataset("label").shape == (self.count,):
            return [float(value) for value in self.source.read("label")]
        return [float(i) for i in range(self.count)]

    def read(self, names: Sequence[str], trajectory: int, times: slice, rows: Array) -> Array:
        """(name, time, row, ...) at any indices along the first space axis."""
        unique, back = np.unique(rows, return_inverse=True)
        runs = np.split(unique, np.flatnonzero(np.diff(unique) > 1) + 1)
        parts = [self.block(names, (trajectory, times, slice(run[0], run[-1] + 1))) for run in runs]
        return np.concatenate(parts, axis=2).take(back, axis=2)

    def block(self, names: Sequence[str], index: tuple) -> Array:
        if first := self._first:
            trajectory, time, *cells = index
            later = slice(time.start + first, time.stop + first, time.step) if isinstance(time, slice) else time + first
            index = (trajectory, later, *cells)
        if self._member is not None:
            names, index = [f"member_{name}" for name in names], (index[0], self._member, *index[1:])
        return np.array([self.source.read(name, index) for name in names], float)

    def check(self, name: str, index: tuple[slice, ...], values: Array, positive: Sequence[str]) -> None:
        """Refuse a bad value among the valid times of a slab."""
        starts = [part.start or 0 for part in index] + [0] * (values.ndim - len(index))
        bad = ~(abs(values.astype(float)) < LARGEST)
        if name in positive:
            bad |= values <= 0
        lengths = np.array(self.lengths[starts[0] : starts[0] + len(values)])
        bad[starts[1] + np.arange(values.shape[1]) >= lengths[:, None]] = False
        if bad.any():
            at = np.argwhere(bad)[0]
            value, (trajectory, time, *cell) = values[tuple(at)], (int(i) for i in at + starts)
            problem = "NaN" if np.isnan(value) else f"{value:g}" + (", not positive," if value <= 0 else "")
            raise InputError(
                f"{self.path}: {name} is {problem} in trajectory {trajectory}, time {time}, "
                f"cell {', '.join(map(str, cell))}"
            )

    def scan(self, team: Team, positive: Sequence[str] = ()) -> str:
        """Check every valid value, and return a fingerprint of the content. Collective."""
        found = checksums(team, self.source, self.names, partial(self.check, positive=positive))
        return fingerprint(found, self.lengths)
