"""The draws of an ensemble whose measurement is Gaussian.

What a closure cannot explain does not start afresh in every step, so the state of a member includes it: the
*residual* ξ of each term and site, in units of its deviation. A draw is a measurement of the residual, and
leaves it at the outcome. A step later it has relaxed, and is Gaussian about φ ξ with the variance 1 - φ².
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.grid import Grid
from ..parallel.partition import Box, box_shape
from ..parallel.sampling import mix, uniform

REACH = 4  # cells on either side over which new draws are smoothed


@dataclass(frozen=True)
class Noise:
    """The law of the residual; docs/reference/model.md describes it."""

    scale: Array  # per term
    persistence: Array  # φ
    mixing: Array  # (term, term), with rows of unit length
    smoothing: Array  # (axis, 2 REACH + 1), likewise

    @classmethod
    def white(cls, domain: Domain) -> "Noise":
        terms, only_the_site = len(domain.terms), np.eye(1, 2 * REACH + 1, REACH)
        return cls(np.ones(terms), np.zeros(1), np.eye(terms), np.repeat(only_the_site, domain.grid.ndim, axis=0))

    @classmethod
    def of(cls, read: Callable[[str], Array]) -> "Noise":
        return cls(*(read(f"noise_{item.name}") for item in fields(cls)))

    def arrays(self) -> dict[str, Array]:
        return {f"noise_{item.name}": getattr(self, item.name) for item in fields(self)}


def global_places(grid: Grid, box: Box, reach: int) -> Iterator[Array]:
    """Along each axis, numbers for the places of a box and ``reach`` more on either side, whichever box has them."""
    for part, cells, periodic in zip(box, grid.cells, grid.periodic, strict=True):
        around = np.arange(part.start - reach, part.stop + reach)
        yield around % cells if periodic else around + reach


class Residual:
    """For the ``members`` of a batch on a box of sites. A draw depends on the global place, and not on the box."""

    def __init__(self, noise: Noise, grid: Grid, box: Box, members: Sequence[int], seed: int) -> None:
        self._noise = noise
        self._shape = box_shape(box)
        axes: list[Any] = [range(len(noise.scale)), members, *global_places(grid, box, REACH)]
        self._keys = mix(seed, *np.meshgrid(*axes, indexing="ij", sparse=True))
        self.values = np.zeros((len(noise.scale), len(members), *self._shape))

    def _fresh(self, step: int) -> Array:
        """Standard normal numbers, correlated in space and between the terms."""
        from scipy.special import ndtri

        values = ndtri(uniform(self._keys, step))
        for axis, (taps, cells) in enumerate(zip(self._noise.smoothing, self._shape, strict=True), start=2):
            along = values.swapaxes(0, axis)
            shifted = [taps[i] * along[i : i + cells] for i in np.flatnonzero(taps)]
            values = np.sum(shifted, axis=0).swapaxes(0, axis)
        return np.einsum("ij,j...->i...", self._noise.mixing, values)

    def draw(self, step: int, steps_passed: int, afresh: bool) -> None:
        fresh, kept = self._fresh(step), float(self._noise.persistence[0]) ** steps_passed
        self.values = fresh if afresh else kept * self.values + math.sqrt(1 - kept**2) * fresh

    @property
    def scaled(self) -> Array:
        """Times the deviation of each term, this is what a member adds to the mean."""
        return np.einsum("i,i...->i...", self._noise.scale, self.values)
