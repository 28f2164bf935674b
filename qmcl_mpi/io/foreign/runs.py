"""One file of a [data] section, seen as runs of snapshots on a grid whose axes keep their names and directions."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...base import Array
from ...errors import InputError
from ..data_file import NOT_MISSING, Layout, Selection, Stretch
from .checked import open_axes
from .checks import curvature
from .coordinates import Coordinate
from .ends import WallsError, drop, drop_stated_ghosts, find_overlap
from .fields import Fields
from .finding import find_each
from .land import mark_land, refuse_zeros_on_land
from .names import MASK, TIME, TRAJECTORY, index_direction, is_named, role_by_name
from .options import Hints
from .values import is_unusable, parsing

SPACE = ("cell", "cells", "row", "rows", "col", "cols", "column", "columns")  # names of no known direction
ZEROS_ON_LAND = 'Name it in data.mask; "not NAME" turns a mask around. If the zeros are data, give "not missing"'


class DataFile:
    """``like`` names the space axes in the order that they shall have, as far as the file tells which is which."""

    def __init__(self, path: Path, selection: Selection, stack: ExitStack, like: Sequence[str] = ()) -> None:
        self._path = path
        self._selection = selection
        hints = Hints(selection.axes, space=(*SPACE, *like), uses_meshes=False, option=('data.axes = ["', '", "', '"]'))
        with parsing(path):
            self._axes = open_axes(path, stack, hints)
            contents = self._axes.contents
            is_implied = selection.mask == NOT_MISSING and "missing" not in contents.variables
            self._mask = selection.mask.removeprefix("not ") if selection.mask and not is_implied else None
            arrays = find_each(self._axes, [*selection.names, *filter(None, [self._mask])])
            if not any(TIME in array.dims for array in arrays.values()):
                # Samples with no time axis are single snapshots, and one long run of them reads faster.
                for name, array in arrays.items():
                    if TRAJECTORY in array.dims:
                        arrays[name] = array.rename({TRAJECTORY: TIME}).assign_attrs(labels=array.labels | {TIME: TIME})
            self.fields = fields = Fields(contents, arrays)
            if not fields.space:
                raise InputError("the variables have no space axis; name their axes in data.axes")
            drop_stated_ghosts(fields)
            self.has_land = bool(mark_land(fields))
            self.masks = [name for name in contents.variables if is_named(MASK, name)]
            self.curvature = curvature(contents, arrays.values())
            self.space = self._ordered(like)

    def _ordered(self, like: Sequence[str]) -> list[str]:
        """The roles of the space axes: those ``like`` by their names or directions, and else in the file's order."""
        fields = self.fields
        fullest = max(fields.arrays.values(), key=lambda array: array.ndim)
        space = [role for role in dict.fromkeys([*map(str, fullest.dims), *fields.space]) if role in fields.space]
        by_label = {fields.label(role): role for role in space}
        wanted = [by_label.get(name) or role_by_name(name) or index_direction(name) for name in like]
        spare = [role for role in space if role not in wanted]
        if len(like) != len(space):
            return space
        return [str(role) if role in space else spare.pop(0) for role in wanted]

    def overlaps(self) -> list[int | None]:
        """For each axis, how many points repeat others, or None where the values do not tell. This checks them too."""
        selection = self._selection
        found: list[int | None] = []
        with parsing(self._path):
            if not selection.mask:
                refuse_zeros_on_land(self._axes, self.fields, selection.names, ZEROS_ON_LAND)
            for number, role in enumerate(self.space):
                is_periodic = selection.periodic[number % len(selection.periodic)] if selection.periodic else None
                try:
                    is_known = self.fields.size(role) in selection.cells[number : number + 1]
                    found.append(0 if is_known else find_overlap(self.fields, role, is_periodic))
                except WallsError:
                    found.append(0)
        return found

    def drop(self, overlaps: Sequence[int]) -> None:
        for role, overlap in zip(self.space, overlaps, strict=True):
            drop(self.fields, role, overlap)

    def _direction(self, role: str) -> slice:
        """From the fields' order of the cells back to the file's."""
        return slice(None, None, -1 if role in self.fields.falling else 1)

    @property
    def coordinates(self) -> dict[str, Coordinate]:
        """Those that the file has, by axis, and that of "time"."""
        labels = {role: self.fields.label(role) for role in self.space} | {TIME: TIME}
        found = {role: self.fields.coordinate(role) for role in labels}
        return {labels[role]: own.take(self._direction(role)) for role, own in found.items() if own}

    def layout(self) -> Layout:
        fields = self.fields
        axes = tuple(map(fields.label, self.space))
        spacing = []
        for coordinate in map(self.coordinates.get, axes):
            if coordinate and not coordinate.is_even:
                raise InputError(
                    f"{self._path}: {coordinate.uneven('[data] needs cells of one size: regrid the data')}"
                )
            spacing.append(coordinate.mean_step if coordinate and not coordinate.counts_cells else None)
        cells = tuple(map(fields.size, self.space))
        return Layout(fields.size(TRAJECTORY), fields.size(TIME), axes, cells, tuple(spacing))

    def _values(self, name: str, stretch: Stretch) -> Array:
        wanted = {TRAJECTORY: slice(stretch.run, stretch.run + 1), TIME: slice(stretch.first, stretch.stop)}
        return self.fields.read(name, wanted | {role: self._direction(role) for role in self.space})[0]

    def read(self, stretch: Stretch) -> tuple[Array, Array]:
        """The values (variable, time, *cells), zero where they are not valid; and which cells (time, *cells) are."""
        names = self._selection.names
        mask = self._selection.mask or ""
        with parsing(self._path):
            values = np.array([self._values(name, stretch) for name in names], float)
            valid = np.ones(values.shape[1:], bool)
            if self._mask:
                marks = self._values(self._mask, stretch)
                valid = (np.isfinite(marks) & (marks != 0)) != mask.startswith("not ")
                cause = f'which the mask {mask!r} takes for valid; "not NAME" turns a mask around'
            elif mask:
                valid = ~np.isnan(values).any(axis=0)
                valid[~valid.reshape(len(valid), -1).any(axis=1)] = True  # a snapshot with no value is lost, not land
                cause = "and that is no land; cut the snapshot out of the file"
            else:
                masks = '" or "'.join([*self.masks[:3], NOT_MISSING])
                cause = f'and there is no mask; if that is land or an obstacle, set data.mask to "{masks}"'
            values[:, ~valid] = 0.0
            for name, field in zip(names, values, strict=True):
                for time, *cell in np.argwhere(is_unusable(field))[:1]:
                    shown = f"{field[(time, *cell)]:g}".replace("nan", "NaN")
                    run = f"run {stretch.run}, " if self.fields.size(TRAJECTORY) > 1 else ""
                    place = ", ".join(
                        f"{self.fields.label(role)} {i}" for role, i in zip(self.space, cell, strict=True)
                    )
                    raise InputError(f"{name} is {shown} at {run}snapshot {stretch.first + time}, {place}, {cause}")
        return values, valid
