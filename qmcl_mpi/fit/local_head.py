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
from ..kernels.scaling import Scaling
from ..model.novelty import AnchorNovelty
from ..model.roughness import Roughness
from ..paper.selection import choose_samples, fit_novelty, widen_novelty
from ..parallel.communicator import Communicator
from ..parallel.partition import share
from .experts import ExpertWeights
from .features import RecurrentFeatures, StencilFeatures, whitened_features
from .filter import Filter
from .filter_start import gaussian_keys, spectral_start, total_variance
from .learner import HeadLearner

SAMPLE_SIZE = 8192  # stencils from which the scaling, the start and the variance are fitted
VARIANCE_SWEEPS = 20
LEVELS_EXPLAIN = 0.2  # a smaller share of a flux's variance may be chance
RATES = [0.08, 0.15]  # the largest steps of the keys and the experts
RATES_WITH_MEMORY = [0.03, 0.3, 0.007, 0.007]  # and of the basis and the transfer operator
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
        return rows @ features.matrix.T

    # Anchors lie at a family's centre, and radii reach to its corners. So no member in between is novel.
    scaled = scaled_with(raw, 0.0)
    sample = Points(len(scaled), slice(0, len(scaled)), scaled.__getitem__)
    novelty = fit_novelty(Communicator(), sample, spec.conditioning.anchors, (spec.seed, NOVELTY))
    return widen_novelty(comm, novelty, (scaled_with(rows, 1.0) for rows in others))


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
    scaled, comm = raw @ features.matrix.T, comm or Communicator()
    points, count = features.query(scaled)[:, :-1], int(spec.conditioning.samples)
    own = share(len(points), comm.size, comm.rank)
    own_points = Points(len(points), own, points[own].__getitem__)
    chosen = choose_samples(comm, own_points, 2 * total_variance(points), count, (spec.seed, SELECTION))
    experts = ExpertWeights(
        features.regressors(scaled), seen if seen is not None else features.stencil.observables, len(chosen), dtype
    )
    # Smaller keys are a wider kernel, and with none the closure is one linear fit.
    keys, decays = gaussian_keys(spec, points, chosen).astype(dtype), [spec.measurement.regularisation, 0.0]
    return HeadLearner(
        RecurrentFeatures(features, None, dtype), keys, experts, None, RATES, decays, samples=scaled[chosen]
    )


def start_head_with_memory(
    spec: ModelSpec, features: StencilFeatures, histories: Histories, dtype: Any = np.float32
) -> HeadLearner:
    """It begins as the spectral construction on the ``histories`` does."""
    recurrent = RecurrentFeatures(features, histories if spec.conditioning.sees_change else None, dtype)
    start = spectral_start(spec, histories)
    scaled = histories.raw[:, -start.times :].reshape(-1, features.stencil.size) @ features.matrix.T
    keys = gaussian_keys(spec, features.query(scaled)[:, :-1], start.chosen)
    keys = np.pad(keys, [(0, 0), (0, len(recurrent.to_change))]).astype(dtype)
    experts = ExpertWeights(*recurrent.regression(histories), len(keys), dtype)
    memory = Filter(start.basis, start.transfer, spec.conditioning.memory, dtype)
    decays = [spec.measurement.regularisation, 0.0, 0.0, 0.0]
    return HeadLearner(recurrent, keys, experts, memory, RATES_WITH_MEMORY, decays, samples=scaled[start.chosen])


def _residuals(learner: HeadLearner, raw: Array, seen: Array) -> tuple[Array, Array]:
    """Over the later half of some series (series, time, value): the weights (row, sample), and the errors."""
    learner.begin(0)
    steps = [learner.forward(stencils[None])[1][1] for stencils in raw.astype(learner.keys.dtype).transpose(1, 2, 0)]
    later = range(len(steps) // 2, len(steps))
    weights = np.concatenate([steps[time].weights[0].T for time in later]).astype(float)
    return weights, np.concatenate([seen[:, time] - steps[time].answers[0].T for time in later])


def _log_variance(weights: Array, residual: Array) -> tuple[Array, Array]:
    """Per conditioning sample, a value whose weighted mean fits the log of the variance; and its ceiling."""
    logs = np.log(residual**2 + 1e-30)
    values = np.tile(logs.mean(axis=0), (weights.shape[1], 1))
    # Each sweep moves a value by the weighted mean of what is left; stopping early keeps the fit smooth.
    mass = weights.sum(axis=0)[:, None] + 1.0
    for _ in range(VARIANCE_SWEEPS):
        values += weights.T @ (logs - weights @ values) / mass
    # The log of a squared standard normal number has the mean -(γ + log 2).
    return values + np.euler_gamma + math.log(2), logs.max(axis=0)


def head_arrays(
    learner: HeadLearner, units: StateNormalisation, novelty: AnchorNovelty, variance: Array
) -> dict[str, Array]:
    """All that an evaluator needs of a model, in the user's own units.

    ``variance`` is (expert, 2, observable): the logarithm of the variance, and its ceiling, both normalised.
    """
    assert isinstance(learner.experts, ExpertWeights) and learner.samples is not None
    features = learner.features.features
    term_unit = units.term[features.stencil.domain.changing]
    experts = len(learner.samples)
    scaling = features.scaling(units)
    of_memory = learner.memory_arrays()
    table = features.fitted(learner.experts.values.transpose(2, 1, 0) * term_unit)
    fitted = np.concatenate([table, variance + 2 * np.log(term_unit)], axis=1)
    return of_memory | {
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
        "block_functions": np.array([of_memory["basis"].shape[1] if learner.memory else 0]),
    }


def model_arrays(
    learner: HeadLearner, units: StateNormalisation, statistics: FeatureStatistics, histories: Histories | None = None
) -> dict[str, Array]:
    """The variables of the model file. A head with memory needs its ``histories``."""
    series = (histories.raw, histories.seen) if histories else (statistics.raw[:, None], statistics.seen[:, None])
    variance = np.stack(np.broadcast_arrays(*_log_variance(*_residuals(learner, *series))), axis=1)
    affine = np.insert(statistics.raw @ statistics.features.matrix.T, 0, 1.0, axis=1)
    terms = statistics.seen * units.term[statistics.features.stencil.domain.changing]
    return head_arrays(learner, units, statistics.novelty, variance) | {
        "linear": np.linalg.lstsq(affine, terms, rcond=1e-6)[0]
    }
