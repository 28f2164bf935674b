"""What an axis or a coordinate is, by its name and its attributes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ...domain.grid import AXES
from .catalogue import leaf

# The roles of an axis, besides the directions x, y and z.
TRAJECTORY, TIME = "trajectory", "time"
LAYER = "layer"  # each index is a field of its own
COMPONENT = "component"  # likewise, and index i points along the array's space axis i
MEMBER = "member"  # of an ensemble, within a trajectory

# These names leave no doubt, even on a vector that no dimension is tied to.
_CERTAIN = {
    TIME: r"tt?|times?|sim_time|tspan|t[-_](coordinate|grid|star)",
    **{axis: rf"{axis}{axis}?|{axis}[-_]?(coordinate|grid|star)|{axis}_hash_\w+" for axis in AXES},
}
_STAGGERED = r"n{0}\d?|{0}([cfghlpqrtuvw]|\d+|_\w+|(dim|coord|face|edge|cent|cell)\w*)|\w+_{0}|{0}[ᶜᶠᵃ]+|grid_{0}t"
# These count only as the names of dimensions. The first that fits wins.
_USUAL = {
    TRAJECTORY: r"(n_?|\w+_)?(traj(s|ectory|ectories)?|samples?|runs?|members?|ens(embles?)?|batch|seeds?|cases?"
    r"|reali[sz]ations?|sim(ulation)?s?|exp(eriment)?s?|ics?|initial(_conditions?)?|trials?|replicas?|number)(_id)?",
    TIME: r".*time.*|nt|snap(shot)?s?|steps?|frames?|records?|date|days?|iter(ation)?s?",
    LAYER: r"(n_?|p|i|\w+_)?(lev(el)?s?|lay(er)?s?|comp(onent)?s?|channels?|fields?|var(iable)?s?|species|tracers?"
    r"|modes?|bands?)|zl|zi|lev_\w+|pressure|sigma|isopycnal|s_rho|s_w|bottom_top\w*|complex|ri",
    "x": _STAGGERED.format("x") + r"|n?lon(gitude)?s?(_\w+|\d)?|rlon|xi_\w+|west_east\w*|easting",
    "y": _STAGGERED.format("y") + r"|n?lat(itude)?s?(_\w+|\d)?|rlat|eta_\w+|south_north\w*|northing",
    "z": _STAGGERED.format("z") + r"|depth\w*|height|alt(itude)?",
}
_STANDARD_NAMES = {
    **{"time": TIME, "realization": TRAJECTORY, "longitude": "x", "latitude": "y", "depth": "z", "height": "z"},
    **{"grid_longitude": "x", "grid_latitude": "y", "projection_x_coordinate": "x", "projection_y_coordinate": "y"},
}


def _matching(patterns: Mapping[str, str], name: str) -> str | None:
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, leaf(name), re.IGNORECASE)), None)


def certain_role(name: str) -> str | None:
    return _matching(_CERTAIN, name)


def role_by_name(name: str) -> str | None:
    return certain_role(name) or _matching(_USUAL, name)


def index_direction(name: str) -> str | None:
    """By custom, the indices i, j and k run along x, y and z."""
    index = re.fullmatch(r"n?([ijk])([a-z]|_\w+|\d)?", name, re.IGNORECASE)
    return AXES["ijk".index(index[1].lower())] if index else None


def role_by_attributes(attributes: Mapping[str, Any]) -> str | None:
    """As a coordinate declares it under the CF conventions."""
    axis, standard, units = (str(attributes.get(key, "")).lower() for key in ("axis", "standard_name", "units"))
    if axis in ("t", *AXES):
        return TIME if axis == "t" else axis
    by_units = {TIME: r"\w+ since .*", "x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?"}
    return _STANDARD_NAMES.get(standard) or next((r for r, p in by_units.items() if re.fullmatch(p, units)), None)


def directions(space: Sequence[str]) -> list[str | None]:
    """For all the space axes of an array: by their names if each tells, and else in their order.

    Dedalus calls an axis "constant" if a task does not vary along it. That one takes a direction that is left.
    """
    named = [role_by_name(name) for name in space if name != "constant"]
    if not set(named) <= set(AXES) or len(set(named)) < len(named):
        return [*AXES, *[None] * len(space)][: len(space)]
    spare = (axis for axis in AXES if axis not in named)
    return [next(spare, None) if name == "constant" else role_by_name(name) for name in space]
