"""The online process grid of cell groups × sample groups, and the cost model that chooses it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import slices
from ..config.sections import ForecastSettings
from ..config.spec import ModelSpec
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.cost import Cost, Rates
from ..parallel.partition import Groups, balanced_groups, box_shape, boxes, extent, factorisations, share
from .experts import Expectation, RankOne, experts_for
from .model import Model

COLUMNS = 512  # density operators that are handled together
COMPILED_BYTES = 2**26  # of the largest model of which every rank may hold a copy
TILE = 128  # rows of an observable's triangle that are handled together


def tiles_of(functions: int, parts: int, index: int) -> list[slice]:
    """One rank's row tiles of a triangle, dealt back and forth to even out their areas."""
    tiles = slices(functions, min(TILE, max(1, functions // (2 * parts))))
    return [tile for i, tile in enumerate(tiles) if min(i % (2 * parts), -(i + 1) % (2 * parts)) == index]


class Workload:
    """The sizes that the online cost of one head depends on."""

    def __init__(
        self,
        spec: ModelSpec,
        options: ForecastSettings,
        samples: Sequence[int],
        functions: Sequence[int],
        batch: int,
        experts: Expectation | RankOne | None = None,
        head: int = 0,
    ) -> None:
        self.domain, self.spec, self.options = spec.domain, spec, options
        self.samples, self.functions, self.batch = samples, functions, batch
        self.stencil = spec.stencils[head]
        self.features = spec.features(head)
        self.experts = experts or experts_for(spec)
        self.dtype: np.dtype[Any] = np.dtype(np.float32 if options.precision == "single" else np.float64)
        # ρᵀAρ is cheaper than a pass over the samples, but gives nothing more than the mean.
        self.by_matrix = (
            spec.measurement.kind == "expectation"
            and spec.basis.kind != "none"
            and not (options.uncertainty or options.ensemble)
        )
        self.transfers = not spec.conditioning.memoryless
        self.draws_samples = options.ensemble > 0 and self.experts.draws_a_sample
        self.draws_residual = options.ensemble > 0 and not self.draws_samples
        self.hands_over = options.limiter and options.fallback == "best"
        self.hold = options.hold
        if self.hold > 1 and self.transfers:
            raise InputError(
                "forecast.hold needs a model without memory, since a transfer operator must act in every step; "
                "conditioning.every makes such a model cheaper"
            )
        if options.roughness:
            spec.check_can_skip_sites()

    @classmethod
    def of(cls, model: Model, options: ForecastSettings, batch: int, head: int = 0) -> "Workload":
        own = model.heads[head]
        return cls(model.spec, options, own.block_samples, own.block_functions, batch, own.experts, head)

    def groups(self, sample_groups: int) -> Groups:
        loads = [n * max(1, size) for n, size in zip(self.samples, self.functions, strict=True)]
        return balanced_groups(loads, sample_groups)

    def columns(self, cell_groups: int) -> int:
        cells = math.prod(box_shape(boxes(self.domain.grid.cells, cell_groups)[0]))
        return cells * self.batch * self.stencil.views

    def _first_rank(self, sample_groups: int) -> tuple[int, list[tuple[int, int, int, int]]]:
        """Its group's size; per block its samples, functions, transfer columns and triangle entries."""
        groups = self.groups(sample_groups)
        parts, found = groups.size_of(0), []
        for block in groups.items[0]:
            size = self.functions[block]
            triangle = sum(extent(tile) * (size - tile.start) for tile in tiles_of(size, parts, 0))
            columns = extent(share(size, parts, 0)) * self.transfers
            found.append((extent(share(self.samples[block], parts, 0)), size, columns, triangle))
        return parts, found

    def shard_bytes(self, sample_groups: int) -> int:
        values = 0
        for rows, size, columns, triangle in self._first_rank(sample_groups)[1]:
            values += rows * (size + self.features + 5) + size * columns
            values += triangle * self.stencil.observables if self.by_matrix else rows * self.experts.width
        return values * self.dtype.itemsize

    @property
    def weights_bytes(self) -> int:
        """About the size of the whole model as the compiled evaluator reads it."""
        return self.shard_bytes(1) * 8 // self.dtype.itemsize * (2 if self.by_matrix else 1)

    @property
    def suits_compiled(self) -> bool:
        """Whether a rank that has the whole model gives it to the compiled evaluator."""
        return self.weights_bytes <= COMPILED_BYTES and not self.options.skip_below

    def state_bytes(self, cell_groups: int, sample_groups: int) -> int:
        sizes = [size for _, size, _, _ in self._first_rank(sample_groups)[1]]
        return self.columns(cell_groups) * sum(sizes) * self.dtype.itemsize

    def step_cost(self, cell_groups: int, sample_groups: int) -> Cost:
        """The density operators' work in one step, averaged over the conditioning interval."""
        parts, blocks = self._first_rank(sample_groups)
        settings, columns = self.spec.conditioning, self.columns(cell_groups)
        conditions, remembers = 1 / settings.every, settings.memory > 0
        transfers = 1 - conditions * (not remembers)
        width = self.stencil.observables if self.by_matrix else self.experts.width
        flops = states = 0.0
        for rows, size, inputs, triangle in blocks:
            features = 2 * rows * (self.features + 2)
            flops += transfers * 2 * size * inputs
            flops += conditions * (features * (1 + (size > 0)) + 2 * rows * size * (1 + remembers))
            if self.by_matrix:
                flops += 2 * triangle * width
            else:
                flops += 2 * rows * (size + width + 1) + features * (size == 0)
            states += size * (transfers + conditions) * self.dtype.itemsize
        norms = (transfers + conditions * (1 + (0 < settings.memory < 1))) * any(self.functions)
        calls = size_in_bytes = 0.0
        if sample_groups > 1:
            calls += norms + conditions + 1
            size_in_bytes += 8 * (norms + width + 1) + conditions * self.dtype.itemsize
        if parts > 1 and any(self.functions):
            calls += len(blocks) * (transfers + conditions)
            size_in_bytes += states
        return Cost(flops * columns, calls * math.ceil(columns / COLUMNS), size_in_bytes * columns)

    def step_seconds(self, cell_groups: int, sample_groups: int, rates: Rates) -> float:
        columns = min(COLUMNS, self.columns(cell_groups))
        # A matrix product with few columns is bound by memory, not by arithmetic.
        speed = 8 / self.dtype.itemsize * columns / (columns + 24)
        cost = self.step_cost(cell_groups, sample_groups)
        return rates.seconds(cost, sample_groups, speed) + 3 * rates.latency * (cell_groups > 1)

    def choose_grid(self, ranks: int, memory: float = math.inf) -> tuple[int, int]:
        """(cell groups, sample groups): the user's choice, or the fastest whose shard fits ``memory``."""
        if self.options.cell_groups != "auto":
            count = int(self.options.cell_groups)
            if ranks % count:
                raise InputError(f"forecast.cell_groups = {count} does not divide the {ranks} ranks")
            return count, ranks // count
        if self.suits_compiled and self.shard_bytes(1) <= memory:
            return ranks, 1
        grids = [(cells, samples) for cells, samples in factorisations(ranks, 2)]
        fitting = [grid for grid in grids if self.shard_bytes(grid[1]) <= memory] or [(1, ranks)]
        times = {grid: self.step_seconds(*grid, Rates()) for grid in fitting}
        # Among near equals, the most sample groups leave each rank the smallest shard.
        return min(grid for grid in fitting if times[grid] <= 1.05 * min(times.values()))


@dataclass(frozen=True)
class ProcessGrid:
    cells: Communicator  # the ranks with this shard of the model, one per box of cells
    samples: Communicator  # the ranks with this box of cells, one per shard

    @classmethod
    def by_cells(cls, comm: Communicator | None = None) -> "ProcessGrid":
        """Each rank has the whole model."""
        return cls(comm or Communicator(), Communicator())

    @classmethod
    def of(cls, comm: Communicator, sample_groups: int) -> "ProcessGrid":
        ranks = np.arange(comm.size)
        return cls(comm.split(list(ranks % sample_groups)), comm.split(list(ranks // sample_groups)))
