"""A memoryless closure without projection, as a function of its keys and observables.

For such a closure the density operator's weights are w = softmax(keys @ query), and the measurement is
Σᵢ wᵢ Bᵢ x for the regressors x. This is what `DensityField` and `Ridge` compute online, here with its gradient.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..closure.jumps import jump_queries, pull_back_queries
from ..closure.settings import Recipe
from ..kernels.gaussian import Points
from ..kernels.softmax import softmax_in_place
from ..parallel.partition import share
from ..parallel.team import Team
from .features import Features
from .selection import choose_samples

KEY_RATE, TABLE_RATE = 0.08, 0.15
SELECTION = 20  # the key of this random stream


@dataclass(frozen=True)
class _Memo:
    queries: Array
    regressors: Array
    weights: Array
    coefficients: Array  # Σᵢ wᵢ Bᵢ: (window, observable, regressor, site)
    observables: Array


class Mixture:
    """A `Learner` that begins as the spectral construction does.

    Pivoted Cholesky picks the conditioning set from the sample ``raw``, the keys are those of a Gaussian
    kernel around it, and every Bᵢ is the least-squares fit to the observables ``seen``. The parameters are the
    keys, and the departures of the Bᵢ from that fit. With a ``team``, which shares the pivoting, building it is
    collective.
    """

    def __init__(
        self,
        recipe: Recipe,
        features: Features,
        raw: Array,
        seen: Array,
        dtype: Any = np.float32,
        team: Team | None = None,
    ) -> None:
        settings, self._features, self._dtype = recipe.conditioning, features, dtype
        scaled = raw @ features.matrix.T
        points = jump_queries(scaled, features.bends)[:, :-1]
        # Left to itself, the kernel is a quarter as wide as the mean squared distance between samples.
        spread = float(points.var(axis=0).sum()) or 1.0
        width = spread / 2 if settings.bandwidth == "auto" else float(settings.bandwidth) * features.stencil.cells
        team = team or Team()
        own = share(len(points), team.size, team.rank)
        chosen = choose_samples(
            team,
            Points(len(points), own, points[own].__getitem__),
            2 * spread,
            int(settings.samples),
            (recipe.seed, SELECTION),
        )
        centres, self.samples = points[chosen], scaled[chosen]
        keys = np.column_stack([2 * centres, -(centres**2).sum(axis=1)]) / (width * settings.bandwidth_factor)

        self._linear, self._to_table = (values.astype(dtype) for values in features.linear_start(raw, seen))
        self._matrix = features.matrix.astype(dtype)

        self.parameters = [keys.astype(dtype), np.zeros((*self._linear.shape, len(keys)), dtype)]
        self.rates = [KEY_RATE, TABLE_RATE]
        # Smaller keys are a wider kernel, and with none the closure is one linear fit.
        self.decays = [recipe.measurement.regularisation, 0.0]
        self.begin(0)

    @property
    def keys(self) -> Array:
        return self.parameters[0]

    @property
    def table(self) -> Array:
        """The Bᵢ, as (observable, regressor, sample)."""
        return self._linear[:, :, None] + self._to_table @ self.parameters[1]

    def begin(self, windows: int) -> None:
        self._table = self.table.reshape(-1, len(self.keys))
        self._by_keys = np.zeros((windows, *self.keys.shape), self._dtype)
        self._by_table = np.zeros((windows, *self._table.shape), self._dtype)

    def forward(self, raw: Array) -> tuple[Array, _Memo]:
        scaled = self._matrix @ raw
        queries, regressors = jump_queries(scaled, self._features.bends), self._features.regressors(scaled)
        weights: Array = self.keys @ queries
        softmax_in_place(weights, axis=1)
        coefficients = (self._table @ weights).reshape(len(raw), *self._linear.shape, -1)
        observables = np.einsum("wors,wrs->wos", coefficients, regressors)
        return observables, _Memo(queries, regressors, weights, coefficients, observables)

    def backward(self, memo: _Memo, gradient: Array) -> Array:
        by_coefficients = (gradient[:, :, None] * memo.regressors[:, None]).reshape(len(gradient), len(self._table), -1)
        self._by_table += by_coefficients @ memo.weights.swapaxes(1, 2)
        # Through the softmax: each weight's gradient, less their weighted mean, times the weight.
        by_exponents = self._table.T @ by_coefficients
        by_exponents -= np.einsum("wos,wos->ws", gradient, memo.observables)[:, None]
        by_exponents *= memo.weights
        self._by_keys += by_exponents @ memo.queries.swapaxes(1, 2)
        by_scaled = pull_back_queries(memo.queries, self.keys.T @ by_exponents, self._features.bends)
        self._features.add_regressor_gradient(by_scaled, np.einsum("wors,wos->wrs", memo.coefficients, gradient))
        return self._matrix.T @ by_scaled

    def gradients(self) -> list[Array]:
        by_table = self._by_table.reshape(len(self._by_table), *self.parameters[1].shape)
        return [self._by_keys, self._to_table.T @ by_table]


def site_flops(recipe: Recipe) -> float:
    """Of the effect and the measurement, for one view of one cell."""
    stencil = recipe.stencil
    return 2.0 * int(recipe.conditioning.samples) * (stencil.size + 2) * (1 + stencil.observables)
