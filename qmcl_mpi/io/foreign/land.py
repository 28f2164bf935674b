"""Land and obstacles: cells that hold no value at any time."""

import math
import re
from dataclasses import replace

import numpy as np

from ...base import Array
from ..reader import LARGEST
from .catalogue import Index, leaf
from .description import Description
from .names import TIME, TRAJECTORY
from .variables import Variable

PROBED_VALUES = 2**20  # of a snapshot
HUGE = 1e6  # times all other values


def masks_in(description: Description) -> list[str]:
    """The arrays that are named like masks."""
    return [path for path in description.catalogue.entries if re.search("mask|^wet|^land$", leaf(path).lower())]


def first_and_last(variable: Variable, first: int = 0, last: int = -1) -> Array:
    """(2, point): these two snapshots of the first trajectory; of large ones, a sample."""
    space = {role: size for role, size in variable.sizes.items() if role not in (TRAJECTORY, TIME) and size > 1}
    stride = math.ceil((math.prod(space.values()) / PROBED_VALUES) ** (1 / max(1, len(space))))
    spread = dict.fromkeys(space, slice(None, None, stride))
    times = sorted({int(first), int(last) % variable.sizes.get(TIME, 1)})
    snapshots = [variable.read({TIME: slice(time, time + 1)} | spread).ravel() for time in times]
    return np.array([snapshots[0], snapshots[-1]])


def undeclared_mark(snapshots: Array) -> float | None:
    """A number such as 1e20 or -9999 that stands for land, though no attribute says so."""
    if snapshots.dtype.kind not in "fi" or not np.isfinite(snapshots).any():
        return None
    sizes = abs(np.nan_to_num(snapshots.astype(float), nan=0.0, posinf=0.0, neginf=0.0))
    mark = float(snapshots.flat[sizes.argmax()])
    is_marked = snapshots == snapshots.flat[sizes.argmax()]
    if is_marked.all() or not np.array_equal(*is_marked):
        return None
    rest, digits = sizes[~is_marked].max(), f"{abs(mark):.5e}"
    is_round = bool(re.match(r"\d\.\d\d000", digits)) or abs(mark) >= LARGEST
    # 999 is also the density of water.
    is_usual = (bool(re.match(r"9\.9{2,}0*e", digits)) and not -999 < mark < 9999) or abs(mark) in (2**15 - 1, 2**15)
    return mark if (is_round and abs(mark) > HUGE * max(rest, 1e3)) or (is_usual and abs(mark) > 2 * rest) else None


def with_nan_for(mark: float, variable: Variable) -> Variable:
    def read(index: Index) -> Array:
        values = variable.entry.read(index)
        return np.where(values == np.asarray(mark, values.dtype), np.nan, values)

    return replace(variable, entry=replace(variable.entry, read=read))


def has_land(snapshots: Array) -> bool:
    """Whether some cells, but not all, are missing in both."""
    is_missing = np.isnan(snapshots).all(axis=0)
    return bool(is_missing.any() and not is_missing.all())


def told_of_mark(name: str, mark: float) -> str:
    return f"{name} holds {mark:g} in the same cells at its first and last time, which is taken to mark land"
