"""Means over cells or faces on one grid from those on another, which covers the same box."""

from collections.abc import Sequence

import numpy as np

from ..base import Array

SMOOTH, STEPWISE = 5, 1  # degrees of the spline through the running sum


def resampled(means: Array, cells: tuple[int, ...], degree: int = SMOOTH) -> Array:
    """With these ``cells`` on the last axes. Sums are kept between any two faces that both grids have."""
    from scipy.interpolate import make_interp_spline

    for axis, count in enumerate(cells, -len(cells)):
        own = means.shape[axis]
        level = means.mean(axis=axis, keepdims=True)  # without it, the sum would cost digits
        running = np.cumsum(np.insert(means - level, 0, 0.0, axis), axis=axis) / own
        fitting = min(degree, own if own % 2 else own - 1)  # older SciPy has only odd degrees
        spline = make_interp_spline(np.linspace(0, 1, own + 1), running, fitting, axis=axis)
        means = level + count * np.diff(spline(np.linspace(0, 1, count + 1)), axis=axis)
    return means


def on_coarse_grid(values: Array, factor: int, places: Sequence[float]) -> Array:
    """Along each of the last axes they lie at a place in the cell: 0 for its mean, and ±0.5 for a face."""
    for axis, place in enumerate(places, -len(places)):
        blocks = np.moveaxis(values, axis, -1)
        blocks = blocks.reshape(*blocks.shape[:-1], -1, factor)
        values = np.moveaxis(blocks[..., 0 if place < 0 else -1] if place else blocks.mean(axis=-1), -1, axis)
    return values


def on_fine_grid(values: Array, factor: int, places: Sequence[float]) -> Array:
    """The way back. Between faces it interpolates."""
    from scipy.interpolate import make_interp_spline

    for axis, place in enumerate(places, -len(places)):
        own = values.shape[axis]
        if place and own > 1:
            coarse, fine = ((np.arange(count) + 0.5 + place) / count for count in (own, factor * own))
            values = make_interp_spline(coarse, values, 3 if own > 3 else 1, axis=axis)(fine)
        else:
            values = np.moveaxis(resampled(np.moveaxis(values, axis, -1), (factor * own,)), -1, axis)
    return values
