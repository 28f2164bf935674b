"""Which arrays are the fields, and which axis of them is which."""

import math
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ....base import Array
from ....equations.registry import RESERVED
from ....errors import InputError
from ....grid.geometry import AXES
from ..catalogue import Entry, Index, leaf
from ..description import Description, repeated_role
from ..names import COMPONENT, LAYER, MEMBER, TIME, TRAJECTORY, certain_role, role_by_name
from ..variables import Axis, Variable
from .options import AxesUnknownError, Reading

ROLES = (TRAJECTORY, TIME, LAYER, *AXES)


class NoFieldError(AxesUnknownError):
    """An array that can be left out, if there are others."""


def _unflattened(entry: Entry, place: int, sides: list[int]) -> Entry:
    """With one axis taken apart into several, of which the last runs fastest."""

    def read(index: Index) -> Array:
        after = place + len(sides)
        rows = range(sides[0])[index[place]]
        row_size = math.prod(sides[1:])
        values = entry.read((*index[:place], slice(rows[0] * row_size, (rows[-1] + 1) * row_size), *index[after:]))
        values = values.reshape(*values.shape[:place], -1, *sides[1:], *values.shape[place + 1 :])
        return values[(*[slice(None)] * place, slice(None, None, rows.step), *index[place + 1 : after])]

    shape = (*entry.shape[:place], *sides, *entry.shape[place + 1 :])
    return replace(entry, shape=shape, read=read, dims=(), roles=(), scales=())


def _advice(variable: Variable, unknown: str = LAYER) -> str:
    roles = (axis.role or unknown for axis in variable.axes if axis.role or axis.size > 1)
    return "--axes " + ",".join(LAYER if role in (COMPONENT, MEMBER) else role for role in roles)


class Fields:
    """``chosen`` holds the fields by their new names, all on one grid and along rising axes."""

    def __init__(self, description: Description, options: Reading, notes: list[str]) -> None:
        self._description, self._options, self._notes = description, options, notes
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._given_by_dim: dict[str, str] = {}
        self._check_options()
        found = self._asked_for(options.variables) if options.variables else self._all()
        self._check_alike(found)
        self._ndim = len(next(iter(found.values())).space)
        self.chosen = {self._clean(name): field.on_first_axes().rising() for name, field in found.items()}
        if len(self.chosen) < len(found):
            raise InputError("two variables would get one name; rename them with --variables NAME=FIELD")

    @property
    def leading(self) -> Variable:
        """The field whose coordinates count: on a staggered grid, one on x and not on x_face."""
        return max(self.chosen.values(), key=lambda field: _rank([field]))

    def _check_options(self) -> None:
        given = self._options.axes or []
        roles = [role_by_name(name) for name in given]
        single = [role for role in roles if role != LAYER]
        if None in roles or len(set(single)) < len(single):
            raise InputError(f"--axes takes distinct names out of {', '.join(ROLES)}, not {','.join(given)}")
        if self._options.shape and len(self._options.shape) != sum(role in AXES for role in roles):
            raise InputError(
                "--shape gives the cells along each space axis in --axes, as in --axes x,y,time --shape 16 12"
            )

    def _clean(self, name: str) -> str:
        name = re.sub(r"\W", "_", name, flags=re.ASCII)
        taken = RESERVED - set(AXES[self._ndim :])
        return name if name.isidentifier() and name not in taken else f"field_{name}"

    def _flattened(self, path: str, given: list[str]) -> Variable | None:
        """If the space axes of --axes share one axis of the array."""
        entry, roles = self._description.entries[path], [str(role_by_name(name)) for name in given]
        space = [role for role in roles if role in AXES]
        first = roles.index(space[0]) if space else 0
        if (
            len(space) < 2
            or len(entry.long_axes) != len(given) - len(space) + 1
            or roles[first : first + len(space)] != space
        ):
            return None
        loose = [self._description.loose_coordinate(role, path) for role in sorted(space)]
        sides = dict(
            zip(sorted(space), self._options.shape or [len(own.values) if own else 0 for own in loose], strict=True)
        )
        place = entry.long_axes[first]
        if math.prod(sides.values()) != entry.shape[place]:
            raise NoFieldError(
                f"--axes names {len(given)} axes, but it has shape {entry.shape}; if {' and '.join(space)} "
                f"are flattened into its {entry.shape[place]} points, give their numbers with --shape"
            )
        before = self._description.variable(path).axes
        long = [*before[:place], *(Axis("", sides[role]) for role in space), *before[place + 1 :]]
        names = iter(roles)
        axes = [replace(axis, role=next(names)) if axis.size > 1 else replace(axis, role=None) for axis in long]
        variable = Variable(path, _unflattened(entry, place, [sides[role] for role in space]), tuple(axes))
        return self._description.with_coordinates(variable)

    def _by_option(self, path: str, given: list[str]) -> Variable:
        """--axes follows the first array that it fits. In the others, a dimension of the same name keeps its role."""
        entry = self._description.entries[path]
        places = list(range(len(entry.shape))) if len(given) == len(entry.shape) else entry.long_axes
        if entry.dims and all(entry.dims[i] in self._given_by_dim for i in entry.long_axes):
            names = [self._given_by_dim.get(dim, "") for dim in entry.dims]
        elif len(places) == len(given):
            names = [given[places.index(i)] if i in places else "" for i in range(len(entry.shape))]
            self._given_by_dim = {d: name for d, name in zip(entry.dims, names, strict=False) if d} | self._given_by_dim
        elif COMPONENT in entry.roles:
            return self._description.variable(path)
        elif flattened := self._flattened(path, given):
            return flattened
        else:
            raise NoFieldError(f"--axes names {len(given)} axes, but it has shape {entry.shape}")
        own = self._description.variable(path)
        roles = [role_by_name(name) for name in names]
        roles = [
            COMPONENT if (axis.role, role) == (COMPONENT, LAYER) else role
            for axis, role in zip(own.axes, roles, strict=True)
        ]
        # Only a coordinate that the file ties to an axis stays with it.
        tied = [replace(a, coordinate=a.coordinate if a.name else None) for a in own.axes]
        return self._description.with_coordinates(replace(own, axes=tuple(tied)).with_roles(roles))

    def _samples_as_times(self, variable: Variable) -> Variable:
        """In a file with no other axis of time, "samples" are snapshots."""
        dims = {dim for entry in self._description.entries.values() for dim in entry.dims}
        if TIME in variable.sizes or TIME in map(role_by_name, dims) or any(a.is_unexplained for a in variable.axes):
            return variable
        roles = [TIME if axis.name.lower() in ("sample", "samples") else axis.role for axis in variable.axes]
        return self._description.with_coordinates(variable.with_roles(roles))

    def _by_file(self, path: str) -> Variable:
        variable = self._samples_as_times(self._description.variable(path))
        if repeated := repeated_role(variable):
            raise NoFieldError(f"{repeated}; pass --axes")
        readings = self._description.readings(variable)
        guessed = [i for i, axis in enumerate(variable.axes) if axis.is_unexplained and axis.name]
        name_them = f"name each axis in --axes, out of {', '.join(ROLES)}"
        if guessed and len(readings) != 1:
            unknown = " and ".join(variable.axes[i].name for i in guessed)
            raise NoFieldError(f"it is unclear what {unknown} {'are' if guessed[1:] else 'is'}; {name_them}")
        if not readings:
            raise NoFieldError(f"its shape fits no coordinates; {name_them}")
        if len(readings) > 1:
            # Without coordinates, a third axis could as well be y as count trajectories.
            is_open = len(variable.entry.long_axes) > 2 and not readings[0].by_role["x"].coordinate
            advice = name_them if is_open else "pass " + " or ".join(map(_advice, readings[:2]))
            raise AxesUnknownError(f"the coordinates do not tell which axis of {variable} is which; {advice}")
        for i in (i for i in guessed if readings[0].axes[i].role == TRAJECTORY):
            name = variable.axes[i].name
            if i != variable.entry.long_axes[0] and not re.fullmatch(r"(phony_)?dim_?\d+", name):
                raise NoFieldError(
                    f"it is unclear what {name} is; pass {_advice(readings[0])}, "
                    "or put layer in the place of trajectory"
                )
            self._notes.append(f"warning: {name} of {path} is taken to count trajectories; --axes can say otherwise")
        return readings[0]

    def _explain(self, path: str) -> Variable:
        return self._by_option(path, self._options.axes) if self._options.axes else self._by_file(path)

    def _asked_for(self, items: list[str]) -> dict[str, Variable]:
        found: dict[str, Variable] = {}
        for old, _, new in (item.partition("=") for item in items):
            try:
                variable = self._description.find(old, self._explain)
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

    def _candidates(self) -> list[Variable]:
        found, description = [], self._description
        for path, entry in description.catalogue.entries.items():
            could_be_a_snapshot = (entry.dims or self._options.axes) and not (
                certain_role(path) or leaf(path) in entry.dims
            )
            if len(entry.long_axes) < (1 if could_be_a_snapshot else 2):
                continue
            try:
                if entry.dtype.kind == "b":
                    raise NoFieldError("it holds only true and false")
                if description.mesh(path):
                    raise NoFieldError("it repeats a coordinate")
                variable = self._explain(path)
                if not variable.space:
                    raise NoFieldError("it has no space axis")
                if MEMBER in variable.sizes:
                    raise NoFieldError(
                        f"it has members within its trajectories; {_advice(variable)} makes fields of them"
                    )
                found.append(variable)
            except NoFieldError as reason:
                self._left_out[str(reason)].append(path)
        return found

    def _all(self) -> dict[str, Variable]:
        """The arrays on the best grid."""
        if faults := self._description.catalogue.faults:
            raise InputError(next(iter(faults.values())))
        grids: list[list[Variable]] = []
        for variable in self._candidates():
            own = next((grid for grid in grids if _on_one_grid(grid[0], variable)), None)
            if own is None:
                grids.append([variable])
            else:
                own.append(variable)
        if not grids:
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
        listed += [f"{path}: {why}" for path, why in catalogue.unread.items()]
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
            units = f", in {field.quantity.units}" * bool(field.quantity.units)
            part = f"the {field.part} part of " * bool(field.part)
            self._notes.append(f"field {name}: {part}{field} as ({', '.join(roles)}){units}")
            self._notes += _shifts(name, field, self.leading)
        catalogue, fields = self._description.catalogue, self.chosen.values()
        used = {field.origin for field in fields} | {"length", "label"} & set(catalogue.entries)
        used |= {axis.coordinate.origin for field in fields for axis in field.axes if axis.coordinate}
        reasons = {path: why for why, paths in self._left_out.items() for path in paths} | catalogue.unread
        grouped: dict[str, list[str]] = defaultdict(list)
        for path in (*catalogue.entries, *catalogue.unread, *catalogue.faults):
            if path not in used and not path.startswith("scales/"):
                otherwise = (
                    "--variables does not name it" if self._options.variables else "it is no field in space and time"
                )
                grouped[reasons.get(path, otherwise)].append(path)
        self._notes += [f"left out: {', '.join(paths)} ({why})" for why, paths in grouped.items()]


def _spaced_alike(one: Axis, other: Axis) -> bool:
    first, second = one.rising().coordinate, other.rising().coordinate
    if one.size != other.size or first is None or second is None or first.origin == second.origin:
        return one.size == other.size
    return bool(np.allclose(first.offsets, second.offsets, rtol=0, atol=1e-3 * abs(first.offsets).max()))


def _on_one_grid(one: Variable, other: Variable) -> bool:
    """The points of a staggered grid count as one, since they are equally many and equally far apart."""
    if one.space != other.space or one.sizes.get(TIME) != other.sizes.get(TIME):
        return False
    return all(_spaced_alike(one.by_role[role], other.by_role[role]) for role in {*one.space, TIME} & set(one.sizes))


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
