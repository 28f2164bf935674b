"""A memoryless closure without projection, as a function of its keys and observables.

For such a closure the density operator's weights are w = softmax(keys @ query), and the measurement is
Σᵢ wᵢ Bᵢ x for the regressors x. This is what `DensityField` and `Ridge` compute online, here with its gradient.
"""

from typing import Any

import numpy as np

from ..base import Array
from ..config.sections import ModelSpec
from ..kernels.gaussian import Points
from ..kernels.softmax import softmax_in_place
from ..model.jumps import jump_queries, pull_back_queries
from ..parallel.communicator import Communicator
from ..parallel.partition import share
from .experts import ExpertWeights, Measured
from .features import Features
from .selection import choose_samples

KEY_RATE, TABLE_RATE = 0.08, 0.15
SELECTION = 20  # the key of this random stream


def total_variance(points: Array) -> float:
    return float(points.var(axis=0).sum()) or 1.0


def gaussian_keys(spec: ModelSpec, points: Array, chosen: Array) -> Array:
    """Keys for which ``keys @ query`` is the exponent of a Gaussian around each of the ``chosen`` points."""
    settings, centres = spec.conditioning, points[chosen]
    # Left to itself, the kernel is a quarter as wide as the mean squared distance between samples.
    is_open = settings.bandwidth == "auto"
    width = total_variance(points) / 2 if is_open else float(settings.bandwidth) * spec.stencil.cells
    return np.column_stack([2 * centres, -(centres**2).sum(axis=1)]) / (width * settings.bandwidth_factor)


class Mixture:
    """A `Learner` that begins as the spectral construction does.

    Pivoted Cholesky picks the conditioning set from the sample ``raw``, the keys are those of a Gaussian
    kernel around it, and every Bᵢ is the least-squares fit to the observables ``seen``. The parameters are the
    keys, and the departures of the Bᵢ from that fit. With a ``comm``, which shares the pivoting, building it is
    collective.
    """

    def __init__(
        self,
        spec: ModelSpec,
        features: Features,
        raw: Array,
        seen: Array,
        dtype: Any = np.float32,
        comm: Communicator | None = None,
    ) -> None:
        self._features, self._matrix, self._sample = features, features.matrix.astype(dtype), (raw, seen)
        scaled = raw @ features.matrix.T
        points = jump_queries(scaled, features.log_gains)[:, :-1]
        comm = comm or Communicator()
        own = share(len(points), comm.size, comm.rank)
        chosen = choose_samples(
            comm,
            Points(len(points), own, points[own].__getitem__),
            2 * total_variance(points),
            int(spec.conditioning.samples),
            (spec.seed, SELECTION),
        )
        self.samples, self.keys = scaled[chosen], gaussian_keys(spec, points, chosen).astype(dtype)
        self.table = ExpertWeights(features.regressors(scaled), seen, len(chosen), dtype)
        self.parameters = [self.keys, self.table.departures]
        self.rates = [KEY_RATE, TABLE_RATE]
        # Smaller keys are a wider kernel, and with none the closure is one linear fit.
        self.decays = [spec.measurement.regularisation, 0.0]
        self.begin(0)

    def begin(self, windows: int) -> None:
        self.table.begin(windows)
        self._by_keys = np.zeros((windows, *self.keys.shape), self.keys.dtype)

    def forward(self, raw: Array) -> tuple[Array, tuple[Array, Measured]]:
        scaled = self._matrix @ raw
        queries = jump_queries(scaled, self._features.log_gains)
        weights: Array = self.keys @ queries
        softmax_in_place(weights, axis=1)
        measured = self.table.measure(weights, self._features.regressors(scaled))
        return measured.observables, (queries, measured)

    def backward(self, memo: tuple[Array, Measured], gradient: Array) -> Array:
        queries, measured = memo
        by_exponents, by_regressors = self.table.backward(measured, gradient)
        by_exponents *= measured.weights
        self._by_keys += by_exponents @ queries.swapaxes(1, 2)
        by_scaled = pull_back_queries(queries, self.keys.T @ by_exponents, self._features.log_gains)
        self._features.add_regressor_gradient(by_scaled, by_regressors)
        return self._matrix.T @ by_scaled

    def gradients(self) -> list[Array]:
        return [self._by_keys, self.table.gradient()]

    def residuals(self) -> tuple[Array, Array]:
        """On its sample: the weights (sample, conditioning sample), and the errors of the observables."""
        raw, seen = self._sample
        self.begin(0)
        predicted, (_, measured) = self.forward(raw.T[None].astype(self.keys.dtype))
        return measured.weights[0].T.astype(float), seen - predicted[0].T

    def operators(self) -> dict[str, Array]:
        """Its variables of a model file that not every refined closure has."""
        return {"block_functions": np.array([0])}


def site_flops(spec: ModelSpec) -> float:
    """Of the effect, the transfer and the measurement, for one view of one cell."""
    functions = 0 if spec.basis.kind == "none" else spec.basis.size
    per_sample = (spec.features + 2) * (1 + spec.stencil.observables) + 2 * functions
    return 2.0 * int(spec.conditioning.samples) * per_sample
