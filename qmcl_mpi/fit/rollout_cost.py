"""The modelled time and memory of training through closed runs."""

import math

from ..config.spec import ModelSpec
from ..data.patches import patch_shape
from ..data.windows import windows_in_slot
from ..domain.domain import Domain
from .filter_loss import steps_with_memory
from .local_head import SAMPLE_SIZE
from .rollout_loss import steps_in_round
from .step_time import MULTIPLY_ADD


def window_cells(domain: Domain, whole_windows: bool) -> int:
    return domain.grid.size if whole_windows else math.prod(patch_shape(domain))


def minibatch_seconds(spec: ModelSpec, index: int, share: float = 1.0) -> float:
    """The modelled time of a ``share`` of one minibatch in a round. It sets lengths, so that no clock does."""
    assert spec.refinement is not None
    stencil, settings = spec.stencil, spec.refinement
    passes = 3  # forward, and backward for the parameters and for the stencil
    elementwise = 3 * int(spec.conditioning.samples) + stencil.size * (12 + 2 * stencil.observables)
    steps, fixed = steps_in_round(index, settings.unroll, spec.short_rounds), 2e-3
    if not spec.conditioning.memoryless:
        steps = steps_with_memory(index, settings.unroll) + (settings.warm_up or 0) // 6  # most are short, and cheap
        fixed, elementwise = fixed + 2e-4 * steps, 2 * elementwise
    sites = steps * _own_sites(spec, 1)
    if spec.suits_compiled_descent:
        products = passes * spec.site_flops / 2 + 2 * stencil.size**2
        return 5e-4 + 1e-9 * share * sites * (MULTIPLY_ADD * products + 5 * stencil.size)
    return fixed + share * sites * (passes * spec.site_flops / 7e10 + 1e-9 * elementwise)


def _own_sites(spec: ModelSpec, ranks: int) -> int:
    assert spec.refinement is not None
    windows = math.ceil(spec.refinement.windows / ranks) * windows_in_slot(spec.refinement, spec.domain)
    return windows * window_cells(spec.domain, spec.whole_windows) * spec.training_stencils[0].views


def working_bytes(spec: ModelSpec, ranks: int) -> float:
    """The most that a fit holds for a while: a minibatch's tape, or the whole sample under the closure."""
    assert spec.refinement is not None
    stencil, kept = spec.stencil, int(spec.conditioning.samples)
    per_site = kept * (1 if spec.conditioning.memoryless else 4) + spec.features() * (2 + stencil.observables)
    steps = (spec.refinement.warm_up or 0) + spec.refinement.unroll
    tape = 4 * per_site * _own_sites(spec, ranks) * (steps + 2)
    return max(tape, SAMPLE_SIZE * (4 * per_site + 8 * (kept + spec.anchors)))


def statistics_bytes(spec: ModelSpec, ranks: int) -> float:
    """An `FeatureStatistics`: its sample, and the sparse matrices that read the stencil."""
    return spec.stencil.size * (8 * SAMPLE_SIZE + 20 * _own_sites(spec, ranks))
