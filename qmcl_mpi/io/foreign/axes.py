"""Which axis of an array is which: from the user, from the file's metadata, or from plain names."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence

import xarray

from ...domain.grid import AXES
from ...errors import InputError
from .contents import Contents, long_axes, shown
from .labels import Labels
from .names import (
    COMPONENT,
    DOUBTFUL,
    LAYER,
    TIME,
    TRAJECTORY,
    UNNAMED,
    certain_role,
    index_direction,
    is_named,
    role_by_name,
)
from .options import Hints
from .positions import positions_in

ROLES = (TRAJECTORY, TIME, LAYER, *AXES)
Roles = list[str | None]  # one for each axis of an array


class UnclearAxesError(InputError):
    """The array may be a field, if the user names its axes."""


class Axes:
    """Tells the axes of the variables in some ``contents``.

    Attributes:
        positions: The variables that hold positions or times, by their paths.
        lengths: For each role, the lengths of the vectors with a name like t or x.
    """

    def __init__(self, contents: Contents, hints: Hints) -> None:
        self.contents = contents
        self.hints = hints
        self.positions = positions_in(contents)
        self.labels = Labels(hints.axes or ())
        self.lengths = defaultdict(list)
        for path, position in self.positions.items():
            self.lengths[certain_role(path)].append(len(position.coordinate.values))
        self._known_roles = dict(contents.roles)  # by the name of an axis

    def _role_in_file(self, variable: xarray.Variable, dim: str) -> str | None:
        """A telling name comes first; then a vector along the axis, as in x(i); then attributes; then a usual name."""
        dims = list(map(str, variable.dims))
        others = [role_by_name(other) for other in dims if other != dim]
        tied = {path: position.role for path, position in self.positions.items() if position.lies_along(variable, dim)}
        usual = role_by_name(dim)
        is_described = dim in tied and {"units", "positive"} & set(self.positions[dim].variable.attrs)
        if dim == dims[0] and TIME in others and is_named(DOUBTFUL, dim) and not is_described:
            usual = None
        # A vector x along the runs or the times holds no axis of space.
        allowed = (TIME,) if usual in (TRAJECTORY, TIME) else ROLES
        candidates = [role for path, role in tied.items() if certain_role(path) in allowed]
        if usual not in (LAYER, TRAJECTORY):
            candidates.append(tied.get(dim))
        candidates += [usual, *tied.values()]
        # A lone k is as often a wavenumber or a layer.
        if set(map(index_direction, dims)) - {None, "z"}:
            candidates.append(index_direction(dim))
        return certain_role(dim) or next((role for role in candidates if role and role not in others), usual)

    def _fitting(
        self, variable: xarray.Variable, roles: Roles, places: list[int], orders: Iterable[Sequence[str]]
    ) -> list[Roles]:
        """The ``roles`` with each of the ``orders`` put in at ``places``, if that fits the vectors' lengths."""
        readings = []
        for order in (order for order in orders if len(order) == len(places)):
            given = dict(zip(places, order, strict=True))
            reading = [given.get(place, role) for place, role in enumerate(roles)]
            fits = all(variable.shape[at] in (self.lengths[role] or variable.shape) for at, role in given.items())
            if fits and "x" in reading:
                readings.append(reading)
        return readings

    def _by_lengths(self, variable: xarray.Variable, roles: Roles, unknown: list[int]) -> Roles:
        """Explain unnamed axes by the lengths of vectors like t and x, if that leaves no doubt.

        For a system, qmcl's own order comes first.
        """
        space = AXES[: self.hints.ndim or 0]
        ours = space if TIME in roles else (TRAJECTORY, TIME, *space)
        readings = self._fitting(variable, roles, [place for place, role in enumerate(roles) if not role], [ours])
        if not readings:
            free = [role for role in (TIME, *AXES) if role not in roles and (self.lengths[role] or role == "x")]
            readings = self._fitting(variable, roles, unknown, itertools.permutations(free, len(unknown)))
        return readings[0] if len(readings) == 1 else roles

    def _unclear(self, path: str, variable: xarray.Variable, roles: Roles) -> UnclearAxesError:
        before, between, after = self.hints.option
        pattern = ",".join(roles[place] or "?" for place in long_axes(variable))
        free = [role for role in ROLES if role not in roles or role == LAYER]
        examples = ["time,x", "time,y,x", "y,x"]
        if pattern.count("?") == 1:
            examples = [pattern.replace("?", role) for role in free]
        wanted, *options = (before + text.replace(",", between) + after for text in (pattern, *examples))
        return UnclearAxesError(
            f"{path} has shape {shown('', variable)}, and nothing tells all its axes. Name them in that order, "
            f"{wanted}, with one of {', '.join(free)} for each ?. For example: {' or '.join(options)}"
        )

    def roles(self, path: str, variable: xarray.Variable, has_layers: bool) -> Roles:
        """Refuses a variable with a long axis that nothing explains. ``has_layers`` says that the user picks one."""
        labels = self.labels.of(variable)
        long = long_axes(variable)
        roles: Roles = []
        for dim, label in zip(map(str, variable.dims), labels, strict=True):
            is_given = label != dim or dim in self.labels.of_dims
            role = role_by_name(label) if is_given else self._role_in_file(variable, dim)
            roles.append(self._known_roles.get(dim if dim.startswith(COMPONENT) else label, role))
        for place in reversed(long):  # space of no known direction takes one that is left
            if roles[place] is None and labels[place] in (*self.labels.given, *self.hints.space):
                direction = next((axis for axis in AXES if axis not in roles), LAYER)
                roles[place] = self._known_roles[labels[place]] = direction
        unknown = [place for place in long if roles[place] is None]
        if unknown and all(is_named(UNNAMED, labels[place]) for place in unknown):
            roles = self._by_lengths(variable, roles, unknown)
        if has_layers and not {LAYER, COMPONENT} & set(roles):
            # The layers lie along the unknown axis, or else along the first of space.
            places = [place for kinds in ([None], AXES) for place in long if roles[place] in kinds]
            roles[places[0]] = LAYER
        # Two axes with one role have none, unless one of them has length one.
        for place in sorted(range(variable.ndim), key=variable.shape.__getitem__):
            if roles[place] not in (LAYER, COMPONENT) and roles.count(roles[place]) > 1:
                roles[place] = None
        if any(roles[place] is None for place in long):
            raise self._unclear(path, variable, roles)
        return roles
