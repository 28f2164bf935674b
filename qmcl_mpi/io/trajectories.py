"""Trajectory files: variables of shape (trajectory, time, x[, y]), padded with NaN past `length`."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..base import Array, slices
from ..domain.domain import Domain
from ..domain.grid import AXES, Grid
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, box_shape
from .checksum import checksums, fingerprint
from .foreign.coordinates import Coordinate, unit_of_time
from .foreign.names import TIME
from .foreign.values import check_staggering, is_unusable, valid_lengths
from .quantity import Quantities, Quantity, check_states
from .reader import LARGEST
from .trajectory_file import TrajectoryFile, roles_for
from .trajectory_file import Variable as FileVariable
from .writer import Piece, Schema, Variable


def space_dims(grid: Grid) -> dict[str, Array | int]:
    return {AXES[axis]: grid.centres(axis) for axis in range(grid.ndim)}


def _descriptions(domain: Domain) -> dict[str, str]:
    place = "at the lower face of each cell" if domain.form == "flux" else "in each cell"
    terms = dict.fromkeys(domain.terms, f"closure {domain.form} {place}, over the step from this time")
    return dict.fromkeys(domain.fields, "coarse field") | terms


def trajectory_schema(
    kind: str,
    domain: Domain,
    labels: Sequence[float],
    times: int,
    extra: dict[str, str],
    first: int = 0,
    quantities: Quantities | None = None,
    **attributes: Any,
) -> Schema:
    """Fields, closure terms and the ``extra`` variables, given with their descriptions, from step ``first``."""
    dims = {"trajectory": np.arange(len(labels)), "time": domain.time_step * np.arange(first, first + times)}
    dims_of = (*dims, *space_dims(domain.grid))
    variables = {name: Variable(dims_of, text) for name, text in (_descriptions(domain) | extra).items()}
    variables["length"] = Variable(("trajectory",), "number of valid times", "i8")
    variables["label"] = Variable(("trajectory",), "parameter of the initial condition")
    attributes["geometry"] = domain.to_json()
    return Schema(kind, {**dims, **space_dims(domain.grid)}, variables, attributes, dict(quantities or {}))


def padding(names: Sequence[str], lead: tuple, times: slice, box: Box) -> Iterator[Piece]:
    """NaN at ``times`` of the trajectory that ``lead`` indexes."""
    shape = box_shape(box)
    for part in slices(times.stop, 2**19 // max(1, math.prod(shape)), times.start):
        for name in names:
            yield name, (*lead, part, *box), np.full((part.stop - part.start, *shape), np.nan)


def physical(variable: FileVariable, role: str) -> Coordinate | None:
    """A coordinate in physical units. Whole numbers are taken for mere indices, unless they have a unit."""
    found = variable.coordinates.get(role)
    if found is None or found.values.dtype.kind == "f" or (found.quantity.units and not found.counts_cells):
        return found
    return None


def grid_in(source: TrajectoryFile, name: str, like: Grid) -> Grid:
    """The grid under a variable, for cells of the size of those of ``like``. `Trajectories` checks that size."""
    variable, lower = source.variable(name, like.cells), list(like.lower)
    for axis, width in enumerate(like.spacing):
        centres = physical(variable, AXES[axis])
        if centres is not None and math.isfinite(centres.values[0]):
            lower[axis] = float(centres.values[0]) - width / 2
    return like.resized([variable.sizes.get(role, 1) for role in AXES[: like.ndim]], lower)


class Trajectories:
    """A trajectory file, checked against the domain that it is to be used with. Not collective."""

    def __init__(
        self,
        source: TrajectoryFile,
        domain: Domain,
        names: Sequence[str],
        timed: bool = True,
        whole: Domain | None = None,
    ) -> None:
        """``whole`` is the domain with the hidden fields that are among the ``names``."""
        self.source, self.domain, self.names, self.path = source, domain, names, source.path
        self._whole, self._first = whole or domain, 0
        self._member: int | None = None
        self._variables: dict[str, FileVariable] = {}
        source.survey(domain.fields, domain.grid)
        self.count, self.times = self.shape(names[0])[:2]
        for name in names:
            self._check_axes(name, timed)
        self.lengths: Sequence[int] = self._lengths()
        self._check_staggering()
        check_states({name: quantity for name, quantity in self.quantities.items() if timed or name in AXES})

    def variable(self, name: str) -> FileVariable:
        if name not in self._variables:
            self._variables[name] = self.source.variable(name, self.domain.grid.cells)
        return self._variables[name]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.variable(name).sizes.values())

    def values(self, name: str, index: tuple) -> Array:
        """Of any variable, in the file's precision, and from the file's first time."""
        return self.variable(name).read(index)

    def _check_axes(self, name: str, timed: bool) -> None:
        """Refuse a variable that does not lie on the domain's cells or, if it is ``timed``, one time step apart."""
        grid = self.domain.grid
        variable = self.variable(name)
        if self.shape(name) != (self.count, self.times, *grid.cells):
            raise InputError(
                f"{self.path}: {name} has shape {self.shape(name)}, but ({', '.join(roles_for(grid.ndim))}) "
                f"must be {(self.count, self.times, *grid.cells)}"
            )
        if variable.is_static and self.times > 1 and name not in self.domain.static:
            raise InputError(f"{self.path}: {name} has no axis of time, and is no static field of the system")
        if timed:
            self._check_step(variable, TIME, self.domain.time_step)
        for axis, role in enumerate(AXES[: grid.ndim]):
            if not grid.is_stretched(axis):
                self._check_step(variable, role, grid.spacing[axis])
            elif coordinate := physical(variable, role):
                # A staggered point lies on a face, but for rounding.
                is_outside = (
                    abs(coordinate.values - grid.centres(axis)) > 0.501 * grid.widths(axis) + coordinate.resolution
                )
                for cell in np.flatnonzero(is_outside):
                    raise InputError(
                        f"{self.path}: {coordinate.origin} is {coordinate.values[cell]:.6g} at index {cell}, outside "
                        f"that cell of the grid, {grid.edges(axis)[cell : cell + 2]}"
                    )

    def _check_step(self, variable: FileVariable, role: str, step: float) -> None:
        """The model's unit of time is not known, so a time may fit in its own unit or in seconds."""
        coordinate = variable.coordinates[role]
        if coordinate is None or len(coordinate.values) < 2:
            return
        if not physical(variable, role):
            # Whole numbers with no unit do not tell the size of a step, but they do tell that all steps are alike.
            if not coordinate.is_even:
                advice = "Cut the runs at their gaps with `qmcl import --window`" if role == TIME else "Regrid the data"
                raise InputError(f"{self.path}: {coordinate.uneven(advice)}")
            return
        steps = np.diff(coordinate.offsets)
        noise = 3e-7 * abs(coordinate.values).max() * (coordinate.values.dtype.kind == "f")
        factors = (1.0, unit_of_time(coordinate.quantity)[0]) if role == TIME else (1.0,)
        if not any(np.allclose(steps, step / factor, rtol=1e-4, atol=noise) for factor in factors):
            worst = steps[np.argmax(np.nan_to_num(abs(steps - step / factors[-1]), nan=np.inf))]
            found = f"{worst:.6g} {coordinate.quantity.units.partition(' since ')[0]}".strip()
            raise InputError(f"{self.path}: {coordinate.origin} has steps of {found}, not {step:.6g}")

    def _check_staggering(self) -> None:
        domain = self.domain
        for axis, role in enumerate(AXES[: domain.grid.ndim] if domain.staggering else ()):
            found = {name: physical(self.variable(name), role) for name in domain.fields}
            centres = domain.grid.centres(axis)
            shifts = {
                name: np.mean((own.values - centres) / domain.grid.widths(axis)) for name, own in found.items() if own
            }
            check_staggering(
                role, shifts, dict(zip(domain.fields, domain.shifts(domain.fields)[:, axis] / 2, strict=True))
            )

    def _lengths(self) -> list[int]:
        """In a file that was cut with xarray, `length` still counts the times that it had."""
        values = valid_lengths(self.source.vector("length"), self.count)
        if values is None and not (self.source.is_as_written and self.source.has("length")):
            return [self.times] * self.count
        if values is None or (values < 1).any() or (self.source.is_as_written and (values > self.times).any()):
            raise InputError(f"{self.path}: length must hold a whole number from 1 to {self.times} per trajectory")
        return [min(int(value), self.times) for value in values]

    def quantities_of(self, names: Sequence[str]) -> Quantities:
        """What the file says of these variables, apart from the descriptions that we gave them."""
        ours, found = _descriptions(self._whole), {name: self.variable(name).quantity for name in names}
        found = {
            name: replace(own, long_name="") if own.long_name == ours.get(name) else own for name, own in found.items()
        }
        return {name: own for name, own in found.items() if own}

    @property
    def quantities(self) -> Quantities:
        """Of the variables and the coordinates. That of time has the unit in which the model's step fits the file's."""
        first, found = self.variable(self.names[0]), self.quantities_of(self.names)
        found |= {role: own.quantity for role in AXES if (own := physical(first, role))}
        if (clock := physical(first, TIME)) and len(clock.values) > 1:
            factor, unit = unit_of_time(clock.quantity)
            step, stated = self.domain.time_step, clock.quantity.units.partition(" since ")[0]
            fitting = (
                name
                for name, size in ((unit, factor), (stated, 1.0))
                if math.isclose(clock.mean_step * size, step, rel_tol=0.01)
            )
            found[TIME] = Quantity(next(fitting, ""), clock.quantity.long_name)
        return {name: own for name, own in found.items() if own}

    def shortened(self, lengths: Sequence[int]) -> "Trajectories":
        """The same file, as if it held only its first trajectories with these lengths."""
        part = copy.copy(self)
        part.count, part.lengths = len(lengths), lengths
        return part

    def on(self, domain: Domain) -> "Trajectories":
        """The same file, for a domain that says more of it."""
        same = copy.copy(self)
        same.domain = domain
        return same

    def with_hidden(self) -> "Trajectories":
        whole = copy.copy(self)
        whole.domain = self._whole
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
        stored = self.source.vector("label") if self.source.kind else None
        if stored is not None and len(stored) == self.count:
            return [float(value) for value in stored]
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
        return np.array([self.values(name, index) for name in names], float)

    def check(self, name: str, index: tuple[slice, ...], values: Array, positive: Sequence[str]) -> None:
        """Refuse a bad value among the valid times of a slab."""
        starts = [part.start or 0 for part in index] + [0] * (values.ndim - len(index))
        bad = ~(abs(values.astype(float)) < LARGEST)
        if self.source.kind != "prediction":  # which may end in a blow-up
            bad |= is_unusable(values)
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

    def scan(self, comm: Communicator, positive: Sequence[str] = ()) -> str:
        """Check every valid value, and return a fingerprint of the content. Collective."""
        found = checksums(comm, self.shape, self.values, self.names, partial(self.check, positive=positive))
        return fingerprint(found, self.lengths)
