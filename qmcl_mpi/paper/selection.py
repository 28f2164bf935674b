"""Small sets of samples that cover the training data."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..base import Array, slices
from ..errors import InputError
from ..kernels.gaussian import Gaussian, Points, keys, queries
from ..model.novelty import AnchorNovelty
from ..parallel.algebra import PANEL_ROWS
from ..parallel.communicator import Communicator
from ..parallel.sampling import collect, subsample
from .cholesky import pivoted_cholesky

CANDIDATES = 32768


def candidate_count(samples: int, count: int) -> int:
    """How many samples compete for ``count`` places."""
    return min(samples, max(CANDIDATES, 4 * count))


def _pivots(comm: Communicator, points: Points, width: float, count: int, seed: Sequence[int]) -> Array:
    candidates = subsample(points.total, candidate_count(points.total, count), seed)
    factor = pivoted_cholesky(comm, points.subset(candidates), Gaussian(width), count, seed)
    return np.sort(candidates[factor.pivots])


def choose_samples(comm: Communicator, points: Points, width: float, count: int, seed: Sequence[int]) -> Array:
    """Ascending indices of ``count`` samples, by pivoted Cholesky on seeded candidates. Collective."""
    for narrowing in range(24):
        # A wide kernel in few dimensions runs out of rank before it has chosen enough.
        chosen = _pivots(comm, points, width / 4**narrowing, count, seed)
        if len(chosen) == count:
            return chosen
    raise InputError(f"conditioning.samples asks for {count} per block, but only {len(chosen)} stencils differ")


def fit_novelty(comm: Communicator, points: Points, count: int, seed: Sequence[int]) -> AnchorNovelty:
    """``points`` are centred. Collective."""
    parts = list(slices(points.count, PANEL_ROWS))
    variance = float(comm.sum(sum(float(np.sum(points.at(part) ** 2)) for part in parts))) / points.total
    chosen = _pivots(comm, points, variance or 1.0, min(count, points.total), seed)
    anchors = collect(comm, chosen, points.own, points.at)
    # An anchor with few samples of its own reaches at least to the next anchor.
    between = np.sqrt(abs(queries(anchors) @ keys(anchors).T))
    radii = np.maximum(np.sort(between, axis=1)[:, min(1, len(anchors) - 1)], 1e-12)
    return widen_novelty(comm, AnchorNovelty(anchors, radii), (points.at(part) for part in parts))


def widen_novelty(comm: Communicator, novelty: AnchorNovelty, panels: Iterable[Array]) -> AnchorNovelty:
    """Let the radii reach every scaled stencil in every rank's ``panels``. Collective."""
    radii = novelty.radii.copy()
    for panel in panels:
        np.maximum.at(radii, *novelty.nearest(panel))
    return AnchorNovelty(novelty.anchors, comm.max(radii))
