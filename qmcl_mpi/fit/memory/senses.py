"""What a filter is given in each step: the stencil and, if the spec says so, its change since the last one."""

from typing import Any

import numpy as np

from ...base import Array
from ...config.sections import ModelSpec
from ...data.histories import Histories
from ...kernels.scaling import whitening_matrix
from ...model.jumps import jump_queries, pull_back_queries
from ..features import Features

CHANGE_WHITENING = 0.5


class Senses:
    """From raw stencils to queries and regressors, with the gradient. The scaled change comes last in both.

    It has an RMS length of 1 on the ``histories``, and is zero in the first step.
    """

    def __init__(self, spec: ModelSpec, features: Features, histories: Histories, dtype: Any) -> None:
        self._features, self._histories, self._matrix = features, histories, features.matrix.astype(dtype)
        size = features.stencil.size
        self._to_change = np.zeros((0, size), dtype)
        if spec.conditioning.sees_change:
            changes = np.diff(histories.raw, axis=1).reshape(-1, size) @ features.matrix.T
            whitening = whitening_matrix(changes.T @ changes / len(changes), CHANGE_WHITENING)
            self._to_change = (whitening / np.sqrt(size)).astype(dtype)
        self.begin()

    def begin(self) -> None:
        self._earlier: Array | None = None
        self._by_later_change: Array | float = 0.0

    def forward(self, raw: Array) -> tuple[Array, Array]:
        scaled = self._matrix @ raw
        queries, regressors = jump_queries(scaled, self._features.log_gains), self._features.regressors(scaled)
        if not len(self._to_change):
            return queries, regressors
        change = self._to_change @ (scaled - (scaled if self._earlier is None else self._earlier))
        self._earlier = scaled
        return np.concatenate([queries, change], axis=1), np.concatenate([regressors, change], axis=1)

    def backward(self, queries: Array, by_queries: Array, by_regressors: Array) -> Array:
        """The gradient of the raw stencils. Steps come in reverse order."""
        own = len(self._matrix) + 2
        by_scaled = pull_back_queries(queries[:, :own], by_queries[:, :own], self._features.log_gains)
        self._features.add_regressor_gradient(by_scaled, by_regressors)
        if changes := len(self._to_change):
            by_change = self._to_change.T @ (by_queries[:, own:] + by_regressors[:, -changes:])
            by_scaled += by_change - self._by_later_change
            self._by_later_change = by_change
        return self._matrix.T @ by_scaled

    def regression(self) -> tuple[Array, Array]:
        """The regressors and the observables of the histories, a row for each time but the first."""
        self.begin()
        steps = [self.forward(raw[None])[1][0].T for raw in self._histories.raw.transpose(1, 2, 0)]
        return np.concatenate(steps[1:]), np.concatenate(self._histories.seen.swapaxes(0, 1)[1:])

    def arrays(self) -> dict[str, Array]:
        return {"change_matrix": self._to_change.T.astype(float)} if len(self._to_change) else {}
