"""Which axis of an array is which: from the user, from the file's metadata, or from plain names."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray

from ...base import Array
from ...domain.grid import AXES
from ...errors import InputError
from .contents import Contents, Index, lazy, long_axes, shown
from .names import (
    COMPONENT,
    DOUBTFUL,
    LAYER,
    TIME,
    TRAJECTORY,
    UNNAMED,
    certain_role,
    index_direction,
    is_named,
    leaf,
    role_by_name,
)
from .options import Hints
from .positions import Position, positions_in

ROLES = (TRAJECTORY, TIME, LAYER, *AXES)
Roles = list[str | None]  # one for each axis of an array


class UnclearAxesError(InputError):
    """The array may be a field, if the user names its axes."""


def _unflattened(variable: xarray.Variable, place: int, sides: list[int]) -> xarray.Variable:
    """With the axis at ``place`` taken apart into several, of which the last runs fastest."""
    after = place + len(sides)
    row_size = math.prod(sides[1:])

    def read(index: Index) -> Array:
        rows = index[place]
        values = variable[(*index[:place], slice(rows.start * row_size, rows.stop * row_size), *index[after:])].values
        values = values.reshape(*values.shape[:place], -1, *sides[1:], *values.shape[place + 1 :])
        return values[(*[slice(None)] * place, slice(None, None, rows.step), *index[place + 1 : after])]

    return lazy(
        (*variable.shape[:place], *sides, *variable.shape[place + 1 :]), variable.dtype, read, (), variable.attrs
    )


class Axes:
    """Tells the axes of the variables in some ``contents``."""

    def __init__(self, contents: Contents, hints: Hints) -> None:
        self.contents = contents
        self.hints = hints
        self.positions = positions_in(contents)
        self._given = list(hints.axes or ())
        self._labels: dict[str, str] = {}  # the user's name for a dimension of the file
        self._directions = dict(contents.roles)
        self._lengths = {role: set[int]() for role in ROLES}  # of the vectors with names like t and x
        for path, position in self.positions.items():
            if role := certain_role(path):
                self._lengths[role].add(len(position.coordinate.values))

    def _places(self, variable: xarray.Variable) -> dict[int, str]:
        """The user's names by the places of the axes, if they are as many as all axes or as the long ones."""
        for places in (range(variable.ndim), long_axes(variable)):
            if len(places) == len(self._given):
                return dict(zip(places, self._given, strict=True))
        return {}

    def learn(self, paths: Iterable[str]) -> None:
        """The user's names follow the first of these variables that they fit. In others, they only fill gaps."""
        for variable in map(self.contents.variables.__getitem__, paths):
            is_first = not self._labels
            for place, label in self._places(variable).items():
                dim = variable.dims[place]
                if not is_named(UNNAMED, dim) and (is_first or not role_by_name(dim)):
                    self._labels.setdefault(dim, label)

    def _labelled(self, path: str) -> tuple[xarray.Variable, list[str]]:
        """The variable, and for each axis the user's name or else the file's."""
        variable = self.contents.variables[path]
        long = long_axes(variable)
        space = [label for label in self._given if role_by_name(label) not in ROLES[:3]]
        if len(space) > 1 and len(long) == len(self._given) - len(space) + 1:
            roles = [str(role_by_name(label)) for label in space]
            counts = self.hints.shape or [max(self._lengths.get(role) or [0]) for role in sorted(roles)]
            sides = dict(zip(sorted(roles), counts, strict=False))
            place = long[self._given.index(space[0])]
            if math.prod(counts) == variable.shape[place]:
                variable = _unflattened(variable, place, [sides[role] for role in roles])
        # A plain array with fewer axes, such as a mask, has only those of space.
        given = self._places(variable) or (dict(zip(long, space, strict=True)) if len(long) == len(space) else {})
        return variable, [
            given.get(place, dim) if is_named(UNNAMED, dim) else self._labels.get(dim, dim)
            for place, dim in enumerate(variable.dims)
        ]

    def _role_in_file(self, variable: xarray.Variable, dim: str) -> str | None:
        """A telling name comes first; then a vector along the axis, as in x(i); then attributes; then a usual name."""
        others = [role_by_name(other) for other in map(str, variable.dims) if other != dim]
        tied = {path: own.role for path, own in self.positions.items() if own.lies_along(variable, dim)}
        stated = self.positions[dim].variable.attrs if dim in tied else {}
        usual = role_by_name(dim)
        if (
            dim == variable.dims[0]
            and TIME in others
            and is_named(DOUBTFUL, dim)
            and not {"units", "positive"} & set(stated)
        ):
            usual = None
        index = index_direction(dim)
        if index == "z" and len([other for other in variable.dims if index_direction(str(other))]) < 2:
            index = None  # a lone k is as often a wavenumber or a layer
        told = [role for path, role in tied.items() if certain_role(path) and (role == TIME or usual not in ROLES[:2])]
        candidates = [*told, usual if usual in (LAYER, TRAJECTORY) else tied.get(dim), usual, *tied.values(), index]
        return certain_role(dim) or next((role for role in candidates if role and role not in others), usual)

    def _by_lengths(self, variable: xarray.Variable, roles: Roles, places: list[int]) -> Roles:
        """Explain the unnamed axes at ``places`` by the lengths of vectors like t and x, if that leaves no doubt.

        For a system, qmcl's own order comes first.
        """

        def readings(places: list[int], orders: Iterable[Sequence[str]]) -> Iterator[Roles]:
            for given in (dict(zip(places, order, strict=False)) for order in orders if len(order) == len(places)):
                reading = [given.get(place, role) for place, role in enumerate(roles)]
                misfits = [
                    self._lengths[role] and variable.shape[i] not in self._lengths[role] for i, role in given.items()
                ]
                if "x" in reading and not any(misfits):
                    yield reading

        space = AXES[: self.hints.ndim or 0]
        ours = [space if TIME in roles else (TRAJECTORY, TIME, *space)]
        free = [role for role in (TIME, *AXES) if role not in roles and (self._lengths[role] or role == "x")]
        found = list(readings([place for place, role in enumerate(roles) if not role], ours))
        found = found or list(readings(places, itertools.permutations(free, len(places))))
        return found[0] if len(found) == 1 else roles

    def _unclear(self, path: str, variable: xarray.Variable, roles: Roles) -> UnclearAxesError:
        before, between, after = self.hints.option
        pattern = between.join(roles[place] or "?" for place in long_axes(variable))
        free = [role for role in ROLES if role not in roles or role == LAYER]
        examples = [pattern.replace("?", role) for role in free if pattern.count("?") == 1]
        examples = examples or [f"time{between}x", between.join(("time", "y", "x")), f"y{between}x"]
        return UnclearAxesError(
            f"nothing tells all the axes of {shown(path, variable)}. Name them in that order: {before}{pattern}{after}, "
            f"with one of {', '.join(free)} for each ?, as in {' or '.join(before + text + after for text in examples)}"
        )

    def _roles(self, path: str, variable: xarray.Variable, labels: list[str], has_layers: bool) -> Roles:
        roles: Roles = []
        for dim, label in zip(map(str, variable.dims), labels, strict=True):
            is_given = label != dim or dim in self._labels
            role = role_by_name(label) if is_given else self._role_in_file(variable, dim)
            if self.contents.roles.get(dim) == COMPONENT:
                role = COMPONENT
            roles.append(self._directions.get(label, role))
        for place in reversed(long_axes(variable)):
            if roles[place] is None and labels[place] in (*self._given, *self.hints.space):
                spare = (axis for axis in AXES if axis not in roles)
                roles[place] = self._directions[labels[place]] = next(spare, LAYER)
        unknown = [place for place in long_axes(variable) if roles[place] is None]
        if unknown and all(is_named(UNNAMED, labels[place]) for place in unknown):
            roles = self._by_lengths(variable, roles, unknown)
        if has_layers and not {LAYER, COMPONENT} & set(roles):
            # The user picks a layer: along the unknown axis, or else along the first of space.
            roles[min(long_axes(variable), key=lambda place: (roles[place] in ROLES[:2], bool(roles[place])))] = LAYER
        single = [roles[place] for place in long_axes(variable) if roles[place] not in (LAYER, COMPONENT)]
        if None in single or len(set(single)) < len(single):
            raise self._unclear(path, variable, [None if single.count(role) > 1 else role for role in roles])
        # An axis of length one must not take the role of another.
        return [
            None if size == 1 and roles.count(role) > 1 else role
            for role, size in zip(roles, variable.shape, strict=True)
        ]

    def _position(self, path: str, variable: xarray.Variable, dim: str, roles: Roles) -> Position | None:
        """The best coordinate of an axis: one that is tied to it, or a plain vector with the name of its role."""
        role = roles[variable.dims.index(dim)]
        fitting = {role, "z"} if role == "y" and "z" not in roles else {role}  # in a vertical slice
        ranks = {}
        for name, own in self.positions.items():
            is_tied = own.lies_along(variable, dim)
            is_loose = is_named(UNNAMED, own.dim) or is_named(UNNAMED, dim) or certain_role(name)
            is_candidate = (is_tied or is_loose) and own.role in fitting or (is_tied and leaf(name) == dim)
            if is_candidate and len(own.coordinate.values) == variable.sizes[dim]:
                is_near = path.startswith(name.removesuffix(leaf(name)))
                flaws = not is_tied, own.coordinate.counts_cells, own.is_mesh, own.role != role and leaf(name) != dim
                ranks[name] = (*flaws, leaf(name) != dim, not certain_role(name), not is_near, -name.count("/"))
        best = [self.positions[name] for name, rank in ranks.items() if rank == min(ranks.values())]
        for first, other in itertools.pairwise(own.coordinate for own in best):
            if certain_role(first.origin) and not np.array_equal(first.values, other.values):
                raise InputError(f"both {first.origin} and {other.origin} look like the {role} coordinate; keep one")
        return next(iter(best), None)

    def arrange(self, path: str, has_layers: bool = False) -> dict[str, xarray.DataArray]:
        """The fields in a variable, by the suffixes of their names: "" alone, or such as "_0" for layers.

        Their dimensions are named after their roles, and stay in the file's order. They get two attributes, which both
        map roles to names: `labels` has the names of the axes, and `bent` those of the meshes that are not straight.
        ``has_layers`` says that the user picks a layer.
        """
        variable, labels = self._labelled(path)
        roles = self._roles(path, variable, labels, has_layers)
        kept = {role: place for place, role in enumerate(roles) if role not in (None, LAYER, COMPONENT)}
        coordinates = {}
        bent = {}
        for role, place in kept.items():
            if role != TRAJECTORY and (position := self._position(path, variable, str(variable.dims[place]), roles)):
                coordinate = position.coordinate
                is_unused = position.is_mesh and role != TIME and not self.hints.uses_meshes
                if position.is_bent or (is_unused and not coordinate.is_even):
                    bent[role] = coordinate.origin
                elif not is_unused:
                    coordinates[role] = (
                        role,
                        coordinate.values,
                        position.variable.attrs | {"origin": coordinate.origin},
                    )
        names = {role: role if is_named(UNNAMED, labels[place]) else labels[place] for role, place in kept.items()}
        # Components are named after the axes that they point along. In a plane, those become x and y.
        space = [role for role in kept if role in AXES]
        letters = [AXES[sorted(space).index(role)] for role in space]
        suffixes = []
        for role, size in zip(roles, variable.shape, strict=True):
            if role in kept or size == 1:
                suffixes.append({"": slice(None) if role in kept else 0})
            else:
                words = (letters if size == len(letters) else AXES) if role == COMPONENT and size < 4 else range(size)
                suffixes.append({f"_{words[index]}": index for index in range(size)})
        fields = {}
        for choice in itertools.product(*(own.items() for own in suffixes)):
            picked = variable[tuple(index for _, index in choice)]
            picked.dims = tuple(kept)
            field = xarray.DataArray(picked, coordinates, name=path).assign_attrs(labels=names, bent=bent)
            fields["".join(suffix for suffix, _ in choice)] = field
        return fields
