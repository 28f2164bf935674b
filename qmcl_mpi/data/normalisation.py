"""Training sees every variable in units of its own, so that it does not depend on the user's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import Domain


@dataclass(frozen=True)
class Normalisation:
    """(value - mean) / unit, with one entry per variable."""

    mean: Array
    unit: Array

    def __getitem__(self, part: slice) -> "Normalisation":
        return Normalisation(self.mean[part], self.unit[part])

    def __call__(self, values: Array, dtype: Any = float) -> Array:
        """For variables along the first axis."""
        column = (-1, *[1] * (values.ndim - 1))
        return np.ascontiguousarray((values - self.mean.reshape(column)) / self.unit.reshape(column), dtype)


@dataclass(frozen=True)
class StateNormalisation(Normalisation):
    """Of an equation's fields. Their unit is the RMS variation in space, against which errors are measured."""

    spread: Array  # the RMS about the mean, over that unit
    term: Array  # the closure term that changes the field by one unit in a step

    def for_member(self, domain: Domain) -> "StateNormalisation":
        """From those of a family's reference member. In these, all members look alike to the model."""
        assert domain.family is not None
        scales, gain = domain.family.scales(domain.member), domain.family.term_gain(domain.member, domain.form)
        return StateNormalisation(scales * self.mean, scales * self.unit, self.spread, gain * scales * self.term)
