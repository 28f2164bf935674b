"""Coordinates: their steps, their precision and the units of time."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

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
    r"weeks?": 604800.0,
}


@dataclass(frozen=True, eq=False)
class Coordinate:
    """The ``values`` (point,) along one axis. ``origin`` is their name in the file."""

    origin: str
    values: Array
    quantity: Quantity

    @classmethod
    def of(cls, array: Any, dim: str) -> "Coordinate | None":
        """That of an `xarray.DataArray` along a dimension, if it has one."""
        if dim not in array.coords:
            return None
        vector = array.coords[dim]
        return cls(vector.attrs.get("origin", dim), vector.values, Quantity.of(vector.attrs))

    @property
    def offsets(self) -> Array:
        """From the first value, in double precision. Integers are subtracted first, as nanoseconds need that."""
        wide = self.values.astype(float if self.values.dtype.kind == "f" else np.int64)
        return (wide - wide[0]).astype(float)

    @property
    def resolution(self) -> float:
        """The gap between neighbouring numbers of the stored type."""
        return float(np.spacing(abs(self.values).max())) if self.values.dtype.kind == "f" else 0.0

    @property
    def counts_cells(self) -> bool:
        """Whole numbers in steps of 1 are taken for mere indices."""
        return self.values.dtype.kind != "f" and bool((abs(np.diff(self.offsets)) == 1).all())

    @property
    def mean_step(self) -> float:
        return float(self.offsets[-1] / max(1, len(self.values) - 1))

    @property
    def is_even(self) -> bool:
        """Whether it rises or falls evenly, allowing for single precision."""
        step = abs(self.mean_step)
        tolerance = min(1e-4 * step + 3e-7 * abs(self.values).max(), 0.2 * step)
        return bool((abs(np.diff(self.offsets) - self.mean_step) < tolerance).all())

    def take(self, index: slice | Array) -> "Coordinate":
        return replace(self, values=self.values[index])

    def unwrapped(self, periods: Iterable[float]) -> "Coordinate":
        """Carried on past where it starts over, as a longitude does, if one of the ``periods`` makes it even."""
        carried = (replace(self, values=np.unwrap(self.values, period=period)) for period in periods)
        if len(self.values) < 4 or np.ptp(np.sign(np.diff(self.offsets))) < 2:
            return self
        return next((coordinate for coordinate in carried if coordinate.is_even), self)

    def uneven(self, advice: str) -> InputError:
        steps = np.diff(self.offsets)
        worst = np.argmax(np.nan_to_num(abs(steps - np.nanmedian(steps)), nan=np.inf))
        return InputError(
            f"{self.origin} does not rise in even steps: {steps[worst]:.6g} after index {worst}, against a typical "
            f"{np.nanmedian(steps):.6g}. {advice}"
        )


def unit_of_time(quantity: Quantity) -> tuple[float, str]:
    """A factor, and the unit that it leads to: seconds, unless the stated unit has no fixed length."""
    unit = quantity.units.partition(" since ")[0].strip()
    count, _, name = unit.rpartition(" ")
    for pattern, seconds in SECONDS.items():
        # Case tells Ms from ms, but not Days from days.
        if re.fullmatch(rf"\d* ({pattern})", f"{count} {name if len(name) < 3 else name.lower()}"):
            return int(count or 1) * seconds, "s"
    return 1.0, unit
