"""The grid under the fields: its cells, its bounds and its boundaries."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....base import Array
from ....errors import InputError
from ..coordinates import Coordinate
from ..variables import Axis
from .options import Reading

EQUAL = 1e-3  # two planes are equal if they differ by this share of what neighbours do
# One reading of the endpoint is taken if it makes the fields so many times smoother. A kink at the end gives up to 8.
SMOOTHER = 20.0
STRAY = 0.1  # of a cell: points that lie further from even ones are not relabelled by --domain
# Gives, for each field, its values at some indices of one axis, with that axis first.
Planes = Callable[[Sequence[int]], list[Array]]


@dataclass(frozen=True)
class Side:
    """One axis of the grid."""

    cells: int
    lower: float
    upper: float
    is_periodic: bool


def _digits(length: float) -> int:
    """How many it takes to write a length, as it is or as a multiple of pi."""
    for digits in range(1, 6):
        if any(abs(float(f"{value:.{digits}g}") - value) <= 2e-6 * value for value in (length, length / math.pi)):
            return digits
    return 6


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
    layers = ", or call the axis layer in --axes for a field per level" * (axis.size < 100 and axis.role != "x")
    raise coordinate.uneven(
        f"A closure needs cells of one size, and --domain would only relabel such points (Chebyshev's, say). "
        f"Interpolate the data to an even grid{layers}"
    )


def _roughness(first_planes: list[Array]) -> tuple[float, float]:
    """The sixth difference across the end, with the fields mirrored in the first point, or half a cell before it."""
    on_nodes = on_centres = 0.0
    for values in first_planes:
        size = abs(np.diff(values, axis=0)).max() or 1.0
        on_nodes += abs(np.diff(values[[3, 2, 1, 0, 1, 2, 3]], 6, axis=0)).max() / size
        on_centres += abs(np.diff(values[[2, 1, 0, 0, 1, 2, 3]], 6, axis=0)).max() / size
    return float(on_nodes), float(on_centres)


def _repeats_endpoint(axis: Axis, planes: Planes) -> bool:
    """Whether the last point is the first one again. On cell centres, a field that is symmetric looks the same."""
    varies, is_symmetric = False, True
    for first, second, last_but_one, last in planes([0, 1, axis.size - 2, axis.size - 1]):
        beside, size = abs(second - first).max(), max(abs(first).max(), abs(second).max())
        tolerance = max(EQUAL * beside, 1e-12 * size)
        if not abs(last - first).max() <= tolerance:
            return False
        varies |= bool(beside > 1e-6 * size)
        is_symmetric &= bool(abs(last_but_one - second).max() <= tolerance)
    if not (varies and is_symmetric):
        return varies
    # People choose round lengths, so the coordinate may tell which was meant. Failing that, smoothness may.
    step = axis.coordinate.mean_step if axis.coordinate is not None and axis.coordinate.is_even else 0.0
    without, with_last = _digits((axis.size - 1) * step), _digits(axis.size * step)
    if without != with_last:
        return without < with_last
    if axis.size >= 8:
        on_nodes, on_centres = _roughness(planes([0, 1, 2, 3]))
        if max(on_nodes, on_centres) > SMOOTHER * min(on_nodes, on_centres):
            return on_nodes < on_centres
    raise InputError(
        f"the fields are symmetric along {axis.role}, so the last point may repeat the first or be a cell of its "
        "own; say which with --endpoint drop or --endpoint keep"
    )


def _lies_on_walls(coordinate: Coordinate) -> bool:
    step, count = coordinate.mean_step, len(coordinate.values)
    return _digits((count - 1) * step) < _digits(count * step) or coordinate.values[0] == 0


class Space:
    """``stated`` holds the boundaries that the file itself gives, by the names of its axes."""

    def __init__(self, axes: list[Axis], options: Reading, stated: dict[str, str], notes: list[str]) -> None:
        self._axes, self._options, self._stated, self._notes = axes, options, stated, notes
        kinds = options.boundary or ["periodic"]
        if not set(kinds) <= {"periodic", "wall"} or len(kinds) not in (1, len(axes)):
            raise InputError(f"--boundary takes periodic or wall, once or for each of {len(axes)} axes")
        if options.domain is not None and len(options.domain) != 2 * len(axes):
            raise InputError(f"--domain takes a lower and an upper bound for each of {len(axes)} axes")

    def _boundary(self, number: int) -> tuple[bool, str]:
        """Whether an axis is periodic, and words that say why."""
        if kinds := self._options.boundary:
            kind = kinds[number % len(kinds)]
            return kind == "periodic", kind
        kind = self._stated.get(self._axes[number].name, "")
        if not kind:
            return True, "taken as periodic (see --boundary)"
        return kind == "periodic", f"{kind}, as the file says" + ", and stored as a wall" * (
            kind not in ("periodic", "wall")
        )

    def side(self, number: int, planes: Planes | None) -> Side:
        """``planes`` is None for a format that never repeats an endpoint."""
        axis, options = self._axes[number], self._options
        if axis.size < 3:
            raise InputError(f"the {axis.role} axis has only {axis.size} point(s); check --axes")
        _check_even(axis, options.domain is not None)
        if options.domain is None and axis.coordinate is None:
            bounds = " ".join(["LOWER UPPER"] * len(self._axes))
            raise axis.lacks_coordinate(f"give the extent with --domain {bounds}")
        is_periodic, said = self._boundary(number)
        repeats = options.endpoint == "auto" and is_periodic and planes is not None and _repeats_endpoint(axis, planes)
        cells = axis.size - (options.endpoint == "drop" or repeats)
        if options.domain is not None:
            (lower, upper), origin = options.domain[2 * number : 2 * number + 2], "--domain"
        else:
            assert axis.coordinate is not None
            step, origin, units = axis.coordinate.mean_step, axis.coordinate.origin, axis.coordinate.quantity.units
            lower = float(axis.coordinate.values[0]) - step / 2
            upper, origin = lower + cells * step, origin + f" in {units}" * bool(units)
        if not 1e-30 < upper - lower < 1e30:
            raise InputError(f"{origin} must run from a lower to a higher bound")
        shown = [0.0 if abs(bound) < 1e-7 * (upper - lower) else bound for bound in (lower, upper)]
        notes = [f"{cells} cells on [{shown[0]:.8g}, {shown[1]:.8g}], from {origin}; {said}"]
        notes += ["the file's coordinate falls, so the fields are flipped"] * axis.is_flipped
        notes += ["the last point repeats the first and is dropped (see --endpoint)"] * repeats
        if (
            not is_periodic
            and options.domain is None
            and axis.coordinate is not None
            and _lies_on_walls(axis.coordinate)
        ):
            notes.append(
                "the points are taken as cell centres, with the walls half a cell beyond the outer ones. "
                "If those lie on the walls, average neighbouring points first"
            )
        self._notes += [f"{axis.role}: {note}" for note in notes]
        return Side(cells, lower, upper, is_periodic)
