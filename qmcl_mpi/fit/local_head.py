"""The head that answers at its own face or cell: how its training starts, and the arrays that it leaves."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..data.histories import Histories
from ..data.normalisation import StateNormalisation
from ..data.survey import FamilySurvey, Survey
from ..domain.stencil import Stencil
from ..equations.solver import Solver
from ..equations.system import System
from ..kernels.gaussian import Points
from ..kernels.scaling import Scaling, whitening_matrix
from ..model.novelty import AnchorNovelty
from ..model.roughness import Roughness
from ..paper.selection import choose_samples, fit_novelty, widen_novelty
from ..parallel.communicator import Communicator
from ..parallel.partition import share
from .features import StencilFeatures, whitened_features
from .filter_start import gaussian_keys, spectral_start, total_variance
from .learner import HeadLearner, Parameter

SAMPLE_SIZE = 8192  # stencils from which the scaling, the start and the variance are fitted
VARIANCE_SWEEPS = 20
LEVELS_EXPLAIN = 0.2  # a smaller share of a flux's variance may be chance
RATES = [0.08, 0.15]  # the largest steps of the keys and the experts
RATES_WITH_MEMORY = [0.03, 0.3]
SELECTION, NOVELTY = 20, 21  # keys that give each random choice a stream of its own


def follows_levels(stencil: Stencil, raw: Array, seen: Array) -> bool:
    """Whether the fields' levels, and their squares, explain much of an observable."""
    levels = raw[:, stencil.anchors]
    regressors = np.hstack([np.ones((len(raw), 1)), levels, levels**2])
    left = seen - regressors @ np.linalg.lstsq(regressors, seen, rcond=1e-6)[0]
    return bool((left.var(axis=0) < (1 - LEVELS_EXPLAIN) * seen.var(axis=0)).any())


def needs_offset(system: System, stencil: Stencil, raw: Array, seen: Array) -> bool:
    """Whether a uniform state may get a closure term.

    A tendency may. So may a flux where the truth is another system, but not between walls or coasts, where even a
    uniform flux would change a uniform state. Of a `Solver`, only a sample of its data can tell that.
    """
    domain = stencil.domain
    has_other_truth = follows_levels(stencil, raw, seen) if isinstance(system, Solver) else system.fine() is not system
    return domain.form == "tendency" or (has_other_truth and all(domain.grid.periodic) and not domain.mask)


@dataclass(frozen=True)
class FeatureStatistics:
    """All that depends on the stencil and its scaling alone. The sample is the same on every rank."""

    features: StencilFeatures
    raw: Array
    seen: Array
    novelty: AnchorNovelty

    def rough_share(self, threshold: float) -> float:
        """Of the sites: those at which a closure with this forecast.roughness answers."""
        stencil = self.features.stencil
        scaling = Scaling(np.zeros(stencil.size), self.features.matrix.T)
        return float(np.mean(Roughness.of(stencil, scaling, threshold).share(self.raw) > 0))


def feature_statistics(
    comm: Communicator, system: System, survey: Survey | FamilySurvey, spec: ModelSpec
) -> FeatureStatistics:
    """Collective."""
    (stencil,) = spec.in_all_views
    raw, seen = survey.sample(stencil, SAMPLE_SIZE)
    features = whitened_features(spec, survey.units, raw, needs_offset(system, stencil, raw, seen))
    return FeatureStatistics(features, raw, seen, novelty_of(comm, spec, features, raw, survey.stencils(stencil, comm)))


def novelty_of(
    comm: Communicator, spec: ModelSpec, features: StencilFeatures, raw: Array, others: Iterable[Array]
) -> AnchorNovelty:
    """Its anchors lie among the stencils ``raw``, and it reaches to the ``others`` of every rank too. Collective."""

    def scaled_with(rows: Array, numbers: float) -> Array:
        rows = rows.copy()
        rows[:, features.stencil.number_features] = numbers
        return features.scaled(rows)

    # Anchors lie at a family's centre, and radii reach to its corners. So no member in between is novel.
    scaled = scaled_with(raw, 0.0)
    sample = Points(len(scaled), slice(0, len(scaled)), scaled.__getitem__)
    novelty = fit_novelty(Communicator(), sample, spec.conditioning.anchors, (spec.seed, NOVELTY))
    return widen_novelty(comm, novelty, (scaled_with(rows, 1.0) for rows in others))


def linear_start(regressors: Array, seen: Array | int) -> tuple[Array, Array]:
    """The least-squares fit (observable, regressor) on a sample, and a matrix that scales departures from it.

    Parameters times that matrix act on whitened regressors, in units of the fit's residual. If only the number of
    observables is known, the fit is zero, and they are taken to be of size 1.
    """
    whitening = whitening_matrix(regressors.T @ regressors / len(regressors), 1.0)
    if isinstance(seen, int):
        return np.zeros((seen, len(whitening))), whitening
    linear = np.linalg.lstsq(regressors, seen, rcond=1e-6)[0].T
    residual = np.sqrt(np.mean((seen - regressors @ linear.T) ** 2))
    return linear, residual * whitening


def linear_table(regressors: Array, seen: Array | int, experts: int, rate: float, dtype: Any) -> Parameter:
    """Each expert's departure from the `linear_start`, as (observable, regressor, expert). At first it is zero."""
    linear, matrix = linear_start(regressors, seen)
    values = np.zeros((*linear.shape, experts), dtype)
    return Parameter(values, rate, expert_axis=-1, matrix=matrix.astype(dtype), origin=linear[:, :, None].astype(dtype))


def start_head(
    spec: ModelSpec,
    features: StencilFeatures,
    raw: Array,
    seen: Array | None,
    dtype: Any = np.float32,
    comm: Communicator | None = None,
) -> HeadLearner:
    """It begins as the spectral construction does, on the sample ``raw``. With a ``comm``, that is collective.

    Pivoted Cholesky picks the conditioning set, the keys are those of a Gaussian kernel around it, and every expert
    is the least-squares fit to the observables ``seen``, or zero if they are unknown.
    """
    comm = comm or Communicator()
    scaled = features.scaled(raw)
    points = features.query(scaled)[:, :-1]
    count = int(spec.conditioning.samples)
    own = share(len(points), comm.size, comm.rank)
    own_points = Points(len(points), own, points[own].__getitem__)
    chosen = choose_samples(comm, own_points, 2 * total_variance(points), count, (spec.seed, SELECTION))
    targets = features.stencil.observables if seen is None else seen
    keys = gaussian_keys(spec, points, chosen).astype(dtype)
    parameters = {
        # Smaller keys are a wider kernel, and with none the closure is one linear fit.
        "keys": Parameter(keys, RATES[0], spec.measurement.regularisation, expert_axis=0),
        "table": linear_table(features.regressors(scaled), targets, len(keys), RATES[1], dtype),
    }
    return HeadLearner(features, parameters, samples=scaled[chosen])


def start_head_with_memory(
    spec: ModelSpec, features: StencilFeatures, histories: Histories, dtype: Any = np.float32
) -> HeadLearner:
    """It begins as the spectral construction on the ``histories`` does."""
    start = spectral_start(spec, histories)
    scaled = features.scaled(histories.raw[:, -start.times :])
    keys = gaussian_keys(spec, features.query(scaled)[:, :-1], start.chosen)
    if spec.conditioning.sees_change:
        features = features.with_change(histories, dtype)
        keys = np.pad(keys, [(0, 0), (0, features.stencil.size)])
    parameters = {
        "keys": Parameter(keys.astype(dtype), RATES_WITH_MEMORY[0], spec.measurement.regularisation, expert_axis=0),
        "table": linear_table(*features.regression(histories), len(keys), RATES_WITH_MEMORY[1], dtype),
    }
    return HeadLearner(features, parameters, scaled[start.chosen], start, fading=spec.conditioning.memory)


def _log_variance(learner: HeadLearner, raw: Array, seen: Array) -> Array:
    """(expert, 2, observable): values whose weighted mean fits the log of the errors' variance, and its ceiling.

    The errors are those of the later half of some series (series, time, value).
    """
    learner.begin(0)
    raw = raw.astype(learner.mixture.keys.dtype)
    steps = [learner.forward(stencils[None])[1] for stencils in raw.transpose(1, 2, 0)]
    half = len(steps) // 2
    weights = np.hstack([step.weights[0] for step in steps[half:]]).astype(float)  # (expert, row)
    errors = np.vstack([seen[:, time] - steps[time].answers[0].T for time in range(half, len(steps))])
    logs = np.log(errors**2 + 1e-30)
    values = np.tile(logs.mean(axis=0), (len(weights), 1))
    # Each sweep moves a value by the weighted mean of what is left; stopping early keeps the fit smooth.
    mass = weights.sum(axis=1, keepdims=True) + 1.0
    for _ in range(VARIANCE_SWEEPS):
        values += weights @ (logs - weights.T @ values) / mass
    # The log of a squared standard normal number has the mean -(γ + log 2).
    return np.stack(np.broadcast_arrays(values + np.euler_gamma + math.log(2), logs.max(axis=0)), axis=1)


def head_arrays(
    learner: HeadLearner, units: StateNormalisation, novelty: AnchorNovelty, variance: Array
) -> dict[str, Array]:
    """All that an evaluator needs of a model, in the user's own units.

    ``variance`` is (expert, 2, observable): the logarithm of the variance, and its ceiling, both normalised.
    """
    assert learner.samples is not None
    features = learner.features
    term_unit = units.term[features.stencil.domain.changing]
    experts = len(learner.samples)
    scaling = features.scaling(units)
    table = features.fitted(learner.by_name["table"].array().T * term_unit)
    fitted = np.concatenate([table, variance + 2 * np.log(term_unit)], axis=1)
    return learner.memory_arrays() | {
        "stencil": learner.samples,
        "key": 0.5 * learner.parameters[0].astype(float),  # the weights are squares of amplitudes
        "weight": np.full(experts, 1 / experts),
        "fitted": fitted.reshape(experts, -1),  # as `Ridge` reads it
        "scaling_mean": scaling.mean,
        "scaling_matrix": scaling.matrix,
        "level_bend": features.query.log_gains,
        "anchor": novelty.anchors,
        "anchor_radius": novelty.radii,
        "block_samples": np.array([experts]),
        "block_functions": np.array([learner.mixture.functions]),
    }


def model_arrays(
    learner: HeadLearner, units: StateNormalisation, statistics: FeatureStatistics, histories: Histories | None = None
) -> dict[str, Array]:
    """The variables of the model file. A head with memory needs its ``histories``."""
    series = (histories.raw, histories.seen) if histories else (statistics.raw[:, None], statistics.seen[:, None])
    affine = np.insert(statistics.features.scaled(statistics.raw), 0, 1.0, axis=1)
    terms = statistics.seen * units.term[statistics.features.stencil.domain.changing]
    return head_arrays(learner, units, statistics.novelty, _log_variance(learner, *series)) | {
        "linear": np.linalg.lstsq(affine, terms, rcond=1e-6)[0]
    }
