"""The arrays that hold positions or times: vectors such as x(i), and meshes such as lon(y, x) or time(run, step)."""

from dataclasses import dataclass

import numpy as np
import xarray

from ...domain.grid import AXES
from ..quantity import Quantity
from .contents import Contents, long_axes, read, sample
from .coordinates import Coordinate
from .names import (
    TIME,
    TRAJECTORY,
    UNNAMED,
    certain_role,
    is_named,
    leaf,
    role_by_attributes,
    role_by_name,
    role_of_mesh,
)

CLOCKS = ("t", "time", "times")  # with two axes, these hold the times of each run
STRAIGHT = 1e-2  # a mesh may vary along its other axes by this share of a cell


@dataclass(frozen=True)
class Position:
    """The ``coordinate`` that a ``variable`` gives along one of its dimensions.

    A mesh ``is_bent`` if it also varies along the others. Its coordinate is then only its first line.
    """

    role: str | None
    variable: xarray.Variable
    dim: str
    coordinate: Coordinate
    is_bent: bool

    @property
    def is_mesh(self) -> bool:
        return len(long_axes(self.variable)) > 1

    def lies_along(self, variable: xarray.Variable, dim: str) -> bool:
        """Whether the file ties it to that dimension. Unnamed axes are alike only in arrays of one shape."""
        is_alike = not is_named(UNNAMED, dim) or variable.shape == self.variable.shape
        return is_alike and dim == self.dim and variable.sizes[dim] == len(self.coordinate.values)


def _position(path: str, variable: xarray.Variable, role: str | None) -> Position:
    """Along the axis over which the variable changes most."""
    probe = sample(variable, 2**12).real.astype(float)
    if leaf(path) in CLOCKS and not is_named(UNNAMED, str(variable.dims[0])):
        # Each run may start at a time of its own.
        steps = tuple(axis for axis, dim in enumerate(variable.dims) if role_by_name(str(dim)) == TIME)
        probe -= probe.min(steps, keepdims=True)
    spans = [np.ptp(probe, axis).max() for axis in range(variable.ndim)]
    along = max(long_axes(variable) or [0], key=spans.__getitem__)
    dim = str(variable.dims[along])
    line = read(variable, {dim: slice(None)}).real
    coordinate = Coordinate(path, line, Quantity.of(variable.attrs))
    if role != TIME and line.size > 3:  # a longitude starts over, and so may the coordinate of a halo
        coordinate = coordinate.unwrapped([360, np.ptp(line) + abs(np.median(np.diff(line)))])
    is_bent = sum(spans) - spans[along] > STRAIGHT * abs(coordinate.mean_step)
    return Position(role, variable, dim, coordinate, is_bent)


def _is_field(path: str, mesh: Position) -> bool:
    """Whether an array only has the name of a position, as a temperature T has."""
    is_monotonic = len(set(np.sign(np.diff(mesh.coordinate.offsets)))) == 1
    if is_monotonic and not mesh.is_bent and role_by_name(mesh.dim) in (mesh.role, None):
        return False
    changes = any(role_by_name(str(dim)) in (TIME, TRAJECTORY) for dim, size in mesh.variable.sizes.items() if size > 1)
    has_runs = TRAJECTORY in map(role_by_name, map(str, mesh.variable.dims))
    is_map = mesh.role in AXES[:2] and (not changes or mesh.coordinate.quantity.units.startswith("degree"))
    return is_named(UNNAMED, mesh.dim) or not (
        is_map or (leaf(path) in CLOCKS and mesh.variable.ndim == 2 and has_runs)
    )


def positions_in(contents: Contents) -> dict[str, Position]:
    """By the path of the variable."""
    found = {}
    for path, variable in contents.variables.items():
        role = certain_role(path) or role_by_attributes(variable.attrs) or role_of_mesh(path)
        if (role or variable.dims == (leaf(path),)) and variable.ndim and variable.dtype.kind != "b":
            position = _position(path, variable, role)
            if not (position.is_mesh and _is_field(path, position)):
                found[path] = position
    return found
