"""Two other kinds of memory in the place of the density operator's, with all else the same.

Both get the filter's stencils, windows, rounds, optimiser and fading, and both give the closure terms as
coefficients of the same regressors.
"""

import math
import sys
from typing import Any

import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.config.spec import ModelSpec
from qmcl_mpi.data.histories import Histories, sample_histories
from qmcl_mpi.fit.features import StencilFeatures
from qmcl_mpi.fit.filter_start import gaussian_keys
from qmcl_mpi.fit.local_head import RATES_WITH_MEMORY, linear_table
from qmcl_mpi.kernels.scaling import whitening_matrix
from qmcl_mpi.model.features import Seen, SeenGradient
from qmcl_mpi.model.mixture import centred, linear_experts, linear_gradient, regressor_gradient, softmax

from .network import NetworkClosure, RivalFit

NETWORK_RATE = 0.002  # times the key that is the bandwidth of the others


def _sigmoid(values: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * values)


class _Table:
    """Our linear experts, for weights from elsewhere."""

    def __init__(self, regressors: Array, seen: Array, experts: int, dtype: Any) -> None:
        self.parameter = linear_table(regressors, seen, experts, RATES_WITH_MEMORY[1], dtype)

    def begin(self, windows: int) -> None:
        self._array = self.parameter.array()
        self._sum = np.zeros((windows, *self._array.shape), self._array.dtype)

    def forward(self, weights: Array, regressors: Array) -> tuple[Array, tuple]:
        answers, coefficients = linear_experts(self._array, weights, regressors)
        return answers, (weights, regressors, coefficients)

    def backward(self, memo: tuple, gradient: Array) -> tuple[Array, Array]:
        """The gradients of the weights and of the regressors."""
        weights, regressors, coefficients = memo
        grad_weights, grad_table = linear_gradient(self._array, weights, regressors, gradient)
        self._sum += grad_table
        return grad_weights, regressor_gradient(coefficients, gradient)

    def gradient(self) -> Array:
        return self.parameter.gradient(self._sum)


class Recurrent:
    """A gated recurrent unit (Cho and others, 2014), as wide as gives it the filter's arithmetic."""

    def __init__(
        self, spec: ModelSpec, features: StencilFeatures, histories: Histories, dtype: Any = np.float32
    ) -> None:
        if spec.conditioning.sees_change:
            features = features.with_change(histories, dtype)
        self._features = features
        self._matrix = features.matrix.astype(dtype)
        regressors, seen = self._features.regression(histories)
        inputs, outputs = spec.features() + 2, regressors.shape[1] * seen.shape[1]
        self._width = width = round(max(np.roots([3, 3 * inputs + outputs, -spec.site_flops / 2])))
        rng = np.random.default_rng(spec.seed)
        self._input = (0.5 * rng.normal(size=(3 * width, inputs)) / math.sqrt(inputs)).astype(dtype)
        # The update gates start out with time scales from one step to some dozens.
        self._input[width : 2 * width, features.stencil.size + 1] += np.linspace(0, 3, width, dtype=dtype)
        self._recurrent = (0.5 * rng.normal(size=(3 * width, width)) / math.sqrt(width)).astype(dtype)
        self._table = _Table(regressors, seen, width + 1, dtype)
        self.parameters = [self._input, self._recurrent, self._table.parameter.values]
        rate = NETWORK_RATE * spec.conditioning.bandwidth_factor
        self.expert_axes = [None] * 3
        self.rates, self.decays = [rate] * 3, [spec.measurement.regularisation] * 2 + [0.0]
        self.begin(0)

    def begin(self, windows: int) -> None:
        self._scaled: Any = None
        self._grad_scaled: Any = 0.0
        self._table.begin(windows)
        self._state: Any = None
        self._grad_state: Any = 0.0
        self._sums = [np.zeros((windows, *values.shape), values.dtype) for values in self.parameters[:2]]

    def _see(self, raw: Array) -> Seen:
        scaled = self._matrix @ raw
        earlier = scaled if self._scaled is None else self._scaled
        self._scaled = scaled
        return self._features.forward(scaled, earlier)

    def _step(self, queries: Array) -> tuple:
        width, driven = self._width, self._input @ queries
        before = np.zeros_like(driven[:, :width]) if self._state is None else self._state
        recalled = self._recurrent @ before
        gates = _sigmoid(driven[:, : 2 * width] + recalled[:, : 2 * width])
        proposal = np.tanh(driven[:, 2 * width :] + gates[:, :width] * recalled[:, 2 * width :])
        self._state = proposal + gates[:, width:] * (before - proposal)
        return queries, before, recalled[:, 2 * width :], gates, proposal

    def observe(self, raw: Array) -> tuple:
        return self._step(self._see(raw).queries)

    def observe_backward(self, memo: tuple) -> Array:
        queries, before, recalled, gates, proposal = memo
        reset, keep = gates[:, : self._width], gates[:, self._width :]
        grad_proposal = self._grad_state * (1 - keep) * (1 - proposal**2)
        grad_gates = np.concatenate([grad_proposal * recalled, self._grad_state * (before - proposal)], axis=1)
        grad_gates *= gates * (1 - gates)
        grad_driven = np.concatenate([grad_gates, grad_proposal], axis=1)
        grad_recalled = np.concatenate([grad_gates, grad_proposal * reset], axis=1)
        self._sums[0] += grad_driven @ queries.swapaxes(1, 2)
        self._sums[1] += grad_recalled @ before.swapaxes(1, 2)
        self._grad_state = self._grad_state * keep + self._recurrent.T @ grad_recalled
        return grad_driven

    def forward(self, raw: Array) -> tuple[Array, Any]:
        seen = self._see(raw)
        memo = self._step(seen.queries)
        # With one more unit they sum to one, as a table's weights must.
        units = np.concatenate([self._state, 1 - self._state.sum(axis=1, keepdims=True)], axis=1)
        answers, measured = self._table.forward(units, seen.regressors)
        return answers, (seen, memo, measured)

    def add_gradients(self, memo: Any, gradient: Array) -> object:
        return self.backward(memo, gradient)

    def backward(self, memos: Any, gradient: Array) -> Array:
        seen, memo, measured = memos
        grad_units, grad_regressors = self._table.backward(measured, gradient)
        self._grad_state = self._grad_state + grad_units[:, :-1] - grad_units[:, -1:]
        grad_queries = self._input.T @ self.observe_backward(memo)
        grad_seen = SeenGradient(grad_queries, grad_regressors)
        grad_scaled, self._grad_scaled = self._features.backward(seen, grad_seen, self._grad_scaled)
        return self._matrix.T @ grad_scaled

    def gradients(self) -> list[Array]:
        return [*self._sums, self._table.gradient()]


class OnDelays:
    """The memoryless closure's piecewise linear regression, on the stencil and its changes over 1, 2, 4, ... steps.

    The longest is below basis.delays, so with 1 it has no memory at all.
    """

    def __init__(
        self, spec: ModelSpec, features: StencilFeatures, histories: Histories, dtype: Any = np.float32
    ) -> None:
        self._features, self._matrix = features, features.matrix.astype(dtype)
        self._lags = [2**power for power in range(spec.skipped.bit_length())]
        scaled, first = histories.raw @ features.matrix.T, spec.skipped
        now = scaled[:, first:].reshape(-1, len(self._matrix))
        earlier = [scaled[:, first - lag : -lag].reshape(now.shape) for lag in self._lags]
        changes = np.hstack([now[:, :0], *(now - values for values in earlier)])
        whitening = whitening_matrix(changes.T @ changes / len(now), 0.5) if self._lags else np.zeros((0, 0))
        self._to_change = (whitening / math.sqrt(max(1, len(whitening)))).astype(dtype)
        chosen = np.random.default_rng(spec.seed).choice(len(now), int(spec.conditioning.samples), replace=False)
        keys = gaussian_keys(spec, features.query(now)[:, :-1], chosen)
        self._keys = np.pad(keys, [(0, 0), (0, len(whitening))]).astype(dtype)
        regressors = np.hstack([features.regressors(now), changes @ self._to_change.T])
        self._table = _Table(regressors, histories.seen[:, first:].reshape(len(now), -1), len(keys), dtype)
        self.parameters = [self._keys, self._table.parameter.values]
        self.expert_axes = [0, -1]
        self.rates, self.decays = RATES_WITH_MEMORY, [spec.measurement.regularisation, 0.0]
        self.begin(0)

    def begin(self, windows: int) -> None:
        self._table.begin(windows)
        self._grad_keys = np.zeros((windows, *self._keys.shape), self._keys.dtype)
        self._past: dict[int, Array] = {}
        self._grad_past: dict[int, Array] = {}
        self._time = -1

    def observe(self, raw: Array) -> None:
        self._time += 1
        self._past[self._time] = self._matrix @ raw
        self._past.pop(self._time - max(self._lags, default=0) - 1, None)

    def observe_backward(self, memo: None) -> None:
        """A warm-up only stores its stencils."""

    def forward(self, raw: Array) -> tuple[Array, Any]:
        self.observe(raw)
        time, scaled = self._time, self._past[self._time]
        changes = [scaled - self._past[max(0, time - lag)] for lag in self._lags]
        change = self._to_change @ np.concatenate([scaled[:, :0], *changes], axis=1)
        queries = np.concatenate([self._features.query(scaled), change], axis=1)
        weights = softmax(self._keys @ queries, 1)
        regressors = np.concatenate([self._features.regressors(scaled), change], axis=1)
        answers, measured = self._table.forward(weights, regressors)
        return answers, (time, queries, self._features.query.size(scaled), weights, measured)

    def add_gradients(self, memo: Any, gradient: Array) -> object:
        return self.backward(memo, gradient)

    def backward(self, memo: Any, gradient: Array) -> Array:
        time, queries, jump_size, weights, measured = memo
        size = len(self._matrix)
        grad_weights, grad_regressors = self._table.backward(measured, gradient)
        grad_exponents = weights * centred(grad_weights, weights, 1)
        self._grad_keys += grad_exponents @ queries.swapaxes(1, 2)
        grad_queries, own = self._keys.T @ grad_exponents, grad_regressors.shape[1] - len(self._to_change)
        grad_changes = self._to_change.T @ (grad_queries[:, size + 2 :] + grad_regressors[:, own:])
        grad_scaled = self._features.query.backward(queries[:, : size + 2], grad_queries[:, : size + 2], jump_size)
        self._features.add_regressor_gradient(grad_scaled, grad_regressors)
        for i, lag in enumerate(self._lags):
            grad_change, earlier = grad_changes[:, i * size : (i + 1) * size], max(0, time - lag)
            grad_scaled += grad_change
            self._grad_past[earlier] = self._grad_past.get(earlier, 0.0) - grad_change
        return self._matrix.T @ (grad_scaled + self._grad_past.pop(time, 0.0))

    def gradients(self) -> list[Array]:
        return [self._grad_keys, self._table.gradient()]


class _RememberingClosure(NetworkClosure):
    columns, remembers = sys.maxsize, True

    def warm_up(self, state: Array) -> None:
        self.evaluate(state)


class RecurrentFit(RivalFit):
    closure_kind = _RememberingClosure
    learner_kind: type[Recurrent] | type[OnDelays] = Recurrent

    def untrained(self) -> Any:
        spec = self.candidate.spec
        histories = sample_histories(self.comm, self.problem.data, spec, self.members[0].windows.units)
        return self.learner_kind(spec, self.statistics.features, histories)


class DelayFit(RecurrentFit):
    learner_kind = OnDelays
