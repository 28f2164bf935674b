"""Where the flow is rough. A high-order scheme misses next to nothing elsewhere, so a closure can skip those sites."""

import math
from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..domain.stencil import Stencil
from ..kernels.scaling import Scaling
from .features import LEVEL_GAIN

TAPS = 5  # cells in a difference, at most


def _line(stencil: Stencil, axis: int) -> Array:
    """The cells of a window that lie in line with its site, in their order: up to four around a face."""
    is_flux, real = stencil.domain.form == "flux", stencil.offsets[0, : stencil.cells]
    in_line = ~np.delete(real, axis, axis=1).any(axis=1)
    return np.flatnonzero(in_line & (abs(real[:, axis] + 0.5 * is_flux) <= 2))


@dataclass(frozen=True)
class Roughness:
    """The root of the summed squares of each field's highest difference, across a face or along each axis of a cell.

    Fields count in their own variation, and the result in units of a threshold.
    """

    window_size: int
    cells: Array  # (line, tap): their numbers within a window
    weights: Array  # (window, line, tap)

    @classmethod
    def of(cls, stencil: Stencil, scaling: Scaling, threshold: float) -> "Roughness":
        """For linear experts after descent, whose first scaled features are the fields' levels."""
        axes = range(1 if stencil.domain.form == "flux" else stencil.domain.grid.ndim)
        lines = [line for line in (_line(stencil, axis) for axis in axes) if len(line) > 1]
        cells, differences = np.zeros((len(lines), TAPS), int), np.zeros((len(lines), TAPS))
        for i, line in enumerate(lines):
            cells[i, : len(line)] = line
            differences[i, : len(line)] = [(-1) ** k * math.comb(len(line) - 1, k) for k in range(len(line))]
        gains = scaling.matrix[:, : len(stencil.inputs)].sum(axis=0) / LEVEL_GAIN / threshold
        return cls(stencil.cells, cells, gains[:, None, None] * differences)

    def share(self, raw: Array) -> Array:
        """From (site, feature) to (site, 1): the share of a closure, which rises from 0 at 1 to all of it at √2."""
        windows, size = len(self.weights), self.window_size
        values = raw[:, : windows * size].reshape(len(raw), windows, size)[:, :, self.cells]
        squares = np.square((values * self.weights).sum(axis=3)).sum(axis=(1, 2))
        return np.clip(squares - 1, 0, 1)[:, None]
