"""`RolloutLoss` in C, for linear experts without memory in our own solver. The NumPy path is its reference."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..base import Array
from ..data.linearised_windows import LinearisedWindows
from ..domain.stencil import Stencil, flat_distances
from ..native.window import WindowPass, kernels_for
from .experts import ExpertWeights
from .features import StencilFeatures
from .learner import HeadLearner
from .linearised_unrolling import change_matrix, ghost_matrix
from .rollout_loss import RolloutLoss


def _into_tiles(values: int, sites: int, lanes: int) -> Any:
    """The matrix from (value, site) to (tile, value, lane)."""
    value, site = np.divmod(np.arange(values * sites), sites)
    places = (site // lanes * values + value) * lanes + site % lanes
    size = math.ceil(sites / lanes) * values * lanes
    return scipy.sparse.csr_matrix((np.ones(len(places)), (places, np.arange(len(places)))), (size, len(places)))


def _of_window(windows: LinearisedWindows, stencil: Stencil, lanes: int) -> dict[str, Any]:
    domain, cells = windows.domain, math.prod(windows.shape)
    sites, padded = stencil.views * cells, tuple(n + 2 * windows.reach for n in windows.shape)
    stencil_tiles, answer_tiles = (_into_tiles(count, sites, lanes) for count in (stencil.size, stencil.observables))
    reading, tags = stencil.reading_matrices(padded, windows.reach)[0], np.zeros((stencil.size, stencil.views, cells))
    if stencil.tags is not None:
        tags[stencil.values] = stencil.tags[:, None]
    distances = flat_distances((1, *windows.shape), windows.offsets)
    return {
        "fields": len(domain.fields),
        "cells": cells,
        "terms": len(domain.terms),
        "padded_values": reading.shape[1],
        "tiles": math.ceil(sites / lanes),
        "with_ghosts": ghost_matrix(windows, windows.reach),
        "reading": stencil_tiles[:, : reading.shape[0]] @ reading,
        "averaging": scipy.sparse.kron(stencil.averaging_matrix(), scipy.sparse.identity(cells)) @ answer_tiles.T,
        "change": change_matrix(windows),
        "tags": stencil_tiles @ tags.ravel(),
        "counted": np.isin(domain.fields, domain.static, invert=True),
        "stages": windows.method.stages,
        "neighbours": len(distances),
        "margin": int(abs(distances).max()),
        "kept": np.array(windows.method.kept),
        "distances": distances,
    }


def _of_head(features: StencilFeatures, experts: int) -> dict[str, Any]:
    stencil, query = features.stencil, features.query
    return {
        "features": stencil.size,
        "levels": len(query.levels),
        "first_regressor": features.first_regressor,
        "regressors": stencil.size - features.first_regressor + features.offset,
        "observables": stencil.observables,
        "experts": experts,
        "least_size": query.least_size,
        "shape_length": query.shape_length,
        "log_gains": query.log_gains,
        "scaling": features.matrix,
    }


class CompiledLoss(RolloutLoss):
    """The ``stencils`` are taken in turn. Windows are read where their tiles lie, with no copy."""

    def __init__(
        self, learner: HeadLearner, windows: LinearisedWindows, stencils: list[Stencil], noise: float, path: str
    ) -> None:
        kernels, head = kernels_for(path), _of_head(learner.features.features, len(learner.keys))
        plans = [_of_window(windows, stencil, kernels.lanes) | head for stencil in stencils if windows.count]
        super().__init__(learner, windows, [WindowPass(kernels, plan, windows.unroll) for plan in plans], noise)
        self._head, self._places = learner, windows.places
        self._may_change = np.isin(windows.domain.fields, windows.domain.static, invert=True)[:, None]
        arrays = [truth.arrays() for truth in windows.tiles]
        assert all(values.flags.c_contiguous and values.dtype == np.float32 for own in arrays for values in own)
        self._addresses = np.array([[values.ctypes.data for values in own] for own in arrays])
        self._step_bytes = np.array([values[0].nbytes for own in arrays[:1] for values in own])

    def _there_and_back(self, unrolling: WindowPass, key: tuple[int, int, int], level: float) -> Array:
        head, steps = self._head, self._steps(key)
        assert isinstance(head.experts, ExpertWeights)
        tiles, starts, noise, loudness = self._places(key, steps)
        loudness = self._noise * loudness
        errors = level * loudness[:, None, None] * noise * self._may_change
        truths = self._addresses[tiles] + starts[:, None] * self._step_bytes
        costs, grad_keys, grad_table = unrolling(head.keys, head.experts.table, truths, errors, steps)
        count = steps * errors[0].size
        factors = (2 / count * self._weights(costs / count, loudness, level)).astype(np.float32)[:, None, None]
        head.grad_keys += factors * grad_keys
        head.experts.grad_table += factors * grad_table
        return costs / count
