"""The grid under the fields: its cells, its bounds and its boundaries."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ....errors import InputError
from ..catalogue import Catalogue
from ..coordinates import Coordinate
from ..ends import Ends, SymmetricEndsError, digits, told, without
from ..variables import Axis
from .options import Reading

STRAY = 0.1  # of a cell: points that lie further from even ones are not relabelled by --domain
WHOLE_TURN = 360.0


@dataclass(frozen=True)
class Side:
    """One axis of the grid. ``kept`` are the points that are its cells."""

    kept: slice
    lower: float
    upper: float
    is_periodic: bool


def _rounding(coordinate: Coordinate) -> float:
    """How far the values may be off because they were written with few digits."""
    values, step = coordinate.values.astype(float), abs(coordinate.mean_step)
    for decimals in range(1, 7):
        if 10.0**-decimals < 0.7 * step and np.allclose(values, values.round(decimals), rtol=1e-7, atol=1e-12):
            return max(10.0**-decimals, coordinate.resolution)
    return coordinate.resolution


def _is_nearly_even(coordinate: Coordinate) -> bool:
    step = coordinate.mean_step
    stray = abs(coordinate.offsets - step * np.arange(len(coordinate.values))).max()
    return bool(stray <= STRAY * step + _rounding(coordinate))


def _check_even(axis: Axis, has_domain: bool) -> None:
    coordinate = axis.coordinate
    if coordinate is None or coordinate.is_even:
        return
    says_nothing = not np.isfinite(coordinate.offsets).all() or not coordinate.offsets.any()
    if says_nothing or _is_nearly_even(coordinate):
        if not has_domain:
            raise coordinate.uneven("If the points are meant to be even, declare their extent with --domain")
        return
    layers = ", or call the axis layer in --axes for a field per level" if axis.size < 100 and axis.role != "x" else ""
    raise coordinate.uneven(
        f"A closure needs cells of one size, and --domain would only relabel such points (Chebyshev's, say). "
        f"Interpolate the data to an even grid{layers}"
    )


def _lies_on_walls(coordinate: Coordinate) -> bool:
    step, count = coordinate.mean_step, len(coordinate.values)
    return digits((count - 1) * step) < digits(count * step) or coordinate.values[0] == 0


def _degrees(axis: Axis) -> float | None:
    """The extent of a longitude or a latitude."""
    if axis.coordinate is None or axis.coordinate.counts_cells:
        return None
    units, name = axis.coordinate.quantity.units, axis.coordinate.origin.lower()
    is_map = units.lower().startswith("degree") if units else re.search(r"(\b|_|geo)(lon|lat)(\b|_|g?itude)", name)
    return axis.size * abs(axis.coordinate.mean_step) if is_map else None


class Space:
    """``ends_of`` samples the fields along an axis."""

    def __init__(
        self,
        axes: list[Axis],
        options: Reading,
        catalogue: Catalogue,
        ends_of: Callable[[Axis], Ends],
        notes: list[str],
    ) -> None:
        self._axes, self._options, self._catalogue, self._notes = axes, options, catalogue, notes
        self._ends = cache(lambda number: ends_of(axes[number]))
        kinds = options.boundary or ["periodic"]
        if not set(kinds) <= {"periodic", "wall"} or len(kinds) not in (1, len(axes)):
            raise InputError(f"--boundary takes periodic or wall, once or for each of {len(axes)} axes")
        if options.domain is not None and len(options.domain) != 2 * len(axes):
            raise InputError(f"--domain takes a lower and an upper bound for each of {len(axes)} axes")

    def _stated_boundary(self, number: int) -> tuple[bool, str] | None:
        """Whether an axis is periodic, and words that say why, if the user or the file tells."""
        if kinds := self._options.boundary:
            kind = kinds[number % len(kinds)]
            return kind == "periodic", kind
        name = self._axes[number].name
        is_wrf_map = name.startswith(("west_east", "south_north")) and np.any(
            self._catalogue.attributes.get("MAP_PROJ", 0)
        )
        if kind := self._catalogue.boundaries.get(name, "open" if is_wrf_map else ""):
            stored = "" if kind in ("periodic", "wall") else ", and stored as a wall"
            return kind == "periodic", f"{kind}, as the file says{stored}"
        return None

    def _likely_boundary(self, number: int) -> tuple[bool, str]:
        """Periodic, unless it is a part of the globe."""
        axis, ends = self._axes[number], self._ends(number)
        degrees = _degrees(axis)
        if degrees is not None and not math.isclose(degrees, WHOLE_TURN, rel_tol=1e-3):
            has_units = axis.coordinate is not None and axis.coordinate.quantity.units
            if (not ends.join if has_units else ends.jump) or (axis.role == "y" and degrees > WHOLE_TURN / 4):
                return False, f"{degrees:.6g} degrees are not periodic, so the ends are open, and stored as walls"
            return True, f"taken as periodic over only {degrees:.6g} degrees, since the fields join up"
        if ends.jump:
            raise InputError(
                f"along {axis.role}, the fields jump across the ends. Say what lies there: --boundary wall for walls "
                "or open ends, or --boundary periodic; once, or for each axis"
            )
        return True, "taken as periodic"

    def _overlap(self, number: int) -> int:
        try:
            return self._ends(number).overlap() or 0
        except SymmetricEndsError:
            raise InputError(
                f"the fields are symmetric along {self._axes[number].role}, so the last point may repeat the first or "
                "be a cell of its own; say which with --endpoint drop or --endpoint keep"
            ) from None

    def _bounds(self, number: int, kept: slice) -> tuple[float, float, str]:
        """With the name of what gives them."""
        coordinate = self._axes[number].coordinate
        if self._options.domain is not None:
            (lower, upper), origin = self._options.domain[2 * number : 2 * number + 2], "--domain"
        else:
            assert coordinate is not None
            step, units = coordinate.mean_step, coordinate.quantity.units
            lower = float(coordinate.values[kept.start]) - step / 2
            upper = lower + (kept.stop - kept.start) * step
            origin = f"{coordinate.origin} in {units}" if units else coordinate.origin
        if not 1e-30 < upper - lower < 1e30:
            raise InputError(f"{origin} must run from a lower to a higher bound")
        return lower, upper, origin

    def side(self, number: int) -> Side:
        axis, options = self._axes[number], self._options
        if axis.size < 3:
            raise InputError(f"the {axis.role} axis has only {axis.size} point(s); check --axes")
        _check_even(axis, options.domain is not None)
        if options.domain is None and axis.coordinate is None:
            bounds = " ".join(["LOWER UPPER"] * len(self._axes))
            raise axis.lacks_coordinate(f"give the extent with --domain {bounds}")
        boundary = self._stated_boundary(number)
        may_repeat = (
            options.endpoint == "auto" and self._catalogue.may_repeat_endpoint and (not boundary or boundary[0])
        )
        overlap = self._overlap(number) if may_repeat else 0
        kept = without(overlap or options.endpoint == "drop", axis.size)
        if boundary is None:
            repeats = overlap or options.endpoint == "drop"
            is_periodic, said = (True, "taken as periodic") if repeats else self._likely_boundary(number)
            boundary = is_periodic, f"{said} (see --boundary)"
        (is_periodic, said), (lower, upper, origin) = boundary, self._bounds(number, kept)
        shown = [0.0 if abs(bound) < 1e-7 * (upper - lower) else bound for bound in (lower, upper)]
        notes = [f"{kept.stop - kept.start} cells on [{shown[0]:.8g}, {shown[1]:.8g}], from {origin}; {said}"]
        notes += ["the file's coordinate falls, so the fields are flipped"] if axis.is_flipped else []
        if overlap:
            notes.append(f"{told(overlap)} (see --endpoint)")
        if not is_periodic and options.domain is None and axis.coordinate and _lies_on_walls(axis.coordinate):
            notes.append(
                "the points are taken as cell centres, with the walls half a cell beyond the outer ones. "
                "If those lie on the walls, average neighbouring points first"
            )
        self._notes += [f"{axis.role}: {note}" for note in notes]
        return Side(kept, lower, upper, is_periodic)
