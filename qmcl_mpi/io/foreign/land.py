"""Land and obstacles: cells that hold no value at any time."""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ...base import Array
from ...errors import InputError
from ..reader import LARGEST
from .arranging import Arrays, arrange
from .axes import Axes
from .fields import Fields
from .finding import changed, fields_in
from .names import MASK, TIME, TRAJECTORY, is_named, leaf
from .values import GAP, HUGE


def masks_for(axes: Axes, fields: Fields) -> Arrays:
    """The arrays that are named like masks, and lie on the grid of the ``fields``.

    A mask with levels that the fields lack gives one for each level.
    """
    masks = {}
    for path in (path for path in axes.contents.variables if is_named(MASK, path)):
        with suppress(InputError):  # then its axes are unclear, or it lies on another grid
            found = fields_in(axes, path)
            if any(set(array.squeeze().dims) - set(fields.space) == {"z"} for array in found.values()):
                found = arrange(axes, path, has_layers=True)
            for suffix, array in found.items():
                mask = array.squeeze(drop=True)
                if set(mask.dims) - {TRAJECTORY, TIME} == set(fields.space):
                    Fields(axes.contents, fields.arrays | {path: mask})
                    masks[leaf(path) + suffix] = mask
    return masks


def _undeclared_mark(snapshots: Array) -> float | None:
    """A number such as 1e20 or -9999 that stands for land in two ``snapshots``, though no attribute says so."""
    sizes = abs(np.nan_to_num(snapshots + 0.0, posinf=0, neginf=0))
    mark = snapshots.flat[sizes.argmax()]
    is_marked = snapshots == mark
    if is_marked.all() or not np.array_equal(*is_marked):
        return None
    size = sizes.max()
    rest = sizes[~is_marked].max()
    is_round = re.match(r"\d\.\d\d000", f"{size:.5e}") or size >= LARGEST
    # 999 is also the density of water.
    is_usual = (re.match(r"9\.9{2,}0*e", f"{size:.5e}") and not -999 < mark < 9999) or size in (32767, 32768)
    return mark if (is_round and size > max(GAP * rest, HUGE)) or (is_usual and size > 2 * rest) else None


def _with_nan_for(mark: float, values: Array) -> Array:
    return np.where(values == mark, np.nan, values)


def mark_land(fields: Fields) -> list[str]:
    """From now on, read undeclared marks of land as NaN. Returns the fields that have land."""
    with_land = []
    for name, array in fields.arrays.items():
        snapshots = fields.first_and_last(name)
        if (mark := _undeclared_mark(snapshots)) is not None:
            fields.arrays[name] = changed(array, partial(_with_nan_for, mark))
            fields.notes.append(f"{name} holds {mark:g} in the same cells at its first and last time, which marks land")
        if mark is not None or 0 < np.isnan(snapshots).all(axis=0).mean() < 1:
            with_land.append(name)
    return with_land


def refuse_zeros_on_land(axes: Axes, fields: Fields, names: Sequence[str], advice: str) -> None:
    """Refuse the fields of these ``names`` if one is zero wherever a mask of the file has land, and none is a mask."""
    masks = masks_for(axes, fields)
    if not masks:
        return
    both = Fields(axes.contents, {name: fields.arrays[name] for name in names} | masks)
    samples = {name: both.first_and_last(name) for name in both.arrays}
    if any(np.unique(samples[name]).tolist() == [0, 1] for name in names):
        return
    for mask, name in itertools.product(masks, names):
        is_zero = samples[name] == 0
        is_off = ~(abs(samples[mask]) > 0)
        # The mask may be true on land, or on water.
        for is_land in (is_off, ~is_off) if is_zero.shape == is_off.shape else ():
            if is_land.any() and is_zero[is_land].all() and not is_zero.all():
                raise InputError(f"{name} is zero wherever {mask} has land, and would pass for data there. {advice}")
