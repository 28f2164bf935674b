"""The axis of a parameter sweep counts trajectories, though its name may sound like a layer, a time or a direction."""

import re

from ....domain.grid import AXES
from ..description import Description
from ..names import LAYER, TIME, TRAJECTORY, certain_role, index_direction
from ..variables import Axis, Variable

# Names of layers that no parameter would have.
_LAYERS = (
    r"(n_?|p|i|(num|model|pressure|sigma|depth|height|vertical|soil|snow|ice|ocean|fluid|z|eta|hybrid|density|isobaric"
    r"|half|full|velocity|vector|state|input|output|chemical|rho)_)?(lev(el)?s?|lay(er)?s?|fields?)"
    r"|(\w+_)?(comp(onent)?s?|channels?|var(iable)?s?|species|tracers?)|zl|zi|lev_\w+|isopycnal|s_rho|s_w|bottom_top\w*"
    r"|complex"
)
# Names that sound like a direction, as y0 and shift_y do, and are none.
_OFFSETS = r"[xyz]_?0|.*(shift|offset|start|init|source|scale|width|amp|speed|velocity|max|min).*"


def _is_no_layer(description: Description, axis: Axis) -> bool:
    """Such as noise_level, or a sigma that lists plain values."""
    if re.fullmatch(_LAYERS, axis.name, re.IGNORECASE):
        return False
    if axis.coordinate is None:
        return "_" in axis.name.removeprefix("n_")
    stated = description.entries[axis.coordinate.origin].attributes
    is_vertical = "positive" in stated or str(stated.get("axis")).lower() == "z"
    return not is_vertical and ("_" in axis.name or not (axis.coordinate.counts_cells or "units" in stated))


def _makes_a_grid(axis: Axis) -> bool:
    """Or is meant to, as its units show."""
    coordinate = axis.coordinate
    return bool(coordinate and coordinate.quantity.units) or (axis.size > 2 and (not coordinate or coordinate.is_even))


def _lists_values(axis: Axis) -> bool:
    """Plain ones, under a name that no vertical axis has."""
    has_values = axis.coordinate and not (axis.coordinate.counts_cells or axis.coordinate.quantity.units)
    return bool(has_values and re.fullmatch(rf"ri|\w+_(levels?|modes?|fields?|bands?)|{_OFFSETS}", axis.name.lower()))


def _is_beyond_doubt(axis: Axis) -> bool:
    return bool(certain_role(axis.name) or (axis.coordinate and certain_role(axis.coordinate.origin)))


def _is_sweep(description: Description, variable: Variable, place: int, is_last_resort: bool) -> bool:
    axis, long = variable.axes[place], variable.entry.long_axes
    others = [variable.axes[own] for own in long if own != place]
    roles = {other.role for other in others}
    is_spare = len(roles) == len(others) and {TIME, "x"} <= roles <= {TIME, *AXES}
    if not is_spare or not axis.name or _is_beyond_doubt(axis) or index_direction(axis.name):
        return False
    are_others_sure = all(map(_is_beyond_doubt, others))
    comes_first = place == long[0] and others[0].role == TIME
    if axis.role is None or axis.role in roles:
        return is_last_resort and (are_others_sure or comes_first)
    if axis.role == LAYER:
        return _is_no_layer(description, axis) and (comes_first or _lists_values(axis))
    if re.fullmatch(_OFFSETS, axis.name, re.IGNORECASE):
        return comes_first or _lists_values(axis)
    return comes_first and are_others_sure and not _makes_a_grid(axis)


def sweep_place(description: Description, variable: Variable, is_last_resort: bool) -> int | None:
    """The axis that is spare beside those of time and space.

    Models write their layers after the time, and a sweep before it. An axis that nothing explains, or that repeats
    another's role, is taken only as a last resort.
    """
    if TRAJECTORY in variable.sizes or variable.entry.roles:
        return None
    return next((i for i in variable.entry.long_axes if _is_sweep(description, variable, i, is_last_resort)), None)
