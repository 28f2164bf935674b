"""The climate of a run, for chaotic systems whose trajectories no forecast can follow for long."""

from typing import Any

import numpy as np
from scipy.fft import irfft, rfft

from ..base import Array
from ..io.trajectories import Trajectories
from .comparison import Comparison, measured_fields, plain, valid_cells

BINS = 48
LAGS = 200
PROBES = 16  # cells whose time series give the autocorrelation


def _curves(comparison: Comparison, file: Trajectories, edges: Array) -> dict[str, Array]:
    """Per field: the share of values in each bin, the power along x, and the autocorrelation. Collective."""
    fields = measured_fields(file)
    cells = file.domain.grid.cells[0]
    lags = np.clip(min(comparison.truth.lengths) // 4, 1, LAGS)
    counts, power, products = (np.zeros((len(fields), size)) for size in (BINS, cells // 2 + 1, lags))
    for trajectory in comparison.own_trajectories:
        valid = valid_cells(file, trajectory)
        series = []
        for times in comparison.slabs(trajectory):
            values = file.block(fields, (trajectory, times))
            for count, field, bounds in zip(counts, values, edges, strict=True):
                count += np.histogram(np.clip(field[:, valid], bounds[0], bounds[-1]), bounds)[0]
            lines = values.reshape(*values.shape[:2], cells, -1) - comparison.mean[..., None]
            lines *= valid.reshape(cells, -1)  # land counts as the mean
            power += (abs(rfft(lines, axis=2) / cells) ** 2).mean(axis=3).sum(axis=1)
            series.append(lines[:, :, :: max(1, cells // PROBES), 0].copy())
        in_time = rfft(np.hstack(series), 2 * comparison.steps + 2, axis=1)
        products += irfft(abs(in_time) ** 2, axis=1)[:, :lags].sum(axis=2)
    for sums in (counts, power, products):
        comparison.comm.sum(sums)
    counts[np.isnan(power[:, 0])] = np.nan  # after a blow-up
    samples = comparison.is_compared.sum()
    products /= samples - file.count * np.arange(lags)
    return {
        "distribution": counts / counts.sum(axis=1, keepdims=True),
        "spectrum": power / samples,
        "autocorrelation": products / products[:, :1],
    }


def compare_statistics(comparison: Comparison, forecasts: dict[str, Trajectories]) -> dict[str, Any]:
    """Distribution, spectrum and autocorrelation over all steps, with their errors. Collective.

    The errors are the total variation distance, the summed absolute difference in power over the truth's
    power, and the RMS difference over the lags; each is a mean over the fields.
    """
    low = comparison.lowest
    high = comparison.highest
    margin = 0.2 * (high - low) + 1e-9 * (1 + abs(high))
    edges = np.linspace(low - margin, high + margin, BINS + 1, axis=1)
    errors = {}
    with np.errstate(all="ignore"):
        curves = {
            name: _curves(comparison, file, edges) for name, file in {"truth": comparison.truth, **forecasts}.items()
        }
        true = curves["truth"]
        for name in forecasts:
            distribution, spectrum, autocorrelation = (abs(curves[name][key] - true[key]) for key in true)
            errors[name] = {
                "distribution": plain(distribution.sum(axis=1).mean() / 2),
                "spectrum": plain(np.mean(spectrum.sum(axis=1) / true["spectrum"].sum(axis=1))),
                "autocorrelation": plain(np.sqrt(np.mean(autocorrelation**2, axis=1)).mean()),
            }
    listed = {name: {key: plain(values) for key, values in own.items()} for name, own in curves.items()}
    return {"errors": errors, "edges": plain(edges), "curves": listed}
