"""The closure of one output.

At each site the effect gives weights w = softmax(keys @ query), as in any memoryless closure. Observable i is the
number s^growth (table @ query)ᵢ times a *patch*, a fixed pattern on the cells around the site. The output is the sum,
over the sites, of Σᵢ wᵢ × observable i. Patches that sum to zero only move the quantity between neighbours.
"""

from dataclasses import dataclass

import numpy as np

from ...base import Array
from ...kernels.softmax import softmax_in_place
from ...parallel.partition import inner
from .sight import Sight


@dataclass(frozen=True)
class Reading:
    """A head's work at the sites (time, *sites) of ``shape``, which are flattened into the last axis of each array."""

    shape: tuple[int, ...]
    queries: Array
    size: Array
    sharpness: Array  # the RMS exponent of the weights
    weights: Array
    answers: Array  # table @ query
    factor: Array  # s^growth, and zero at a site that is not valid

    @property
    def strengths(self) -> Array:
        """How much of each patch a site lays down."""
        strengths = self.weights * self.answers
        strengths *= self.factor
        return strengths


@dataclass(frozen=True)
class Head:
    """``keys`` and ``table`` are (sample, query), and ``patches`` is (patch cell, sample)."""

    sight: Sight
    growth: float
    size_weights: Array
    keys: Array
    table: Array
    patches: Array

    @property
    def _ndim(self) -> int:
        return len(self.sight.widths[0])

    @property
    def patch_widths(self) -> tuple[int, ...]:
        return (round(len(self.patches) ** (1 / self._ndim)),) * self._ndim

    def read(self, scaled: Array, valid: Array | None, ghosts: int) -> Reading:
        """At every site whose patch reaches the cells inside the ``ghosts`` of ``scaled``, (input, time, *padded)."""
        margin = ghosts - self.patch_widths[0] // 2
        rows = self.sight.stencils(scaled, valid, margin)
        queries = rows.reshape(len(rows), -1)
        size = self.sight.to_queries(queries, self.size_weights)
        weights, answers = np.split(np.concatenate([self.keys, self.table]) @ queries, 2)
        sharpness = np.sqrt(np.einsum("ks,ks->s", weights, weights) / len(weights))
        softmax_in_place(weights, axis=0)
        factor = size**self.growth
        if valid is not None:
            factor *= inner(valid, self._ndim, margin).ravel()
        return Reading(rows.shape[1:], queries, size, sharpness, weights, answers, factor)

    def lay(self, strengths: Array, shape: tuple[int, ...]) -> Array:
        """Add up the patches of the sites of ``shape`` on the cells (time, *cells)."""
        widths, laid = self.patch_widths, self.patches @ strengths
        # In the flattened sites an offset is one number, and long rows add up much faster than short ones.
        offsets = np.ravel_multi_index(tuple(np.indices(widths).reshape(len(widths), -1)), shape[1:]).tolist()
        total, length = np.zeros(laid.shape[1], laid.dtype), laid.shape[1] - offsets[-1]
        for part, offset in zip(laid, offsets, strict=True):
            total[:length] += part[offset : offset + length]
        cells = (slice(0, n - width + 1) for n, width in zip(shape[1:], widths, strict=True))
        return total.reshape(shape)[(slice(None), *cells)]

    def at_cells(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Of values (..., site), those at the cells themselves, as (..., time, *cells)."""
        return inner(values.reshape(*values.shape[:-1], *shape), self._ndim, self.patch_widths[0] // 2)

    def signs_of_novelty(self, reading: Reading) -> Array:
        """(sign, site): magnitudes that grow as a stencil leaves the training data."""
        if self.sight.scale_free:
            return reading.sharpness[None]
        return np.vstack([reading.sharpness, reading.size, abs(reading.queries[self.sight.levels])])

    def variance_terms(self, reading: Reading) -> Array:
        """(term, site). The logarithm of the error's variance is linear in these."""
        return np.vstack([reading.weights, np.log(reading.size), np.log1p(reading.sharpness)])
