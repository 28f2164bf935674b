"""From a variable of a file to fields whose dimensions are named after their roles, each with its coordinate."""

import itertools

import numpy as np
import xarray

from ...domain.grid import AXES
from ...errors import InputError
from .axes import Axes, Roles
from .names import COMPONENT, LAYER, TIME, TRAJECTORY, UNNAMED, certain_role, is_named, leaf
from .positions import Position

Arrays = dict[str, xarray.DataArray]


def _position(axes: Axes, path: str, variable: xarray.Variable, place: int, roles: Roles) -> Position | None:
    """The best coordinate of an axis: one that is tied to it, or else a vector with the name of its role."""
    dim = str(variable.dims[place])
    role = roles[place]
    fitting = {role, "z"} if role == "y" and "z" not in roles else {role}  # in a vertical slice
    flaws = {}
    for name, position in axes.positions.items():
        is_tied = position.lies_along(variable, dim)
        is_own = is_tied and leaf(name) == dim
        may_serve = is_tied or certain_role(name) or is_named(UNNAMED, position.dim) or is_named(UNNAMED, dim)
        has_size = len(position.coordinate.values) == variable.shape[place]
        if is_own or (may_serve and has_size and position.role in fitting):
            flaws[name] = (  # the gravest first
                not is_tied,
                position.coordinate.counts_cells,
                position.is_mesh,
                not is_own,
                position.role != role,
                not certain_role(name),
                not path.startswith(name.removesuffix(leaf(name))),  # it lies in another group
                -name.count("/"),
            )
    best = [axes.positions[name] for name in flaws if flaws[name] == min(flaws.values())]
    for first, other in itertools.pairwise(position.coordinate for position in best):
        if certain_role(first.origin) and not np.array_equal(first.values, other.values):
            raise InputError(f"both {first.origin} and {other.origin} look like the {role} coordinate; keep only one")
    return next(iter(best), None)


def _picks(role: str | None, size: int, roles: Roles) -> dict[str, int | slice]:
    """Along one axis, the index of each field, by what it adds to the field's name."""
    if role not in (None, LAYER, COMPONENT):
        return {"": slice(None)}
    if size == 1:
        return {"": 0}
    if role == LAYER or size > len(AXES):
        return {f"_{index}": index for index in range(size)}
    # Components are named after the axes that they point along. In a plane, those become x and y.
    space = [str(role) for role in roles if role in AXES]
    order = np.argsort(np.argsort(space)) if size == len(space) else range(size)
    return {f"_{AXES[axis]}": index for index, axis in enumerate(order)}


def arrange(axes: Axes, path: str, has_layers: bool = False) -> Arrays:
    """The fields in a variable, by the suffixes of their names: "" alone, or such as "_0" for layers.

    Their axes stay in the file's order. They get two attributes, which both map roles to names: `labels` has the
    names of the axes, and `bent` those of the meshes that are not straight. ``has_layers`` is as for `Axes.roles`.
    """
    cells = axes.hints.shape or [axes.lengths[axis][0] for axis in AXES if axes.lengths[axis]]
    variable = axes.labels.unflattened(axes.contents.variables[path], cells)
    roles = axes.roles(path, variable, has_layers)
    labels = {}
    coordinates = {}
    bent = {}
    for place, (role, label) in enumerate(zip(roles, axes.labels.of(variable), strict=True)):
        if role in (None, LAYER, COMPONENT):
            continue
        labels[role] = role if is_named(UNNAMED, label) else label
        if role != TRAJECTORY and (position := _position(axes, path, variable, place, roles)):
            coordinate = position.coordinate
            is_unused = position.is_mesh and role != TIME and not axes.hints.uses_meshes
            if position.is_bent or (is_unused and not coordinate.is_even):
                bent[role] = coordinate.origin
            elif not is_unused:
                coordinates[role] = role, coordinate.values, position.variable.attrs | {"origin": coordinate.origin}
    fields = {}
    picks = (_picks(role, size, roles).items() for role, size in zip(roles, variable.shape, strict=True))
    for choice in itertools.product(*picks):
        suffixes, index = zip(*choice, strict=True)
        picked = variable[index]
        picked.dims = tuple(labels)
        fields["".join(suffixes)] = xarray.DataArray(picked, coordinates, name=path).assign_attrs(
            labels=labels, bent=bent
        )
    return fields
