"""The online process grid of cell groups × sample groups, and the rule that chooses it."""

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
from ..parallel.partition import Groups, balanced_groups
from .experts import Expectation, RankOne, experts_for
from .model import Model

COLUMNS = 512  # density operators that are handled together
COMPILED_BYTES = 2**26  # of the largest model of which every rank may hold a copy
SHARD_SAMPLES = 256  # with fewer, summing the states over the ranks takes a large share of a step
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
        """The density operators of one group of cells."""
        return math.ceil(self.domain.grid.size / cell_groups) * self.batch * self.stencil.views

    @property
    def _sample_values(self) -> int:
        """The model's numbers that belong to samples: the basis, the keys and the experts."""
        others = self.features + 5 + (0 if self.by_matrix else self.experts.width)
        return sum(count * (size + others) for count, size in zip(self.samples, self.functions, strict=True))

    @property
    def _operator_values(self) -> int:
        """The model's numbers in its transfer operators, and in one triangle of each observable's matrix."""
        triangles = self.by_matrix * self.stencil.observables
        return sum(size * (size * self.transfers + (size + TILE) * triangles // 2) for size in self.functions)

    @property
    def column_flops(self) -> float:
        """Of one density operator in a step, counted as if in double precision."""
        every = self.spec.conditioning.every if self.by_matrix else 1
        return (self._operator_values + self._sample_values / every) * self.dtype.itemsize / 4

    def shard_bytes(self, sample_groups: int) -> int:
        return (self._sample_values + self._operator_values) * self.dtype.itemsize // sample_groups

    @property
    def weights_bytes(self) -> int:
        """About the size of the whole model as the compiled evaluator reads it."""
        return self.shard_bytes(1) * 8 // self.dtype.itemsize * (2 if self.by_matrix else 1)

    @property
    def suits_compiled(self) -> bool:
        """Whether a rank that has the whole model gives it to the compiled evaluator."""
        return self.weights_bytes <= COMPILED_BYTES and not self.options.skip_below

    def choose_grid(self, ranks: int, memory: float = math.inf) -> tuple[int, int]:
        """(cell groups, sample groups), unless the user has chosen them, with shards that fit in ``memory``.

        A small model is not split, so that it runs in C. A large one is split into shards of about `SHARD_SAMPLES`:
        each rank then holds little, and its matrix products have many columns.
        """
        if self.options.cell_groups != "auto":
            count = int(self.options.cell_groups)
            if ranks % count:
                raise InputError(f"forecast.cell_groups = {count} does not divide the {ranks} ranks")
            return count, ranks // count
        wanted = 1.0
        if not self.suits_compiled:
            wanted = max(sum(self.samples) / SHARD_SAMPLES, ranks / self.domain.grid.size)
        fitting = [count for count in range(1, ranks) if ranks % count == 0 and self.shard_bytes(count) <= memory]
        count = min([*fitting, ranks], key=lambda count: abs(math.log(count / wanted)))
        return ranks // count, count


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
