"""The law of a model's draws, fitted so that its ensembles spread as far as they err.

The correlations are those of its residuals on the training data. Closed ensembles then settle the size, since a
closure may damp or amplify what was drawn, and may shift the persistence, which sets how fast the spread grows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..base import Array
from ..config.sections import ForecastSettings
from ..data.patches import patch_shape
from ..domain.estimate import Estimate
from ..domain.reading import TrainingData, read_box, read_terms
from ..equations.system import System
from ..evaluators.online import OnlineClosure
from ..evaluators.snapshots import SnapshotClosure
from ..io.data_file import Stretch
from ..io.dataset import Dataset
from ..model.model import Model
from ..model.noise import REACH, Noise
from ..model.shards import ModelPart
from ..parallel.communicator import Communicator
from ..parallel.halo import GivenGhosts
from ..parallel.partition import widened
from ..verdict.forecasts import Span, ValidationRollouts, model_closure

SITES, TIMES, WARM_UP = 256, 64, 32  # of the sample of residuals
MOST_CELLS = 2**20  # of such a sample of whole snapshots
MEMBERS, STEPS = 4, 100  # of the closed ensembles
LEADS = 5  # spread evenly in the logarithm, from a twentieth of those steps on
SLOWER_OR_FASTER = 3.0  # the correlation times that are tried beside the residuals' own
FLATTER = 0.8  # what they must gain in how evenly the spread follows the error
ADJUSTMENTS, TOLERANCE, LARGEST_ADJUSTMENT = 4, 1.05, 10.0
PLACES = 15  # the key of this random stream


def _standardised(true: Array, estimate: Estimate) -> Array:
    """Errors over their deviation, with a soft bound: a few outliers must not set the correlations."""
    assert estimate.variance is not None
    return np.tanh((true - estimate.terms) / np.sqrt(np.where(estimate.variance > 0, estimate.variance, np.inf)) / 3)


def _residuals(model: Model, data: TrainingData) -> Array:
    """(term, patch, time, *cells): the errors of the terms along true trajectories, over their deviation."""
    domain, stencil, shape = data.domain, model.spec.stencil, patch_shape(data.domain)
    warm_up = 0 if model.spec.conditioning.memoryless else min(WARM_UP, min(data.lengths) // 2)
    times, rng = min(warm_up + TIMES, *data.lengths), np.random.default_rng((model.spec.seed, PLACES))
    states, terms = [], []
    for _ in range(math.ceil(SITES / math.prod(shape))):
        trajectory = int(rng.integers(len(data.lengths)))
        first = int(rng.integers(data.lengths[trajectory] - times + 1))
        corner = rng.integers(np.subtract(domain.grid.cells, shape) + 1).tolist()
        span, box = slice(first, first + times), tuple(slice(i, i + n) for i, n in zip(corner, shape, strict=True))
        states.append(read_box(data, domain.fields, trajectory, span, widened(box, stencil.reach)))
        terms.append(read_terms(data, trajectory, span, box))
    model = model.moved(domain.on(domain.grid, "periodic"))  # the ghost cells already hold any wall's mirror image
    patch = GivenGhosts(tuple(slice(0, n) for n in shape), stencil.reach)
    closure = OnlineClosure(ModelPart(model, ForecastSettings(), len(states)), patch)
    found = []
    for state, true in zip(
        np.stack(states, axis=2).swapaxes(0, 1), np.stack(terms, axis=2).swapaxes(0, 1), strict=True
    ):
        estimate = closure.evaluate(state)
        found.append(_standardised(true, estimate))
    return np.stack(found[warm_up:], axis=2)


def _correlations(values: Array, axis: int, lags: int) -> Array:
    """For the lags from 0 on, along one axis."""
    along = values.swapaxes(0, axis)
    products = np.array([np.mean(along[lag:] * along[: len(along) - lag]) for lag in range(lags + 1)])
    return products / products[0] if products[0] else np.eye(1, lags + 1)[0]


def _correlation_time(residuals: Array) -> float:
    """The steps in which the correlation falls to 1/e."""
    curve = _correlations(residuals, 2, residuals.shape[2] // 2)
    below = np.flatnonzero(curve < 1 / math.e)
    if not len(below):
        return float(len(curve))
    return float(np.interp(1 / math.e, curve[[below[0], below[0] - 1]], [below[0], below[0] - 1]))


def _smoothing(residuals: Array, axis: int) -> Array:
    """Weights that give white noise the residuals' correlation along an axis: the root of its spectrum."""
    reach = min(REACH, (residuals.shape[axis] - 1) // 2)
    curve = _correlations(residuals, axis, reach)
    spectrum = np.fft.rfft(np.concatenate([curve, curve[:0:-1]])).real
    taps = np.fft.fftshift(np.fft.irfft(np.sqrt(np.maximum(spectrum, 0.0)), 2 * reach + 1))
    return np.pad(taps / np.linalg.norm(taps), REACH - reach)


def _mixing(residuals: Array) -> Array:
    rows = residuals.reshape(len(residuals), -1)
    moments = rows @ rows.T / rows.shape[1] + 1e-6 * np.eye(len(rows))
    root = np.linalg.cholesky(moments)
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def residual_noise(residuals: Array) -> Noise:
    """A law of unit size with the correlations of ``residuals``, (term, patch, time, *cells)."""
    smoothing = np.array([_smoothing(residuals, axis) for axis in range(3, residuals.ndim)])
    persistence = np.exp(np.array([-1 / _correlation_time(residuals)]))
    return Noise(np.ones(len(residuals)), persistence, _mixing(residuals), smoothing)


def snapshot_noise(model: Model, options: ForecastSettings, dataset: Dataset, held_out: Stretch) -> Noise:
    """The law of the errors on consecutive snapshots. Their size is that of the fitted variance. Not collective."""
    grid, inputs = model.domain.grid, len(model.domain.fields)
    warm_up = 0 if model.spec.conditioning.memoryless else min(options.warm_up or WARM_UP, held_out.count // 2)
    times = min(held_out.count, warm_up + int(np.clip(MOST_CELLS // grid.size, 2, TIMES)))
    closure, found = SnapshotClosure(model, ForecastSettings(), grid), []
    for time in range(held_out.first, held_out.first + times):
        values, valid = dataset.read(replace(held_out, first=time, stop=time + 1))
        found.append(_standardised(values[inputs:], closure.evaluate(values[:inputs], valid)))
    noise = residual_noise(np.stack(found[warm_up:], axis=2))
    persistence = noise.persistence if len(found) > warm_up + 1 else np.zeros(1)
    # Of a flux the data show only the divergence, so its draws are independent from face to face.
    return replace(Noise.white(model.domain) if model.domain.form == "flux" else noise, persistence=persistence)


def _rounded(values: Array) -> Array:
    """So that the order of the ranks' sums leaves no trace in the model."""
    return np.array([float(f"{value:.3g}") for value in values.ravel()]).reshape(values.shape)


def _fitted_size(noise: Noise, ratios: Array, ratios_of: Callable[[Noise], Array]) -> Noise:
    """Scale each field's terms until its spread, over the leads, matches its error."""
    for adjustment in range(1, ADJUSTMENTS + 1):
        if np.isnan(ratios).any():  # a member blew up
            gains = np.full(len(ratios), 1 / LARGEST_ADJUSTMENT)
        else:
            gains = np.clip(np.exp(-np.log(ratios).mean(axis=1)), 1 / LARGEST_ADJUSTMENT, LARGEST_ADJUSTMENT)
        noise = replace(noise, scale=_rounded(noise.scale * np.resize(gains, len(noise.scale))))
        if adjustment == ADJUSTMENTS or abs(np.log(gains)).max() < math.log(TOLERANCE):
            break
        ratios = ratios_of(noise)
    return noise


def calibrate(
    comm: Communicator,
    system: System,
    model: Model,
    training: TrainingData,
    held_out: tuple[TrainingData, Sequence[Span]],
    options: ForecastSettings,
) -> Noise:
    """``options`` give the warm-up, the limiter and the most steps of the closed ensembles. Collective."""
    noise = comm.on_root(lambda: residual_noise(_residuals(model, training)))
    if max(span.times for span in held_out[1]) < 2:
        return noise
    rollouts = ValidationRollouts(comm, system, *held_out, min(STEPS, options.steps), options, 1 / MEMBERS, MEMBERS)
    leads = np.unique(np.geomspace(rollouts.steps / 20, rollouts.steps, LEADS).round().clip(1).astype(int))

    def ratios_of(tried: Noise) -> Array:
        ensemble = model_closure(replace(model, noise=tried), options, MEMBERS)
        ratios = rollouts.spread_over_error(ensemble, leads.tolist())
        return _rounded(np.clip(ratios, 1e-6, 1e6))

    def unevenness(ratios: Array) -> float:
        return float(np.nan_to_num(np.log(ratios).std(axis=1).mean(), nan=np.inf))

    ratios = ratios_of(noise)
    # The spread falls behind the error if the draws forget too soon, and runs ahead if they persist too long.
    falls_behind = np.mean(ratios[:, -1] / ratios[:, 0]) < 1
    other = replace(noise, persistence=noise.persistence ** (SLOWER_OR_FASTER ** (-1 if falls_behind else 1)))
    if unevenness(others := ratios_of(other)) < FLATTER * unevenness(ratios):
        noise, ratios = other, others
    return _fitted_size(noise, ratios, ratios_of)
