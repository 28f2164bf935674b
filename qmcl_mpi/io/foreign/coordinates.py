"""Coordinates: their steps, their precision and the units of time."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from ...base import Array
from ...errors import InputError
from ..quantity import Quantity

SECONDS = {
    r"ps|picosec(ond)?s?": 1e-12,
    r"ns|nanosec(ond)?s?": 1e-9,
    r"[uµμ]s|microsec(ond)?s?": 1e-6,
    r"ms|msecs?|millisec(ond)?s?": 1e-3,
    r"s|sec(ond)?s?": 1.0,
    r"min(ute)?s?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
    r"weeks?": 7 * 86400.0,
}


@dataclass(frozen=True, eq=False)
class Coordinate:
    """``by_trajectory`` has a row for each trajectory, if they have values of their own; ``values`` is the first."""

    origin: str
    values: Array
    quantity: Quantity
    by_trajectory: Array | None = None

    @property
    def falls(self) -> bool:
        return bool(self.values[-1] < self.values[0])

    @property
    def offsets(self) -> Array:
        """From the first value, in double precision. Integers are subtracted first, as nanoseconds need that."""
        whole = self.values.astype(np.int64 if self.values.dtype.kind in "iu" else float)
        return (whole - whole[0]).astype(float)

    @property
    def resolution(self) -> float:
        """The gap between neighbouring numbers of the stored type."""
        return float(np.spacing(abs(self.values).max())) if self.values.dtype.kind == "f" else 0.0

    @property
    def counts_cells(self) -> bool:
        """Whole numbers in steps of 1 are taken for mere indices."""
        return self.values.dtype.kind != "f" and bool((abs(np.diff(self.offsets)) == 1).all())

    def take(self, index: slice | Array) -> "Coordinate":
        rows = None if self.by_trajectory is None else self.by_trajectory[:, index]
        return replace(self, values=self.values[index], by_trajectory=rows)

    @property
    def mean_step(self) -> float:
        return float(self.offsets[-1] / (len(self.values) - 1))

    @property
    def is_even(self) -> bool:
        """Whether it rises or falls evenly, allowing for single precision."""
        step = abs(self.mean_step)
        tolerance = min(1e-4 * step + 3e-7 * float(abs(self.values.astype(float)).max()), 0.2 * step)
        return (
            math.isfinite(step) and step > 0 and bool((abs(np.diff(self.offsets) - self.mean_step) <= tolerance).all())
        )

    def unwrapped(self) -> "Coordinate":
        """Carried on past the place where it starts over, as a longitude does at 360 degrees."""
        if len(self.values) < 4 or self.by_trajectory is not None or not np.isfinite(self.offsets).all():
            return self
        steps = np.diff(self.offsets)
        typical = float(np.median(steps))
        wraps = steps * typical < 0
        if not 1 <= wraps.sum() <= 2:
            return self
        period = typical - float(steps[wraps].mean())
        is_whole_turn = math.isclose(abs(period), 360, rel_tol=1e-4)
        if not is_whole_turn and not len(self.values) / 2 < period / typical < len(self.values) + 0.5:
            return self
        turns = np.concatenate([[0], np.cumsum(wraps)])
        carried = replace(self, values=self.values + (math.copysign(360, period) if is_whole_turn else period) * turns)
        return carried if carried.is_even else self

    def uneven(self, mend: str, indices: Array | None = None) -> InputError:
        """``indices`` are the places of the values in the file."""
        steps = np.diff(self.offsets)
        worst = int(np.argmax(np.nan_to_num(abs(steps - np.nanmedian(steps)), nan=np.inf)))
        return InputError(
            f"{self.origin} does not rise in even steps: {steps[worst]:.6g} after index "
            f"{worst if indices is None else indices[worst]}, against a typical {np.nanmedian(steps):.6g}. {mend}"
        )


def unit_of_time(quantity: Quantity) -> tuple[float, str]:
    """A factor, and the unit that it leads to: seconds, unless the stated unit has no fixed length."""
    unit = quantity.units.partition(" since ")[0].strip()
    count, name = re.fullmatch(r"(?:(\d+) )?(.*)", unit, re.DOTALL).groups()  # type: ignore[union-attr]
    for pattern, seconds in SECONDS.items():
        # Case tells Ms from ms, but not Days from days.
        if re.fullmatch(pattern, name if len(name) < 3 else name.lower()):
            return int(count or 1) * seconds, "s"
    return 1.0, unit
