"""The variables of a [data] section, seen as runs of snapshots on a grid whose axes keep the file's names."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ...domain.grid import AXES
from ...errors import InputError
from ..units import are_same
from .coordinates import Coordinate
from .description import Description, is_complex, repeated_role
from .names import COMPONENT, LAYER, TIME, TRAJECTORY, index_direction, role_by_name
from .spaces import spectrum_fault
from .staggering import cell_axis, on_common_cells
from .variables import Axis, Variable

_INDEX = r"cells?|rows?|col(umn)?s?"  # space, though of no known direction


@dataclass(frozen=True)
class Layout:
    """What the variables of a file share. A spacing is None where the file has no coordinate."""

    runs: int
    times: int
    axes: tuple[str, ...]
    cells: tuple[int, ...]
    spacing: tuple[float | None, ...] = ()

    def without(self, overlaps: Sequence[int]) -> "Layout":
        return replace(self, cells=tuple(size - n for size, n in zip(self.cells, overlaps, strict=True)))

    @property
    def sizes(self) -> dict[str, int]:
        return {TRAJECTORY: self.runs, TIME: self.times, **dict(zip(self.axes, self.cells, strict=True))}


def _given_names(description: Description, path: str, given: Sequence[str] | None, has_layer: bool) -> list[str] | None:
    """The given names win where their number fits. A variable with fewer axes, such as a mask, takes the last."""
    entry = description.entries[path]
    count = len(entry.shape)
    if given is None or (len(given) != count and entry.dims):
        return None
    own = [axis for axis in given if has_layer or count == len(given) or role_by_name(axis) != LAYER]
    if count > len(own):
        raise InputError(f"data.axes names {len(given)} axes, but {path} has shape {entry.shape}")
    return own[len(own) - count :]


def _explained(description: Description, given: Sequence[str] | None, has_layer: bool, path: str) -> Variable:
    variable = description.variable(path, _given_names(description, path, given, has_layer))
    if not variable.is_named and variable.entry.long_axes:
        readings = description.readings(variable)
        if len(readings) != 1 or not all(axis.coordinate for axis in readings[0].axes if axis.size > 1):
            raise InputError(
                f'the file does not name the axes of {variable}; list them in data.axes, such as ["time", "y", "x"]'
            )
        variable = replace(variable, axes=tuple(replace(axis, name=axis.role or "") for axis in readings[0].axes))
    if repeated := repeated_role(variable):
        raise InputError(f"{variable} has two axes of one kind: {repeated}; name them in data.axes")
    return variable


def find_variable(description: Description, name: str, given_axes: Sequence[str] | None) -> Variable:
    """``name`` may pick one layer of an array, as in "q[0]", or a part of a complex one, as in "u_real"."""
    is_whole = description.path_of(name) is not None
    variable = description.find(name, partial(_explained, description, given_axes, not is_whole))
    if variable is None:
        raise description.not_found(name.partition("[")[0])
    for axis in variable.axes:
        if axis.role in (LAYER, COMPONENT) and axis.size > 1:
            raise InputError(
                f"{name} has layers along {axis.name or 'an axis'!r}: list each as a variable of its own, such as "
                f'"{name}[0]"; or call that axis "z" in data.axes'
            )
    if fault := spectrum_fault(description, variable):
        raise InputError(f"{name} is no field: {fault}")
    if is_complex(variable):
        raise InputError(f"{name} is complex; list its parts {name}_real and {name}_imag")
    return variable


def space_of(variable: Variable) -> list[Axis]:
    """Every axis is space that counts neither runs, times nor layers. One of length 1 is no axis at all."""
    return [a for a in variable.axes if a.size > 1 and a.picked is None and a.role not in (TRAJECTORY, TIME)]


def is_known_space(axis: Axis) -> bool:
    return _direction(axis) in AXES or bool(re.fullmatch(_INDEX, axis.name, re.IGNORECASE))


def _direction(axis: Axis) -> str | None:
    return axis.role or index_direction(axis.name)


def _matched(own: Sequence[Axis], names: Sequence[str], directions: Sequence[str | None]) -> list[str | None]:
    """Which of the ``names`` each axis is: by its name, else by its direction, else in order if all are there."""
    found: list[str | None] = [axis.name if axis.name in names else None for axis in own]
    for i, axis in enumerate(own):
        if found[i] is None and _direction(axis) in AXES and _direction(axis) in directions:
            match = names[directions.index(_direction(axis))]
            found[i] = match if match not in found else None
    spare = iter([name for name in names if name not in found] if len(own) == len(names) else ())
    return [name or next(spare, None) for name in found]


def layout_of(variable: Variable, like: Sequence[str] | None) -> tuple[Layout, list[Axis]]:
    """With its space axes, in the order of the axes ``like`` as far as names or directions tell which is which."""
    space, sizes = space_of(variable), variable.sizes
    names = tuple(axis.name for axis in space)
    if not 1 <= len(space) <= 3:
        raise InputError(f"{variable.origin} has {len(space)} space axes {names}, not 1 to 3; name them in data.axes")
    if not {TRAJECTORY, TIME} & set(sizes) and not all(map(is_known_space, space)):
        raise InputError(f"no axis of {variable.origin} {names} is known as time; name the axes in data.axes")
    if like is not None and len(like) == len(space):
        matched = _matched(space, like, [role_by_name(name) or index_direction(name) for name in like])
        space = [space[matched.index(name)] for name in like]
    runs, times = sizes.get(TRAJECTORY, 1), sizes.get(TIME, 1)
    # Samples with no time axis are single snapshots, and one long run of them reads faster.
    counts = (runs, times) if TIME in sizes else (1, runs)
    return Layout(*counts, tuple(axis.name for axis in space), tuple(axis.size for axis in space)), space


def fitted(variable: Variable, layout: Layout, space: Sequence[Axis], has_time: bool) -> Variable:
    """With the layout's names for roles. A variable may lack axes, and is then the same along them.

    On a staggered grid, one direction goes by several names, whose coordinates may even run against each other.
    """
    own = space_of(variable)
    names = iter(_matched(own, layout.axes, [_direction(axis) for axis in space]))
    axes = []
    for axis in variable.axes:
        if any(axis is other for other in own):
            role = next(names) or f"{axis.name} (unmatched)"
            usual = space[layout.axes.index(role)].coordinate if role in layout.axes else None
            opposes = usual is not None and axis.coordinate is not None and usual.falls != axis.coordinate.falls
            axes.append(replace(axis.flipped() if opposes else axis, role=role))
        else:
            kept = axis.role if axis.role in (TRAJECTORY, TIME) else None
            axes.append(replace(axis, role=TIME if kept == TRAJECTORY and not has_time else kept))
    return replace(variable, axes=tuple(axes))


def _spacing(coordinate: Coordinate | None) -> float | None:
    """Negative along a falling coordinate."""
    if coordinate is None or coordinate.counts_cells:
        return None
    if not coordinate.is_even:
        raise coordinate.uneven("A closure needs cells of one size: regrid the data")
    return coordinate.mean_step


def _check_alike(name: str, own: Coordinate, usual: Coordinate, is_time: bool) -> None:
    """Refuse a variable that lies, or may lie, at other places or times than the rest."""
    where = f"{name} lies on {own.origin}, and other variables on {usual.origin}"
    if not are_same(own.quantity.units, usual.quantity.units):
        raise InputError(f"{where}, in other units. Give both the same unit first")
    if not is_time and (_spacing(own) is None or _spacing(usual) is None):
        return
    if not math.isclose(own.mean_step, usual.mean_step, rel_tol=1e-2):
        raise InputError(
            f"{where}, whose spacings differ: {own.mean_step:.6g} against {usual.mean_step:.6g}. Interpolate it to "
            f"their {'times' if is_time else 'grid'} first"
        )
    shift = float(own.values[0]) - float(usual.values[0])
    if abs(shift) <= 1.01 * abs(usual.mean_step):  # as on a staggered grid, or for a mean over the step
        return
    if not is_time and math.isclose(abs(shift), len(usual.values) * abs(usual.mean_step), rel_tol=1e-3):
        return  # a whole period
    raise InputError(
        f"{where}, which is shifted by {shift:.6g}. Interpolate it to their {'times' if is_time else 'grid'} first"
    )


def on_one_grid(variables: Mapping[str, Variable], layout: Layout) -> tuple[dict[str, Variable], Layout, list[str]]:
    """Check every one of the `fitted` variables against the rest. Gives them, their layout and warnings."""
    found, notes = on_common_cells(variables, layout.axes)
    ranked = sorted(found.values(), key=lambda own: -len(own.sizes))
    space = [cell_axis(ranked, role) for role in layout.axes]
    spacing = tuple(_spacing(axis.coordinate) for axis in space)
    layout = replace(layout, cells=tuple(axis.size for axis in space), spacing=spacing)
    for variable in found.values():
        if any(layout.sizes.get(role) != size for role, size in variable.sizes.items()):
            wanted = {axis: size for axis, size in layout.sizes.items() if size > 1}
            raise InputError(f"the axes of {variable} do not fit those of the others, {wanted}")
    for name, variable in found.items():
        for role, axis in variable.by_role.items():
            if axis.is_flipped:
                notes.append(f"{name} is flipped along {axis.name}, which runs against the other variables' {role}")
            usual = cell_axis(ranked, role).coordinate
            if (
                role != TRAJECTORY
                and axis.size > 1
                and axis.coordinate
                and usual
                and axis.coordinate.origin != usual.origin
            ):
                _check_alike(name, axis.coordinate, usual, role == TIME)
    return found, layout, notes
