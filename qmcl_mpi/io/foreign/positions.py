"""The arrays that hold positions or times: vectors such as x(i), and meshes such as lon(y, x) or time(run, step)."""

from dataclasses import dataclass

import numpy as np
import xarray

from ...domain.grid import AXES
from ..quantity import Quantity
from .contents import Contents, long_axes, sample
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


def _position(path: str, variable: xarray.Variable, role: str | None) -> Position | None:
    """None for a field that only has the name of a position, such as a temperature T."""
    probe = sample(variable, 2**12).real.astype(float)
    dims = [str(dim) for dim in variable.dims]
    has_names = not is_named(UNNAMED, dims[0])
    if has_names and leaf(path) in ("t", "time", "times"):  # each run may start at a time of its own
        probe = probe - probe.min(tuple(i for i, dim in enumerate(dims) if role_by_name(dim) == TIME), keepdims=True)
    spans = [np.ptp(probe, axis).max() for axis in range(variable.ndim)]
    along = max(long_axes(variable) or [0], key=spans.__getitem__)
    line = variable[tuple(slice(None) if axis == along else 0 for axis in range(variable.ndim))].values.real
    coordinate = Coordinate(path, line, Quantity.of(variable.attrs))
    if role != TIME and line.size > 3:  # a longitude starts over, and so may the coordinate of a halo
        coordinate = coordinate.unwrapped([360, np.ptp(line) + abs(np.median(np.diff(line)))])
    is_bent = sum(spans) - spans[along] > STRAIGHT * abs(coordinate.mean_step)
    position = Position(role, variable, dims[along], coordinate, is_bent)
    is_line = (
        not is_bent
        and role_by_name(dims[along]) in (role, None)
        and len(set(np.sign(np.diff(coordinate.offsets)))) == 1
    )
    changes = any(role_by_name(dims[axis]) in (TIME, TRAJECTORY) for axis in long_axes(variable))
    is_map = role in AXES[:2] and (not changes or coordinate.quantity.units.startswith("degree"))
    if not position.is_mesh or is_line or (has_names and (is_map or leaf(path) in ("time", "times"))):
        return position
    return None


def positions_in(contents: Contents) -> dict[str, Position]:
    """By the path of the variable."""
    found = {}
    for path, variable in contents.variables.items():
        role = certain_role(path) or role_by_attributes(variable.attrs) or role_of_mesh(path)
        is_candidate = (role or variable.dims == (leaf(path),)) and variable.ndim and variable.dtype.kind != "b"
        if is_candidate and (position := _position(path, variable, role)):
            found[path] = position
    return found
