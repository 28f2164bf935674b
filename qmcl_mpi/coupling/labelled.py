"""States that come as xarray objects. They are read by position, so their labels must agree with the model's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..domain.grid import AXES, Grid, check_spacing
from ..errors import InputError
from ..io.foreign.coordinates import Coordinate
from ..io.foreign.names import index_direction, role_by_attributes, role_by_name
from ..io.quantity import Quantities, Quantity, check_units


def is_labelled(array: Any) -> bool:
    return hasattr(array, "dims") and hasattr(array, "coords") and hasattr(array, "shape")


def _directions(array: Any, grid: Grid) -> list[str | None]:
    """For each dimension, the model's axis that it stands for, if its name or its coordinate tells."""
    dims = [str(dim) for dim in array.dims]
    roles: list[str | None] = []
    for dim in dims:
        attributes = array.coords[dim].attrs if dim in array.coords else {}
        role = role_by_attributes(attributes) or role_by_name(dim)
        roles.append(dim if dim in grid.axes else role)
    if grid.ndim > 1 and not set(roles) & set(grid.axes):
        roles = [index_direction(dim) for dim in dims]
    # A slice in x and z serves a model in x and y.
    in_space = sorted(role for role in set(roles) if role in AXES)
    if len(in_space) == grid.ndim and set(grid.axes) <= set(AXES):
        renamed = dict(zip(in_space, sorted(grid.axes), strict=True))
        return [renamed.get(role or "") for role in roles]
    return [role if role in grid.axes else None for role in roles]


def _check_order(array: Any, name: str, grid: Grid) -> None:
    dims = array.dims
    directions = _directions(array, grid)
    expected = [*[None] * (len(dims) - grid.ndim), *grid.axes]
    if any(found not in (None, wanted) for found, wanted in zip(directions, expected, strict=False)):
        raise InputError(
            f"{name} has the dimensions {tuple(dims)}, but the closure reads and returns arrays whose last axes are "
            f"{grid.axes}; transpose it"
        )


def _check_coordinates(array: Any, name: str, grid: Grid, has_fixed_spacing: bool) -> None:
    for dim, width in zip(array.dims[-grid.ndim :], grid.spacing, strict=False):
        if dim not in array.coords or array.sizes[dim] < 2 or array.coords[dim].dtype.kind not in "fiu":
            continue
        coordinate = Coordinate(str(dim), array.coords[dim].values, Quantity()).unwrapped([360])
        if coordinate.counts_cells or not coordinate.is_even:  # ghost cells may repeat the far side
            continue
        if width * coordinate.mean_step < 0:
            raise InputError(f"the coordinate {dim} of {name} runs against the model's; reverse that axis")
        if has_fixed_spacing:
            check_spacing([width], [coordinate.mean_step], f"{name}, along {dim},")


def check_labels(array: Any, name: str, grid: Grid, trained: Quantities, has_fixed_spacing: bool) -> None:
    """For one field, a mask or a whole state. ``trained`` holds the units of training."""
    _check_order(array, name, grid)
    _check_coordinates(array, name, grid, has_fixed_spacing)
    check_units({name: Quantity.of(array.attrs)}, trained, "the state")


def check_field_order(array: Any, fields: Sequence[str]) -> None:
    """For a whole state, one of whose dimensions may list the fields by name."""
    for axis, dim in enumerate(array.dims):
        labels = np.ravel(array.coords[dim].values).tolist() if dim in array.coords else []
        if set(labels) & set(fields) and (axis > 0 or labels != list(fields)):
            raise InputError(
                f"the state has the fields {labels} along its axis {axis}, but the model needs {list(fields)} along "
                "the first; reorder it, or pass a Dataset"
            )
