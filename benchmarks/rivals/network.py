"""A neural network in the place of the automatic closure's mixture, with all else the same.

It has the same features, windows, unrolling, optimiser and fading. Its two hidden layers are as wide as
gives it the mixture's arithmetic, so that the same minibatches take about the same time.
"""

import copy
import math
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.base import Array, slices
from qmcl_mpi.config.choices import Choice
from qmcl_mpi.config.schema import Config
from qmcl_mpi.config.sections import ForecastSettings
from qmcl_mpi.config.spec import ModelSpec
from qmcl_mpi.data.normalisation import StateNormalisation
from qmcl_mpi.domain.estimate import Estimate
from qmcl_mpi.fit.descent import DivergedError
from qmcl_mpi.fit.features import StencilFeatures
from qmcl_mpi.fit.learner import Learner
from qmcl_mpi.fit.local_head import FeatureStatistics, linear_start
from qmcl_mpi.fit.recipe import candidates_for_system
from qmcl_mpi.model.layout import COLUMNS
from qmcl_mpi.model.novelty import trust
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.halo import Halo
from qmcl_mpi.runtime.family import TrainingSet
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.runtime.stage import claim
from qmcl_mpi.stages.rollout_fit import RolloutFit
from qmcl_mpi.stages.rollouts import pose
from qmcl_mpi.verdict.forecasts import ClosureMaker

RATE = 0.01


def _hidden(weights: Array, inputs: Array) -> Array:
    """A tanh layer whose last unit is the constant 1, which gives the next layer its bias."""
    units = np.tanh(weights @ inputs)
    units[:, -1] = 1.0
    return units


class Network:
    """A `Learner`: the linear fit, plus coefficients of the regressors that a network gives for the queries.

    On validation data this beat a network that gives the terms themselves, and tanh beat ReLU. A network has no
    bandwidth, so that key scales its learning rate.
    """

    def __init__(
        self, spec: ModelSpec, features: StencilFeatures, raw: Array, seen: Array, dtype: Any = np.float32
    ) -> None:
        self._features, self._matrix = features, features.matrix.astype(dtype)
        self._linear, self._to_table = (
            values.astype(dtype) for values in linear_start(features.regressors(raw @ features.matrix.T), seen)
        )
        inputs, outputs = features.stencil.size + 2, self._linear.size
        width = round(max(np.roots([1, inputs + outputs, -spec.site_flops / 2])))
        rng = np.random.default_rng(spec.seed)
        layers = [rng.normal(size=(width, count)) / math.sqrt(count) for count in (inputs, width)]
        self.parameters = [values.astype(dtype) for values in (*layers, np.zeros((*self._linear.shape, width)))]
        self.rates = [RATE * spec.conditioning.bandwidth_factor] * 3
        self.expert_axes = [None] * 3
        self.decays = [spec.measurement.regularisation] * 2 + [0.0]
        self.begin(0)

    def begin(self, windows: int) -> None:
        first, second, last = self.parameters
        self._table = (self._to_table @ last).reshape(-1, len(first))
        self._sums = [np.zeros((windows, *values.shape), first.dtype) for values in (first, second, self._table)]

    def forward(self, raw: Array) -> tuple[Array, Any]:
        scaled = self._matrix @ raw
        size = self._features.query.size(scaled)
        queries, regressors = self._features.query(scaled, size), self._features.regressors(scaled)
        first = _hidden(self.parameters[0], queries)
        second = _hidden(self.parameters[1], first)
        coefficients = (self._table @ second).reshape(len(raw), *self._linear.shape, -1)
        observables = self._linear @ regressors + np.einsum("wors,wrs->wos", coefficients, regressors)
        return observables, (queries, size, regressors, first, second, coefficients)

    def add_gradients(self, memo: Any, gradient: Array) -> object:
        return self.backward(memo, gradient)

    def backward(self, memo: Any, gradient: Array) -> Array:
        queries, size, regressors, first, second, coefficients = memo
        grad_output = (gradient[:, :, None] * regressors[:, None]).reshape(len(gradient), len(self._table), -1)
        grad_second = (self._table.T @ grad_output) * (1 - second**2)
        grad_first = (self.parameters[1].T @ grad_second) * (1 - first**2)
        layers = zip(self._sums, (grad_first, grad_second, grad_output), (queries, first, second), strict=True)
        for total, grad_result, inputs in layers:
            total += grad_result @ inputs.swapaxes(1, 2)
        grad_scaled = self._features.query.backward(queries, self.parameters[0].T @ grad_first, size)
        grad_regressors = self._linear.T @ gradient + np.einsum("wors,wos->wrs", coefficients, gradient)
        self._features.add_regressor_gradient(grad_scaled, grad_regressors)
        return self._matrix.T @ grad_scaled

    def gradients(self) -> list[Array]:
        grad_table = self._sums[2].reshape(len(self._sums[2]), *self.parameters[2].shape)
        return [*self._sums[:2], self._to_table.T @ grad_table]


class NetworkClosure:
    """In double precision, with the novelty and the fading of a refined model."""

    columns = COLUMNS  # that are evaluated together

    def __init__(
        self,
        network: Learner,
        statistics: FeatureStatistics,
        units: StateNormalisation,
        options: ForecastSettings,
        halo: Halo,
    ) -> None:
        self._network, self._novelty, self._options, self._halo = network, statistics.novelty, options, halo
        self._stencil, self._scaling = statistics.features.stencil, statistics.features.scaling(units)
        self._unit, self._term_unit = np.where(self._stencil.field >= 0, units.unit[self._stencil.field], 1), units.term
        network.begin(0)

    def evaluate(self, state: Array) -> Estimate:
        stencil, shape = self._stencil, state.shape[1:]
        raw = stencil.features(self._halo.pad(state, stencil.reach)).reshape(-1, stencil.size)
        values, novelty = np.empty((len(raw), stencil.observables)), np.empty(len(raw))
        for part in slices(len(raw), self.columns):
            novelty[part] = self._novelty(self._scaling(raw[part]))
            in_units = (raw[part] - self._scaling.mean) / self._unit
            values[part] = self._network.forward(in_units.T[None])[0][0].T * self._term_unit
        trusted = trust(novelty, self._options)[:, None]
        distrust = stencil.mean_variance(np.broadcast_to(1 - trusted, values.shape), shape)
        return Estimate(stencil.mean(values * trusted, shape), distrust=distrust)


class RivalFit(RolloutFit):
    """A subclass gives the `untrained` rival."""

    closure_kind = NetworkClosure

    def closure(self) -> ClosureMaker:
        """Train it."""
        learner, statistics, units = self.trained(), self.statistics, self.members[0].windows.units
        options, reach = self.candidate.config.forecast, statistics.features.stencil.reach
        return lambda solver, _: self.closure_kind(
            copy.deepcopy(learner), statistics, units, options, solver.halo_for_closure(reach)
        )


class NetworkFit(RivalFit):
    def untrained(self) -> Network:
        return Network(self.candidate.spec, self.statistics.features, self.statistics.raw, self.statistics.seen)


def best_rival(
    settings: Config, training: Path, fit_kind: type[RivalFit], variants: Sequence[Choice]
) -> tuple[ClosureMaker, Choice]:
    """Train the rival with each of these ``variants`` of our own settings, and keep the one that validates best."""
    job, system = Job(Communicator(), overwrite=True, quiet=True), settings.system.load()
    found = []
    with ExitStack() as files:
        folder = Path(files.enter_context(tempfile.TemporaryDirectory(dir=training.parent)))
        stage = files.enter_context(claim(job, folder / "problem.h5", {}, settings.stored()))
        problem = pose(settings, TrainingSet.open(settings, system, training, files), stage, files)
        samples = [problem.data.domain.grid.size * sum(problem.data.lengths)]
        ours = candidates_for_system(settings, problem.data.domain, system, samples)[-1]
        for number, changes in enumerate(variants):
            with ExitStack() as own_files, suppress(DivergedError):
                own_stage = own_files.enter_context(claim(job, folder / f"{number}.h5", {}, settings.stored()))
                closure = fit_kind(problem, ours.changed(changes), own_stage, own_files).closure()
                found.append((problem.rollouts.score(closure).error, closure, changes))
    return min(found, key=lambda entry: entry[0])[1:]
