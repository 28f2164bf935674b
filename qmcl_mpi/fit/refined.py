"""From a spec to a refined model: its start, its rounds of descent, and its arrays."""

import math
from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..config.sections import ModelSpec
from ..data.patches import patch_shape
from ..data.windows import Windows, windows_in_slot
from ..domain.domain import Domain
from ..equations.system import System
from ..kernels.gaussian import Points
from ..model.novelty import ANCHORS, Novelty
from ..parallel.communicator import Communicator
from .descent import Round
from .features import Features, fit_features
from .memory.drift import FilterLoss, steps_with_memory
from .memory.filter import LATER_ROUNDS, Filter
from .mixture import Mixture, site_flops
from .rollout_loss import RolloutLoss, steps_in_round
from .selection import fit_novelty, widen_novelty
from .unrolling import Learner, Unrolling

SAMPLE_SIZE = 8192  # stencils from which the scaling, the start and the variance are fitted
VARIANCE_SWEEPS = 20
NOVELTY = 21  # the key of this random stream


def needs_offset(system: System, domain: Domain) -> bool:
    """Whether a uniform state may get a closure term.

    A tendency may. So may a flux where the truth is another system, but not between walls, where even a
    uniform flux would change a uniform state.
    """
    return domain.form == "tendency" or (system.fine() is not system and all(domain.grid.periodic))


@dataclass(frozen=True)
class Outlook:
    """All that depends on the stencil and its scaling alone. The sample is the same on every rank."""

    features: Features
    raw: Array
    seen: Array
    novelty: Novelty
    unrolling: Unrolling | None  # on the ranks that have windows


def look_at(system: System, windows: Windows, spec: ModelSpec) -> Outlook:
    """Collective."""
    raw, seen = windows.sample(spec.stencil, SAMPLE_SIZE)
    features = fit_features(spec, windows.units, raw, needs_offset(system, windows.domain))
    scaled = raw @ features.matrix.T
    sample = Points(len(scaled), slice(0, len(scaled)), scaled.__getitem__)
    all_own = (rows @ features.matrix.T for rows in windows.stencils(spec.stencil))
    novelty = widen_novelty(windows.comm, fit_novelty(Communicator(), sample, (spec.seed, NOVELTY)), all_own)
    return Outlook(features, raw, seen, novelty, Unrolling(windows, spec.stencil) if windows.count else None)


def start_mixture(windows: Windows, outlook: Outlook, spec: ModelSpec) -> Mixture:
    """Collective. A large conditioning set is picked from a larger sample, by all ranks together."""
    wanted = 4 * int(spec.conditioning.samples)
    if wanted <= SAMPLE_SIZE:
        return Mixture(spec, outlook.features, outlook.raw, outlook.seen)
    return Mixture(spec, outlook.features, *windows.sample(spec.stencil, wanted), comm=windows.comm)


def begin_round(learner: Learner, windows: Windows, outlook: Outlook, spec: ModelSpec) -> Round:
    """The last round of the spec, for a learner that has been through the others."""
    assert spec.refinement is not None
    lengths = spec.refinement.minibatches
    if spec.conditioning.memoryless:
        drift = RolloutLoss(learner, windows, outlook.unrolling, spec.refinement.noise)
        return Round(learner, drift, len(lengths) - 1, lengths[-1])
    drift = FilterLoss(learner, windows, outlook.unrolling, spec.refinement.noise)
    return Round(learner, drift, len(lengths) - 1, lengths[-1], LATER_ROUNDS)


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


def model_arrays(learner: Mixture | Filter, windows: Windows, outlook: Outlook) -> dict[str, Array]:
    """The variables of the model file, in the user's own units."""
    features, term_unit, kept = outlook.features, windows.units.term, len(learner.keys)
    scaling = features.scaling(windows.units)
    log_variance, ceiling = _log_variance(*learner.residuals())
    table = features.fitted(learner.table.values.transpose(2, 1, 0) * term_unit)
    variance = np.stack(np.broadcast_arrays(log_variance, ceiling), axis=1) + 2 * np.log(term_unit)
    fitted = np.concatenate([table, variance], axis=1)  # as `Ridge` reads it
    affine = np.insert(outlook.raw @ features.matrix.T, 0, 1.0, axis=1)
    return learner.operators() | {
        "stencil": learner.samples,
        "key": 0.5 * learner.keys.astype(float),  # the weights are squares of amplitudes
        "weight": np.full(kept, 1 / kept),
        "fitted": fitted.reshape(kept, -1),
        "scaling_mean": scaling.mean,
        "scaling_matrix": scaling.matrix,
        "level_bend": features.log_gains,
        "anchor": outlook.novelty.anchors,
        "anchor_radius": outlook.novelty.radii,
        "linear": np.linalg.lstsq(affine, outlook.seen * term_unit, rcond=1e-6)[0],
        "block_samples": np.array([kept]),
    }


def minibatch_seconds(spec: ModelSpec, index: int, share: float = 1.0) -> float:
    """The modelled time of a ``share`` of one minibatch in a round. It sets lengths, so that no clock does."""
    assert spec.refinement is not None
    stencil, settings = spec.stencil, spec.refinement
    passes = 3  # forward, and backward for the parameters and for the stencil
    elementwise = 3 * int(spec.conditioning.samples) + stencil.size * (12 + 2 * stencil.observables)
    steps, fixed = steps_in_round(index, settings.unroll), 2e-3
    if not spec.conditioning.memoryless:
        steps = steps_with_memory(index, settings.unroll) + (settings.warm_up or 0) // 6  # most are short, and cheap
        fixed, elementwise = fixed + 2e-4 * steps, 2 * elementwise
    sites = steps * _own_sites(spec, 1)
    return fixed + share * sites * (passes * site_flops(spec) / 7e10 + 1e-9 * elementwise)


def _own_sites(spec: ModelSpec, ranks: int) -> int:
    assert spec.refinement is not None
    windows = math.ceil(spec.refinement.windows / ranks) * windows_in_slot(spec.refinement, spec.domain)
    return windows * math.prod(patch_shape(spec.domain)) * spec.stencil.views


def working_bytes(spec: ModelSpec, ranks: int) -> float:
    """The most that a fit holds for a while: a minibatch's tape, or the whole sample under the closure."""
    assert spec.refinement is not None
    stencil, kept = spec.stencil, int(spec.conditioning.samples)
    per_site = kept * (1 if spec.conditioning.memoryless else 4) + spec.features * (2 + stencil.observables)
    steps = (spec.refinement.warm_up or 0) + spec.refinement.unroll
    tape = 4 * per_site * _own_sites(spec, ranks) * (steps + 2)
    return max(tape, SAMPLE_SIZE * (4 * per_site + 8 * (kept + ANCHORS)))


def outlook_bytes(spec: ModelSpec, ranks: int) -> float:
    """An `Outlook`: its sample, and the sparse matrices that read the stencil."""
    return spec.stencil.size * (8 * SAMPLE_SIZE + 20 * _own_sites(spec, ranks))
