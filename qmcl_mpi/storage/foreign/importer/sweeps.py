"""The axis of a parameter sweep counts trajectories, though its name may sound like a layer, a time or a direction."""

import re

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


def _is_no_direction(axis: Axis) -> bool:
    """Such as y0 or shift_y, or a height whose values make no grid."""
    is_grid = axis.size > 2 and (axis.coordinate is None or axis.coordinate.is_even)
    is_declared = axis.coordinate is not None and bool(axis.coordinate.quantity.units)
    return bool(re.fullmatch(_OFFSETS, axis.name, re.IGNORECASE)) or not (is_grid or is_declared)


def _is_beyond_doubt(axis: Axis) -> bool:
    return bool(certain_role(axis.name) or (axis.coordinate and certain_role(axis.coordinate.origin)))


def sweep_place(description: Description, variable: Variable, is_last_resort: bool) -> int | None:
    """The one axis that is spare beside a time and a space that leave no doubt.

    Models write their layers after the time, and a sweep before it. Elsewhere it is taken only as a last resort.
    """
    long = variable.entry.long_axes
    spare = [place for place in long if not _is_beyond_doubt(variable.axes[place])]
    others = {variable.axes[place].role for place in long if place not in spare}
    if len(spare) != 1 or not {TIME, "x"} <= others or TRAJECTORY in variable.sizes or variable.entry.roles:
        return None
    axis = variable.axes[spare[0]]
    if not axis.name or index_direction(axis.name):
        return None
    if axis.role is None or axis.role in others:
        return spare[0] if is_last_resort else None
    if spare[0] != long[0] or variable.axes[long[1]].role != TIME:
        return None
    is_sweep = _is_no_layer(description, axis) if axis.role == LAYER else _is_no_direction(axis)
    return spare[0] if is_sweep else None
