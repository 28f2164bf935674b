"""Memory, disk and time of training through closed runs."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..data.linearised_windows import BLOCK_BYTES, READ_BYTES, scratch_steps, step_bytes
from ..data.patches import patch_shape
from ..data.survey import survey_bytes
from ..domain.domain import Domain
from ..equations.solver import Solver
from ..equations.system import System
from ..fit.adjoints import highest_degree
from ..fit.jacobian import jacobian_bytes
from ..fit.recipe import Candidate, candidate_groups
from ..fit.rollout_cost import minibatch_loads, statistics_bytes, working_bytes
from ..parallel.cost import VALUE_BYTES, Load
from ..solvers.finite_volume import stage_seconds
from ..solvers.scheme import cells_read, method_of
from ..verdict.forecasts import RolloutSizes
from ..verdict.long_run import STARTS, long_steps
from ..verdict.statistics import start_count
from .sizing import BUFFERS, DISK_BYTES_PER_SECOND, StagePlan, in_turn

COPIES = 4  # of a block, while it is linearised and cut
SETTING_UP, SURVEY = 0.5, 1.0  # seconds: of files and checks on every rank, and of reading the survey
MARGINS = 1.5  # the cells that are linearised, over those that are kept
VALIDATIONS = 15  # the runs of the verdict, its rivals and the ensembles' calibration, in lengths of one validation

Sizes = tuple[Domain, Sequence[int]]  # of some trajectories: their domain, and their lengths


def plan_fit(candidate: Candidate, system: System, members: Sequence[Sizes], ranks: int) -> StagePlan:
    """Of one candidate, on so many ``ranks``. A family's reference member comes first."""
    config, spec = candidate.config, candidate.spec
    file_bytes = held = scratch = linearising = 0.0
    for domain, lengths in members:
        fields = len(domain.fields)
        own_bytes = VALUE_BYTES * (fields + len(domain.terms)) * domain.grid.size * sum(lengths)
        file_bytes += own_bytes
        held += survey_bytes(domain, spec.reach)
        if isinstance(system, Solver):
            held += 0 if system.has_adjoint else jacobian_bytes(domain, highest_degree(spec))
            scratch += own_bytes
            continue
        steps = scratch_steps(domain, lengths, system, config.refinement)
        scratch += steps * step_bytes(domain, system, spec.reach)
        held += 2 * READ_BYTES
        stages = fields * len(cells_read(system, domain.scheme)) + 1 + method_of(system, domain.scheme).stages
        values = MARGINS * fields * steps * math.prod(patch_shape(domain))
        linearising += stages * stage_seconds(values, domain.grid.ndim, domain.scheme)
    if not isinstance(system, Solver):
        held += COPIES * min(BLOCK_BYTES, scratch)

    domain, lengths = members[0]
    held_out = len(config.validation.initial) or max(len(lengths) // 4, min(len(lengths), 3))
    runs = RolloutSizes.of(domain, system, config.forecast.steps, held_out)
    memory = BUFFERS + held + max(runs.held_bytes(domain, ranks), working_bytes(spec, ranks))
    memory += statistics_bytes(spec, ranks)

    moving = (2 * file_bytes + scratch) / DISK_BYTES_PER_SECOND
    blocks = max(16, round(scratch / BLOCK_BYTES))
    preparation = Load("preparing the data", SURVEY + linearising + moving, blocks, SETTING_UP)
    verdict = runs.step_load(spec).times(VALIDATIONS * runs.steps)
    long_runs = replace(runs, forecasts=start_count(domain, STARTS)).step_load(spec).times(2 * long_steps(max(lengths)))
    loads = [preparation, verdict, long_runs]
    for index, length in enumerate(config.refinement.minibatches):
        loads += [load.times(length) for load in minibatch_loads(spec, index)]
    # The preparation comes before the first safe point, and the verdict's runs after the last.
    longest_step = max(preparation.seconds(ranks), verdict.seconds(ranks) + long_runs.seconds(ranks))
    return plan_of_loads(loads, ranks, memory, scratch + 64 * spec.site_flops, longest_step)


def plan_of_loads(loads: Sequence[Load], ranks: int, memory: float, disk: float, longest_step: float) -> StagePlan:
    parts = sum((Counter({load.name: load.seconds(ranks)}) for load in loads), Counter())
    return StagePlan(memory, disk, parts.total(), longest_step, parts=parts)


def side_by_side(
    plan_on: Callable[[Candidate, int], StagePlan], candidates: Sequence[Candidate], ranks: int
) -> StagePlan:
    """Of all candidates, from the plan of one on some ranks."""
    groups = candidate_groups(candidates, ranks)
    of_groups = [
        in_turn([plan_on(candidates[i], groups.size_of(group)) for i in items], disk=0.0)
        for group, items in enumerate(groups.items)
    ]
    disk = sum(plan_on(candidate, 1).disk for candidate in candidates)
    slowest = max(of_groups, key=lambda plan: plan.seconds)
    return replace(slowest, memory=max(plan.memory for plan in of_groups), disk=disk)
