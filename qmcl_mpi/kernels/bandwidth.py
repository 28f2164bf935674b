"""Global and variable bandwidths."""

import numpy as np

from ..base import Array
from ..errors import InputError

TUNING_SAMPLES = 2048
REFERENCE_SAMPLES = 4096
NEIGHBOURS = 8
STEPS_PER_OCTAVE = 16


def tune_width(points: Array, local: Array | None = None) -> float:
    """The width that maximises d log Σk / d log width, for k = exp(-‖x - y‖² / (width b(x) b(y))).

    The rule is from Coifman, Shkolnisky, Sigworth and Singer (2008); ``local`` holds b. Candidates lie
    on a fixed logarithmic grid, so that round-off cannot move the answer.
    """
    from scipy.spatial.distance import cdist

    lowest, bins = -200 * STEPS_PER_OCTAVE, 400 * STEPS_PER_OCTAVE
    counts = np.zeros(bins)
    for first in range(0, len(points), 128):
        squares = cdist(points[first : first + 128], points, "sqeuclidean")
        if local is not None:
            squares /= local[first : first + 128, None] * local
        index = np.rint(STEPS_PER_OCTAVE * np.log2(np.maximum(squares, 2.0**-200))) - lowest
        counts += np.bincount(np.minimum(index, bins - 1).astype(int).ravel(), minlength=bins)
    used = np.flatnonzero(counts[1:]) + 1
    if not len(used):
        raise InputError("all training samples are equal, so no kernel bandwidth can be tuned")
    # Distances 60 octaves below the largest are round-off between equal samples.
    used = used[used > used[-1] - 60 * STEPS_PER_OCTAVE]
    space = np.arange(used[0], used[-1] + 1)
    ratio = 2.0 ** ((used - space[:, None]) / STEPS_PER_OCTAVE)
    kernel = counts[used] * np.exp(-np.minimum(ratio, 200.0))
    slope = (kernel * ratio).sum(axis=1) / (kernel.sum(axis=1) + counts[: used[0]].sum())
    return float(2.0 ** ((space[slope.argmax()] + lowest) / STEPS_PER_OCTAVE))


class LocalBandwidth:
    """b(z): the RMS distance from z to its nearest reference points, relative to their own mean.

    It grows where the data are sparse, like the power of the density in Berry and Harlim (2016). A fixed
    reference makes it one function in and out of sample, at a cost that the training size does not touch.
    """

    def __init__(self, reference: Array) -> None:
        from scipy.spatial import cKDTree

        self.reference = reference
        self._tree = cKDTree(reference)
        self.unit = float(self._distance(reference).mean()) or 1.0

    def _distance(self, points: Array) -> Array:
        nearest = list(range(1, min(NEIGHBOURS, len(self.reference)) + 1))
        return np.sqrt(np.mean(self._tree.query(points, nearest)[0] ** 2, axis=1))

    def __call__(self, points: Array) -> Array:
        # Repeated samples would give a bandwidth of zero.
        return np.maximum(self._distance(points) / self.unit, 1e-3) if len(points) else np.zeros(0)
