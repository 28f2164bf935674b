"""The closure in C, for a model that this rank holds whole."""

from collections.abc import Callable, Sequence

import numpy as np

from ..base import Array
from ..domain.estimate import Estimate
from ..native.binding import NativeClosure, NativeModel
from ..parallel.partition import Box, box_shape
from .shards import ModelPart
from .weights import weights_of


class CompiledEngine:
    """An `Engine`. The evaluator's arrays have the batch and the sites last."""

    def __init__(self, part: ModelPart, box: Box, members: Sequence[int], path: str) -> None:
        self.path, self._work = path, part.workload
        work, grid, stencil = self._work, self._work.domain.grid, self._work.stencil
        periods = [cells * wraps for cells, wraps in zip(grid.cells, grid.periodic, strict=True)]
        self._native = native = NativeClosure(NativeModel(weights_of(part)), path, box, members, periods)
        shape, self._terms = (work.batch, *box_shape(box)), len(work.domain.terms)
        padded = (n + 2 * stencil.reach for n in box_shape(box))
        self._padded = native.array("padded", stencil.observables, work.batch, *padded)
        self._results = native.array("terms", 3 * self._terms + 1, *shape)  # with variance, distrust and novelty
        self._density: dict[int, Array] = {}
        if work.transfers:
            whole = native.array("density", stencil.views, sum(work.functions), *shape)
            by_block = np.split(np.moveaxis(whole, (0, 1), (-2, -1)), np.cumsum(work.functions)[:-1], axis=-1)
            self._density = dict(enumerate(by_block))
        sizes = {
            "last_stencil": stencil.views * stencil.size * work.spec.conditioning.sees_change,
            "residual": self._terms * work.draws_residual,
        }
        self._traces = {name: np.moveaxis(native.array(name, n, *shape), 0, -1) for name, n in sizes.items() if n}

    @property
    def restarts(self) -> int:
        return self._native.restarts

    def measure(self, arriving: Callable[[], Array], step: int, warmed: int, draws: bool) -> Estimate:
        self._padded[...] = arriving()
        self._native.measure(step, warmed, draws)
        results, count = self._results.copy(), self._terms
        return Estimate(
            terms=results[:count],
            variance=results[count : 2 * count] if self._work.options.uncertainty else None,
            novelty=results[-1],
            distrust=results[2 * count : -1] if self._work.hands_over else None,
        )

    def density(self) -> dict[int, Array]:
        return {block: states.copy() for block, states in self._density.items()}

    def traces(self) -> dict[str, Array]:
        return {name: values.copy() for name, values in self._traces.items()}

    def restore(self, density: dict[int, Array], traces: dict[str, Array]) -> None:
        for block, states in density.items():
            self._density[block][...] = states.reshape(self._density[block].shape)
        for name in self._traces.keys() & traces.keys():
            self._traces[name][...] = traces[name]
