"""Memory, disk and time of training through closed runs."""

import math
from collections import Counter
from collections.abc import Sequence

from ..config.spec import ModelSpec
from ..data.linearised_windows import BLOCK_BYTES, READ_BYTES, scratch_steps, step_bytes
from ..data.patches import patch_shape
from ..data.survey import survey_bytes
from ..domain.domain import Domain
from ..equations.solver import Solver
from ..equations.system import System
from ..fit.adjoints import highest_degree
from ..fit.calibration import ENSEMBLES
from ..fit.jacobian import jacobian_bytes
from ..fit.rollout_cost import statistics_bytes, working_bytes
from ..fit.search.rehearsal import Wave, rehearse
from ..fit.search.rollout_space import RolloutSpace
from ..fit.search.space import SearchSpace
from ..parallel.cost import VALUE_BYTES, Load, seconds_of
from ..solvers.finite_volume import stage_seconds
from ..solvers.scheme import cells_read, method_of
from .sizing import BUFFERS, DISK_BYTES_PER_SECOND, StagePlan

COPIES = 4  # of a block, while it is linearised and cut
CANDIDATE_SHARE = 0.5  # of a rank's memory
SETTING_UP, SURVEY = 0.5, 1.0  # seconds: of files and checks on every rank, and of reading the survey
MARGINS = 1.5  # the cells that are linearised, over those that are kept

Sizes = tuple[Domain, Sequence[int]]  # of some trajectories: their domain, and their lengths


def _largest(space: SearchSpace) -> list[ModelSpec]:
    assert isinstance(space, RolloutSpace)
    return [space.spec_of(space.grown(choice)) for choice in space.largest()]


def _candidate_bytes(space: SearchSpace, largest: list[ModelSpec], ranks: int) -> float:
    """On each of so many ranks that share one: their part of a minibatch, or of its validation."""
    assert isinstance(space, RolloutSpace)
    return max(space.runs.held_bytes(largest[0].domain, ranks), *(working_bytes(spec, ranks) for spec in largest))


def fewest_ranks(space: SearchSpace, ranks: int, budget: float) -> int:
    """That must share a candidate, so that it fits."""
    largest, fewest = _largest(space), 1
    while fewest < ranks and _candidate_bytes(space, largest, fewest) > CANDIDATE_SHARE * budget:
        fewest *= 2
    return min(fewest, ranks)


class SearchPlan:
    """For the largest candidate, and a search that takes every round."""

    def __init__(self, space: SearchSpace, system: System, members: Sequence[Sizes]) -> None:
        self._space, self._largest = space, _largest(space)
        self._file_bytes = self._held = self._scratch = self._preparing = 0.0
        for domain, lengths in members:
            self._add(system, domain, lengths)
        if not isinstance(system, Solver):
            self._held += COPIES * min(BLOCK_BYTES, self._scratch)
        self._waves: list[Wave] | None = None

    def _add(self, system: System, domain: Domain, lengths: Sequence[int]) -> None:
        """The data of one member."""
        start, reach = self._space.spec_of(self._space.start), max(spec.stencil.reach for spec in self._largest)
        assert start.refinement is not None
        file_bytes = VALUE_BYTES * (len(domain.fields) + len(domain.terms)) * domain.grid.size * sum(lengths)
        self._file_bytes += file_bytes
        self._held += survey_bytes(domain, reach)
        if isinstance(system, Solver):
            self._held += 0 if system.has_adjoint else jacobian_bytes(domain, highest_degree(start))
            self._scratch += file_bytes
            return
        steps, fields = scratch_steps(domain, lengths, system, start.refinement), len(domain.fields)
        self._scratch += steps * step_bytes(domain, system, reach)
        self._held += 2 * READ_BYTES
        stages = fields * len(cells_read(system, domain.scheme)) + 1 + method_of(system, domain.scheme).stages
        values = MARGINS * fields * steps * math.prod(patch_shape(domain))
        self._preparing += stages * stage_seconds(values, domain.grid.ndim, domain.scheme)

    def _preparation(self) -> Load:
        moving = (2 * self._file_bytes + self._scratch) / DISK_BYTES_PER_SECOND
        blocks = max(1, round(self._scratch / BLOCK_BYTES))
        return Load("preparing the data", SURVEY + self._preparing + moving, max(blocks, 16), SETTING_UP)

    def waves(self) -> list[Wave]:
        """The search's, with the runs before it and after it."""
        if self._waves is None:
            space = self._space
            assert isinstance(space, RolloutSpace)
            run = space.validation_loads(space.start)
            trades = [[run] * len(values) for values in space.after_training().values()]
            verdict = [[load.times(ENSEMBLES) for load in run], run, run, run]
            others = [[[self._preparation(), *run]], *trades, verdict]
            self._waves = [*rehearse(space), *(Wave(0, tasks) for tasks in others)]
        return self._waves

    def on(self, ranks: int, budget: float, timed: bool = True) -> StagePlan:
        """Unless it is ``timed``, it has only the memory and the disk."""
        fewest, space = fewest_ranks(self._space, ranks, budget), self._space
        memory = BUFFERS + self._held + _candidate_bytes(space, self._largest, fewest)
        memory += sum(statistics_bytes(spec, fewest) for spec in self._largest)
        disk = self._scratch + 64 * max(spec.site_flops for spec in self._largest)
        if not timed:
            return StagePlan(memory, disk, 0.0, 0.0)
        parts = sum((wave.parts(ranks, fewest) for wave in self.waves()), Counter())
        # The preparation comes before the first safe point, and the verdict's runs after the last.
        long_run = seconds_of(space.long_run_loads(space.start), 1)
        longest_step = max(self._preparation().seconds(ranks), long_run, self.waves()[-1].seconds(ranks))
        return StagePlan(memory, disk, sum(parts.values()), longest_step, parts=parts)
