"""The two ends of a space axis: ghost cells, points that repeat the far side, and whether the fields join up."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...base import Array
from ...errors import InputError
from .contents import read
from .fields import Fields
from .names import MASK, TRAJECTORY, is_named

EQUAL = 1e-3  # two planes are equal if they differ by this share of what neighbours do
STALE = 0.25  # and nearly so, as a halo from an earlier stage is, if by this share
WIDEST_HALO = 6
JUMP = 2.0  # the fields jump at the ends if they bend so many times more there than anywhere else
SMOOTHER = 20.0  # one reading of the endpoint is taken if it makes the fields so many times smoother
FEWEST = 12  # pairs of values, among which nearly equal ones are no chance
PROBED = 8  # fields, and times of a trajectory
PROBED_VALUES = 2**15  # of a snapshot


class WallsError(InputError):
    """The last point equals the first, but as it does on two walls."""


def _spread(items: Sequence | Array, most: int) -> Sequence | Array:
    return items[:: math.ceil(len(items) / most) or 1]


def _largest(values: Array) -> float:
    """Land, which is NaN, does not count."""
    return float(np.fmax.reduce(abs(values), None, initial=0.0))


def _change(lines: Array) -> float:
    return _largest(np.diff(lines, axis=0))


def _is_equal(lines: Array, one: slice, other: slice, share: float = EQUAL) -> bool:
    """Whether two sets of planes differ by at most a ``share`` of what the first ones and their neighbours do."""
    near = lines[: max(2, len(lines[one]))]
    is_close = _largest(lines[one] - lines[other]) <= max(share * _change(near), 1e-12 * _largest(near))
    return is_close and np.array_equal(np.isnan(lines[one]), np.isnan(lines[other]))


class Ends:
    """Judged on a sample of the fields: for each, an array (point, sample) of lines along the axis ``role``."""

    def __init__(self, fields: Fields, role: str) -> None:
        self._label = fields.label(role)
        self._size = fields.size(role)
        per_axis = (PROBED_VALUES / self._size) ** (1 / max(1, len(fields.space) - 1))
        wanted = {role: slice(None)}
        for other in (other for other in fields.space if other != role):
            stride = min(math.ceil(fields.size(other) / per_axis), fields.size(other))
            wanted[other] = slice(stride // 2, None, stride)
        runs = _spread(range(fields.size(TRAJECTORY)), PROBED // 2)
        snapshots = [(run, time) for run in runs for time in _spread(fields.times_of(run), PROBED)]
        self._lines = []
        for name in _spread(
            [name for name, array in fields.arrays.items() if role in array.dims and not is_named(MASK, name)], PROBED
        ):
            parts = [read(fields.snapshot(name, *at), wanted).reshape(self._size, -1) for at in snapshots]
            self._lines.append(np.hstack(parts).astype(float))

    def _are_equal(self, one: slice, other: slice, share: float = EQUAL) -> bool:
        return all(_is_equal(lines, one, other, share) for lines in self._lines)

    def _varies(self, width: int) -> bool:
        return any(_change(lines[:width]) > 1e-6 * _largest(lines[:width]) for lines in self._lines)

    def _ask(self, overlap: int, finding: str) -> InputError:
        endpoint = " --endpoint drop" * (overlap % 2)
        return InputError(
            f"along {self._label}, {overlap} outer point(s) {finding}, as ghost cells do. Say how many lie at each end "
            f"of each axis: here `qmcl import --ghosts {overlap // 2}{endpoint}`, or `--ghosts 0` if they are cells"
        )

    def refuse_mirrored_cells(self) -> None:
        """Beyond a wall, a ghost cell repeats its neighbour, or does so with the other sign."""
        for lines in map(np.nan_to_num, self._lines):
            gaps = abs(np.diff(abs(lines), axis=0)).max(axis=1)
            is_mirror = (gaps <= 1e-6 * gaps.max()) & (np.ptp(lines[1:], axis=1) > EQUAL * np.ptp(lines))
            faces = 1 + np.flatnonzero(is_mirror)
            depths = np.minimum(faces, self._size - faces)
            width = depths.max(initial=0)
            if 0 < width <= min(WIDEST_HALO, self._size // 4) and (depths == width).sum() == 2:
                raise self._ask(2 * width, "mirror their neighbours")

    def _lies_on_walls(self) -> bool:
        """Whether the fields have a kink where the equal ends meet, or rest there and do not pass through smoothly."""
        rests = all(np.ptp(np.nan_to_num(lines[0])) <= EQUAL * _change(lines[:2]) for lines in self._lines)
        bends = (_largest(lines[1] + lines[-2] - 2 * lines[0]) > _change(lines[:2]) / 2 for lines in self._lines)
        return self.jump(slice(-1)) or (rests and any(bends))

    def _is_symmetric_on_nodes(self) -> bool:
        """By the sixth difference across the end, with a mirror in the first point or half a cell before it."""
        on_nodes, on_centres = (
            sum(_largest(np.diff(lines[points], 6, axis=0)) / (_change(lines[:4]) or 1) for lines in self._lines)
            for points in ([3, 2, 1, 0, 1, 2, 3], [2, 1, 0, 0, 1, 2, 3])
        )
        if max(on_nodes, on_centres) > SMOOTHER * min(on_nodes, on_centres):
            return on_nodes < on_centres
        raise InputError(
            f"the fields are symmetric along {self._label}, so the last point may repeat the first or be a cell of its "
            "own. Say which with `qmcl import --endpoint drop` or `--endpoint keep`, or declare the boundary"
        )

    def _repeats(self, share: float, width: int) -> bool:
        """Whether the last planes are the first ones again, to within a ``share`` of the change between planes."""
        first = slice(width)
        if not (self._varies(max(2, width)) and self._are_equal(first, slice(-width, None), share)):
            return False
        if width == 1:  # the two ends of symmetric fields are alike too
            return not self._are_equal(slice(1, 2), slice(-2, -1), 1.0)
        # Short waves that fit both the overlap and the whole axis prove nothing.
        return not self._are_equal(first, slice(width, 2 * width), share)

    def overlap(self, is_periodic: bool | None) -> int | None:
        """How many of the last points repeat the first: 1 for an endpoint, and 2 more for each cell of a halo.

        None if the fields are too flat there to tell. ``is_periodic`` is None if nobody has said so.
        """
        if is_periodic is False or self._size < 4:
            return 0
        if self._varies(2) and self._are_equal(slice(1), slice(-1, None)):
            if not is_periodic and self._lies_on_walls():
                raise WallsError(
                    f"along {self._label}, the fields end as they begin, but with a kink, as on two no-slip walls. Say "
                    "which it is with `qmcl import --boundary wall` or `--boundary periodic`, once or for each axis"
                )
            return int(not self._are_equal(slice(1, 2), slice(-2, -1)) or self._is_symmetric_on_nodes())
        widths = range(1, min(2 * WIDEST_HALO + 1, self._size // 2) + 1)
        for width in filter(partial(self._repeats, EQUAL), widths):
            return width
        for width in filter(partial(self._repeats, STALE), widths):
            if width * sum(lines.shape[1] for lines in self._lines) >= FEWEST:
                raise self._ask(width, "nearly repeat the far side")
        return 0 if self._varies(2) else None

    def jump(self, part: slice = slice(None)) -> bool:
        """Whether some field bends far more across the ends of this ``part`` of the axis than anywhere else."""
        for lines in (lines[part] for lines in self._lines):
            bends = np.linalg.norm(np.nan_to_num(np.roll(lines, 1, 0) - 2 * lines + np.roll(lines, -1, 0)), axis=1)
            if bends[[0, -1]].max() > JUMP * bends[1:-1].max() + 1e-6 * _change(lines):
                return True
        return False


def drop(fields: Fields, role: str, overlap: int) -> None:
    """Leave out the points along an axis that are no cells of their own."""
    if overlap:
        fields.cut(role, slice(overlap // 2, -((overlap + 1) // 2)))
        what = (
            "the last point repeats the first and is" if overlap == 1 else f"{overlap} outer points are a halo, and are"
        )
        fields.notes.append(f"along {fields.label(role)}, {what} dropped")


def drop_stated_ghosts(fields: Fields) -> None:
    """As Oceananigans states them: Nx cells, and Hx more at each end. A field on faces may have one point more."""
    for role in fields.space:
        stated = fields.contents.stated(f"N{role}", f"H{role}")
        if len(stated) == 2 and fields.size(role) - stated[0] - 2 * stated[1] in (0, 1):
            drop(fields, role, 2 * int(stated[1]))


def find_overlap(fields: Fields, role: str, is_periodic: bool | None) -> int | None:
    """What `Ends.overlap` gives, once ghost cells beyond walls are ruled out."""
    if fields.contents.has_only_cells:
        return 0
    ends = Ends(fields, role)
    ends.refuse_mirrored_cells()
    return ends.overlap(is_periodic)
