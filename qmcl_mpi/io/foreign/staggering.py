"""Staggered grids with one face more than cells, as in MOM6, MITgcm and WRF, or one fewer, as in ROMS."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from .variables import Axis, Variable

_FACES = r".*(stag|face|edge|node|outer|inner|p1|ᶠ).*|([xyz]|lon|lat)_?[fgquvw]|(xi|eta)_(u|v|psi)"


def is_named_as_faces(axis: Axis) -> bool:
    return bool(re.fullmatch(_FACES, axis.name, re.IGNORECASE))


def are_staggered(one: Axis, other: Axis, are_asked_for: bool = False) -> bool:
    """Whether the points of one axis lie between those of the other, which has one more.

    Without coordinates the names must tell, unless the user has asked for both variables.
    """
    if abs(one.size - other.size) != 1:
        return False
    inner, outer = (axis.rising().coordinate for axis in sorted((one, other), key=lambda axis: axis.size))
    if inner is None or outer is None or inner.counts_cells:
        return are_asked_for or is_named_as_faces(one) or is_named_as_faces(other)
    step, shift = outer.mean_step, float(inner.values[0]) - float(outer.values[0])
    return math.isclose(inner.mean_step, step, rel_tol=1e-3) and math.isclose(shift, step / 2, rel_tol=0.1)


def lacks_outer_faces(shorter: Sequence[Axis], longer: Sequence[Axis]) -> bool:
    """Whether the shorter axes are the faces, which then lie only between the cells."""
    return all(map(is_named_as_faces, shorter)) and not all(map(is_named_as_faces, longer))


def on_common_cells(variables: Mapping[str, Variable], roles: Sequence[str]) -> tuple[dict[str, Variable], list[str]]:
    """Each face goes with the cell above it, as a flux does, and what is then spare is cut off. With notes on that."""
    found, notes = dict(variables), []
    for role in roles:
        axes = {name: own.by_role[role] for name, own in found.items() if own.sizes.get(role, 1) > 1}
        cells = min((axis.size for axis in axes.values()), default=0)
        shorter = [axis for axis in axes.values() if axis.size == cells]
        longer = {name: axis for name, axis in axes.items() if axis.size > cells}
        if not longer or not all(are_staggered(shorter[0], axis, are_asked_for=True) for axis in longer.values()):
            continue
        cuts_cells = lacks_outer_faces(shorter, list(longer.values()))
        for name, axis in axes.items():
            falls = axis.coordinate is not None and axis.coordinate.falls
            kept = slice(1, None) if cuts_cells != falls else slice(-1)
            is_on_faces = (name in longer) != cuts_cells
            found[name] = found[name].with_axis(
                replace(axis.cut(kept) if name in longer else axis, is_on_faces=is_on_faces)
            )
        spare = "the lowest cell, which has no lower face," if cuts_cells else "the highest face"
        notes.append(f"{role}: each cell gets its lower face, so {spare} is left out of {', '.join(longer)}")
    return found, notes


def cell_axis(variables: Sequence[Variable], role: str) -> Axis:
    """The first axis of this role that lies at the cells' centres; if there is a choice, one with a coordinate."""
    axes = [variable.by_role[role] for variable in variables if role in variable.by_role]
    return min(axes, key=lambda axis: (axis.size == 1, axis.is_on_faces, axis.coordinate is None))
