"""Sums over snapshots, from which R², spectra and calibration follow."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...base import Array
from ...data.normalisation import Normalisation
from ...parallel.communicator import Communicator

INTERVALS = (0.5, 0.8, 0.9, 0.95, 0.99)  # central ones, of a normal error with the stated variance
SPREAD_EDGES = 2.0 ** np.arange(-16, 6.1, 0.5)  # of the stated spread, in units of the output's own
FEWEST_CELLS = 50  # in a bin that is reported


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


class Spectra:
    """Power by the length of the wave vector, in cycles per cell. An open axis is tapered by a Hann window."""

    def __init__(self, cells: Sequence[int], periodic: Sequence[bool]) -> None:
        steps = np.meshgrid(*(np.fft.fftfreq(n, 1.0) for n in cells), indexing="ij", sparse=True)
        self._step = 1 / min(min(cells), 512)
        self.count = int(0.5 / self._step) + 1
        lengths = np.sqrt(sum(step**2 for step in steps)) / self._step
        self._shell = np.floor(lengths + 0.5 + 1e-9).astype(int).ravel()  # a wave between two shells joins the outer
        windows = (np.ones(n) if wraps else np.hanning(n + 2)[1:-1] for n, wraps in zip(cells, periodic, strict=True))
        self._taper = math.prod(np.meshgrid(*windows, indexing="ij", sparse=True), start=np.ones(cells))
        self._taper /= np.sqrt(np.mean(self._taper**2))

    @property
    def wavenumbers(self) -> Array:
        return self._step * np.arange(self.count)

    def __call__(self, values: Array) -> Array:
        """Summed over the snapshots (time, *cells)."""
        waves = np.fft.fftn(values * self._taper, axes=range(1, values.ndim)) / self._taper.size
        return np.bincount(self._shell, (abs(waves) ** 2).sum(axis=0).ravel(), self.count)[: self.count]


class Sums:
    """Of the outputs in the model's own ``units``, over valid cells."""

    def __init__(
        self, names: Sequence[str], units: Normalisation, cells: tuple[int, ...], periodic: Sequence[bool]
    ) -> None:
        self._names, self._units, self._spectra, count = names, units, Spectra(cells, periodic), len(names)
        self._counts = np.zeros(3)  # snapshots, cells, and cells beyond the training data
        self._products = np.zeros((count, 3, 3))  # of 1, the truth and the error
        self._power = np.zeros((count, 3, self._spectra.count))  # of the truth, the closure and the error
        self._covered = np.zeros((count, len(INTERVALS)))
        self._bins = np.zeros((count, 3, len(SPREAD_EDGES) + 1))  # cells, stated variance, squared error
        self._error_map, self._valid_map = np.zeros((count, *cells)), np.zeros(cells)

    def add(self, truth: Array, closure: Array, variance: Array, is_novel: Array, valid: Array) -> None:
        """The first three are (output, time, *cells)."""
        self._counts += len(valid), valid.sum(), is_novel.sum()
        self._valid_map += valid.sum(axis=0)
        truth, closure = (self._units(values) * valid for values in (truth, closure))
        for i in range(len(truth)):
            error = closure[i] - truth[i]
            rows = np.array([np.ones(valid.sum()), truth[i][valid], error[valid]])
            self._products[i] += rows @ rows.T
            self._power[i] += [self._spectra(values) for values in (truth[i], closure[i], error)]
            self._error_map[i] += (error**2).sum(axis=0)
            spread, miss = np.sqrt(variance[i][valid]) / self._units.unit[i], abs(error[valid])
            self._covered[i] += [np.count_nonzero(miss <= ndtri((1 + share) / 2) * spread) for share in INTERVALS]
            place, bins = np.searchsorted(SPREAD_EDGES, spread), self._bins.shape[2]
            self._bins[i] += [np.bincount(place, weights, bins) for weights in (None, spread**2, miss**2)]

    def gather(self, comm: Communicator) -> None:
        """Collective."""
        for part in (
            self._counts,
            self._products,
            self._power,
            self._covered,
            self._bins,
            self._error_map,
            self._valid_map,
        ):
            comm.sum(part)

    @property
    def samples(self) -> int:
        return int(self._counts[1])

    def error_map(self) -> Array:
        """The RMS error in each cell, and NaN where it is never valid."""
        spread = self._units.unit.reshape(-1, *[1] * self._valid_map.ndim)
        return spread * np.sqrt(self._error_map / np.where(self._valid_map > 0, self._valid_map, np.nan))

    def _skill(self, i: int) -> dict[str, float | None]:
        means = self._products[i] / self.samples
        (truth, cross), (_, error) = means[1:, 1:] - np.outer(means[0, 1:], means[0, 1:])
        truth = truth if truth > 1e-12 * means[1, 1] else np.nan  # a constant truth has no variance to explain
        found = {
            "r2": 1 - means[2, 2] / truth,
            "correlation": (truth + cross) / np.sqrt(truth * (truth + 2 * cross + error)),
            "rms_error": self._units.unit[i] * np.sqrt(means[2, 2]),
            "bias": self._units.unit[i] * means[0, 2],
            "error": np.sqrt(means[2, 2] / truth),
            "error_of_zero": np.sqrt(1 + (means[0, 1] + self._units.mean[i] / self._units.unit[i]) ** 2 / truth),
        }
        return {name: _number(value) for name, value in found.items()}

    def _calibration(self, i: int) -> dict[str, Any]:
        cells, stated, squares = self._bins[i]
        kept, unit = cells >= FEWEST_CELLS, self._units.unit[i]
        return {
            "spread_over_error": _number(np.sqrt(stated.sum() / squares.sum())),
            "intervals": INTERVALS,
            "coverage": (self._covered[i] / self.samples).tolist(),
            "stated_spread": (unit * np.sqrt(stated[kept] / cells[kept])).tolist(),
            "actual_error": (unit * np.sqrt(squares[kept] / cells[kept])).tolist(),
        }

    def metrics(self) -> dict[str, Any]:
        outputs: dict[str, dict[str, Any]] = {}
        with np.errstate(all="ignore"):
            for i, name in enumerate(self._names):
                power = self._units.unit[i] ** 2 * self._power[i] / self._counts[0]
                spectrum = dict(zip(("truth", "qmcl", "error"), power.tolist(), strict=True))
                outputs[name] = self._skill(i) | {"spectrum": spectrum, "calibration": self._calibration(i)}
        errors = {}
        for closure, key in (("qmcl", "error"), ("none", "error_of_zero")):
            each = [own.pop(key) for own in outputs.values()]
            errors[closure] = {"mean": None if None in each else float(np.mean(each))}
        return {
            "snapshots": int(self._counts[0]),
            "samples": self.samples,
            "novel_fraction": self._counts[2] / self.samples,
            "errors": errors,
            "wavenumbers": self._spectra.wavenumbers.tolist(),
            "outputs": outputs,
        }


def skill_table(metrics: dict[str, Any]) -> list[list[str]]:
    """A header and one row per output, as text."""
    rows = [["output", "R²", "correlation", "RMS error", "bias", "spread over error", "in the 90% interval"]]
    for name, own in metrics["outputs"].items():
        calibration = own["calibration"]
        values = [own[key] for key in ("r2", "correlation", "rms_error", "bias")]
        values += [calibration["spread_over_error"], calibration["coverage"][calibration["intervals"].index(0.9)]]
        pairs = zip(values, (".3f", ".3f", "#.3g", ".2g", ".2f", ".1%"), strict=True)
        rows.append([name, *("undefined" if value is None else format(value, style) for value, style in pairs)])
    return rows
