"""The Fourier transform of whole real fields. Behind an end the grid goes on into its mirror image."""

import math

import numpy as np
import scipy.fft

from ..base import Array
from .grid import Grid


class Waves:
    """A field's ``period`` takes in its mirror images, and it has ``count`` waves, of which conjugates are left out."""

    def __init__(self, grid: Grid) -> None:
        self.period = [n if wraps else 2 * n for n, wraps in zip(grid.cells, grid.periodic, strict=True)]
        self.box = tuple(slice(0, n) for n in self.period)
        self.count = math.prod(self.period[:-1]) * (self.period[-1] // 2 + 1)
        self._space = tuple(range(-grid.ndim, 0))

    def frequencies(self) -> Array:
        """(axis, wave), in cycles per cell."""
        axes = [*map(scipy.fft.fftfreq, self.period[:-1]), scipy.fft.rfftfreq(self.period[-1])]
        return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))

    def spectrum(self, values: Array) -> Array:
        """From (..., *period) to (..., wave). It keeps sums of squares."""
        spectrum = scipy.fft.rfftn(values, axes=self._space, norm="ortho")
        return spectrum.reshape(*values.shape[: -len(self.period)], self.count)

    def in_space(self, spectrum: Array) -> Array:
        """The way back."""
        shaped = spectrum.reshape(*spectrum.shape[:-1], *self.period[:-1], -1)
        return scipy.fft.irfftn(shaped, self.period, self._space, norm="ortho")
