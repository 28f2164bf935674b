"""A trained closure from data."""

from dataclasses import dataclass
from typing import Any

from ...base import Array
from .head import Head
from .settings import DataRecipe

HEAD_ARRAYS = ("size_weights", "keys", "table", "patches")
LARGEST_EXPONENT = 60.0  # of a scaled variance, within single precision


@dataclass(frozen=True)
class Normalisation:
    """Heads work on (value - mean) / spread, per variable."""

    mean: Array
    spread: Array

    def __getitem__(self, part: slice) -> "Normalisation":
        return Normalisation(self.mean[part], self.spread[part])

    def remove(self, values: Array, dtype: Any) -> Array:
        column = (-1, *[1] * (values.ndim - 1))
        return ((values - self.mean.reshape(column)) / self.spread.reshape(column)).astype(dtype, order="C")


@dataclass(frozen=True)
class DataModel:
    """Per output: a head, the ``reach`` of each of its signs of novelty, and the ``variance`` coefficients."""

    spec: DataRecipe
    units: Normalisation  # of the inputs, and then of the outputs
    heads: list[Head]
    reach: list[Array]
    variance: list[Array]

    def arrays(self) -> dict[str, Array]:
        """By their names in a file."""
        found = {"mean": self.units.mean, "spread": self.units.spread}
        for i, head in enumerate(self.heads):
            found |= {f"{name}_{i}": getattr(head, name) for name in HEAD_ARRAYS}
            found |= {f"reach_{i}": self.reach[i], f"variance_{i}": self.variance[i]}
        return found

    @classmethod
    def from_arrays(cls, spec: DataRecipe, arrays: dict[str, Array]) -> "DataModel":
        outputs = range(len(spec.sights))
        heads = [Head(spec.sights[i], spec.growth, *(arrays[f"{n}_{i}"] for n in HEAD_ARRAYS)) for i in outputs]
        reach, variance = ([arrays[f"{name}_{i}"] for i in outputs] for name in ("reach", "variance"))
        return cls(spec, Normalisation(arrays["mean"], arrays["spread"]), heads, reach, variance)
