"""`RolloutLoss` in C, for linear experts without memory in our own solver. The NumPy path is its reference."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..base import Array
from ..data.linearised import LinearisedTrajectory
from ..data.linearised_windows import LinearisedWindows
from ..data.read_ahead import Key
from ..domain.stencil import Stencil, flat_distances, flat_positions
from ..native.window import WindowPass, kernels_for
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


def _term_cells(windows: LinearisedWindows, padded: tuple[int, ...]) -> Any:
    """The matrix from a padded mask to (term + 1, cell), which is at least 1 for the `Domain.valid_terms`.

    The last row of cells is the mask itself.
    """
    domain = windows.domain
    sites = flat_positions((1, *padded), windows.reach)
    own_cell = np.zeros((1, len(padded)), int)
    by_term = []
    for offsets, is_one_sided in zip([*domain.term_cells, own_cell], [*domain.coast_terms, False], strict=True):
        weight = 1.0 if is_one_sided else 1 / len(offsets)
        columns = (sites[:, None] + flat_distances((1, *padded), offsets)).ravel()
        entries = np.full(len(columns), weight), (np.arange(len(sites)).repeat(len(offsets)), columns)
        by_term.append(scipy.sparse.csr_matrix(entries, (len(sites), math.prod(padded))))
    return scipy.sparse.vstack(by_term)


def _of_window(windows: LinearisedWindows, stencil: Stencil, lanes: int) -> dict[str, Any]:
    domain, cells = windows.domain, math.prod(windows.shape)
    sites, padded = stencil.views * cells, tuple(n + 2 * windows.reach for n in windows.shape)
    stencil_tiles, answer_tiles = (_into_tiles(count, sites, lanes) for count in (stencil.size, stencil.observables))
    reading, reading_mask = stencil.reading_matrices(padded, windows.reach)
    of_views = None if stencil.tags is None else stencil.tags[:, None]
    all_land = np.zeros((1, stencil.offsets.shape[1], 1, 1), bool) if domain.mask else None
    tags = stencil.complete(np.zeros((1, stencil.values, stencil.views, cells)), all_land, of_views)
    distances = flat_distances((1, *windows.shape), windows.offsets)
    of_land: dict[str, Any] = {}
    reading = stencil_tiles[:, : reading.shape[0]] @ reading
    if domain.mask:
        mask = scipy.sparse.kron(np.array(domain.fields)[None] == domain.mask, scipy.sparse.identity(math.prod(padded)))
        at_cells, values, coast = (reading_mask @ mask).tocsr(), stencil.values * sites, stencil.coast_cells * sites
        reading += stencil_tiles[:, stencil_tiles.shape[1] - coast :] @ at_cells[values:]
        of_land = {
            "has_land": 1,
            "valid_values": stencil_tiles[:, :values] @ at_cells[:values],
            "valid_terms": _term_cells(windows, padded) @ mask,
            "anchors": np.repeat(stencil.anchors, stencil.window_sizes),
        }
    return of_land | {
        "values": stencil.values,
        "changing_fields": len(domain.changing),
        "changing": np.array(domain.changing),
        "has_ends": domain.grid.lets_through,
        "fields": len(domain.fields),
        "cells": cells,
        "terms": len(domain.terms),
        "padded_values": reading.shape[1],
        "tiles": math.ceil(sites / lanes),
        "with_ghosts": ghost_matrix(windows, windows.reach),
        "reading": reading,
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
        self._keys = learner.by_name["keys"].values
        self._table = learner.by_name["table"]
        assert self._table.matrix is not None
        table_quantum = QUANTUM / float(abs(self._table.matrix).max() or 1.0)
        self._from_table = self._table.matrix.T.astype(float) * (table_quantum / QUANTUM)
        kernels, head = kernels_for(path), _of_head(learner.features, len(self._keys))
        head |= {"keys_quantum": QUANTUM, "table_quantum": table_quantum}
        plans = [_of_window(windows, stencil, kernels.lanes) | head for stencil in stencils if share.rows]
        super().__init__(learner, windows, share, [WindowPass(kernels, plan, windows.unroll) for plan in plans], noise)

    def _add_own(self, totals: Totals, unrolling: WindowPass, key: Key, level: float) -> None:
        batch = self._draw(key)
        assert isinstance(batch.truth, LinearisedTrajectory)
        loudness, noise = self._noise * batch.loudness, batch.noise
        if self._windows.domain.mask:
            noise = noise * self._windows.may_change(batch.truth.state[0])
        totals.losses[self._share.own] = unrolling(
            self._keys,
            self._table.array(),
            batch.truth.arrays(),
            level * loudness[:, None, None] * noise,
            self._gains(loudness, level),
            self._loss_floor(level),
            totals.quanta,
        )

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        gradient, losses = super().minibatch(key, level)
        of_table = gradient[self._keys.size :].reshape(self._table.values.shape)
        of_table[...] = self._from_table @ of_table
        return gradient, losses
