"""A file's fields, times and grid together, read in tiles of bounded size."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....base import Array, slices
from ....domain.grid import AXES, Grid
from ....errors import InputError
from ....parallel.partition import Box, pieces
from ...quantity import Quantities
from ...reader import LARGEST
from ..catalogue import parsing
from ..description import Description, is_complex
from ..ends import Ends
from ..land import first_and_last, told_of_mark, undeclared_mark, with_nan_for
from ..names import TIME, TRAJECTORY, certain_role
from ..own_files import valid_lengths
from ..spaces import curvature
from ..variables import PARTS, Axis, Variable
from .fields import Fields
from .options import AxesUnknownError, Reading
from .space import Space
from .times import Times

ROUND_OFF = 1e-5  # imaginary parts up to this share of a field's size
TILE_VALUES = 2**21
PROBED_CELLS = 2**14


def tiles(times: slice, cells: Sequence[int]) -> Iterator[tuple[slice, Box]]:
    """Whole snapshots if they are small. Else near cubes, which are quick to read in any order of the file's axes."""
    if math.prod(cells) <= TILE_VALUES:
        whole = tuple(slice(0, n) for n in cells)
        return ((part, whole) for part in slices(times.stop, TILE_VALUES // math.prod(cells), times.start))
    sides = list(cells)
    while math.prod(sides) > TILE_VALUES:
        sides[int(np.argmax(sides))] = math.ceil(max(sides) / 2)
    return ((part, box) for part in slices(times.stop, 1, times.start) for box in pieces(cells, sides))


def _runs(indices: Array) -> Iterator[slice]:
    """The indices in their order, as few slices."""
    start = 0
    while start < len(indices):
        steps = np.diff(indices[start:])
        step = max(1, int(steps[0])) if len(steps) else 1
        count = 1 + int(np.argmin(np.append(steps == step, False)))
        yield slice(int(indices[start]), int(indices[start + count - 1]) + 1, step)
        start += count


class Snapshots:
    """``notes`` tells, line by line, what was found and what was done about it."""

    def __init__(self, path: Path, options: Reading, stack: ExitStack) -> None:
        self._path, self._options = path, options
        self._description = description = Description(path, stack)
        self.notes = [f"format: {description.catalogue.format}"]
        self.notes += [f"warning: {text}" for text in description.catalogue.warnings]
        self._later_notes: list[str] = []  # which follow those on the fields
        self._questions: list[str] = []
        self.with_land: list[str] = []  # the fields that have some; `survey` finds them
        with parsing(path):
            self._fields = self._find_fields()
            self.fields, self.masks = self._fields.chosen, self._fields.masks
            self._first = self._fields.leading
            self._count = self._first.sizes.get(TRAJECTORY, 1)
            self._axes = [self._first.by_role[role] for role in self._first.space]
            self.points = [axis.size for axis in self._axes]
            self._valid_lengths = valid_lengths(description, self._count)
            self._settle()

    def _find_fields(self) -> Fields:
        try:
            return Fields(self._description, self._options, self.notes)
        except AxesUnknownError as error:
            raise InputError("\n".join([str(error), *self._foreseen_questions()])) from None

    def _foreseen_questions(self) -> Iterator[str]:
        """Those that would come once the axes are known, in a file with no coordinate for time or for space."""
        description, options = self._description, self._options
        if any(any(entry.scales) for entry in description.entries.values()):
            return
        roles = set(map(certain_role, description.entries))
        if TIME not in roles and not options.time_step:
            yield "there is no time coordinate either; give the snapshots' spacing with --time-step"
        if "x" not in roles and not options.domain:
            yield "there is no x coordinate either; give the extent with --domain"

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """Keep a refusal for later, so that the user hears of all at once."""
        try:
            yield
        except InputError as question:
            self._questions.append(str(question))

    def _settle_times(self, clock: Axis) -> None:
        self.times = times = Times(clock, self._options, self._distance, self._later_notes)
        self._chosen = times.chosen
        self.lengths = [self._length(i) for i in range(self._count)]
        if min(self.lengths) < 1:
            raise InputError(f"--times or `length` leaves a trajectory none of its {clock.size} snapshots")
        step = f"{times.step:.8g} {times.quantity.units}".strip()
        notes = [f"{len(times.chosen)} snapshots of {self._count} trajectories, step {step}, from {times.origin}"]
        if min(self.lengths) < len(times.chosen):
            notes.append(f"`length` ends some trajectories early, the shortest after {min(self.lengths)}")
        self._later_notes += [f"time: {note}" for note in notes]

    def _check_flat(self) -> None:
        if not (curved := curvature(self._description, self._first)):
            return
        if self._options.domain is None:
            raise InputError(
                f"the grid is {curved}, but a closure takes all cells for equal and Cartesian. Interpolate the data to "
                "a flat grid, or give --domain to take the coordinates for flat ones"
            )
        self._later_notes.append(f"warning: the grid is {curved}, and --domain takes it for a flat one")

    def _settle(self) -> None:
        catalogue, clock = self._description.catalogue, self._first.by_role.get(TIME, Axis("", 1))
        self._chosen = np.arange(clock.size)[self._options.times or slice(None)]  # serves the grid if the times fail
        with self._asking():
            self._settle_times(clock)
        with self._asking():
            self._check_flat()
        sides = []
        with self._asking():
            self._mark_land()
            space = Space(self._axes, self._options, catalogue, self._ends_of, self._later_notes)
            for number in range(len(self._axes)):
                with self._asking():
                    sides.append(space.side(number))
        if self._questions:
            raise InputError("\n".join(dict.fromkeys(self._questions)))
        kept = {role: side.kept for role, side in zip(AXES, sides, strict=False)}
        self.fields = {name: field.cut(kept) for name, field in self.fields.items()}
        self.masks = {name: mask.cut(kept) for name, mask in self.masks.items()}
        by_axis = ((side.kept.stop - side.kept.start, side.lower, side.upper, side.is_periodic) for side in sides)
        self.grid = Grid.on_box(*zip(*by_axis, strict=True))
        self._fields.leading = self._first.cut(kept)

    def check_places(self, fields: Mapping[str, str], staggering: Mapping[str, Mapping[str, float]]) -> None:
        """Refuse fields that lie apart in another way than a system says. ``fields`` maps our names to the system's."""
        for axis, width in zip(self.grid.axes, self.grid.spacing, strict=True):
            centres = {}
            for name, field in fields.items():
                coordinate = self.fields[name].by_role.get(axis, Axis("", 1)).coordinate
                if coordinate is not None and not coordinate.counts_cells and self._options.domain is None:
                    centres[name] = coordinate.values[0] / width - staggering.get(field, {}).get(axis, 0.0)
            if centres and np.ptp(list(centres.values())) > 0.25:
                raise InputError(
                    f"along {axis}, {' and '.join(centres)} lie at other places in a cell than the system says. "
                    "Interpolate them to the cells' centres, or declare their `staggering` in a Solver"
                )

    def _mark_land(self) -> None:
        times = self._valid_times(0)
        for name, field in self.fields.items():
            if len(times) and (mark := undeclared_mark(first_and_last(field, times[0], times[-1]))) is not None:
                self.fields[name] = with_nan_for(mark, field)
                self._later_notes.append(f"warning: {told_of_mark(name, mark)}")

    def _length(self, trajectory: int) -> int:
        is_valid = self._chosen < (math.inf if self._valid_lengths is None else self._valid_lengths[trajectory])
        return int(np.argmin(np.append(is_valid, False)))

    def _valid_times(self, trajectory: int) -> Array:
        return self._chosen[: self._length(trajectory)]

    def _sample(self, field: Variable, time: int) -> Array:
        """Some points of one snapshot of the first trajectory, with zeros for land."""
        per_axis = PROBED_CELLS ** (1 / len(self._axes))
        spread = {str(axis.role): slice(None, None, math.ceil(axis.size / per_axis)) for axis in self._axes}
        return np.nan_to_num(field.read({TIME: slice(time, time + 1)} | spread).ravel() + 0.0)

    def _distance(self, one: int, other: int) -> float:
        gaps = []
        for field in self.fields.values():
            first, second = (self._sample(field, time) for time in (one, other))
            gaps.append(abs(first - second).max() / (max(abs(first).max(), abs(second).max()) or 1.0))
        return float(max(gaps))

    def _ends_of(self, axis: Axis) -> Ends:
        return Ends(axis, list(self.fields.values()), self._count, self._valid_times)

    def _tile(self, field: Variable, trajectory: int, times: slice, box: Box) -> Array:
        wanted = {TRAJECTORY: slice(trajectory, trajectory + 1), TIME: times, **dict(zip(AXES, box, strict=False))}
        with parsing(self._path):
            return np.concatenate([field.read(wanted | {TIME: run})[0] for run in _runs(self._chosen[times])])

    def _largest_parts(self, field: Variable) -> tuple[float, float]:
        """The largest magnitude, and the largest imaginary part."""
        size = imaginary = 0.0
        for trajectory, length in enumerate(self.lengths):
            for times, box in tiles(slice(0, length), self.grid.cells):
                values = self._tile(field, trajectory, times, box)
                size = np.fmax.reduce(abs(values), None, initial=size)
                imaginary = np.fmax.reduce(abs(values.imag), None, initial=imaginary)
        return float(size), float(imaginary)

    def land(self, name: str, trajectory: int, box: Box) -> Array:
        """(x, ...): the cells that are missing at the first and the last time of a trajectory."""
        field, last = self.fields[name], self.lengths[trajectory] - 1
        is_land = np.isnan(self._tile(field, trajectory, slice(0, 1), box)[0])
        if is_land.any():
            is_land &= np.isnan(self._tile(field, trajectory, slice(last, last + 1), box)[0])
        return is_land

    def _has_land(self, name: str, trajectory: int) -> bool:
        cells = sum(self.land(name, trajectory, box).sum() for _, box in tiles(slice(0, 1), self.grid.cells))
        if cells == self.grid.size:
            raise InputError(
                f"{self._path}: {self.fields[name].origin} is missing everywhere in trajectory {trajectory}, at its "
                "first and its last time. --variables can leave that field out, and --times those snapshots"
            )
        return bool(cells)

    def survey(self) -> None:
        """Split truly complex fields in two, which takes a pass over them; find land; and complete the notes."""
        real: dict[str, Variable] = {}
        for name, field in self.fields.items():
            with parsing(self._path):
                needs_look = is_complex(field)
            size, imaginary = self._largest_parts(field) if needs_look else (0.0, 0.0)
            parts = {name: field}
            if imaginary > ROUND_OFF * size:
                parts = {f"{name}_{part}": replace(field, part=part) for part in PARTS}
            elif imaginary:
                self._later_notes.append(f"dropped round-off imaginary parts of {name}, of at most {imaginary:.1e}")
            if taken := [own for own in parts if own != name and own in self.fields]:
                raise InputError(f"a part of {name} would be called {taken[0]}, as another field is; see --variables")
            real |= parts
        self.fields = self._fields.chosen = real
        self.with_land = [name for name in real if any(self._has_land(name, i) for i in range(self._count))]
        self._fields.tell()
        self.notes += self._later_notes

    @property
    def quantities(self) -> Quantities:
        """Of the fields and the space axes. What an option declares has no known units."""
        found = {name: field.quantity for name, field in self.fields.items()}
        if self._options.domain is None:
            found |= {str(axis.role): axis.coordinate.quantity for axis in self._axes if axis.coordinate}
        return found

    def read(self, name: str, trajectory: int, times: slice, box: Box) -> Array:
        """(time, x, ...) in double precision, with NaN on land; ``times`` counts the chosen snapshots."""
        field = self.fields[name]
        values = self._tile(field, trajectory, times, box)
        bad = ~(abs(values) < LARGEST)
        if name in self.with_land:
            bad &= ~(np.isnan(values) & self.land(name, trajectory, box))
        if bad.any():
            time, *cell = at = np.unravel_index(bad.argmax(), bad.shape)
            in_file = (
                axis.stored(slice(part.start + i, part.start + i + 1)).start
                for axis, part, i in zip(map(field.by_role.__getitem__, field.space), box, cell, strict=True)
            )
            missing = ": it is marked as missing, or was never written" if np.isnan(values[tuple(at)]) else ""
            raise InputError(
                f"{self._path}: {field.origin} is {values[tuple(at)]} in trajectory {trajectory}, snapshot "
                f"{self._chosen[times][time]}, cell {', '.join(map(str, in_file))}{missing}. --times can leave that "
                'out. Where missing cells move, as with tides, [data] reads the file with mask = "not missing"'
            )
        return values.real.astype(float)

    def read_mask(self, name: str, box: Box) -> Array:
        with parsing(self._path):
            return self.masks[name].read(dict(zip(AXES, box, strict=False))).real.astype(float)
