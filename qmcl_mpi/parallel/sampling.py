"""Random choices that do not depend on the number of ranks."""

from collections.abc import Callable, Sequence

import numpy as np

from ..base import Array
from .communicator import Communicator


def collect(comm: Communicator, chosen: Array, own: slice, rows_at: Callable[[Array], Array]) -> Array:
    """The rows with global indices ``chosen``, on every rank. Collective.

    This rank holds the rows ``own``, and ``rows_at`` returns them by local index.
    """
    mine = (chosen >= own.start) & (chosen < own.stop)
    local = rows_at(chosen[mine] - own.start)
    rows = np.zeros((len(chosen), local.shape[1]))
    rows[mine] = local
    return comm.sum(rows)


def subsample(total: int, count: int, seed: Sequence[int]) -> Array:
    """At most ``count`` distinct indices below ``total``, ascending."""
    if total <= count:
        return np.arange(total)
    return np.sort(np.random.default_rng(seed).choice(total, count, replace=False, shuffle=False))


def draw_weighted(comm: Communicator, weights: Array, start: int, uniforms: Array) -> tuple[Array, float]:
    """Global indices drawn in proportion to distributed weights, and the weights' sum. Collective."""
    running = np.cumsum(weights)
    ends = np.cumsum(comm.stack(running[-1:] if len(running) else np.zeros(1), [1] * comm.size))
    targets = uniforms * ends[-1]
    mine = np.searchsorted(ends, targets, side="right") == comm.rank
    before = ends[comm.rank - 1] if comm.rank else 0.0
    found = np.zeros(len(uniforms), np.int64)
    local = np.searchsorted(running, targets[mine] - before, side="right")
    found[mine] = start + np.minimum(local, len(running) - 1)
    return comm.sum(found), float(ends[-1])


def mix(*keys: Array | int) -> Array:
    """Hash integer keys, broadcast against each other, with the SplitMix64 finaliser."""
    state = np.zeros(1, np.uint64)
    for key in keys:
        state = (state ^ np.asarray(key).astype(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
        state ^= state >> np.uint64(31)
    return state


def uniform(*keys: Array | int) -> Array:
    """Numbers in (0, 1) that depend on the keys alone."""
    return ((mix(*keys) >> np.uint64(12)).astype(float) + 0.5) / 2.0**52
