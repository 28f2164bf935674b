"""The two ends of a space axis: whether the last points repeat the first, and whether the fields join up there."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...base import Array
from .names import TIME, TRAJECTORY
from .variables import Axis, Variable

EQUAL = 1e-3  # two planes are equal if they differ by this share of what neighbours do
# One reading of the endpoint is taken if it makes the fields so many times smoother. A kink at the end gives up to 8.
SMOOTHER = 20.0
WIDEST_OVERLAP = 13  # halos of six cells, and an endpoint
JUMP = 2.0  # the fields jump at the ends if they bend so many times more there than anywhere else
SMOOTH = 0.3  # smooth fields bend by less than this share of their spread
PROBED_FIELDS, PROBED_TIMES, PROBED_TRAJECTORIES, PROBED_VALUES, LONGEST_LINE = 8, 8, 4, 2**15, 2**12


class SymmetricEndsError(Exception):
    """The last point equals the first, but so it would on cell centres."""


def digits(length: float) -> int:
    """How many it takes to write a length, as it is or as a multiple of pi."""
    for count in range(1, 6):
        if any(abs(float(f"{value:.{count}g}") - value) <= 2e-6 * value for value in (length, length / math.pi)):
            return count
    return 6


def _spread(items: Sequence, most: int) -> Sequence:
    return items[:: math.ceil(len(items) / most) or 1]


def _lines(field: Variable, role: str, snapshots: Sequence[tuple[int, int]]) -> Array:
    """(point, sample): some lines along one axis. Of very long ones, only the two ends."""
    size = field.sizes[role]
    others = {own: n for own, n in field.sizes.items() if own not in (role, TRAJECTORY, TIME) and n > 1}
    per_axis = (PROBED_VALUES / min(size, LONGEST_LINE)) ** (1 / max(1, len(others)))
    across = {
        own: slice(stride // 2, None, stride) for own, n in others.items() for stride in [math.ceil(n / per_axis)]
    }
    parts = [slice(None)] if size <= LONGEST_LINE else [slice(LONGEST_LINE // 2), slice(-LONGEST_LINE // 2, None)]
    found = []
    for trajectory, time in snapshots:
        at = {TRAJECTORY: slice(trajectory, trajectory + 1), TIME: slice(time, time + 1)}
        values = np.concatenate([field.read({role: part} | at | across) for part in parts])
        found.append(values.reshape(len(values), -1))
    return np.concatenate(found, axis=1) + 0.0


def _largest(values: Array) -> float:
    """Land, which is NaN, does not count."""
    return float(np.fmax.reduce(abs(values), None, initial=0.0))


class Ends:
    """Judged on a sample of the fields. ``times`` gives the valid snapshots of each of ``count`` trajectories."""

    def __init__(self, axis: Axis, fields: Sequence[Variable], count: int, times: Callable[[int], Any]) -> None:
        self._axis, role = axis, str(axis.role)
        trajectories = _spread(range(count), PROBED_TRAJECTORIES)
        snapshots = [(run, int(time)) for run in trajectories for time in _spread(times(run), PROBED_TIMES)]
        along = [field for field in fields if field.sizes.get(role) == axis.size and snapshots]
        self._lines = [_lines(field, role, snapshots) for field in _spread(along, PROBED_FIELDS)]

    def _are_equal(self, one: slice, other: slice, width: int) -> bool:
        """As judged by how much the first ``width`` planes differ from their neighbours."""
        for lines in self._lines:
            near = lines[: max(2, width)]
            if _largest(lines[one] - lines[other]) > max(
                EQUAL * _largest(np.diff(near, axis=0)), 1e-12 * _largest(near)
            ):
                return False
        return all(np.array_equal(np.isnan(lines[one]), np.isnan(lines[other])) for lines in self._lines)

    def _varies(self, width: int) -> bool:
        return any(_largest(np.diff(own[:width], axis=0)) > 1e-6 * _largest(own[:width]) for own in self._lines)

    def _roughness(self) -> tuple[float, float]:
        """The sixth difference across the end, with a mirror in the first point, or half a cell before it."""
        on_nodes = on_centres = 0.0
        for lines in self._lines:
            size = _largest(np.diff(lines[:4], axis=0)) or 1.0
            on_nodes += _largest(np.diff(lines[[3, 2, 1, 0, 1, 2, 3]], 6, axis=0)) / size
            on_centres += _largest(np.diff(lines[[2, 1, 0, 0, 1, 2, 3]], 6, axis=0)) / size
        return on_nodes, on_centres

    def _symmetric_on_nodes(self) -> bool:
        """People choose round lengths, so the coordinate may tell which was meant. Failing that, smoothness may."""
        size, coordinate = self._axis.size, self._axis.coordinate
        step = abs(coordinate.mean_step) if coordinate is not None and coordinate.is_even else 0.0
        without, with_last = digits((size - 1) * step), digits(size * step)
        if without != with_last:
            return without < with_last
        if size >= 8:
            on_nodes, on_centres = self._roughness()
            if max(on_nodes, on_centres) > SMOOTHER * min(on_nodes, on_centres):
                return on_nodes < on_centres
        raise SymmetricEndsError

    def overlap(self) -> int | None:
        """How many of the last points repeat the first: 1 for an endpoint, and 2 more for each cell of a halo.

        None if the fields are too flat there to tell.
        """
        if self._varies(2) and self._are_equal(slice(1), slice(-1, None), 1):
            is_symmetric = self._are_equal(slice(1, 2), slice(-2, -1), 1)
            return int(not is_symmetric or self._symmetric_on_nodes())
        for width in range(2, min(WIDEST_OVERLAP, self._axis.size // 2) + 1):
            first = slice(width)
            # Short waves that fit both the overlap and the whole axis prove nothing.
            is_short_wave = self._are_equal(first, slice(width, 2 * width), width)
            if self._varies(width) and self._are_equal(first, slice(-width, None), width) and not is_short_wave:
                return width
        return 0 if self._varies(2) else None

    def _curvatures(self) -> list[tuple[float, float, float]]:
        """Per field, RMS values: its second difference across the ends, the largest one elsewhere, and its spread."""
        found = []
        for lines in self._lines:
            curvatures = np.nan_to_num(abs(np.roll(lines, 1, 0) - 2 * lines + np.roll(lines, -1, 0)))
            sizes = np.sqrt((curvatures**2).mean(axis=1))
            spread = np.sqrt((np.nan_to_num(abs(lines - np.roll(lines, len(lines) // 3, 0))) ** 2).mean(axis=1).max())
            found.append((sizes[[0, -1]].max(), sizes[1:-1].max(), spread))
        return found

    @property
    def jump(self) -> bool:
        """Whether some field does."""
        return any(at_ends > JUMP * inside + 1e-6 * spread for at_ends, inside, spread in self._curvatures())

    @property
    def join(self) -> bool:
        """Whether all fields are smooth, and no less so across the ends. Land at an end joins nothing."""
        is_wet = all(np.isfinite(lines[0] + lines[-1]).any() for lines in self._lines)
        return is_wet and not self.jump and all(inside <= SMOOTH * spread for _, inside, spread in self._curvatures())


def without(overlap: int, size: int) -> slice:
    """The points that are cells of their own."""
    return slice(overlap // 2, size - (overlap + 1) // 2)


def told(overlap: int) -> str:
    if overlap == 1:
        return "the last point repeats the first and is dropped"
    return f"{overlap} outer points are a halo that repeats the far side, and are dropped"
