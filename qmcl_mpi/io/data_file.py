"""One file of a user's inputs and outputs, read as runs of snapshots."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..base import Array
from ..errors import InputError
from .foreign.catalogue import parsing
from .foreign.coordinates import Coordinate
from .foreign.description import Description
from .foreign.ends import Ends, SymmetricEndsError, without
from .foreign.land import first_and_last, has_land, masks_in, told_of_mark, undeclared_mark, with_nan_for
from .foreign.names import TIME, TRAJECTORY
from .foreign.runs import find_variable, fitted, is_known_space, layout_of, on_one_grid, space_of
from .foreign.spaces import curvature
from .foreign.staggering import cell_axis
from .foreign.variables import Variable
from .reader import LARGEST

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
class Survey:
    """What samples of a file's values show."""

    marks: dict[str, float]  # of land, by variable
    overlaps: tuple[int | None, ...]  # how many points each axis repeats, or None where the values do not tell
    has_bare_land: bool  # land, and no variable that is named like a mask


class DataFile:
    """``axes``, if given, is the order that the space axes shall have, as far as the file tells which is which."""

    def __init__(self, path: Path, selection: Selection, stack: ExitStack, axes: Sequence[str] | None) -> None:
        self.path, self._selection = path, selection
        self._description = description = Description(path, stack)
        with self._named():
            is_implied = selection.mask == NOT_MISSING and description.path_of("missing") is None
            self._mask = selection.mask.removeprefix("not ") if selection.mask and not is_implied else None
            names = [*selection.names, *filter(None, [self._mask])]
            found = {name: find_variable(description, name, selection.axes) for name in names}
            fullest = max(found.values(), key=lambda own: len(space_of(own)) + len({TRAJECTORY, TIME} & set(own.sizes)))
            layout, space = layout_of(fullest, axes)
            found = {name: fitted(own, layout, space, TIME in fullest.sizes) for name, own in found.items()}
            self._variables, self.layout, notes = on_one_grid(found, layout)
        notes = [*description.catalogue.warnings, *notes]
        if curved := curvature(description, fullest):
            notes.append(f"the grid is {curved}, but all its cells are taken for equal and Cartesian")
        self.warnings = [f"{path}: {text}" for text in notes]
        if unknown := [axis.name for axis in space if not is_known_space(axis) and selection.axes is None]:
            self.warnings.append(f"{' and '.join(unknown)}: taken as space; data.axes can confirm or correct that")
        clock = fullest.by_role.get(TIME)
        self.has_even_times = not clock or not clock.coordinate or clock.size < 3 or clock.coordinate.is_even
        self._times = {TIME: clock.coordinate} if clock and clock.coordinate else {}
        self.quantities = {name: self._variables[name].quantity for name in selection.names}

    @contextmanager
    def _named(self) -> Iterator[None]:
        with parsing(self.path):
            try:
                yield
            except InputError as error:
                raise InputError(
                    str(error) if str(error).startswith(str(self.path)) else f"{self.path}: {error}"
                ) from None

    @property
    def coordinates(self) -> dict[str, Coordinate]:
        """Those that the file has, by axis."""
        axes = (cell_axis(list(self._variables.values()), role) for role in self.layout.axes)
        return {str(axis.role): axis.coordinate for axis in axes if axis.coordinate} | self._times

    def _overlap(self, number: int) -> int | None:
        role, size = self.layout.axes[number], self.layout.cells[number]
        stated, known = self._selection.periodic, self._selection.cells[number : number + 1]
        is_open = stated is not None and not stated[number % len(stated)]
        if is_open or size in known or size < 4 or not self._description.catalogue.may_repeat_endpoint:
            return 0

        def ends_of(fields: list[Variable]) -> Ends:
            return Ends(cell_axis(fields, role), fields, self.layout.runs, lambda _: range(self.layout.times))

        fields = list(self._variables.values())
        try:
            overlap = ends_of(fields).overlap()
        except SymmetricEndsError:
            self.warnings.append(f"{self.path}: the data are symmetric along {role}, so its last point is kept")
            return None
        # Fields that vanish on two walls also end as they begin, but with a kink.
        if overlap and stated is None and ends_of([own.cut({role: without(overlap, size)}) for own in fields]).jump:
            return 0
        return overlap

    def survey(self) -> Survey:
        marks, is_land = {}, False
        with self._named():
            for name in self._selection.names:
                snapshots = first_and_last(self._variables[name])
                if (mark := undeclared_mark(snapshots)) is not None:
                    marks[name] = mark
                    if self._mask is None:
                        self.warnings.append(told_of_mark(name, mark))
                is_land |= mark is not None or has_land(snapshots)
            self.settle(marks, [0] * len(self.layout.axes))
            overlaps = tuple(map(self._overlap, range(len(self.layout.axes))))
        return Survey(marks, overlaps, is_land and not masks_in(self._description))

    def settle(self, marks: Mapping[str, float], overlaps: Sequence[int]) -> None:
        """From now on, read the marks as missing values and leave out the repeated points."""
        kept = {
            role: without(n, size) for role, n, size in zip(self.layout.axes, overlaps, self.layout.cells, strict=True)
        }
        marked = {name: with_nan_for(mark, self._variables[name]) for name, mark in marks.items()}
        self._variables = {name: own.cut(kept) for name, own in (self._variables | marked).items()}
        self.layout = self.layout.without(overlaps)

    def _values(self, name: str, stretch: Stretch) -> Array:
        wanted = {TRAJECTORY: slice(stretch.run, stretch.run + 1), TIME: slice(stretch.first, stretch.stop)}
        values = self._variables[name].read(wanted | dict.fromkeys(self.layout.axes, slice(None)))[0]
        return np.broadcast_to(values, (stretch.count, *self.layout.cells))

    def _valid(self, stretch: Stretch, values: Array) -> Array:
        if not self._selection.mask:
            return np.ones(values.shape[1:], bool)
        if self._mask is None:
            valid = ~np.isnan(values).any(axis=0)
            valid[~valid.reshape(len(valid), -1).any(axis=1)] = True  # a snapshot with no value is lost, not land
            return valid
        marks = self._values(self._mask, stretch)
        return (np.isfinite(marks) & (marks != 0)) != self._selection.mask.startswith("not ")

    def read(self, stretch: Stretch) -> tuple[Array, Array]:
        with self._named():
            values = np.array([self._values(name, stretch) for name in self._selection.names], float)
            valid = self._valid(stretch, values)
            if self._selection.mask:
                values[:, ~valid] = 0.0
            if (bad := ~(abs(values) < LARGEST)).any():
                raise self._refusal(stretch, values, tuple(np.argwhere(bad)[0]))
        return values, valid

    def _refusal(self, stretch: Stretch, values: Array, at: tuple[int, ...]) -> InputError:
        variable, time, *cell = at
        shown = "NaN" if np.isnan(values[at]) else f"{values[at]:g}"
        place = ", ".join(f"{axis} {index}" for axis, index in zip(self.layout.axes, cell, strict=True))
        run = f"run {stretch.run}, " if self.layout.runs > 1 else ""
        if self._mask:
            cause = f'which the mask {self._selection.mask!r} takes for valid; "not NAME" turns a mask around'
        elif self._selection.mask:
            cause = "and that is no land; cut the snapshot out of the file"
        else:
            masks = " or ".join(f'"{name}"' for name in (*masks_in(self._description)[:3], NOT_MISSING))
            cause = f"and there is no mask; if that is land or an obstacle, set data.mask to {masks}"
        name = self._selection.names[variable]
        return InputError(f"{name} is {shown} at {run}snapshot {stretch.first + time}, {place}, {cause}")
