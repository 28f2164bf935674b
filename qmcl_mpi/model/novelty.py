"""How far a stencil lies from the training data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base import Array
from ..config.sections import ForecastSettings
from ..domain.stencil import Stencil
from ..kernels.gaussian import keys, queries
from ..parallel.algebra import product
from .features import JumpQuery

# Little is lost in handing over to a good scheme, so that is done well before the limit: between these shares of it.
HANDOVER = (0.45, 0.85)


@dataclass(frozen=True)
class AnchorNovelty:
    """The distance to the nearest anchor, over the farthest that a training stencil lies from it.

    So every stencil on which the radii were measured scores at most 1.
    """

    anchors: Array
    radii: Array

    @cached_property
    def keys(self) -> Array:
        """(query, anchor)."""
        return np.ascontiguousarray(keys(self.anchors).T)

    def nearest(self, stencils: Array) -> tuple[Array, Array]:
        closeness = product(queries(stencils), self.keys)
        index = closeness.argmax(axis=1)
        return index, np.sqrt(abs(closeness[np.arange(len(index)), index]))

    def __call__(self, stencils: Array) -> Array:
        index, distance = self.nearest(stencils)
        return distance / self.radii[index]


@dataclass(frozen=True)
class RangeNovelty:
    """The largest of some `magnitudes`, each over its range in the training data. It costs next to nothing."""

    ranges: Array

    def __call__(self, magnitudes: Array) -> Array:
        return (magnitudes / self.ranges).max(axis=1)


def magnitudes(stencil: Stencil, query: JumpQuery, queries: Array, size: Array, sharpness: Array) -> Array:
    """Along axis 1: what grows as a stencil leaves the training data."""
    if query.scale_free:
        return sharpness
    return np.concatenate([sharpness, size, abs(queries[:, stencil.anchors])], axis=1)


def trust(novelty: Array, options: ForecastSettings) -> Array:
    """The share of the closure that is kept: far from its data it only extrapolates."""
    limit = options.novelty_limit
    if options.fallback == "best":
        begin, end = (share * limit for share in HANDOVER)
        return np.clip((end - novelty) / (end - begin), 0.0, 1.0)
    return (limit / np.maximum(novelty, limit)) ** 2
