"""What an axis or a coordinate is, by its name and its attributes."""

import re
from collections.abc import Mapping
from typing import Any

from ...domain.grid import AXES

# The roles of an axis, besides the directions x, y and z.
TRAJECTORY = "trajectory"
TIME = "time"
LAYER = "layer"  # each index is a field of its own
COMPONENT = "component"  # likewise, and index i points along the array's space axis i
MEMBER = "member"  # of an ensemble, within a trajectory

# These names leave no doubt, even on a vector that no dimension is tied to.
_CERTAIN = {
    TIME: r"tt?|times?|sim_time|tspan|t[-_](coordinate|grid|star|array|arr|vec|vals|values|list|eval)",
    **{axis: rf"{axis}{axis}?|{axis}[-_]?(coordinate|grid|star)|{axis}_hash_\w+" for axis in AXES},
}
_STAGGERED = (
    r"(?!.*(shift|offset|start|init|source|scale|width|amp|speed|velocity|max|min))"  # such as shift_y, a parameter
    r"(n{0}\d?|{0}([cfghlmpqrtuvw]|p?\d+|_\w+|(dim|coord|face|edge|cent|cell)\w*)|\w+_{0}|{0}[ᶜᶠᵃ]+|grid_{0}t)"
)
# These count only as the names of dimensions. The first that fits wins.
_USUAL = {
    TRAJECTORY: r"(n_?|\w+_)?(traj(s|ectory|ectories)?|samples?|runs?|members?|ens(embles?)?|batch|seeds?|cases?"
    r"|reali[sz]ations?|sim(ulation)?s?|exp(eriment)?s?|ics?|initial(_conditions?)?|trials?|replicas?|number)(_id)?",
    TIME: r".*time.*|nt|snap(shot)?s?|steps?|frames?|records?|date|days?|iter(ation)?s?|τ",
    LAYER: r"(n_?|p|i|(num|model|pressure|sigma|vertical|soil|z)_)?(lev(el)?s?|lay(er)?s?|fields?|modes?|bands?)"
    r"|(\w+_)?(comp(onent)?s?|channels?|var(iable)?s?|species|tracers?)"
    r"|zl|zi|lev_\w+|pressure|sigma|isopycnal|s_rho|s_w|bottom_top\w*|complex|ri",
    "x": _STAGGERED.format("x") + r"|n?lon(gitude)?s?(_\w+|\d)?|rlon|xi_\w+|west_east\w*|easting|[λξ]([_ᶜᶠᵃ]\w*)?",
    "y": _STAGGERED.format("y") + r"|n?lat(itude)?s?(_\w+|\d)?|rlat|eta_\w+|south_north\w*|northing|[φϕη]([_ᶜᶠᵃ]\w*)?",
    "z": _STAGGERED.format("z") + r"|depth\w*|height|alt(itude)?|ζ",
}
# Arrays of these names hold positions or times, unless they change as a field does.
_POINT = r"(_?(rho|psi|[cfgtuv]|c[uv]|bu|mesh|cent\w+|face|edge))?"
_MESHES = {
    "x": rf"(nav_|geo|grid_|[xtu])?lon(g|gitude)?{_POINT}|glam[tuvf]|x{_POINT}",
    "y": rf"(nav_|geo|grid_|[xtu])?lat(itude)?{_POINT}|gphi[tuvf]|y{_POINT}",
    TIME: r"(x|(model|ocean|valid|simulation|physical|output)_?)times?|(sim|phys)_?t|t_?(sim|out|save[ds]?|snap\w*)"
    r"|time_(counter|centered|instant|array|val\w*|s|sec\w*|hours?|days?|years?)",
}
_STANDARD_NAMES = {
    "time": TIME,
    "realization": TRAJECTORY,
    **dict.fromkeys(("longitude", "grid_longitude", "projection_x_coordinate"), "x"),
    **dict.fromkeys(("latitude", "grid_latitude", "projection_y_coordinate"), "y"),
    **dict.fromkeys(("depth", "height"), "z"),
}
_UNITS = {TIME: r"\w+ since .*", "x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?"}
# Parameters have these names too, and a sweep over a parameter is stored as the first axis.
DOUBTFUL = r"height|pressure|sigma|modes?|ri|[λξφϕηζ]|[xyz]_?0"
UNNAMED = r"(phony_)?dim_?\d+|axis_?\d+"  # what libraries call the axes that have no names
FACES = r".*(stag|face|edge|node|outer|inner|p1|ᶠ).*|([xyz]|lon|lat)_?[fgmquvw]|xi_(u|psi)|eta_(v|psi)"
MASK = r".*mask.*|wet.*|(is_?)?(land|ocean|fluid|solid|obstacle|wet)|lsm|kmt|hfac[csw]"


def leaf(path: str) -> str:
    """The last part of the path of a variable within its file."""
    return path.rpartition("/")[2]


def is_named(pattern: str, path: str) -> bool:
    """Whether the last part of a path matches a regular expression, in upper or lower case."""
    return re.fullmatch(pattern, leaf(path), re.IGNORECASE) is not None


def _matching(patterns: Mapping[str, str], name: str) -> str | None:
    return next((role for role, pattern in patterns.items() if is_named(pattern, name)), None)


def certain_role(name: str) -> str | None:
    return _matching(_CERTAIN, name)


def role_by_name(name: str) -> str | None:
    """For the name of a dimension."""
    return certain_role(name) or _matching(_USUAL, name)


def role_of_mesh(name: str) -> str | None:
    """For the name of an array such as nav_lon or XTIME."""
    return _matching(_MESHES, name)


def index_direction(name: str) -> str | None:
    """By custom, the indices i, j and k run along x, y and z."""
    index = re.fullmatch(r"n?([ijk])(_?([cfgluv]|p?1))?", name.lower())
    return AXES["ijk".index(index[1])] if index else None


def role_by_attributes(attributes: Mapping[Any, Any]) -> str | None:
    """As a coordinate declares it under the CF conventions."""
    axis, standard_name, units = (str(attributes.get(key)).lower() for key in ("axis", "standard_name", "units"))
    if axis in ("t", *AXES):
        return certain_role(axis)
    return _STANDARD_NAMES.get(standard_name) or _matching(_UNITS, units)
