"""Files and datasets as the states of a system: opened, put on one grid, and checked."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray

from ...base import Array
from ...domain.grid import AXES
from ...errors import InputError
from ..quantity import Quantity, check_states
from .axes import Axes
from .checks import curvature, refuse_parts
from .contents import Index, lazy
from .coordinates import unit_of_time
from .ends import drop, drop_stated_ghosts, find_overlap
from .fields import Fields
from .finding import find_each
from .formats import open_contents
from .land import mark_land, refuse_zeros_on_land
from .names import TIME, TRAJECTORY
from .options import Hints
from .values import parsing


def open_axes(source: Path | xarray.Dataset, stack: ExitStack, hints: Hints, fill_unwritten: bool = False) -> Axes:
    """The first steps of every reader. Files stay open until ``stack`` ends."""
    contents = open_contents(source, stack, fill_unwritten)
    refuse_parts(contents)
    return Axes(contents, hints)


def refuse_bent(fields: Fields, is_flat: bool = False) -> None:
    """Refuse runs with time steps of their own, and a curved grid unless the user says that it ``is_flat``."""
    if any(TIME in array.bent for array in fields.arrays.values()):
        raise InputError("the trajectories have different time steps. A closure holds for one step, so split the file")
    if not is_flat and (curved := curvature(fields.contents, fields.arrays.values())):
        raise InputError(
            f"{curved}, but a closure takes its cells for Cartesian. Interpolate the data to a flat grid, or take the "
            "grid for flat with `qmcl import --domain`"
        )


def states_in(
    axes: Axes, names: Sequence[str], ndim: int | None, periodic: Sequence[bool], cells: Sequence[int] = ()
) -> Fields:
    """The variables of these ``names`` as the states of a system in ``ndim`` dimensions: checked, and only on cells.

    ``periodic`` tells the boundaries, if they are known. An axis with the ``cells`` of a model has only cells.
    """
    axes.hints = replace(axes.hints, ndim=ndim)
    fields = Fields(axes.contents, find_each(axes, names))
    refuse_bent(fields)
    mark_land(fields)
    refuse_zeros_on_land(axes, fields, names, "Make that mask a field of the system, and name it as its mask_field")
    drop_stated_ghosts(fields)
    for number, role in enumerate(fields.space):
        if fields.size(role) not in cells[number : number + 1]:
            # An axis is periodic by default, so that alone does not rule out walls.
            is_periodic = None if all(periodic[number : number + 1]) else False
            drop(fields, role, find_overlap(fields, role, is_periodic) or 0)
    if (clock := fields.coordinate(TIME)) and clock.mean_step < 0:
        fields.cut(TIME, slice(None, None, -1))
    return fields


def as_variable(fields: Fields, name: str, roles: Sequence[str]) -> xarray.Variable:
    """A field with the axes ``roles`` in that order, read lazily."""

    def read(index: Index) -> Array:
        return fields.read(name, dict(zip(roles, index, strict=True)))

    return lazy(list(map(fields.size, roles)), float, read, roles)


def _as_dataset(fields: Fields, source: object) -> xarray.Dataset:
    """The result of `open_fields`. ``source`` names it in errors."""
    dims = dict(zip((TRAJECTORY, TIME, *fields.space), (TRAJECTORY, TIME, *AXES), strict=False))
    dataset = xarray.Dataset({"length": (TRAJECTORY, fields.lengths.clip(max=fields.size(TIME)))})
    dataset.attrs["notes"] = fields.notes
    for role, dim in dims.items():
        if coordinate := fields.coordinate(role):
            if not (np.diff(coordinate.offsets) > 0).all():
                raise coordinate.uneven("It must rise throughout; `qmcl import` sorts snapshots")
            is_index = coordinate.values.dtype.kind != "f" and not coordinate.quantity.units
            if is_index and (np.diff(coordinate.values) == 1).all():
                continue
            dataset[dim] = dim, coordinate.values.astype(float), coordinate.quantity.attributes
            if role == TIME:
                dataset[dim].attrs["seconds"] = unit_of_time(coordinate.quantity)[0]

    def read(name: str, index: Index) -> Array:
        runs, *box = index
        times = box.pop(0) if len(box) > len(fields.space) else slice(1)
        with parsing(source):
            return np.array([fields.read_checked(name, run, times, box) for run in np.r_[runs]], float)

    for name, array in fields.arrays.items():
        is_static = TIME not in array.dims and fields.size(TIME) > 1
        sizes = {dim: fields.size(role) for role, dim in dims.items() if not (is_static and role == TIME)}
        dataset[name] = lazy(list(sizes.values()), float, partial(read, name), list(sizes))
        dataset[name].attrs.update(fields.quantities[name].attributes)
        dataset[name].attrs["shifts"] = [fields.shifts(role).get(name, 0.0) for role in fields.space]
    return dataset


def open_fields(
    source: str | os.PathLike[str] | xarray.Dataset,
    names: Sequence[str],
    ndim: int | None = None,
    periodic: Sequence[bool] = (),
) -> xarray.Dataset:
    """The fields of these ``names`` in a file or a dataset, checked, and read only as far as they are indexed.

    Args:
        source: A path to any format that qmcl reads, or an `xarray.Dataset`.
        names: The fields. One may also be a layer, as in "q[0]".
        ndim: The number of space axes. If it is given, arrays that name no axes may come in the result's order.
        periodic: For each space axis, whether it is periodic, if that is known.

    Returns:
        A dataset to close after use. Its fields have the dimensions (trajectory, time, x[, y[, z]]) and double
        precision; one that lacks time in the source lacks it here. Land is NaN, and any other missing value is refused
        when it is read. `length` (trajectory,) counts the valid times. The coordinates are floats, where the source has
        more than indices; those of space rise, and need not be even. The time is in the source's own unit, and its
        attribute `seconds` is the length of that unit, or 1 if it has none. A field's attribute `shifts` says for each
        space axis how many cells it lies above the coordinate. The dataset's attribute `notes` lists what was dropped.
    """
    opened = source if isinstance(source, xarray.Dataset) else Path(source)
    where = opened if isinstance(opened, Path) else "the Dataset"
    with ExitStack() as stack, parsing(where):
        dataset = _as_dataset(states_in(open_axes(opened, stack, Hints()), names, ndim, periodic), where)
        check_states({str(name): Quantity.of(variable.attrs) for name, variable in dataset.variables.items()})
        dataset.set_close(stack.pop_all().close)
    return dataset
