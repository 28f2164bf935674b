"""What lies beyond the ends of an axis, as users write it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError

PERIODIC, WALL, OPEN = "periodic", "wall", "open"  # a wall is a mirror, and beyond an open end of data lies land
OUTFLOW, INFLOW, FIXED = "outflow", "inflow", "fixed"


@dataclass(frozen=True)
class End:
    """One side of an axis. It may have ``values`` for some fields: numbers, or static fields.

    A wall without values is a mirror. One with values holds those fields at them, as a no-slip wall does the velocity.
    """

    kind: str
    values: tuple[tuple[str, float | str], ...] = ()

    @property
    def lets_through(self) -> bool:
        """Whether what lies behind it is more than the mirror image of the flow."""
        return self.kind == OUTFLOW or bool(self.values)

    @property
    def is_mirror(self) -> bool:
        """Whether each ghost cell follows from its mirror image, and not from the last cell."""
        return self.kind not in (OUTFLOW, INFLOW)

    @property
    def setting(self) -> Any:
        return {self.kind: dict(self.values)} if self.values else self.kind


Boundary = str | tuple[End, End]  # periodic, wall or open on both sides; or else the lower end and the upper one


def _end(given: Any) -> End:
    if given in (WALL, OUTFLOW):
        return End(given)
    kind, values = next(iter(given.items())) if isinstance(given, Mapping) and len(given) == 1 else (None, None)
    if kind not in (WALL, INFLOW, FIXED) or not isinstance(values, Mapping) or not values:
        raise InputError(
            'a boundary is "periodic", or else its sides are "wall", "outflow", or tables of values such as '
            f"{{ wall = {{ u = 0 }} }}, {{ inflow = {{ q = 0.5 }} }} and {{ fixed = {{ h = 1.0 }} }}; not {given!r:.60}"
        )
    for name, value in values.items():
        if not isinstance(value, str) and not (isinstance(value, (int, float)) and math.isfinite(value)):
            raise InputError(f"the {kind} value of {name} must be a finite number or a static field, not {value!r:.60}")
    return End(kind, tuple(sorted((name, own if isinstance(own, str) else float(own)) for name, own in values.items())))


def _is_list(given: Any) -> bool:
    return isinstance(given, Sequence) and not isinstance(given, str)


def _of_axis(given: Any) -> Boundary:
    if given == PERIODIC:
        return PERIODIC
    lower, upper = map(_end, given if _is_list(given) and len(given) == 2 else (given, given))
    return WALL if lower == upper == End(WALL) else (lower, upper)


def boundary_per_axis(boundary: Any, ndim: int, closed: str) -> tuple[Boundary, ...]:
    """``closed`` is WALL for an equation, whose sides may differ, and OPEN for data."""
    given = list(boundary) if _is_list(boundary) else [boundary]
    if closed == WALL and ndim == 1 and len(given) == 2:
        given = [given]
    if len(given) not in (1, ndim) or (closed == OPEN and any(own not in (PERIODIC, OPEN) for own in given)):
        kinds = "periodic or open" if closed == OPEN else "given"
        raise InputError(f"the boundary must be {kinds}, once or for each of {ndim} axes, not {boundary}")
    return tuple(given if closed == OPEN else map(_of_axis, given)) * (ndim // len(given))


def setting_of(boundary: Boundary) -> Any:
    """The way back."""
    return boundary if isinstance(boundary, str) else [end.setting for end in boundary]
