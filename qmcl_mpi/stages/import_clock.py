"""The unit in which an equation counts its time, where a file states one other than seconds.

Nothing declares it, but the snapshots show it: only in the right unit do they change as fast as the equation says.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError
from ..io.foreign.importer.snapshots import Snapshots
from ..io.quantity import Quantity
from ..solvers.coarsening import TwoGrids
from ..solvers.finite_volume import FiniteVolume

SLACK = 7.0  # below the root of 60, so that minutes and seconds cannot both fit


def _fits(snapshots: Snapshots, names: Sequence[str], grids: TwoGrids) -> bool:
    """Whether one step of the coarse scheme changes the fields about as much as they change in the file."""
    if (length := len(snapshots.fields.times_of(0))) < 2:
        return False
    pair = slice(length // 2 - 1, length // 2 + 1)
    coarse = grids.coarsen(np.array([snapshots.read(name, 0, pair, snapshots.grid.whole) for name in names]))
    before, after = coarse[:, :1], coarse[:, 1:]
    step = grids.coarse.stage if isinstance(grids.coarse, FiniteVolume) else grids.coarse.step
    changes = zip(step(before) - before, after - before, strict=True)
    ratios = [
        np.linalg.norm(stepped) / np.linalg.norm(seen) for stepped, seen in changes if seen.any() and stepped.any()
    ]
    return bool(ratios) and bool(abs(np.median(np.log(ratios))) < math.log(SLACK))


def equation_step(
    snapshots: Snapshots, names: Sequence[str], grids_for: Callable[[float], TwoGrids]
) -> tuple[float, Quantity]:
    """The snapshots' spacing and its unit. ``names`` are the system's fields; ``grids_for`` takes a time step."""
    times = snapshots.times
    if times.unit_seconds == 1:
        return times.step, times.quantity
    own_step, own_unit = times.step / times.unit_seconds, times.own_quantity.units
    for step, quantity in ((own_step, times.own_quantity), (times.step, times.quantity)):
        if _fits(snapshots, names, grids_for(step)):
            snapshots.fields.notes.append(
                f"time: the equation's unit of time is taken as {quantity.units}, since the fields change at that "
                f"pace, so its step is {step:.8g} (see --time-step)"
            )
            return step, quantity
    raise InputError(
        f"the file counts time in {own_unit}, and the snapshots do not show the equation's unit of time. Give their "
        f"spacing in that unit: --time-step {own_step / times.stride:.8g} for {own_unit}, or "
        f"--time-step {times.step / times.stride:.8g} for seconds"
    )
