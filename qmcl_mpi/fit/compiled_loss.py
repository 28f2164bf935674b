"""`RolloutLoss` in C, for linear experts without memory in our own solver. The NumPy path is its reference."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..base import Array
from ..data.linearised import LinearisedTrajectory
from ..data.linearised_windows import LinearisedWindows
from ..data.read_ahead import Key
from ..domain.stencil import Stencil, flat_distances
from ..native.window import WindowPass, kernels_for
from .experts import ExpertWeights
from .features import StencilFeatures
from .learner import HeadLearner
from .linearised_unrolling import change_matrix, ghost_matrix
from .minibatches import QUANTUM, Share, Totals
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
    reading = stencil.reading_matrices(padded, windows.reach)[0]
    of_views = None if stencil.tags is None else stencil.tags[:, None]
    tags = stencil.complete(np.zeros((1, stencil.values, stencil.views, cells)), None, of_views)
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
    """The ``stencils`` are taken in turn.

    C adds up the gradient of the experts' table. Only that of the whole minibatch is mapped to their parameters.
    """

    def __init__(
        self,
        learner: HeadLearner,
        windows: LinearisedWindows,
        share: Share,
        stencils: list[Stencil],
        noise: float,
        path: str,
    ) -> None:
        assert isinstance(learner.experts, ExpertWeights)
        self._keys, self._experts = learner.parameters[0], learner.experts
        table_quantum = QUANTUM / float(abs(self._experts.to_table).max() or 1.0)
        self._from_table = self._experts.to_table.T.astype(float) * (table_quantum / QUANTUM)
        kernels, head = kernels_for(path), _of_head(learner.features.features, len(self._keys))
        head |= {"keys_quantum": QUANTUM, "table_quantum": table_quantum}
        plans = [_of_window(windows, stencil, kernels.lanes) | head for stencil in stencils if share.rows]
        super().__init__(learner, windows, share, [WindowPass(kernels, plan, windows.unroll) for plan in plans], noise)

    def _add_own(self, totals: Totals, unrolling: WindowPass, key: Key, level: float) -> None:
        batch = self._draw(key)
        assert isinstance(batch.truth, LinearisedTrajectory)
        loudness = self._noise * batch.loudness
        totals.losses[self._share.own] = unrolling(
            self._keys,
            self._experts.values,
            batch.truth.arrays(),
            level * loudness[:, None, None] * batch.noise,
            self._gains(loudness, level),
            self._loss_floor(level),
            totals.quanta,
        )

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        gradient, losses = super().minibatch(key, level)
        of_table = gradient[self._keys.size :].reshape(self._experts.parameters[0].shape)
        of_table[...] = self._from_table @ of_table
        return gradient, losses
