"""A file of ours or a user's, with its variables seen as (trajectory, time, x, ...)."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.grid import AXES, Grid
from ..errors import InputError
from .foreign.catalogue import parsing
from .foreign.description import Description, is_complex, repeated_role
from .foreign.ends import Ends, SymmetricEndsError, told, without
from .foreign.land import first_and_last, undeclared_mark
from .foreign.names import COMPONENT, LAYER, MEMBER, TIME, TRAJECTORY, index_direction
from .foreign.spaces import curvature, spectrum_fault
from .foreign.variables import Variable
from .reader import Source

_NUMBERED = r"(phony_)?dim_?\d+|axis_?\d+|[dn]\d|"  # what libraries call the axes that have no names


def stored_domain(source: "Source | TrajectoryFile") -> Domain | None:
    with parsing(source.path):
        stored = source.json("geometry")
        return Domain.from_json(stored) if "grid" in stored else None


def roles_for(ndim: int, has_members: bool = False) -> tuple[str, ...]:
    leading = (TRAJECTORY, MEMBER, TIME) if has_members else (TRAJECTORY, TIME)
    return (*leading, *AXES[:ndim])


def _with_directions(variable: Variable, ndim: int) -> Variable:
    """A slice in x and z serves a model in x and y, and a third axis of length one is no axis."""
    present = [role for role in AXES if role in variable.sizes]
    if len(present) > ndim:
        present = variable.space
    renamed = dict.fromkeys(AXES) | dict(zip(present, AXES if len(present) == ndim else present, strict=False))
    return variable.with_roles([renamed.get(axis.role or "", axis.role) for axis in variable.axes])


def _by_index_names(variable: Variable) -> Variable:
    """In a plane or a volume, i runs along x, j along y and k along z, in whichever order they are stored."""
    named = {i: index_direction(axis.name) for i, axis in enumerate(variable.axes) if axis.is_unexplained}
    roles = [named.get(i) or axis.role for i, axis in enumerate(variable.axes)]
    space = [role for role in roles if role in AXES]
    return variable.with_roles(roles) if len(set(space)) == len(space) > 1 else variable


def _by_sizes(variable: Variable, places: list[int], cells: Sequence[int]) -> Variable | None:
    """Space axes with names of their own may come in any order, so only the model's cells can tell which is which."""
    counts = {str(variable.axes[place].role): cells[AXES.index(str(variable.axes[place].role))] for place in places}
    role_of = {count: role for role, count in counts.items()}
    if len(role_of) < len(places) or {variable.axes[place].size for place in places} != set(role_of):
        return None
    return variable.with_roles([role_of[a.size] if i in places else a.role for i, a in enumerate(variable.axes)])


def _filled_in_order(variable: Variable, wanted: Sequence[str]) -> Variable | None:
    """Axes that the file does not explain take the roles that are left, where that leaves no doubt."""
    roles = [axis.role if axis.role in wanted else None for axis in variable.axes]
    places = [i for i, axis in enumerate(variable.axes) if roles[i] is None and axis.picked is None]
    left = [role for role in wanted if role not in roles]
    if len(places) != len(left):
        places, left = [i for i in places if variable.axes[i].size > 1], [role for role in left if role in AXES]
        if places and (len(places) != len(left) or TIME not in roles):
            return None
    for place, role in zip(places, left, strict=False):
        axis = variable.axes[place]
        could_be_layers = axis.role in (LAYER, COMPONENT) or (axis.name and role == TRAJECTORY and place > 0)
        if axis.size > 1 and (axis.role in (*AXES, MEMBER) or (could_be_layers and role not in AXES)):
            return None
        roles[place] = role
    return variable.with_roles(roles)


class TrajectoryFile:
    """Nothing here is collective. ``kind`` is None if qmcl did not write the file."""

    def __init__(self, path: Path, kind: str | None = None) -> None:
        self.path = path
        with ExitStack() as stack:
            is_hdf5 = kind is not None or (path.is_file() and self._is_hdf5())
            self._own = stack.enter_context(Source(path, kind)) if is_hdf5 else None
            self.kind: str | None = self._own.kind if self._own else None
            if self.kind not in (None, "trajectories", "prediction"):
                raise InputError(f"{path} is not a trajectory file: it is a {self.kind} file")
            self.description = Description(path, stack)
            self._stack = stack.pop_all()
        self.warnings = list(self.description.catalogue.warnings)
        self._kept: dict[str, slice] | None = None

    def _is_hdf5(self) -> bool:
        try:
            return bool(h5py.is_hdf5(self.path))
        except OSError:  # the description will name the cause
            return False

    def __enter__(self) -> "TrajectoryFile":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def is_as_written(self) -> bool:
        """Whether it is a file of ours that no netCDF library has saved anew."""
        return self.kind is not None and self.description.catalogue.format == "HDF5"

    def json(self, name: str) -> dict[str, Any]:
        """One of qmcl's own attributes; empty in a file that qmcl did not write."""
        return dict(self._own.json(name)) if self._own else {}

    def _find(self, name: str) -> Variable | None:
        with parsing(self.path):
            return self.description.find(name, self.description.variable)

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def vector(self, name: str) -> Array | None:
        entry = self.description.entries.get(name)
        with parsing(self.path):
            return entry.whole() if entry is not None and len(entry.shape) == 1 else None

    def _against_coordinates(self, variable: Variable, cells: Sequence[int]) -> str | None:
        """The coordinate that speaks against reading a plain array in our order, if there is one."""
        sizes = variable.sizes
        for role in (TRAJECTORY, TIME, *AXES[: len(cells)]):
            values = self.vector(role)
            is_model_size = role in AXES and sizes.get(role) == cells[AXES.index(role)]
            if values is not None and len(values) != sizes.get(role, 1) and not is_model_size:
                return role
        return None

    def _in_sure_order(self, variable: Variable, told_by_file: Variable, cells: Sequence[int]) -> Variable:
        """``variable`` has its unexplained axes in our order, which is sure only for those without names."""
        axes = enumerate(zip(variable.axes, told_by_file.axes, strict=True))
        places = [i for i, (axis, before) in axes if axis.role in AXES and before.role not in AXES and axis.size > 1]
        names = [variable.axes[place].name for place in places]
        if len(places) < 2 or all(re.fullmatch(_NUMBERED, name) for name in names):
            return variable
        if by_sizes := _by_sizes(variable, places, cells):
            return by_sizes
        renaming = ", ".join(f"{name}={variable.axes[i].role!r}" for name, i in zip(names, places, strict=True))
        raise InputError(
            f"{self.path}: nothing tells the order of the axes {' and '.join(names)} of {variable}. Rename them, "
            f"as with xarray's rename({renaming}), or name them in `qmcl import --axes`"
        )

    def _arranged(self, found: Variable, cells: Sequence[int]) -> Variable:
        wanted = roles_for(len(cells), found.name.startswith("member_") and len(found.axes) > len(cells) + 2)
        layout, description = f"({', '.join(wanted)})", self.description
        if repeated := repeated_role(found):
            raise InputError(f"{self.path}: in {found}, {repeated}; axes must be {layout}")
        told_by_file = _with_directions(_by_index_names(found), len(cells))
        variable = _filled_in_order(told_by_file, wanted)
        if variable is not None:
            variable = self._in_sure_order(variable, told_by_file, cells)
        is_plain = not found.sizes
        against = self._against_coordinates(variable, cells) if variable and is_plain else None
        if is_plain and (variable is None or against):
            readings = [own for own in description.readings(found) if all(own.by_role[r].coordinate for r in own.space)]
            if len(readings) == 1 and len(readings[0].space) == len(cells):
                variable, against = _with_directions(readings[0], len(cells)), None
        if against:
            raise InputError(f"{self.path}: {found} does not fit the {against} coordinate; axes must be {layout}")
        needed = [role for role, count in zip(AXES, cells, strict=False) if count > 1]
        if variable is None or not set(needed) <= set(variable.sizes):
            raise InputError(f"{self.path}: {found.origin} has shape {found.sides}, but its axes must be {layout}")
        return description.with_coordinates(variable) if is_plain else variable

    def variable(self, name: str, cells: Sequence[int]) -> Variable:
        """For a model whose grid has these ``cells``. The variable may have other numbers of them."""
        if (found := self._find(name)) is None:
            reason = self.description.catalogue.unread.get(
                name, "it has: " + ", ".join(self.description.catalogue.entries)
            )
            raise InputError(f"{self.path} has no variable {name!r}; {reason}")
        with parsing(self.path):
            if found.entry.dtype.kind == "b" or is_complex(found):
                raise InputError(f"{self.path}: {name} holds no real numbers; `qmcl import` splits complex ones")
            return self._arranged(found, cells).rising((TIME, *AXES)).cut(self._kept or {})

    def _overlap(self, fields: list[Variable], role: str) -> int:
        times, count = fields[0].sizes.get(TIME, 1), fields[0].sizes.get(TRAJECTORY, 1)
        try:
            overlap = Ends(fields[0].by_role[role], fields, count, lambda _: range(times)).overlap()
        except SymmetricEndsError:
            self.warnings.append(f"the fields are symmetric along {role}, so its last point is kept")
            return 0
        self.warnings += [f"along {role}, {told(overlap)}"] if overlap else []
        return overlap or 0

    def survey(self, names: Sequence[str], like: Grid) -> None:
        """Once, refuse what is no field on a grid ``like`` a model's, and from then on leave out repeated points."""
        if self._kept is not None or self.kind is not None:
            return
        fields, kept = [self.variable(name, like.cells) for name in names], {}
        with parsing(self.path):
            for field in fields:
                if fault := spectrum_fault(self.description, field):
                    raise InputError(f"{self.path}: {field.origin} is no field: {fault}")
                if (mark := undeclared_mark(first_and_last(field))) is not None:
                    raise InputError(f"{self.path}: {field.origin} holds {mark:g}, which marks land; a system has none")
            if curved := curvature(self.description, fields[0]):
                raise InputError(
                    f"{self.path}: the grid is {curved}, but a system takes all cells for equal and Cartesian. "
                    "Interpolate the data to a flat grid, or take it for flat with `qmcl import --domain`"
                )
            for role, cells, is_periodic in zip(AXES, like.cells, like.periodic, strict=False):
                size = fields[0].sizes.get(role, 1)
                if is_periodic and size != cells and size > 3 and self.description.catalogue.may_repeat_endpoint:
                    kept[role] = without(self._overlap(fields, role), size)
        self._kept = kept

    def read(self, variable: Variable, ndim: int, index: tuple) -> Array:
        """``index`` holds numbers and slices for the first of the axes."""
        roles = roles_for(ndim, MEMBER in variable.sizes)
        index = (*index, *[slice(None)] * (len(roles) - len(index)))
        ranges = [range(variable.sizes.get(role, 1))[part] for role, part in zip(roles, index, strict=True)]
        shape = [len(own) for own in ranges if isinstance(own, range)]
        if 0 in shape:
            return np.zeros(shape)
        parts = [
            slice(own.start, own.stop, own.step) if isinstance(own, range) else slice(own, own + 1) for own in ranges
        ]
        with parsing(self.path):
            return variable.read(dict(zip(roles, parts, strict=True))).reshape(shape)
