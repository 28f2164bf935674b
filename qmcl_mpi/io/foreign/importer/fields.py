"""Which arrays are the fields."""

import math
import re
from collections import defaultdict
from functools import partial

import numpy as np

from ....domain.grid import AXES
from ....equations.registry import RESERVED
from ....errors import InputError
from ..catalogue import leaf
from ..description import Description
from ..land import masks_in
from ..names import MEMBER, TIME, TRAJECTORY, certain_role
from ..spaces import spectrum_fault
from ..staggering import are_staggered, cell_axis, lacks_outer_faces, on_common_cells
from ..variables import Axis, Variable
from .axes import AxisFinder, NoFieldError, Sweeps, advice_for
from .options import AxesUnknownError, Reading


class Fields:
    """``chosen`` holds the fields by their new names, all on one grid and along rising axes.

    ``masks`` holds the file's own masks on that grid.
    """

    def __init__(self, description: Description, options: Reading, notes: list[str]) -> None:
        self._description, self._options, self._notes = description, options, notes
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._finder = AxisFinder(description, options, notes)
        found = self._asked_for(options.variables) if options.variables else self._all()
        masks = self._masks(found)
        found = {name: field for name, field in found.items() if name not in masks}
        both, self._grid_notes = on_common_cells(found | masks, AXES)
        self._check_alike({name: both[name] for name in found})
        self._ndim = len(next(iter(found.values())).space)
        self.chosen, self.masks = (
            {self._clean(name): both[name].on_first_axes().rising() for name in names} for names in (found, masks)
        )
        if len(self.chosen | self.masks) < len(both):
            raise InputError("two variables would get one name; rename them with --variables NAME=FIELD")
        # The field whose coordinates count: on a staggered grid, one on x and not on x_face.
        ranked = sorted(self.chosen.values(), key=lambda field: _rank([field]), reverse=True)
        self.leading = ranked[0]
        for role in self.leading.space:
            self.leading = self.leading.with_axis(cell_axis(ranked, role))

    def _masks(self, fields: dict[str, Variable]) -> dict[str, Variable]:
        """Those that do not change in time, and share their axes with a field."""
        paths, found = masks_in(self._description), {}
        timed = [field for field in fields.values() if TIME in field.sizes]
        asked = {field.origin: name for name, field in fields.items()}
        for path in (path for path in paths if not self._options.variables or path in asked):
            entry = self._description.entries[path]
            for field in timed:
                space = tuple(axis for axis in field.axes if axis.role in field.space)
                by_name = {axis.name: axis for axis in space}
                axes = tuple(by_name.get(dim, Axis(dim, 1)) for dim in entry.dims) or space
                mask = Variable(path, entry, axes)
                if tuple(axis.size for axis in axes) == entry.shape and mask.space == field.space:
                    found[asked.get(path, mask.name)] = mask
        return found

    def _explain(self, path: str, sweeps: Sweeps) -> Variable:
        variable = self._finder.explain(path, sweeps)
        if fault := spectrum_fault(self._description, variable):
            raise NoFieldError(fault)
        return variable

    def _clean(self, name: str) -> str:
        name = re.sub(r"\W", "_", name, flags=re.ASCII)
        taken = RESERVED - set(AXES[self._ndim :])
        return name if name.isidentifier() and name not in taken else f"field_{name}"

    def _asked_for(self, items: list[str]) -> dict[str, Variable]:
        found: dict[str, Variable] = {}
        for old, _, new in (item.partition("=") for item in items):
            try:
                is_layer = self._description.path_of(old) is None  # then the user takes its axis for layers
                variable = self._description.find(old, partial(self._explain, sweeps="none" if is_layer else "any"))
            except NoFieldError as error:
                raise AxesUnknownError(f"--variables: {old} is no field as it stands: {error}") from None
            if variable is None:
                raise InputError(f"--variables: {self._description.not_found(old)}")
            if not variable.space or MEMBER in variable.sizes:
                raise AxesUnknownError(f"--variables: {variable} needs a time axis and space axes; pass --axes")
            stem = new or re.sub(r"\[(\d+)\]", r"_\1", old)
            for name, field in variable.fields():
                if (name := stem + name.removeprefix(variable.name)) in found:
                    raise InputError(f"--variables gives the name {name} twice")
                found[name] = field
        return found

    def _candidates(self, sweeps: Sweeps) -> list[Variable]:
        found, description, meshes = [], self._description, self._finder.meshes
        self._left_out.clear()
        for path, entry in description.catalogue.entries.items():
            is_coordinate = certain_role(path) or leaf(path) in entry.dims
            could_be_a_snapshot = (entry.dims or self._options.axes) and not is_coordinate
            if len(entry.long_axes) < (1 if could_be_a_snapshot else 2):
                continue
            try:
                if entry.dtype.kind == "b":
                    raise NoFieldError("it holds only true and false")
                if description.mesh(path):
                    raise NoFieldError("it repeats a coordinate")
                if path in meshes.paths:
                    is_straight = meshes.line(path) is not None
                    raise NoFieldError("it is a coordinate" if is_straight else "it is a curved or uneven coordinate")
                variable = self._explain(path, sweeps)
                if not variable.space:
                    raise NoFieldError("it has no space axis")
                if MEMBER in variable.sizes:
                    raise NoFieldError(
                        f"it has members within its trajectories; {advice_for(variable)} makes fields of them"
                    )
                found.append(variable)
            except NoFieldError as reason:
                self._left_out[str(reason)].append(path)
        return found

    def _all(self) -> dict[str, Variable]:
        """The arrays on the best grid."""
        catalogue = self._description.catalogue
        for path, fault in catalogue.faults.items():
            if path not in catalogue.minor_faults:
                raise InputError(f"{fault}. To go on without {path}, name the other fields in --variables")
            self._notes.append(f"warning: {fault}")
        grids: list[list[Variable]] = []
        candidates = self._candidates("likely")
        if not any(TIME in variable.sizes for variable in candidates):
            candidates = self._candidates("any")
        for variable in candidates:
            own = next((grid for grid in grids if _on_one_grid(grid[0], variable, may_stagger=True)), None)
            if own is None:
                grids.append([variable])
            else:
                own.append(variable)
        is_timed = any(TIME in grid[0].sizes for grid in grids)
        if not grids or (not is_timed and any("--axes" in why for why in self._left_out)):
            raise self._nothing_found()
        best = _best(grids)
        count = max(variable.sizes.get(TRAJECTORY, 1) for variable in best)
        found: dict[str, Variable] = {}
        for variable in (variable for grid in grids for variable in grid):
            if not any(variable is own for own in best):
                why = (
                    "it has no time axis" if TIME not in variable.sizes else "it lies on another grid; see --variables"
                )
                self._left_out[why].append(variable.origin)
            elif variable.is_named and TRAJECTORY not in variable.sizes and count > 1:
                self._left_out["it is the same in all trajectories"].append(variable.origin)
            else:
                for name, field in variable.fields():
                    if name in found:
                        raise InputError(
                            f"{found[name].origin} and {field.origin} have one name; choose with --variables PATH=FIELD"
                        )
                    found[name] = field
        return found

    def _nothing_found(self) -> InputError:
        catalogue = self._description.catalogue
        reasons = {path: why for why, paths in self._left_out.items() for path in paths} | catalogue.unread
        listed = [
            f"{self._description.variable(path)}: {reasons[path]}" for path in catalogue.entries if path in reasons
        ]
        listed += [*catalogue.faults.values(), *(f"{path}: {why}" for path, why in catalogue.unread.items())]
        shapes = ", ".join(f"{path} {entry.shape}" for path, entry in catalogue.entries.items()) or "no numbers"
        text = "\n  ".join(
            ["no array can be read as a field in space and time:", *(listed[:20] or [f"the file has {shapes}"])]
        )
        return (AxesUnknownError if self._left_out else InputError)(text)

    def _check_alike(self, found: dict[str, Variable]) -> None:
        first, *others = found.values()
        for field in others:
            if not _on_one_grid(first, field) or field.sizes.get(TRAJECTORY, 1) != first.sizes.get(TRAJECTORY, 1):
                raise InputError(f"{first} and {field} differ in shape or grid; choose with --variables")

    def tell(self) -> None:
        """Add notes on every field, and on all that is left out."""
        for name, field in self.chosen.items():
            roles = (axis.role or ("-" if axis.picked is None else f"index {axis.picked}") for axis in field.axes)
            units = f", in {field.quantity.units}" if field.quantity.units else ""
            part = f"the {field.part} part of " if field.part else ""
            self._notes.append(f"field {name}: {part}{field} as ({', '.join(roles)}){units}")
            self._notes += _shifts(name, field, self.leading)
        self._notes += [f"mask {name}: {mask}, as it is" for name, mask in self.masks.items()] + self._grid_notes
        catalogue, fields = self._description.catalogue, self.chosen.values()
        used = {field.origin for field in (*fields, *self.masks.values())} | {"length", "label"}
        used |= {axis.coordinate.origin for field in fields for axis in field.axes if axis.coordinate}
        reasons = {path: why for why, paths in self._left_out.items() for path in paths} | catalogue.unread
        reasons |= dict.fromkeys(catalogue.faults, "it cannot be read")
        grouped: dict[str, list[str]] = defaultdict(list)
        for path in (*catalogue.entries, *catalogue.unread, *catalogue.faults):
            if path not in used and not path.startswith("scales/"):
                otherwise = (
                    "--variables does not name it" if self._options.variables else "it is no field in space and time"
                )
                grouped[reasons.get(path, otherwise)].append(path)
        self._notes += [f"left out: {', '.join(paths)} ({why})" for why, paths in grouped.items()]


def _spaced_alike(one: Axis, other: Axis) -> bool:
    first, second = (axis.coordinate if axis.role == TIME else axis.rising().coordinate for axis in (one, other))
    if one.size != other.size or first is None or second is None or first.origin == second.origin:
        return one.size == other.size
    return bool(np.allclose(first.offsets, second.offsets, rtol=0, atol=1e-3 * abs(first.offsets).max()))


def _share_cells(one: Axis, other: Axis) -> bool:
    """Faces that lack the outer ones would cost a cell, which an axis plainly called x does not give up unasked."""
    shorter, longer = sorted((one, other), key=lambda axis: axis.size)
    return are_staggered(one, other) and not (lacks_outer_faces([shorter], [longer]) and certain_role(longer.name))


def _on_one_grid(one: Variable, other: Variable, may_stagger: bool = False) -> bool:
    """The points of a staggered grid count as one, since they are equally far apart."""
    if one.space != other.space or one.sizes.get(TIME) != other.sizes.get(TIME):
        return False
    pairs = ((one.by_role[role], other.by_role[role]) for role in {*one.space, TIME} & set(one.sizes))
    return all(_spaced_alike(*pair) or (may_stagger and _share_cells(*pair)) for pair in pairs)


def _rank(grid: list[Variable]) -> tuple[int, ...]:
    """Best is a grid in time; then that with the most axes, with coordinates, and with names that leave no doubt."""
    first = grid[0]
    axes = [axis for role, axis in first.by_role.items() if role in (TIME, *first.space)]
    return (
        min(2, first.sizes.get(TIME, 0)),
        sum(first.sizes[role] > 2 for role in first.space),
        max(sum(bool(field.by_role[str(axis.role)].coordinate) for axis in axes) for field in grid),
        max(sum(bool(certain_role(field.by_role[str(axis.role)].name)) for axis in axes) for field in grid),
    )


def _best(grids: list[list[Variable]]) -> list[Variable]:
    best, *rivals = (grid for grid in grids if _rank(grid) == max(map(_rank, grids)))
    if rivals and not best[0].entry.roles:
        raise InputError(f"{best[0]} and {rivals[0][0]} differ in shape or grid; choose with --variables")
    # Where the format vouches for the axes, as with Dedalus's scales, the grids show one domain more or less finely.
    return max([best, *rivals], key=lambda grid: (len(grid), -math.prod(grid[0].sizes[r] for r in grid[0].space)))


def _shifts(name: str, field: Variable, first: Variable) -> list[str]:
    notes = []
    for role in (TIME, *field.space):
        own, usual = (variable.by_role.get(role, Axis("", 1)).coordinate for variable in (field, first))
        if own is not None and usual is not None and (shift := float(own.values[0]) - float(usual.values[0])):
            notes.append(
                f"warning: {name} lies at {leaf(own.origin)}, {shift:+.6g} from {leaf(usual.origin)}, and is not moved"
            )
    return notes
