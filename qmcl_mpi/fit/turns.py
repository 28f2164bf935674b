"""The views of a learnt symmetry on a large window, whose matrices are too many to hold at once."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..domain.stencil import Stencil

MOST_ENTRIES = 2**24  # of the matrices that read all turns' stencils on one window
STAY = 4  # minibatches, so that building a turn's matrices costs little beside them


class Turns(Sequence[Any]):
    """What ``build`` makes of each of the ``stencils``, when its turn comes. Unlike views follow each other."""

    def __init__(self, stencils: Sequence[Stencil], build: Callable[[Stencil], Any]) -> None:
        self._order = [stencils[0], *(stencils[1 + i] for i in np.random.default_rng(0).permutation(len(stencils) - 1))]
        self._build = lru_cache(maxsize=1)(build)

    def __len__(self) -> int:
        return STAY * len(self._order)

    def __getitem__(self, minibatch: Any) -> Any:
        return self._build(self._order[minibatch // STAY])


def in_turns(stencils: Sequence[Stencil], cells: int, build: Callable[[Stencil], Any]) -> Sequence[Any]:
    """For windows of so many ``cells``: one for each minibatch, after which they repeat."""
    if sum(cells * stencil.size * stencil.views for stencil in stencils) > MOST_ENTRIES:
        return Turns(stencils, build)
    return list(map(build, stencils))
