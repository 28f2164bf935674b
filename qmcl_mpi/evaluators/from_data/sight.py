"""What a closure from data sees around a site, and the query that it makes of it.

A stencil holds each input's *level*, its value at the site, and its *jumps* from there to the cells around. A cell that
is not valid has no jump. With s² = Σ c d² + floor² over the jumps d, the query is

    (d / s, levels, coast, log s, 1),

where the coast is -1 on the nearest cells that are not valid, and 0 on the others. Where amplitude is scaled out, the
levels count as jumps, log s is left at zero, and the floor is negligible. Features lie along the first axis here.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...base import Array
from ...parallel.partition import inner

# Stored keys rest on these, so they are part of the file format. The training data have an RMS of 1 in Σ c d².
FLOOR, SCALE_FREE_FLOOR = 0.5, 1e-12


def windows(padded: Array, widths: tuple[int, ...], margin: int) -> Array:
    """(*widths, time, *sites): the cells around each site. Sites lie ``margin`` inside (time, *padded)."""
    sites = inner(padded, len(widths), margin).shape
    corner = padded[(slice(None), *(slice(margin - width // 2, None) for width in widths))]
    # One copy for each offset along the last axis lets NumPy run through whole planes, and not short rows.
    shifted = np.array([corner[..., offset : offset + sites[-1]] for offset in range(widths[-1])], order="C")
    by_offset, *by_site = shifted.strides
    return as_strided(shifted, (*widths, *sites), (*by_site[1:-1], by_offset, *by_site), writeable=False)


@dataclass(frozen=True)
class Sight:
    """Per input that is seen: its index, its stencil, and whether it is ``relative``, with a level that is hidden."""

    inputs: tuple[int, ...]
    widths: tuple[tuple[int, ...], ...]
    relative: tuple[bool, ...]
    mask_widths: tuple[int, ...] | None
    scale_free: bool

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *np.cumsum([math.prod(widths) for widths in self.widths]).tolist()]

    @property
    def stencil_size(self) -> int:
        return self._starts[-1]

    @property
    def size(self) -> int:
        """Of a query."""
        return self.stencil_size + (math.prod(self.mask_widths) if self.mask_widths else 0) + 2

    @property
    def reach(self) -> int:
        return max(width for widths in (*self.widths, self.mask_widths or ()) for width in widths) // 2

    @cached_property
    def _centres(self) -> list[int]:
        """The centre of a stencil has no jump, so its row holds the level."""
        return [(first + stop) // 2 for first, stop in zip(self._starts, self._starts[1:], strict=False)]

    @cached_property
    def levels(self) -> list[int]:
        """The rows that a query keeps as they are."""
        return [] if self.scale_free else self._centres

    def stencils(self, scaled: Array, valid: Array | None, margin: int) -> Array:
        """(feature, time, *sites), from inputs (input, time, *padded). The row of log s is still zero."""
        ndim = scaled.ndim - 2
        levels = np.ascontiguousarray(inner(scaled, ndim, margin))
        rows = np.empty((self.size, *levels.shape[1:]), scaled.dtype)
        for i, (source, widths) in enumerate(zip(self.inputs, self.widths, strict=True)):
            jumps = rows[self._starts[i] : self._starts[i + 1]].reshape(*widths, *rows.shape[1:])
            np.subtract(windows(scaled[source], widths, margin), levels[source], out=jumps)
            if valid is not None:
                jumps *= windows(valid, widths, margin)
            if not self.relative[i]:
                rows[self._centres[i]] = levels[source]
        rows[self.stencil_size : -1], rows[-1] = 0.0, 1.0
        if valid is not None:
            if self.mask_widths:
                coast = ~windows(valid, self.mask_widths, margin)
                rows[self.stencil_size : -2] -= coast.reshape(-1, *rows.shape[1:])
            rows[:-1] *= inner(valid, ndim, margin)
        return rows

    def to_queries(self, rows: Array, size_weights: Array) -> Array:
        """Turn stencils (feature, site) into queries in place, and give s. ``size_weights`` is c."""
        stencil, levels = rows[: self.stencil_size], rows[self.levels]
        floor = SCALE_FREE_FLOOR if self.scale_free else FLOOR
        size = np.sqrt(size_weights @ np.square(stencil) + floor**2)
        stencil *= 1 / size
        rows[self.levels] = levels
        if not self.scale_free:
            np.log(size, out=rows[-2])
        return size
