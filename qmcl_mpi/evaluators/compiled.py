"""The closure in C, for a model that this rank holds whole."""

from collections.abc import Callable, Sequence

import numpy as np

from ..base import Array
from ..domain.estimate import Estimate
from ..model.shards import ModelPart
from ..native.binding import NativeClosure, NativeModel
from ..parallel.partition import Box, box_shape, widened
from .weights import weights_of


class CompiledEngine:
    """An `Engine`. The evaluator's arrays have the batch and the sites last.

    With ``wraps``, the ghost cells along a periodic axis that the box holds whole are known to repeat its own cells.
    """

    def __init__(self, part: ModelPart, box: Box, members: Sequence[int], path: str, wraps: bool) -> None:
        self.path, self._work, spec = path, part.workload, part.model.spec
        work, grid, batch, views = self._work, spec.domain.grid, len(members), spec.stencil.views
        periods = [cells if is_periodic else 0 for cells, is_periodic in zip(grid.cells, grid.periodic, strict=True)]
        wraps = wraps and not work.transfers  # a state is kept for every site
        native = NativeClosure(NativeModel(weights_of(part)), path, box, members, periods, part.grid.cells.sum, wraps)
        places, sites, padded = (
            (batch, *box_shape(widened(box, n))) for n in (0, spec.stencil.patch_reach, spec.reach)
        )
        sites = sites if all(places) else places
        self._native, self._terms = native, len(spec.domain.terms)
        self._padded = native.array("padded", len(spec.domain.fields), *padded)
        self._valid = native.array("valid", *padded)
        if spec.domain.family:
            self._factors = native.array("factors", len(spec.domain.factors()), *padded)
        self._results = native.array("terms", 3 * self._terms + 1, *places)  # with variance, distrust and novelty
        self._density: dict[int, Array] = {}
        if work.transfers:
            sizes = [views * sum(head.workload.functions) for head in part.heads]
            by_head = np.split(native.array("density", sum(sizes), *sites), np.cumsum(sizes)[:-1])
            for i, (head, states) in enumerate(zip(part.heads, by_head, strict=True)):
                functions = head.workload.functions
                states = np.moveaxis(states.reshape(views, sum(functions), *sites), (0, 1), (-2, -1))
                self._density |= dict(enumerate(np.split(states, np.cumsum(functions)[:-1], axis=-1), start=i))
        self._traces: dict[str, Array] = {}
        if spec.conditioning.sees_change:
            features = views * sum(stencil.size for stencil in spec.stencils)
            self._traces["last_stencil"] = np.moveaxis(native.array("last_stencil", features, *sites), 0, -1)
        if work.draws_residual:
            self._traces["residual"] = np.moveaxis(native.array("residual", self._terms, *places), 0, -1)

    def set_mask(self, valid: Array) -> None:
        self._valid[...] = valid

    def set_factors(self, factors: Array) -> None:
        self._factors[...] = factors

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
