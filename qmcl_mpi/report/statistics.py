"""The climate of a run, for chaotic systems whose trajectories no forecast can follow for long."""

from typing import Any

import numpy as np
import scipy.fft

from ..base import Array
from ..io.trajectories import Trajectories
from ..parallel.communicator import Communicator
from .metrics import common_lengths, measured_fields, plain, read_slabs, valid_cells

BINS = 48
LAGS = 200
PROBES = 16  # cells whose time series give the autocorrelation


def _sums(file: Trajectories, i: int, length: int, edges: Array, mean: Array, lags: int) -> list[Array]:
    """One trajectory's histogram, power along x and lagged products, each per field."""
    cells = file.domain.grid.cells
    counts, power, series = np.zeros((len(mean), BINS)), np.zeros((len(mean), cells[0] // 2 + 1)), []
    for _, values in read_slabs(file, i, length, 1):
        centred = np.zeros((*values.shape[:2], file.domain.grid.size))  # land counts as the mean
        centred[..., valid_cells(file, i)] = values - mean[:, None, None]
        centred = centred.reshape(*values.shape[:2], cells[0], -1)
        power += (abs(scipy.fft.rfft(centred, axis=2) / cells[0]) ** 2).mean(axis=3).sum(axis=1)
        series.append(centred[:, :, :: max(1, cells[0] // PROBES), 0].copy())
        for count, field, bounds in zip(counts, values, edges, strict=True):
            count += np.histogram(np.clip(field, bounds[0], bounds[-1]), bounds)[0]
    spectrum = scipy.fft.rfft(np.concatenate(series, axis=1), 2 * length, axis=1)
    products = scipy.fft.irfft(abs(spectrum) ** 2, axis=1)[:, :lags].sum(axis=2)
    return [counts, power, products]


def compare_statistics(comm: Communicator, truth: Trajectories, forecasts: dict[str, Trajectories]) -> dict[str, Any]:
    """Distribution, spectrum and autocorrelation over all steps, with their errors. Collective.

    The errors are the total variation distance, the summed absolute difference in power over the truth's
    power, and the RMS difference over the lags; each is a mean over the fields.
    """
    lengths, count = common_lengths(truth, forecasts), len(measured_fields(truth))
    mine, lags = range(comm.rank, truth.count, comm.size), min(LAGS, max(1, min(lengths) // 4))
    extremes, total = np.full((2, count), -np.inf), np.zeros(count)
    for i in mine:
        for _, values in read_slabs(truth, i, lengths[i], 1):
            flat = values.reshape(count, -1)
            extremes = np.maximum(extremes, [-flat.min(axis=1), flat.max(axis=1)])
            total = total + values.mean(axis=2).sum(axis=1)
    times = sum(lengths) - len(lengths)
    low, high = comm.max(extremes) * [[-1], [1]]
    margin = 0.2 * (high - low) + 1e-9 * (1 + abs(high))
    edges = np.linspace(low - margin, high + margin, BINS + 1).T
    mean = comm.sum(total) / times
    curves: dict[str, dict[str, Array]] = {}
    for name, file in {"truth": truth, **forecasts}.items():
        sums = [np.zeros((count, n)) for n in (BINS, truth.domain.grid.cells[0] // 2 + 1, lags)]
        survived = all(own >= needed for own, needed in zip(file.lengths, lengths, strict=True))
        for i in mine if survived else ():
            sums = [a + b for a, b in zip(sums, _sums(file, i, lengths[i], edges, mean, lags), strict=True)]
        counts, power, products = (comm.sum(part) * (1.0 if survived else np.nan) for part in sums)
        products /= times - len(lengths) * np.arange(lags)
        with np.errstate(all="ignore"):
            curves[name] = {
                "distribution": counts / counts.sum(axis=1, keepdims=True),
                "spectrum": power / times,
                "autocorrelation": products / products[:, :1],
            }
    errors = {}
    for name in forecasts:
        gap = {key: abs(curves[name][key] - true) for key, true in curves["truth"].items()}
        errors[name] = {
            "distribution": plain(0.5 * gap["distribution"].sum(axis=1).mean()),
            "spectrum": plain((gap["spectrum"].sum(axis=1) / curves["truth"]["spectrum"].sum(axis=1)).mean()),
            "autocorrelation": plain(np.sqrt((gap["autocorrelation"] ** 2).mean(axis=1)).mean()),
        }
    listed = {name: {key: plain(values) for key, values in own.items()} for name, own in curves.items()}
    return {"errors": errors, "edges": plain(edges), "curves": listed}
