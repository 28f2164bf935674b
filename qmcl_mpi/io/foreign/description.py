"""The one description of a file's variables, axes and units. It says only what the file itself tells."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...base import suggestion
from ...domain.grid import AXES
from ...errors import InputError
from ..quantity import Quantity
from .catalogue import Entry, folder_of, leaf
from .coordinates import Coordinate
from .formats import open_catalogue
from .names import COMPONENT, LAYER, MEMBER, TIME, TRAJECTORY, certain_role, role_by_attributes, role_by_name
from .variables import PARTS, Axis, Variable

MESH_PROBES = 16  # along each axis


class Description:
    """Files stay open until ``stack`` ends."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path, self.catalogue = path, open_catalogue(path, stack)
        self.entries = self.catalogue.parts | self.catalogue.entries
        self._vectors = {name: entry for name, entry in self.catalogue.entries.items() if len(entry.long_axes) <= 1}
        self._coordinates: dict[str, Coordinate] = {}
        self._meshes: dict[str, tuple[int, Coordinate] | None] = {}

    def coordinate(self, name: str) -> Coordinate:
        """The entry as a vector, whether it is stored as a row or a column; or as one row per trajectory."""
        if name not in self._coordinates:
            entry = self.entries[name]
            values, quantity = entry.whole().real, Quantity.of(entry.attributes)
            if len(entry.long_axes) > 1:
                self._coordinates[name] = Coordinate(name, values[0], quantity, values)
            else:
                self._coordinates[name] = Coordinate(name, values.ravel(), quantity)
        return self._coordinates[name]

    def mesh(self, name: str) -> tuple[int, Coordinate] | None:
        """If an array such as X only repeats a coordinate, as meshgrid does: its axis, and that coordinate."""
        if name not in self._meshes:
            self._meshes[name] = None
            entry, role = self.entries[name], certain_role(name)
            if role and len(entry.long_axes) > 1 and entry.dtype.kind != "b":
                probe = entry.read(tuple(slice(None, None, math.ceil(n / MESH_PROBES)) for n in entry.shape))
                varying = [axis for axis in entry.long_axes if np.diff(probe, axis=axis).any()]
                if len(varying) == 1 and (not entry.dims or role_by_name(entry.dims[varying[0]]) in (role, None)):
                    line = tuple(slice(None if axis in varying else 1) for axis in range(len(entry.shape)))
                    found = Coordinate(name, entry.read(line).real.ravel(), Quantity.of(entry.attributes))
                    steps = np.diff(found.offsets)
                    self._meshes[name] = (varying[0], found) if (steps > 0).all() or (steps < 0).all() else None
        return self._meshes[name]

    def loose_coordinate(self, role: str, near: str, size: int | None = None) -> Coordinate | None:
        """The vector named like ``role``, from the folder of the entry ``near`` if that has one; or else a mesh.

        Among several, one of the given ``size`` comes first.
        """
        names = [name for name in self.catalogue.entries if certain_role(name) == role]
        names = [name for name in names if folder_of(name) == folder_of(near)] or names
        found = [self.coordinate(name) for name in names if len(self.entries[name].long_axes) == 1]
        found = found or [mesh[1] for mesh in map(self.mesh, names) if mesh]
        found = [own for own in found if len(own.values) == size] or found[: None if size is None else 1]
        for other in found[1:]:
            if not np.array_equal(other.values, found[0].values):
                raise InputError(
                    f"both {found[0].origin} and {other.origin} look like the {role} coordinate; keep only one"
                )
        return next(iter(found), None)

    def _scale(self, entry: Entry, place: int) -> str | None:
        """The entry that is tied to an axis as its coordinate."""
        name = entry.scales[place] if entry.scales else None
        if name is None or name not in self.entries:
            return None
        fits = self.entries[name].shape[-1:] == (entry.shape[place],) and len(self.entries[name].shape) <= 2
        return name if fits and self.entries[name].dtype.kind != "b" else None

    def _axis(self, entry: Entry, place: int) -> Axis:
        """A telling name comes first; then a vector along the axis, as in x(i); then attributes; then a usual name."""
        dim, size = entry.dims[place] if entry.dims else "", entry.shape[place]
        scale, role = self._scale(entry, place), entry.roles[place] if entry.roles else certain_role(dim)
        usual, others = role_by_name(dim), [other for other in entry.dims if other != dim]
        along = {
            certain_role(name): name
            for name, vector in self._vectors.items()
            if dim and vector.dims == (dim,) and vector.shape == (size,)
        }
        taken = {None, *map(certain_role, others), *(AXES if usual in (TRAJECTORY, TIME) else ())}
        taken |= {TIME} & set(map(role_by_name, others))
        if role is None and len(free := set(along) - taken) == 1:
            role = free.pop()
            scale = along[role]
        elif role is None:
            declared = role_by_attributes(self.entries[scale].attributes) if scale else None
            role = usual if usual in (LAYER, TRAJECTORY) else declared or usual
        scale = scale or (along.get(role) if role else None)
        return Axis(dim, size, role, self.coordinate(scale) if scale else None)

    def _times_by_trajectory(self, variable: Variable) -> Coordinate | None:
        """From an array time(trajectory, snapshot)."""
        dims = tuple(variable.by_role[role].name for role in (TRAJECTORY, TIME) if role in variable.by_role)
        for name, entry in self.catalogue.entries.items():
            if leaf(name) in ("t", "time", "times") and len(dims) == 2 and entry.dims in (dims, dims[::-1]):
                rows = entry.whole().real if entry.dims == dims else entry.whole().real.T
                return Coordinate(name, rows[0], Quantity.of(entry.attributes), rows)
        return None

    def _untied(self, variable: Variable, axis: Axis) -> Coordinate | None:
        if axis.role == TIME and (rows := self._times_by_trajectory(variable)):
            return rows
        if axis.name in self._vectors and self._vectors[axis.name].dtype.kind != "b" and not certain_role(axis.name):
            return self.coordinate(axis.name)
        roles = [axis.role]
        if axis.role == "y" and "z" not in variable.sizes:
            roles.append("z")  # in a vertical slice
        found = (
            self.loose_coordinate(str(role), variable.origin, axis.size) for role in roles if role in (TIME, *AXES)
        )
        return next(filter(None, found), None)

    def with_coordinates(self, variable: Variable) -> Variable:
        """An axis that is tied to no coordinate gets the vector that is named like it or its role, if that fits."""
        axes = []
        for axis in variable.axes:
            found = axis.coordinate or (self._untied(variable, axis) if axis.size > 1 else None)
            if found is not None and len(found.values) != axis.size:
                misfit = f"{found.origin} has {len(found.values)} entries, but the {axis.role} axis has {axis.size}"
                axes.append(replace(axis, misfit=misfit))
            else:
                found = found.unwrapped() if found and axis.role in AXES else found
                axes.append(replace(axis, coordinate=found, misfit=""))
        return replace(variable, axes=tuple(axes))

    def variable(self, path: str, given: Sequence[str] | None = None) -> Variable:
        """``given`` holds the user's names for the axes, which replace the file's; "" stands for none."""
        entry = self.entries[path]
        axes = [self._axis(entry, place) for place in range(len(entry.shape))]
        if given is not None:
            axes = [
                axis if name and name == axis.name and axis.role else replace(axis, name=name, role=role_by_name(name))
                for axis, name in zip(axes, given, strict=True)
            ]
        if sum(axis.role == TRAJECTORY for axis in axes) > 1:
            axes = [replace(axis, role=MEMBER) if axis.name == MEMBER else axis for axis in axes]
        # An axis of length one tells nothing, and must not take the role of a longer one.
        long_roles = {axis.role for axis in axes if axis.size > 1}
        axes = [replace(axis, role=None) if axis.size == 1 and axis.role in long_roles else axis for axis in axes]
        return self.with_coordinates(Variable(path, entry, tuple(axes)))

    def readings(self, variable: Variable) -> list[Variable]:
        """Every way to explain the remaining axes by the lengths of the coordinates.

        Time and x need no coordinate, and one more axis may count trajectories.
        """
        places = [i for i, axis in enumerate(variable.axes) if axis.is_unexplained]
        if not places:
            return [variable]
        free = [role for role in (TIME, *AXES) if role not in variable.sizes]
        loose = {role: own for role in free if (own := self.loose_coordinate(role, variable.origin))}
        roles = [role for role in free if role in loose or role in (TIME, "x")]
        if len(places) == len(roles) + 1 and TRAJECTORY not in variable.sizes:
            roles.append(TRAJECTORY)
        found = []
        for order in itertools.permutations(roles) if len(roles) == len(places) else ():
            given = dict(zip(places, order, strict=True))
            if all(self._fits(variable, place, loose.get(role)) for place, role in given.items()):
                roles_now = [given.get(i, axis.role) for i, axis in enumerate(variable.axes)]
                found.append(self.with_coordinates(variable.with_roles(roles_now)))
        return found

    def _fits(self, variable: Variable, place: int, coordinate: Coordinate | None) -> bool:
        if coordinate is None:
            return True
        is_alike = self.entries[coordinate.origin].shape == variable.entry.shape
        if is_alike and (mesh := self.mesh(coordinate.origin)):
            return mesh[0] == place
        return len(coordinate.values) == variable.axes[place].size

    def path_of(self, name: str) -> str | None:
        """The entry with this path, or with this as the last part of its path."""
        faults = self.catalogue.faults
        matches = [path for path in (*self.entries, *faults) if name == path]
        matches = matches or [path for path in faults if name == leaf(path)]
        matches = matches or [p for p, entry in self.catalogue.entries.items() if name in (leaf(p), entry.field_name)]
        if matches and matches[0] in faults:
            raise InputError(faults[matches[0]])
        if len(matches) > 1:
            raise InputError(f"{name!r} may be {' or '.join(matches[:3])}; give its whole path")
        return next(iter(matches), None)

    def find(self, name: str, explain: Callable[[str], Variable]) -> Variable | None:
        """An array; a layer or component of it, as in q[0], q_0 or u_x; or a part, as in u_real.

        ``explain`` gives the variable of a path, as the caller understands its axes.
        """
        if path := self.path_of(name):
            return explain(path)
        if (picked := re.fullmatch(r"(.+)\[(\d+)\]", name)) and (whole := self.find(picked[1], explain)):
            return _layer_of(whole, int(picked[2]))
        stem, _, suffix = name.rpartition("_")
        if suffix in PARTS and (whole := self.find(stem, explain)):
            return replace(whole, part=suffix) if is_complex(whole) else None
        while re.fullmatch(r"[xyz]|\d+", suffix):
            if path := self.path_of(stem):
                variable = explain(path)
                return dict(variable.fields()).get(variable.name + name.removeprefix(stem))
            stem, _, suffix = stem.rpartition("_")
        return None

    def not_found(self, name: str) -> InputError:
        reasons = [why for path, why in self.catalogue.unread.items() if name in (path, leaf(path))]
        hint = reasons[0] if reasons else suggestion(name, self.catalogue.entries)
        return InputError(f"there is no variable {name!r}; {hint}")


def is_complex(variable: Variable) -> bool:
    """Some formats tell only through their values."""
    return bool(np.iscomplexobj(variable.read({})))


def _layer_of(variable: Variable, layer: int) -> Variable:
    """Along the axis of layers, or else the first that counts neither trajectories nor times."""
    places = [i for i, axis in enumerate(variable.axes) if axis.role in (LAYER, COMPONENT)]
    places += [i for i, axis in enumerate(variable.axes) if axis.is_unexplained]
    places += [i for i, axis in enumerate(variable.axes) if axis.role not in (TRAJECTORY, TIME) and axis.picked is None]
    if not places or layer >= variable.axes[places[0]].size:
        raise InputError(f"{variable} has no layer {layer}; layers count from 0")
    return variable.picking({places[0]: layer})


def repeated_role(variable: Variable) -> str | None:
    """Two axes of one kind, if there are such, in words."""
    for one, other in itertools.combinations(variable.axes, 2):
        if one.role == other.role and one.role not in (None, LAYER, COMPONENT) and max(one.size, other.size) > 1:
            return f"both {one.name} and {other.name} look like the {one.role} axis"
    return None
