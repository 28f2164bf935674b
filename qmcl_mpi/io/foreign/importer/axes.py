"""Which axis of an array is which, from the file or from --axes."""

import math
import re
from dataclasses import replace
from typing import Literal

from ....base import Array
from ....domain.grid import AXES
from ....errors import InputError
from ..catalogue import Entry, Index
from ..description import Description, repeated_role
from ..names import COMPONENT, LAYER, MEMBER, TIME, TRAJECTORY, certain_role, role_by_name
from ..variables import Axis, Variable
from .meshes import Meshes
from .options import AxesUnknownError, Reading
from .sweeps import sweep_place

ROLES = (TRAJECTORY, TIME, LAYER, *AXES)
Sweeps = Literal["none", "likely", "any"]  # which axes may be taken for a parameter sweep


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
    return replace(entry, shape=shape, read=read, dims=(), roles=(), scales=(), is_written=None)


def advice_for(variable: Variable) -> str:
    roles = (axis.role or LAYER for axis in variable.axes if axis.role or axis.size > 1)
    return "--axes " + ",".join(LAYER if role in (COMPONENT, MEMBER) else role for role in roles)


class AxisFinder:
    def __init__(self, description: Description, options: Reading, notes: list[str]) -> None:
        self._description, self._options, self._notes = description, options, notes
        self.meshes = Meshes(description)
        self._given_by_dim: dict[str, str] = {}
        given = self._options.axes or []
        roles = [role_by_name(name) for name in given]
        single = [role for role in roles if role != LAYER]
        if None in roles or len(set(single)) < len(single):
            raise InputError(f"--axes takes distinct names out of {', '.join(ROLES)}, not {','.join(given)}")
        if self._options.shape and len(self._options.shape) != sum(role in AXES for role in roles):
            raise InputError(
                "--shape gives the cells along each space axis in --axes, as in --axes x,y,time --shape 16 12"
            )

    def _flattened(self, path: str, given: list[str]) -> Variable | None:
        """If the space axes of --axes share one axis of the array."""
        entry, roles = self._description.entries[path], [str(role_by_name(name)) for name in given]
        space = [role for role in roles if role in AXES]
        first = roles.index(space[0]) if space else 0
        are_adjacent = roles[first : first + len(space)] == space
        if len(space) < 2 or not are_adjacent or len(entry.long_axes) != len(given) - len(space) + 1:
            return None
        loose = [self._description.loose_coordinate(role, path) for role in sorted(space)]
        counts = self._options.shape or [len(own.values) if own else 0 for own in loose]
        sides = dict(zip(sorted(space), counts, strict=True))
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

    def _as_in_file(self, path: str) -> Variable:
        """--domain takes the place of meshes."""
        return self.meshes.completed(self._description.variable(path), with_positions=self._options.domain is None)

    def _is_told(self, path: str) -> bool:
        """Whether the file leaves no doubt of an array in time."""
        variable = self._description.variable(path)
        return TIME in variable.sizes and not any(axis.is_unexplained for axis in variable.axes)

    def _by_option(self, path: str, given: list[str]) -> Variable:
        """--axes follows the first array that it fits. In the others, a dimension of the same name keeps its role."""
        entry = self._description.entries[path]
        places = list(range(len(entry.shape))) if len(given) == len(entry.shape) else entry.long_axes
        if entry.dims and all(entry.dims[i] in self._given_by_dim for i in entry.long_axes):
            names = [self._given_by_dim.get(dim, "") for dim in entry.dims]
        elif len(places) == len(given):
            names = [given[places.index(i)] if i in places else "" for i in range(len(entry.shape))]
            self._given_by_dim = {d: name for d, name in zip(entry.dims, names, strict=False) if d} | self._given_by_dim
        elif COMPONENT in entry.roles or (len(places) < len(given) and self._is_told(path)):
            return self._as_in_file(path)
        elif flattened := self._flattened(path, given):
            return flattened
        else:
            raise NoFieldError(f"--axes names {len(given)} axes, but it has shape {entry.shape}")
        own = self._as_in_file(path)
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

    def _layers_as_cells(self, variable: Variable) -> Variable:
        """The "components" of a system such as Lorenz 96 lie along x, if the user gives them a domain."""
        roles = [axis.role for axis in variable.axes]
        is_bare = not variable.space and roles.count(LAYER) == 1 and not any(a.is_unexplained for a in variable.axes)
        if not is_bare or len(self._options.domain or ()) != 2 or "x" in roles:
            return variable
        return variable.with_roles(["x" if role == LAYER else role for role in roles])

    def _counting_trajectories(self, variable: Variable, place: int) -> Variable:
        name = variable.axes[place].name
        self._notes.append(
            f"warning: {name} of {variable.origin} is taken to count trajectories; --axes can say otherwise"
        )
        return variable.with_roles([TRAJECTORY if i == place else axis.role for i, axis in enumerate(variable.axes)])

    def _by_file(self, path: str, sweeps: Sweeps) -> Variable:
        variable = self._layers_as_cells(self._samples_as_times(self._as_in_file(path)))
        if sweeps != "none" and (place := sweep_place(self._description, variable, sweeps == "any")) is not None:
            return self._counting_trajectories(variable, place)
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
            mend = name_them if is_open else "pass " + " or ".join(map(advice_for, readings[:2]))
            raise AxesUnknownError(f"the coordinates do not tell which axis of {variable} is which; {mend}")
        for i in (i for i in guessed if readings[0].axes[i].role == TRAJECTORY):
            name = variable.axes[i].name
            if i != variable.entry.long_axes[0] and not re.fullmatch(r"(phony_)?dim_?\d+", name):
                raise NoFieldError(
                    f"it is unclear what {name} is; pass {advice_for(readings[0])}, "
                    "or put layer in the place of trajectory"
                )
            return self._counting_trajectories(readings[0], i)
        self._doubt_trajectories(readings[0])
        return readings[0]

    def _doubt_trajectories(self, variable: Variable) -> None:
        """A plain array's spare axis counts trajectories, unless a vector such as lat may be its coordinate."""
        if (axis := variable.by_role.get(TRAJECTORY)) is None or axis.name:
            return
        for path, entry in self._description.catalogue.entries.items():
            if role_by_name(path) in AXES and not certain_role(path) and math.prod(entry.shape) == axis.size:
                raise AxesUnknownError(
                    f"an axis of {variable} may count trajectories, or run along {path}; say which with --axes"
                )

    def explain(self, path: str, sweeps: Sweeps) -> Variable:
        return self._by_option(path, self._options.axes) if self._options.axes else self._by_file(path, sweeps)
