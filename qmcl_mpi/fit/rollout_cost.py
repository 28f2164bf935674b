"""The modelled time and memory of training through closed runs."""

import math

from ..config.spec import ModelSpec
from ..data.patches import patch_shape
from ..data.windows import windows_in_slot
from ..domain.domain import Domain
from ..parallel.cost import Load
from .filter_loss import steps_with_memory
from .local_head import SAMPLE_SIZE
from .optimiser import optimiser_load
from .rollout_loss import steps_in_round

BLOCK_CELLS, MOST_BLOCKS = 512, 256  # of a whole window
# Seconds of the compiled pass: for a minibatch's calls, and for each window's; for a multiply-add; at each site, for an
# expert's exponential and for a feature; and at each cell, for the scheme's work on one pair of fields along one axis.
CALLS, WINDOW, MULTIPLY_ADD, EXPERT, FEATURE, SCHEME = 2e-4, 1e-5, 2.3e-11, 1.2e-9, 3e-9, 1e-8


def window_cells(domain: Domain, whole_windows: bool) -> int:
    return domain.grid.size if whole_windows else math.prod(patch_shape(domain))


def blocks_in_window(spec: ModelSpec) -> int:
    return min(max(window_cells(spec.domain, spec.whole_windows) // BLOCK_CELLS, 1), MOST_BLOCKS)


def cell_steps(spec: ModelSpec, index: int) -> int:
    """Of one slot of a minibatch, in a round."""
    assert spec.refinement is not None
    settings = spec.refinement
    steps = steps_in_round(index, settings.unroll, spec.short_rounds)
    if not spec.conditioning.memoryless:
        steps = steps_with_memory(index, settings.unroll) + (settings.warm_up or 0) // 6  # most are short, and cheap
    return steps * _slot_cells(spec)


def minibatch_loads(spec: ModelSpec, index: int) -> list[Load]:
    """In a round. A user's solver comes on top."""
    assert spec.refinement is not None
    stencil, experts, domain = spec.stencil, int(spec.conditioning.samples), spec.domain
    slots, cells = spec.refinement.windows_in_round(index), cell_steps(spec, index)
    passes, views = 3, spec.training_stencils[0].views  # forward, and backward for the parameters and for the stencil
    sums = Load("the sums of gradients", collectives=3, collective_bytes=6 * spec.site_flops)
    if spec.suits_compiled_descent:
        site = (
            MULTIPLY_ADD * (passes * spec.site_flops / 2 + 2 * stencil.size**2)
            + EXPERT * experts
            + FEATURE * stencil.size
        )
        window = WINDOW + cells * (views * site + SCHEME * len(domain.fields) ** 2 * domain.grid.ndim)
        return [Load("the windows", slots * window, slots, CALLS), sums, optimiser_load(experts, spec.site_flops / 2)]
    fixed, elementwise = 2e-3, 3 * experts + stencil.size * (12 + 2 * stencil.observables)
    if not spec.conditioning.memoryless:
        fixed, elementwise = fixed + 2e-4 * cells / _slot_cells(spec), 2 * elementwise
    site = passes * spec.site_flops / 7e10 + 1e-9 * elementwise
    return [Load("the windows", slots * cells * views * site, slots * blocks_in_window(spec), fixed), sums]


def _slot_cells(spec: ModelSpec) -> int:
    assert spec.refinement is not None
    return windows_in_slot(spec.refinement, spec.domain) * window_cells(spec.domain, spec.whole_windows)


def _own_cells(spec: ModelSpec, ranks: int) -> float:
    """Of the widest minibatch."""
    assert spec.refinement is not None
    windows, blocks = spec.refinement.windows, blocks_in_window(spec)
    slots = windows if isinstance(windows, int) else max(windows)
    return math.ceil(slots * blocks / ranks) / blocks * _slot_cells(spec)


def minibatch_bytes(spec: ModelSpec, ranks: int) -> float:
    """Its true steps and those of the next, and its tape. The compiled pass needs a tape for only one window."""
    assert spec.refinement is not None
    stencil, kept, domain = spec.training_stencils[0], int(spec.conditioning.samples), spec.domain
    per_site = kept * (1 if spec.conditioning.memoryless else 4) + spec.features() * (2 + stencil.observables)
    fields, cells = len(domain.fields), _own_cells(spec, ranks)
    truth = cells * fields * (5 if spec.whole_windows else 8 + fields * (1 + 6 * domain.grid.ndim))
    tape = per_site * stencil.views * (_slot_cells(spec) if spec.suits_compiled_descent else cells)
    return 4 * (2 * truth + tape) * ((spec.refinement.warm_up or 0) + spec.refinement.unroll + 2)


def working_bytes(spec: ModelSpec, ranks: int) -> float:
    """The most that a fit holds for a while: a minibatch, or the whole sample under the closure."""
    kept, features = int(spec.conditioning.samples), spec.features() * (2 + spec.stencil.observables)
    return max(
        minibatch_bytes(spec, ranks), SAMPLE_SIZE * (4 * (kept + features) + 8 * (kept + spec.conditioning.anchors))
    )


def statistics_bytes(spec: ModelSpec, ranks: int) -> float:
    """A `FeatureStatistics`: its sample, and the sparse matrices that read the stencil."""
    sites = 0 if spec.suits_compiled_descent else _own_cells(spec, ranks) * spec.training_stencils[0].views
    return spec.stencil.size * (8 * SAMPLE_SIZE + 20 * sites)
