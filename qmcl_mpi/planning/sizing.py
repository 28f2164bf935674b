"""The memory, disk and work of each stage, to leading order. Expect memory and time within a factor of two."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..config.schema import Config
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..fit.recipe import Candidate
from ..fit.rollout_cost import blocks_in_window
from ..model.layout import Workload
from ..paper.offline import BlockPlan, plan_blocks
from ..paper.selection import candidate_count
from ..parallel.cost import Load, Rates
from ..parallel.partition import Groups, balanced_groups
from ..runtime.family import Setup, by_fine_run
from .needs import Allocation, StagePlan

FEWEST_CELLS = 256  # on a rank that shares a solver's step
DISK_BYTES_PER_SECOND = 5e8
EXACT_TERM_STEPS = 60  # coarse steps in the iteration that finds a step-exact term
# The time of descent for a site, over that of the site's products in a forecast at the rate of a matrix product.
COMPILED_DESCENT, NUMPY_DESCENT = 1.5, 6.0
MINIBATCH_CALLS, CLOSED_STEP_CALLS = 1500, 400  # the times of calls of NumPy that each takes, whatever its size
SLEPC_BYTES = 38 * 2**20
DESCENT_BYTES = 40 * 2**20  # the survey, the sample from which descent starts, and the blocks that are prepared


def plan_generation(setups: Sequence[Setup], split: str, allocation: Allocation, rates: Rates) -> StagePlan:
    """The fine runs of one ``split``, for all members of a family."""
    memory = disk = 0.0
    loads = []
    for members in by_fine_run(setups, split):
        for setup in members:
            grid = setup.config.grid
            assert grid is not None
            domain = setup.config.domain(setup.system)
            lengths = setup.config.lengths(split)
            count = len(lengths)
            cells = domain.grid.refined(grid.refinement).size
            state = 8 * cells * len(setup.system.fine().fields)
            recorded = 8 * domain.grid.size * max(lengths) * (len(domain.fields) + len(domain.terms))
            disk += count * (recorded + 2 * state)
            # A rank holds its trajectories with their last times, the temporaries of one step, and one whole start.
            held = count * (state + 2 * min(recorded, 2**18)) + 16 * state * min(count, allocation.ranks)
            memory = max(memory, held / allocation.ranks + 3 * state)
            per_time = EXACT_TERM_STEPS * rates.coarse_cell * domain.grid.size * count
            loads.append(Load("generate", per_time, count, count=max(lengths)))
            steps = setup.config.spin_up(split) + max(lengths) * grid.fine_steps
        parts = count * math.ceil(cells / FEWEST_CELLS)
        loads.append(Load("generate", rates.fine_cell * cells * count, parts, rates.fine_step, count=steps))
    return StagePlan("generate", f"{count} {split} trajectories", memory, disk, loads)


@dataclass(frozen=True)
class PaperPlan(StagePlan):
    """The ``groups`` of ranks share out the ``blocks``. Unless they ``store`` the kernel factor, they regenerate it."""

    blocks: list[BlockPlan]
    groups: Groups
    store: bool


def plan_paper(
    config: Config, domain: Domain, lengths: Sequence[int], allocation: Allocation, rates: Rates
) -> PaperPlan:
    """The paper's construction, on trajectories of these ``lengths``. Every block counts as the largest one."""
    spec = config.spec(domain)
    blocks = plan_blocks(spec, lengths)
    groups = balanced_groups([block.samples for block in blocks], allocation.ranks)
    ranks = allocation.ranks // len(groups.items)
    block = max(blocks, key=lambda block: block.samples)
    functions = block.functions
    rank = block.rank if functions else 0
    rows = block.samples / ranks
    width = spec.stencil.size + spec.stencil.observables + 3
    operators = 1 + spec.stencil.observables * (spec.measurement.kind == "expectation")
    kept = sum(block.kept for block in blocks)
    unknowns = kept * (spec.stencil.size + 1) * (spec.measurement.kind == "ridge")

    # Counts of numbers on a rank. The ranks of a node hold the square matrices of a block together.
    values = 2 * rows * width + 5 * (rank**2 + functions**2) / min(ranks, allocation.on_node)
    if block.kept < block.samples:
        values += (candidate_count(block.samples, block.kept) / ranks + 3 * functions) * block.kept
    factor = rows * rank
    limit = 0.7 * allocation.memory - 8 * values
    if config.resources.factor_gib:
        limit = config.resources.factor_gib * 2**30
    store = 8 * factor <= max(0.0, limit)
    flops = 7 * block.samples * rank**2
    if functions and spec.basis.route == "exact":
        store = True
        factor = block.samples * (rows + 3 * block.samples * (spec.basis.solver == "lapack"))
        flops = 240 * block.samples**2 * functions  # its products with one vector at a time are bound by memory
    elif not store:
        factor = 3 * rank**2 + 4096 * rank
        flops *= 4
    memory = 8 * max(values + factor, len(blocks) * block.samples * width / allocation.ranks + 1.3 * unknowns**2)
    memory += SLEPC_BYTES * (functions > 0 and spec.basis.solver == "slepc")
    # Finished blocks stay on the disk until the model is whole.
    disk = 16 * (kept * (functions + width) + len(blocks) * operators * functions**2)

    flops += 2 * block.samples * operators * functions**2
    eigenproblem = 50 * rank**2 * functions / rates.flops
    survey_and_ridge = len(blocks) * block.samples * (1e5 + unknowns**2) / rates.flops
    loads = [
        Load("the basis", flops / rates.flops, block.samples, eigenproblem, rank, len(blocks), len(groups.items)),
        Load("the survey and the ridge fit", survey_and_ridge, block.samples, unknowns**3 / 3 / rates.flops),
    ]
    layout = f"{len(blocks)} block(s), {len(groups.items)} group(s), factor {'stored' if store else 'regenerated'}"
    return PaperPlan("train", layout, memory, disk, loads, blocks, groups, store)


def closed_steps(name: str, spec: ModelSpec, states: int, site_flops: float, steps: int, rates: Rates) -> Load:
    """So many ``steps`` of a batch of ``states``, under a closure that takes ``site_flops`` in each view of a cell."""
    cells = states * spec.domain.grid.size
    per_cell = 2 * rates.coarse_cell + 2 * spec.stencil.views * site_flops / rates.flops
    serial = 2 * rates.coarse_step + CLOSED_STEP_CALLS * rates.call
    return Load(name, steps * cells * per_cell, math.ceil(cells / FEWEST_CELLS), steps * serial, 3 * steps)


def plan_descent(
    stage: str,
    candidates: Sequence[tuple[Candidate, int]],
    samples: int,
    sample_bytes: float,
    allocation: Allocation,
    rates: Rates,
) -> StagePlan:
    """The minibatches of some candidates, and the preparation of their scratch files. The caller adds the rest.

    Args:
        candidates: each with the cells times the steps of one of its windows.
        samples: the cells times the times of the training data.
        sample_bytes: what one sample takes in a scratch file.
    """
    groups = len(candidates)
    at_once = min(groups, allocation.ranks)
    scratch = samples * sample_bytes
    # Each number in an equation's scratch file takes about an eighth of a cell's step.
    preparing = scratch * (3 / DISK_BYTES_PER_SECOND + rates.coarse_cell / 32)
    loads = [Load("preparing the data", preparing, 16 + int(scratch) // 2**24, 0.0, 0, groups, groups)]
    memory = 0.0
    for candidate, sites in candidates:
        spec = candidate.spec
        settings = candidate.config.refinement
        work = COMPILED_DESCENT if spec.suits_compiled_descent else NUMPY_DESCENT
        views = spec.training_stencils[0].views
        window_seconds = sites * views * work * spec.site_flops / rates.flops
        for index, count in enumerate(settings.minibatches):
            windows = settings.windows_in_round(index)
            parts = windows * blocks_in_window(spec)
            serial = MINIBATCH_CALLS * rates.call
            loads.append(Load("the minibatches", windows * window_seconds, parts, serial, 3, count, groups))
            own_windows = windows * math.ceil(parts * at_once / allocation.ranks) / parts
            # The way back needs the weights and the features of every site; in C, of only one window at a time.
            tape = 4 * views * (int(spec.conditioning.samples) * (1 + 3 * candidate.remembers) + 4 * spec.features())
            taped_windows = 1 if spec.suits_compiled_descent else own_windows
            memory = max(memory, sites * (taped_windows * tape + own_windows * 3 * sample_bytes))
    return StagePlan(stage, f"{groups} candidate(s)", DESCENT_BYTES + memory, at_once * scratch, loads)


@dataclass(frozen=True)
class ForecastPlan(StagePlan):
    sample_groups: int


def plan_forecast(work: Workload, allocation: Allocation, rates: Rates) -> ForecastPlan:
    domain = work.domain
    options = work.options
    cell_groups, sample_groups = work.choose_grid(allocation.ranks, 0.7 * allocation.memory)
    density = work.transfers * sum(work.functions)
    # The ranks of a node hold a shard together, but the compiled evaluator has copies of its own.
    memory = work.shard_bytes(sample_groups) * min(1.0, sample_groups / allocation.on_node)
    if sample_groups == 1 and work.suits_compiled:
        memory += 3 * work.weights_bytes
    per_column = work.dtype.itemsize * sum(work.functions) / sample_groups + 8 * (work.stencil.size + 7)
    memory += 3 * work.columns(cell_groups) * per_column
    recorded = 2 * (options.steps + 1) * (len(domain.fields) + len(domain.terms) + 1)
    disk = 8 * work.batch * domain.grid.size * (recorded + 2 * work.stencil.views * density)

    # A warm-up has no safe point, so the pieces of the load are as long as that.
    steps = options.warm_up + 1
    load = closed_steps("predict", work.spec, work.batch, work.column_flops, steps, rates)
    load = replace(load, parts=load.parts * sample_groups, count=1 + options.steps / steps)
    layout = f"{cell_groups} cell x {sample_groups} sample group(s)"
    return ForecastPlan("predict", layout, memory, disk, [load], sample_groups)
