"""How well a closure from data gives the outputs of snapshots: R², spectra, and the honesty of its variance."""

import math
from typing import Any

import numpy as np
from scipy.special import erfinv

from ..base import Array
from ..domain.grid import Grid
from ..parallel.communicator import Communicator
from .comparison import plain

INTERVALS = (0.5, 0.8, 0.9, 0.95, 0.99)  # central ones, of a normal error with the stated variance
SPREAD_EDGES = 2.0 ** np.arange(-16, 6.1, 0.5)  # of the stated spread, in units of the output's own
FEWEST_CELLS = 50  # in a bin that is reported


class Spectra:
    """Power by the length of the wave vector, in cycles per cell. An open axis is tapered by a Hann window."""

    def __init__(self, grid: Grid) -> None:
        shells_per_cycle = min(*grid.cells, 512)
        self.wavenumbers = np.arange(shells_per_cycle // 2 + 1) / shells_per_cycle
        waves = np.meshgrid(*(np.fft.fftfreq(cells, 1.0) for cells in grid.cells), indexing="ij")
        lengths = np.linalg.norm(waves, axis=0)
        # A wave between two shells joins the outer one.
        self._shell = (shells_per_cycle * lengths + 0.5 + 1e-9).astype(int).ravel()
        windows = [
            np.ones(cells) if wraps else np.hanning(cells + 2)[1:-1]
            for cells, wraps in zip(grid.cells, grid.periodic, strict=True)
        ]
        taper = math.prod(np.ix_(*windows))
        self._taper: Array = taper / np.sqrt(grid.size * np.sum(taper**2))

    def __call__(self, values: Array) -> Array:
        """The power of snapshots (time, *cells), summed over them."""
        waves = np.fft.fftn(values * self._taper, axes=range(1, values.ndim))
        return np.bincount(self._shell, np.sum(abs(waves) ** 2, axis=0).ravel())[: len(self.wavenumbers)]


class Skill:
    """The sums over snapshots for one output, which had this ``mean`` and ``spread`` in training."""

    def __init__(self, mean: float, spread: float, spectra: Spectra, grid: Grid) -> None:
        self._mean = mean
        self._edges = spread * SPREAD_EDGES
        self._spectra = spectra
        self.sums = {
            "products": np.zeros((3, 3)),  # of 1, the truth and the error
            "power": np.zeros((3, len(spectra.wavenumbers))),  # of the truth, the closure and the error
            "covered": np.zeros(len(INTERVALS)),
            "bins": np.zeros((3, len(SPREAD_EDGES) + 1)),  # of cells, the stated variance and the squared error
            "map": np.zeros((2, *grid.cells)),  # of valid times and the squared error
        }

    def add(self, truth: Array, closure: Array, variance: Array, valid: Array) -> None:
        """All arrays are (time, *cells). Land counts as the mean."""
        sums = self.sums
        error = (closure - truth) * valid
        truth = (truth - self._mean) * valid
        rows = np.array([valid[valid], truth[valid], error[valid]])
        spread = np.sqrt(variance[valid])
        place = np.searchsorted(self._edges, spread)
        sums["products"] += rows @ rows.T
        sums["power"] += [self._spectra(values) for values in (truth, truth + error, error)]
        sums["covered"] += np.sum(abs(rows[2]) <= np.outer(np.sqrt(2) * erfinv(INTERVALS), spread), axis=1)
        for total, weights in zip(sums["bins"], (None, spread**2, rows[2] ** 2), strict=True):
            total += np.bincount(place, weights, len(total))
        sums["map"] += np.sum([valid, error**2], axis=1)

    def error_map(self) -> Array:
        """The RMS error in each cell, and NaN where the cell is never valid."""
        times, squares = self.sums["map"]
        return np.sqrt(squares / np.where(times, times, np.nan))

    @np.errstate(all="ignore")
    def metrics(self, comm: Communicator, snapshots: int) -> tuple[dict[str, Any], Array]:
        """The output's entry in metrics.json; and √(1 - R²) for the closure, and for an answer of zero.

        It adds up the sums of all ranks, so it is collective, and comes once, after the last snapshot.
        """
        products, power, covered, bins, _ = map(comm.sum, self.sums.values())
        samples = products[0, 0]
        (_, mean, bias), (_, square, cross), (_, _, error) = products / samples
        variance = square - mean**2
        if variance <= 1e-12 * square:
            variance = np.nan  # a constant truth has no variance to explain
        covariance = variance + cross - mean * bias  # of the truth and the closure
        cells, stated, actual = bins[:, bins[0] >= FEWEST_CELLS]
        entry = {
            "r2": plain(1 - error / variance),
            "correlation": plain(covariance / np.sqrt(variance * (2 * covariance - variance + error - bias**2))),
            "rms_error": plain(np.sqrt(error)),
            "bias": plain(bias),
            "spectrum": dict(zip(("truth", "qmcl", "error"), plain(power / snapshots), strict=True)),
            "calibration": {
                "spread_over_error": plain(np.sqrt(bins[1].sum() / bins[2].sum())),
                "intervals": INTERVALS,
                "coverage": plain(covered / samples),
                "stated_spread": plain(np.sqrt(stated / cells)),
                "actual_error": plain(np.sqrt(actual / cells)),
            },
        }
        return entry, np.sqrt([error / variance, 1 + (mean + self._mean) ** 2 / variance])
