"""The size of a training window, by which the recipe and the plan count work, and by which ranks share it."""

import math

from ..config.spec import ModelSpec
from ..data.patches import patch_shape
from ..data.windows import windows_in_slot
from .filter_loss import steps_with_memory
from .rollout_loss import steps_in_round

BLOCK_CELLS, MOST_BLOCKS = 512, 256  # of a whole window


def _window_cells(spec: ModelSpec) -> int:
    return spec.domain.grid.size if spec.whole_windows else math.prod(patch_shape(spec.domain))


def blocks_in_window(spec: ModelSpec) -> int:
    return min(max(_window_cells(spec) // BLOCK_CELLS, 1), MOST_BLOCKS)


def cell_steps(spec: ModelSpec, index: int) -> int:
    """The cells times the steps of one slot of a minibatch, in the round with this ``index``."""
    settings = spec.refinement
    assert settings is not None
    steps = steps_in_round(index, settings.unroll, spec.short_rounds)
    if not spec.conditioning.memoryless:
        steps = steps_with_memory(index, settings.unroll) + (settings.warm_up or 0) // 6  # most are short, and cheap
    return steps * windows_in_slot(settings, spec.domain) * _window_cells(spec)
