"""A file's fields, times and grid together, read in tiles of bounded size."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ....base import Array, slices
from ....domain.grid import AXES, Grid
from ....errors import InputError
from ....parallel.partition import Box, pieces
from ...quantity import Quantities
from ..arranging import Arrays
from ..axes import ROLES, UnclearAxesError
from ..checked import open_axes, refuse_bent
from ..contents import shown
from ..ends import drop, drop_stated_ghosts
from ..fields import Fields
from ..finding import find
from ..land import mark_land, masks_for
from ..names import LAYER, MASK, TIME, is_named, role_by_name
from ..options import Hints, Reading
from .choice import asked_for, on_best_grid, plain_name
from .space import faces_of, settle_ends
from .times import Times

TILE_VALUES = 2**21


def tiles(times: slice, cells: Sequence[int]) -> Iterator[tuple[slice, Box]]:
    """Whole snapshots if they are small. Else near cubes, which are quick to read in any order of the file's axes."""
    sides = list(cells)
    while math.prod(sides) > TILE_VALUES:
        sides[np.argmax(sides)] = math.ceil(max(sides) / 2)
    parts = slices(times.stop, TILE_VALUES // math.prod(cells), times.start)
    return ((part, box) for part in parts for box in pieces(cells, sides))


def per_axis(option: str, given: Sequence | None, ndim: int, default: object = None) -> list:
    """An option that is given once, or for each axis."""
    values = list(given or [default])
    if len(values) not in (1, ndim):
        raise InputError(f"{option} takes one value, or one for each of {ndim} axes")
    return values * (ndim // len(values))


class Snapshots:
    """What an import reads. ``ndim`` and the ``static`` fields are those of its system, if it has one.

    Attributes:
        fields: All that is read, under the new names. Its notes tell what was found, and what was done about it.
        masks: The names of the file's masks among the fields.
        with_land: The names of the fields that have land.
    """

    def __init__(
        self, path: Path, options: Reading, stack: ExitStack, ndim: int | None = None, static: Sequence[str] = ()
    ) -> None:
        self._options = options
        self._questions: list[str] = []
        roles = [role for role in map(role_by_name, options.axes or ()) if role != LAYER]
        if None in roles or len(set(roles)) < len(roles):
            raise InputError(f"--axes takes distinct names out of {', '.join(ROLES)}")
        hints = Hints(options.axes, options.shape, ndim, uses_meshes=not options.domain, option=("--axes ", ",", ""))
        self.axes = open_axes(path, stack, hints, options.fill_unwritten)
        self._choose(static)
        fields = self.fields
        if TIME in roles and TIME not in {dim for array in fields.arrays.values() for dim in array.dims}:
            advice = "no field has as many axes as --axes names; if space is flattened into one, give --shape"
            raise InputError("\n".join([advice, *fields.notes]))
        with self._asking():
            self.times = Times(fields, options)
        with self._asking():
            refuse_bent(fields, is_flat=bool(options.domain))
        with self._asking():
            self.with_land = mark_land(fields)
            self._settle_grid()
        if self._questions:
            raise InputError("\n".join(dict.fromkeys(self._questions)))

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """Keep a refusal for later, so that the user hears of all at once."""
        try:
            yield
        except InputError as question:
            self._questions.append(str(question))

    def _choose(self, static: Sequence[str]) -> None:
        """Set the fields: those of --variables; or those on the best grid, with its masks and the ``static`` ones."""
        axes = self.axes
        variables = self._options.variables
        left_out = {
            path: "--variables does not name it" for path in axes.contents.variables if path not in axes.positions
        }
        try:
            named = asked_for(axes, variables) if variables else on_best_grid(axes, left_out)
        except UnclearAxesError as error:
            if not axes.positions:
                error.args = (f"{error}\nWith no coordinates in the file, it also takes --time-step and --domain",)
            raise
        fields = Fields(axes.contents, dict(named))
        if not variables:
            masks = masks_for(axes, fields)
            named += [(name, array) for name in static if name not in masks for array in find(axes, name).values()]
            named += masks.items()
        arrays: Arrays = {}
        for name, array in named:
            if arrays.setdefault(plain_name(name, len(fields.space)), array).name != array.name:
                raise InputError(f"two variables would be called {name}; choose with --variables PATH=FIELD")
            if not set(fields.space or AXES) <= set(array.dims):
                raise InputError(f"{name} lacks a space axis; choose with --variables, or name the axes in --axes")
            left_out.pop(str(array.name), None)
        self.fields = Fields(axes.contents, arrays)
        self.masks = [
            name for name, array in arrays.items() if TIME not in array.dims and is_named(MASK, str(array.name))
        ]
        self._tell(left_out)

    def _tell(self, left_out: dict[str, str]) -> None:
        """Begin the notes with the format, the fields, and the reasons for all that is ``left_out``."""
        contents = self.axes.contents
        notes = [f"format: {contents.format}"]
        for name, array in self.fields.arrays.items():
            stored = shown(str(array.name), contents.variables[str(array.name)])
            notes.append(
                f"field {name}: {stored} as ({', '.join(array.labels)}) {array.attrs.get('units', '')}".strip()
            )
        by_reason = defaultdict(list)
        for path, reason in (left_out | contents.unread).items():
            by_reason[reason].append(path)
        self.fields.notes[:0] = notes + [
            f"left out: {', '.join(paths)} ({reason})" for reason, paths in by_reason.items()
        ]

    def _settle_grid(self) -> None:
        fields = self.fields
        options = self._options
        ndim = len(fields.space)
        kinds = per_axis("--boundary", options.boundary, ndim)
        ghosts = per_axis("--ghosts", options.ghosts, ndim, 0)
        domain = options.domain or []
        if not set(kinds) <= {"periodic", "wall", None}:
            raise InputError("--boundary takes periodic or wall")
        if len(domain) not in (0, 2 * ndim):
            raise InputError(f"--domain takes a lower and an upper bound for each of {ndim} axes")
        if options.ghosts is None:
            drop_stated_ghosts(fields)
        faces: list = []
        for number, role in enumerate(fields.space):
            if fields.size(role) < 3 + 2 * ghosts[number]:
                raise InputError(f"the {role} axis has only {fields.size(role)} points; check --axes")
            drop(fields, role, 2 * ghosts[number])
            with self._asking():
                kinds[number] = "periodic" if settle_ends(fields, role, options, kinds[number]) else "wall"
            with self._asking():
                faces.append(faces_of(fields, role, domain[2 * number : 2 * number + 2]))
                self._tell_axis(role, faces[-1], kinds[number])
        if not self._questions:
            self.grid = Grid.on_faces(faces, kinds)

    def _tell_axis(self, role: str, faces: Array, boundary: str) -> None:
        notes = self.fields.notes
        lower, upper = faces[[0, -1]].round(12) + 0.0
        flipped = ", flipped to rise" if role in self.fields.falling else ""
        notes.append(
            f"{role}: {len(faces) - 1} cells around the points, on [{lower:.8g}, {upper:.8g}], {boundary}{flipped}"
        )
        for name, shift in self.fields.shifts(role).items():
            if abs(shift) > 0.01:
                notes.append(f"warning: {name} lies {shift:+.2g} cells along {role}, and is not moved")

    @property
    def quantities(self) -> Quantities:
        """Of the fields and the space axes. What --domain declares has no known units."""
        coordinates = map(self.fields.coordinate, [] if self._options.domain else self.fields.space)
        return self.fields.quantities | {
            axis: own.quantity for axis, own in zip(AXES, coordinates, strict=False) if own
        }

    def read(self, name: str, trajectory: int, times: slice, box: Box) -> Array:
        """(time, x[, y[, z]]) in double precision, with NaN on land. ``times`` counts the chosen snapshots."""
        indices = self.fields.times[times]
        stride = self.times.stride
        runs = np.split(indices, 1 + np.flatnonzero(np.diff(indices) != stride))
        parts = [self.fields.read_checked(name, trajectory, slice(run[0], run[-1] + 1, stride), box) for run in runs]
        return np.concatenate(parts, dtype=float)
