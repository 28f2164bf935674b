"""Cell means on one grid from those on another, which covers the same box."""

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
