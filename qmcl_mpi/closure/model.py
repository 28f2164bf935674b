"""A trained closure: its small parts, and the way to its large ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..grid.geometry import Geometry
from ..kernels.bandwidth import LocalBandwidth
from ..kernels.gaussian import keys, queries
from ..kernels.scaling import Scaling
from .novelty import Novelty
from .settings import Recipe


@dataclass(frozen=True)
class ConditioningKernel:
    """f(z, z') = exp(-‖z - z'‖² / (width b(z) b(z'))) on scaled stencils, where width = ε' J."""

    scaling: Scaling
    width: float
    local: LocalBandwidth | None

    def bandwidths(self, stencils: Array) -> Array:
        return np.ones(len(stencils)) if self.local is None else self.local(stencils)

    def queries(self, stencils: Array) -> Array:
        """``queries @ keys.T`` is log √f."""
        return queries(stencils, 1.0 if self.local is None else 1 / self.local(stencils))

    def keys(self, stencils: Array, bandwidths: Array) -> Array:
        return keys(stencils, 0.5 / (self.width * bandwidths))


@dataclass(frozen=True)
class Model:
    """``read(name, index)`` gives a part of a large array; docs/files.md lists them."""

    recipe: Recipe
    kernel: ConditioningKernel
    novelty: Novelty
    linear: Array  # (1 + feature, observable): least squares on the scaled stencil
    block_samples: tuple[int, ...]
    block_functions: tuple[int, ...]
    read: Callable[[str, Any], Array]

    @property
    def geometry(self) -> Geometry:
        return self.recipe.geometry
