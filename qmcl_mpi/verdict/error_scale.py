"""What an error is measured against. That is the truth's variation in space, where it has any."""

import numpy as np

from ..base import Array

ROUND_OFF = 1e-24  # a variance below this share of the mean square is none


def overall_variance(mean: Array, variance: Array) -> Array:
    """Per field, from the ``mean`` and ``variance`` over all cells, times and trajectories.

    A constant field is measured against its size, and one that is zero against 1.
    """
    square = mean**2 + variance
    return np.where(variance > ROUND_OFF * square, variance, np.where(square > 0, square, 1.0))


def varies_in_space(in_space: Array, mean: Array, variance: Array) -> Array:
    """``in_space`` is the variance about the mean in space, and broadcasts against the other two."""
    return in_space > ROUND_OFF * (mean**2 + variance)


def error_scale(in_space: Array, mean: Array, variance: Array) -> Array:
    """``in_space``, or for a uniform field, such as that of an ODE, the `overall_variance`."""
    return np.where(varies_in_space(in_space, mean, variance), in_space, overall_variance(mean, variance))
