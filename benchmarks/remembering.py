"""Two other kinds of memory in the place of the density operator's, with all else the same.

Both get the filter's stencils, windows, rounds, optimiser, search and fading, and both give the closure terms as
coefficients of the same regressors.
"""

import copy
import math
import sys
from typing import Any

import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.config.sections import ModelSpec
from qmcl_mpi.data.histories import Histories, sample_histories
from qmcl_mpi.domain.domain import Domain
from qmcl_mpi.fit.candidates import BANDWIDTH, FADING, Choice, Ladders
from qmcl_mpi.fit.experts import ExpertWeights
from qmcl_mpi.fit.features import Features
from qmcl_mpi.fit.memory.candidates import BASIS_SIZE, DELAYS, MemoryCandidates
from qmcl_mpi.fit.memory.filter import KEY_RATE, TABLE_RATE
from qmcl_mpi.fit.memory.senses import Senses
from qmcl_mpi.fit.mixture import gaussian_keys, site_flops
from qmcl_mpi.fit.refined import Outlook
from qmcl_mpi.fit.validation import ClosureMaker
from qmcl_mpi.kernels.scaling import whitening_matrix
from qmcl_mpi.kernels.softmax import softmax_in_place
from qmcl_mpi.model.jumps import jump_queries, pull_back_queries
from qmcl_mpi.stages.trials import RefinedTrials

from .network import NetworkClosure

NETWORK_RATE = 0.002  # times the key that is the bandwidth of the others


def _sigmoid(values: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * values)


class Recurrent:
    """A gated recurrent unit (Cho and others, 2014), as wide as gives it the filter's arithmetic."""

    def __init__(self, spec: ModelSpec, features: Features, histories: Histories, dtype: Any = np.float32) -> None:
        self._senses = Senses(spec, features, histories, dtype)
        regressors, seen = self._senses.regression()
        inputs, outputs = spec.features + 2, regressors.shape[1] * seen.shape[1]
        self._width = width = round(max(np.roots([3, 3 * inputs + outputs, -site_flops(spec) / 2])))
        rng = np.random.default_rng(spec.seed)
        self._input = (0.5 * rng.normal(size=(3 * width, inputs)) / math.sqrt(inputs)).astype(dtype)
        # The update gates start out with time scales from one step to some dozens.
        self._input[width : 2 * width, features.stencil.size + 1] += np.linspace(0, 3, width, dtype=dtype)
        self._recurrent = (0.5 * rng.normal(size=(3 * width, width)) / math.sqrt(width)).astype(dtype)
        self._table = ExpertWeights(regressors, seen, width + 1, dtype)
        self.parameters = [self._input, self._recurrent, self._table.departures]
        rate = NETWORK_RATE * spec.conditioning.bandwidth_factor
        self.rates, self.decays = [rate] * 3, [spec.measurement.regularisation] * 2 + [0.0]
        self.begin(0)

    def begin(self, windows: int) -> None:
        self._senses.begin()
        self._table.begin(windows)
        self._state: Any = None
        self._by_state: Any = 0.0
        self._sums = [np.zeros((windows, *values.shape), values.dtype) for values in self.parameters[:2]]

    def _step(self, queries: Array) -> tuple:
        width, driven = self._width, self._input @ queries
        before = np.zeros_like(driven[:, :width]) if self._state is None else self._state
        recalled = self._recurrent @ before
        gates = _sigmoid(driven[:, : 2 * width] + recalled[:, : 2 * width])
        proposal = np.tanh(driven[:, 2 * width :] + gates[:, :width] * recalled[:, 2 * width :])
        self._state = proposal + gates[:, width:] * (before - proposal)
        return queries, before, recalled[:, 2 * width :], gates, proposal

    def observe(self, raw: Array) -> tuple:
        return self._step(self._senses.forward(raw)[0])

    def observe_backward(self, memo: tuple) -> Array:
        queries, before, recalled, gates, proposal = memo
        reset, keep = gates[:, : self._width], gates[:, self._width :]
        by_proposal = self._by_state * (1 - keep) * (1 - proposal**2)
        by_gates = np.concatenate([by_proposal * recalled, self._by_state * (before - proposal)], axis=1)
        by_gates *= gates * (1 - gates)
        by_driven = np.concatenate([by_gates, by_proposal], axis=1)
        by_recalled = np.concatenate([by_gates, by_proposal * reset], axis=1)
        self._sums[0] += by_driven @ queries.swapaxes(1, 2)
        self._sums[1] += by_recalled @ before.swapaxes(1, 2)
        self._by_state = self._by_state * keep + self._recurrent.T @ by_recalled
        return by_driven

    def forward(self, raw: Array) -> tuple[Array, Any]:
        queries, regressors = self._senses.forward(raw)
        memo = self._step(queries)
        # With one more unit they sum to one, as a table's weights must.
        units = np.concatenate([self._state, 1 - self._state.sum(axis=1, keepdims=True)], axis=1)
        measured = self._table.measure(units, regressors)
        return measured.observables, (memo, measured)

    def backward(self, memos: Any, gradient: Array) -> Array:
        memo, measured = memos
        by_units, by_regressors = self._table.backward(measured, gradient)
        self._by_state = self._by_state + by_units[:, :-1] - by_units[:, -1:]
        return self._senses.backward(memo[0], self._input.T @ self.observe_backward(memo), by_regressors)

    def gradients(self) -> list[Array]:
        return [*self._sums, self._table.gradient()]


class OnDelays:
    """The memoryless closure's piecewise linear regression, on the stencil and its changes over 1, 2, 4, ... steps.

    The longest is below basis.delays, so with 1 it has no memory at all.
    """

    def __init__(self, spec: ModelSpec, features: Features, histories: Histories, dtype: Any = np.float32) -> None:
        self._features, self._matrix = features, features.matrix.astype(dtype)
        self._lags = [2**power for power in range(spec.skipped.bit_length())]
        scaled, first = histories.raw @ features.matrix.T, spec.skipped
        now = scaled[:, first:].reshape(-1, len(self._matrix))
        earlier = [scaled[:, first - lag : -lag].reshape(now.shape) for lag in self._lags]
        changes = np.hstack([now[:, :0], *(now - values for values in earlier)])
        whitening = whitening_matrix(changes.T @ changes / len(now), 0.5) if self._lags else np.zeros((0, 0))
        self._to_change = (whitening / math.sqrt(max(1, len(whitening)))).astype(dtype)
        chosen = np.random.default_rng(spec.seed).choice(len(now), int(spec.conditioning.samples), replace=False)
        keys = gaussian_keys(spec, jump_queries(now, features.log_gains)[:, :-1], chosen)
        self._keys = np.pad(keys, [(0, 0), (0, len(whitening))]).astype(dtype)
        regressors = np.hstack([features.regressors(now), changes @ self._to_change.T])
        self._table = ExpertWeights(regressors, histories.seen[:, first:].reshape(len(now), -1), len(keys), dtype)
        self.parameters = [self._keys, self._table.departures]
        self.rates, self.decays = [KEY_RATE, TABLE_RATE], [spec.measurement.regularisation, 0.0]
        self.begin(0)

    def begin(self, windows: int) -> None:
        self._table.begin(windows)
        self._by_keys = np.zeros((windows, *self._keys.shape), self._keys.dtype)
        self._past: dict[int, Array] = {}
        self._by_past: dict[int, Array] = {}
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
        queries = np.concatenate([jump_queries(scaled, self._features.log_gains), change], axis=1)
        weights = self._keys @ queries
        softmax_in_place(weights, axis=1)
        measured = self._table.measure(weights, np.concatenate([self._features.regressors(scaled), change], axis=1))
        return measured.observables, (time, queries, measured)

    def backward(self, memo: Any, gradient: Array) -> Array:
        (time, queries, measured), size = memo, len(self._matrix)
        by_exponents, by_regressors = self._table.backward(measured, gradient)
        by_exponents *= measured.weights
        self._by_keys += by_exponents @ queries.swapaxes(1, 2)
        by_queries, own = self._keys.T @ by_exponents, by_regressors.shape[1] - len(self._to_change)
        by_changes = self._to_change.T @ (by_queries[:, size + 2 :] + by_regressors[:, own:])
        by_scaled = pull_back_queries(queries[:, : size + 2], by_queries[:, : size + 2], self._features.log_gains)
        self._features.add_regressor_gradient(by_scaled, by_regressors)
        for i, lag in enumerate(self._lags):
            by_change, earlier = by_changes[:, i * size : (i + 1) * size], max(0, time - lag)
            by_scaled += by_change
            self._by_past[earlier] = self._by_past.get(earlier, 0.0) - by_change
        return self._matrix.T @ (by_scaled + self._by_past.pop(time, 0.0))

    def gradients(self) -> list[Array]:
        return [self._by_keys, self._table.gradient()]


class RecurrentCandidates(MemoryCandidates):
    """In the place of the keys of the basis and the fading, the search sets the learning rate."""

    def _lay_out(self, domain: Domain, cost: float) -> tuple[Choice, Ladders]:
        start, ladders = super()._lay_out(domain, cost)
        del ladders[FADING], ladders["basis.delays"]
        return start, ladders | {BANDWIDTH: [4.0, 8.0, 16.0, 32.0]}


class DelayCandidates(MemoryCandidates):
    delays = (3, 9, 33)  # the search starts at the middle

    def _lay_out(self, domain: Domain, cost: float) -> tuple[Choice, Ladders]:
        start, ladders = super()._lay_out(domain, cost)
        del ladders[FADING], ladders[DELAYS], ladders[BASIS_SIZE], ladders["basis.delays"]
        start["basis.delays"] = self.delays[len(self.delays) // 2]
        return start, {"basis.delays": list(self.delays)} | ladders


class NoDelayCandidates(DelayCandidates):
    delays = (1,)


class _RememberingClosure(NetworkClosure):
    columns, remembers = sys.maxsize, True

    def warm_up(self, state: Array) -> None:
        self.evaluate(state)


class RivalTrials(RefinedTrials):
    kind: type[Recurrent] | type[OnDelays]

    def _untrained(self, spec: ModelSpec, outlook: Outlook) -> Any:
        histories = sample_histories(self._problem.job.comm, self._problem.data, spec, self._windows.units)
        return self.kind(spec, outlook.features, histories)

    def closure(self, choice: Choice) -> ClosureMaker:
        learner, outlook = self._trained(choice), self._outlook(self._problem.spec(choice))
        options, units = self._problem.config.with_choice(choice).forecast, self._windows.units
        stencil = outlook.features.stencil
        return lambda _, halo_for: _RememberingClosure(
            copy.deepcopy(learner), outlook, units, options, halo_for(stencil)
        )
