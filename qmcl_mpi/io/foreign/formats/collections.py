"""Programs and collections of data whose files say what they hold in a way of their own."""

import json
import re
from collections.abc import Sequence

import numpy as np
import xarray

from ....domain.domain import Domain
from ....domain.grid import AXES
from ..contents import Contents
from ..names import COMPONENT, LAYER, MEMBER, TIME, TRAJECTORY, role_by_name
from ..values import plain
from .series import joined


def directions(space: Sequence[str]) -> dict[str, str]:
    """For the names of all the space axes of an array: their order gives their directions, unless each name does."""
    if all(role_by_name(name) in AXES for name in space):
        return {}
    return dict(zip(space, AXES, strict=False))


def _own_file(contents: Contents) -> None:
    """qmcl's own files keep these attributes when xarray cuts them or saves them anew."""
    contents.has_only_cells = True
    if TRAJECTORY in contents.variables:
        contents.roles[MEMBER] = MEMBER
    geometry = json.loads(contents.attributes.get("geometry", "{}"))
    if "grid" in geometry:
        grid = Domain.from_json(geometry).grid
        for number, axis in enumerate(grid.axes):
            contents.boundaries[axis] = "periodic" if grid.periodic[number] else "wall"
            contents.attributes[f"{axis}_bounds"] = grid.edges(number)


def _pdebench_groups(contents: Contents) -> None:
    """A numbered group for each sample, with data (t, x[, y], field) and its grid."""
    variables = contents.variables
    samples = sorted((path.partition("/")[0] for path in variables if re.fullmatch(r"\d+/grid/x", path)), key=int)
    if samples and f"{samples[0]}/data" in variables:
        space = [axis for axis in AXES if f"{samples[0]}/grid/{axis}" in variables]
        names = ["data", *(f"grid/{axis}" for axis in ("t", *space))]
        parts = [{name: variables.get(f"{sample}/{name}") for name in names} for sample in samples]
        contents.format = "PDEBench"
        contents.variables = joined(parts, TRAJECTORY)
        data = contents.variables["data"]
        data.dims = (TRAJECTORY, TIME, *space, LAYER)[: data.ndim]


def _pdebench_arrays(contents: Contents) -> None:
    """Arrays (sample, t, x[, y[, z]]) beside x-coordinate."""
    variables = contents.variables
    if not {"tensor", "density", "Vx"} & set(variables):
        return
    cells = tuple(variables[f"{axis}-coordinate"].size for axis in AXES if f"{axis}-coordinate" in variables)
    for name, field in list(variables.items()):
        if field.ndim > 2 and field.shape[2:] == cells[: field.ndim - 2]:
            contents.format = "PDEBench"
            field.dims = (TRAJECTORY, TIME, *AXES)[: field.ndim]
            if "t-coordinate" in variables:  # which may be one too long
                variables["t-coordinate"] = variables["t-coordinate"][: field.shape[1]]
            if name == "tensor":
                variables["u"] = variables.pop(name)


def _the_well(contents: Contents) -> None:
    """Scalar, vector and tensor fields, with their axes and boundaries named in attributes."""
    variables = contents.variables
    attributes = contents.attributes
    space = [plain(name) for name in np.ravel(attributes.get("dimensions/spatial_dims", [])).tolist()]
    space = space or [axis for axis in AXES if f"dimensions/{axis}" in variables]
    contents.format = "The Well"
    contents.roles = directions(space) | {f"{COMPONENT}_{i}": COMPONENT for i in range(2)}
    for path, variable in list(variables.items()):
        if match := re.match(r"t([012])_fields/", path):
            varying = {TRAJECTORY: "sample_varying", TIME: "time_varying"}
            leading = [role for role, key in varying.items() if variable.attrs.get(key, True)]
            variable.dims = (*leading, *space, *(f"{COMPONENT}_{i}" for i in range(int(match[1]))))
        elif path == "dimensions/time":
            variable.dims = (TRAJECTORY, TIME)[-variable.ndim :]
        elif path.startswith(("boundary_conditions/", "scalars/")):
            contents.unread[path] = "it is no field"
            del variables[path]
    for path, kind in attributes.items():
        if match := re.fullmatch(r"(boundary_conditions/([^_]*).*)/bc_type", path):
            for dim in map(plain, np.ravel(attributes.get(f"{match[1]}/associated_dims", str(match[2]))).tolist()):
                # An axis is periodic only if every condition on it says so.
                if contents.boundaries.get(dim, "periodic") == "periodic":
                    contents.boundaries[dim] = kind.lower()


def _wrf(contents: Contents) -> None:
    """The attributes DX and DY give the spacing, and a map has open ends."""
    sizes = {dim: size for variable in contents.variables.values() for dim, size in variable.sizes.items()}
    for dim, size in sizes.items():
        key = {"west_east": "DX", "south_north": "DY"}.get(dim.removesuffix("_stag"))
        for step in contents.stated(key) if key else ():
            first = 0.0 if dim.endswith("_stag") else 0.5
            contents.variables.setdefault(dim, xarray.Variable(dim, (first + np.arange(size)) * step, {"units": "m"}))
            if any(contents.stated("MAP_PROJ")):
                contents.boundaries[dim] = "open"


def adapt(contents: Contents) -> None:
    if "qmcl_format" in contents.attributes:
        _own_file(contents)
    if any(re.match(r"t[012]_fields/", path) for path in contents.variables):
        _the_well(contents)
    _pdebench_groups(contents)
    _pdebench_arrays(contents)
    _wrf(contents)
