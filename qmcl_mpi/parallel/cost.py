"""The terms in which `qmcl plan` states work, and the time that the work takes on some ranks."""

import math
from dataclasses import dataclass

LATENCY = 5e-6  # seconds for each hop of a collective; the only rate that is assumed, and not measured


@dataclass(frozen=True)
class Rates:
    """How fast one core is. A check of memory and disk needs no times, so it takes the defaults.

    Attributes:
        flops: floating-point operations a second, in a double-precision matrix product.
        call: seconds for one call of NumPy on a tiny array.
        coarse_step: seconds for a step of the coarse solver, apart from the work on its cells.
        coarse_cell: seconds that each cell adds to that step.
        fine_step: the same as ``coarse_step``, for the fine solver.
        fine_cell: the same as ``coarse_cell``, for the fine solver.
    """

    flops: float = 4e10
    call: float = 0.0
    coarse_step: float = 0.0
    coarse_cell: float = 0.0
    fine_step: float = 0.0
    fine_cell: float = 0.0


@dataclass(frozen=True)
class Load:
    """A piece of work between two safe points, at which a job can stop.

    Attributes:
        name: what the plan calls the work.
        shared: the seconds on one core that ranks can share.
        parts: the most ranks that can share them.
        serial: the seconds that every rank spends.
        collectives: how many the piece has.
        count: how many such pieces the stage has.
        groups: how many of those pieces can run side by side, each on a group of ranks.
    """

    name: str
    shared: float = 0.0
    parts: int = 1
    serial: float = 0.0
    collectives: float = 0.0
    count: float = 1
    groups: int = 1

    def piece_seconds(self, ranks: int) -> float:
        ranks = max(1, ranks // self.groups)
        arithmetic = self.shared * math.ceil(self.parts / ranks) / self.parts
        return self.serial + arithmetic + self.collectives * LATENCY * math.log2(ranks)

    def seconds(self, ranks: int) -> float:
        return self.count * self.piece_seconds(ranks) / min(ranks, self.groups)
