"""Refusing a job that cannot fit, and telling users what one will need."""

import math
from collections.abc import Sequence
from pathlib import Path

from ..config.base import JobResources
from ..config.system import SPLITS, SystemConfig
from ..domain.domain import Domain
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..evaluators.layout import Workload
from ..fit.climate.statistics import check_names
from ..fit.search.spaces import search_spaces
from ..fit.spectral import plan_blocks
from ..fit.validation import hold_out
from ..io.writer import check_space, writing
from ..parallel.cost import Rates
from ..parallel.machine import node_memory
from ..runtime.inputs import open_data
from ..runtime.job import Job
from ..runtime.solver_inputs import completed
from ..runtime.stage import work_folder
from .sizing import (
    ForecastPlan,
    StagePlan,
    TrainingPlan,
    plan_forecast,
    plan_generation,
    plan_refinement,
    plan_training,
)

INTERPRETER = 100 * 2**20  # with its libraries, whose pages the ranks of a node share
# What each rank holds beside a stage's own memory and buffers, what SLEPc adds to that, and what each node holds once.
PRIVATE, PETSC, LIBRARIES = 28 * 2**20, 38 * 2**20, 45 * 2**20
USUAL_WARNING, WARNING_MARGIN = 300, 3.0  # that of jobs/site.sh; and the factor for a machine slower than the model's
ADVICE = {
    "generate": "use more ranks, or lower grid.fine_cells",
    "train": "use more nodes; or lower basis.rank, basis.size or conditioning.samples; or set basis.route = "
    "'low_rank' and leave resources.factor_gib unset",
    "refine": "use more nodes, or fewer ranks on each; or lower closure.cost or refinement.unroll",
    "fit": "use fewer ranks on each node, or narrower stencils; or cut the snapshots into smaller regions",
    "predict": "use more nodes; or set forecast.precision = 'single' and forecast.cell_groups = 'auto'; or start "
    "fewer trajectories at once; or train with a count in conditioning.samples",
}


def budget_of(resources: JobResources, ranks_on_node: int) -> float:
    limit = resources.memory_gib
    return (limit * 2**30 if limit else node_memory() / ranks_on_node) - INTERPRETER


def job_budget(job: Job, resources: JobResources) -> float:
    """A running job never has more than its node does, whatever the config says."""
    on_node = job.comm.node.size
    return -float(job.comm.max(-min(budget_of(resources, on_node), node_memory() / on_node - INTERPRETER)))


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"


def _shortfall(stage: str, memory: float, budget: float) -> str | None:
    if memory <= budget:
        return None
    needed, has = _size(memory + INTERPRETER), _size(budget + INTERPRETER)
    return f"{stage} needs about {needed} of memory per rank, and each has {has}: {ADVICE[stage]}"


def require(job: Job, stage: str, memory: float, disk: float, budget: float, out: Path) -> None:
    if problem := _shortfall(stage, memory, budget):
        raise InputError(problem)

    def check_disk() -> None:
        with writing(out):
            # Work that is finished or under way already has its space.
            if out.name and not out.exists() and not work_folder(out).exists():
                check_space(next(p for p in out.absolute().parents if p.exists()), disk, stage)

    job.comm.on_root(check_disk)


def _fewest_on_a_node(job: Job) -> int:
    return -int(job.comm.max(-job.comm.node.size))


def check_generation(job: Job, config: SystemConfig, system: System, split: str, out: Path) -> None:
    """Collective, like the other checks."""
    plan = plan_generation(config, system, split, job.comm.size)
    require(job, "generate", plan.memory, plan.disk, job_budget(job, config.resources), out)


def check_spectral(job: Job, config: SystemConfig, domain: Domain, lengths: Sequence[int], out: Path) -> TrainingPlan:
    budget = job_budget(job, config.resources)
    plan = plan_training(config, domain, lengths, job.comm.size, budget, Rates(), _fewest_on_a_node(job))
    require(job, "train", plan.memory, plan.disk, budget, out)
    return plan


def _training_lengths(config: SystemConfig, lengths: Sequence[int]) -> Sequence[int]:
    """What is left once validation has its share."""
    return lengths if config.validation.file or config.validation.initial else hold_out(lengths)[0]


def _representative(config: SystemConfig, domain: Domain) -> SystemConfig:
    """An explicit config to plan with: under "auto", the one from which the last search starts."""
    if config.closure.method != "auto":
        return config
    return config.with_choice(search_spaces(config, domain, config.system.load())[-1].start)


def check_training(
    job: Job, config: SystemConfig, system: System, domain: Domain, lengths: Sequence[int], out: Path
) -> None:
    check_names(config.closure.statistics or (), system)
    explicit = _representative(config, domain)
    if config.closure.method != "spectral":
        lengths = _training_lengths(config, lengths)
    if explicit.closure.method == "spectral":
        check_spectral(job, explicit, domain, lengths, out)
    else:
        plan_blocks(explicit.spec(domain), lengths)
        plan = plan_refinement(config, system, domain, lengths, job.comm.size)
        require(job, "refine", plan.memory, plan.disk, job_budget(job, config.resources), out)


def _charged(plan: ForecastPlan, ranks_on_node: int) -> float:
    """A shard in a shared window counts once for all the ranks that read it."""
    return plan.memory - plan.shard * (1 - min(1.0, plan.sample_groups / ranks_on_node))


def check_forecast(job: Job, config: SystemConfig, work: Workload, out: Path) -> ForecastPlan:
    budget = job_budget(job, config.resources)
    plan = plan_forecast(work, job.comm.size, budget, Rates())
    require(job, "predict", _charged(plan, _fewest_on_a_node(job)), plan.disk, budget, out)
    return plan


def sizes_of(config: SystemConfig, system: System, split: str) -> tuple[Domain, list[int]]:
    """The domain and trajectory lengths of a split, from its file or its settings."""
    if file := getattr(config, split).file:
        data = open_data(config, system, Path(file), with_terms=split == "training")
        with data.source:
            return data.domain, list(data.lengths)
    if not getattr(config, split).initial:
        raise InputError(f"[{split}] needs trajectories: list them in {split}.initial, or name {split}.file")
    return config.domain(system), config.lengths(split)


def expected_workload(config: SystemConfig, domain: Domain, lengths: Sequence[int], trajectories: int) -> Workload:
    config = _representative(config, domain)
    spec = config.spec(domain)
    blocks = plan_blocks(spec, lengths)
    samples, functions = [block.kept for block in blocks], [block.functions for block in blocks]
    batch = trajectories * max(1, config.forecast.ensemble)
    return Workload(spec, config.forecast, samples, functions, batch)


def describe_plan(config: SystemConfig, ranks: int, ranks_per_node: int | None = None) -> tuple[str, list[str]]:
    """The plan as text, and what does not fit. Needs no MPI."""
    if ranks > 2**17:
        raise InputError(f"cannot plan for {ranks:,} ranks; the most is {2**17:,}")
    config = completed(config, config.training.file)
    system, on_node = config.system.load(), min(ranks, ranks_per_node or ranks)
    budget, rates = budget_of(config.resources, on_node), Rates()
    domain, lengths = sizes_of(config, system, "training")
    stages: list[tuple[str, str, StagePlan, float]] = []
    for split in ("training", "test") if config.closure.method == "spectral" else SPLITS:
        if not getattr(config, split).file and (count := len(getattr(config, split).initial)):
            made = plan_generation(config, system, split, ranks)
            stages.append(
                ("generate", f"{count} {split} trajectories, {min(count, ranks)} group(s)", made, made.memory)
            )
    explicit = _representative(config, domain)
    spec = explicit.spec(domain)
    samples = sum(block.samples for block in plan_blocks(spec, lengths))
    if spec.refinement is None:
        training = plan_training(explicit, domain, lengths, ranks, budget, rates, on_node)
        layout = f"{len(training.blocks)} block(s), {len(training.groups.items)} group(s), factor "
        stages.append(("train", layout + ("stored" if training.store else "regenerated"), training, training.memory))
    else:
        refining = plan_refinement(config, system, domain, _training_lengths(config, lengths), ranks)
        layout = f"{spec.refinement.windows} windows on {min(ranks, spec.refinement.windows)} rank(s)"
        stages.append(("refine", layout, refining, refining.memory))
    count = len(sizes_of(config, system, "test")[1]) if config.test.file or config.test.initial else 1
    forecast = plan_forecast(expected_workload(config, domain, lengths, count), ranks, budget, rates)
    layout = f"{forecast.cell_groups} cell x {forecast.sample_groups} sample group(s)"
    stages.append(("predict", layout, forecast, _charged(forecast, on_node)))
    uses_slepc = spec.refinement is None and spec.basis.kind != "none" and spec.basis.solver == "slepc"
    text, problems = plan_table(samples, ranks, on_node, budget, stages, PRIVATE + PETSC * uses_slepc)
    return text + (" Your solver's own time and memory come on top." if isinstance(system, Solver) else ""), problems


def _warning_needed(seconds: float, stage: str) -> str:
    warning = 60 * math.ceil(WARNING_MARGIN * seconds / 60)
    advice = f"the usual warning of {USUAL_WARNING} s before a time limit will do"
    if warning > USUAL_WARNING:
        advice = f"set QMCL_WARNING={warning} in jobs/site.sh, and ask for a time limit well above that"
    return f"A stop may wait {math.ceil(seconds):,} s for a safe point, in {stage}: {advice}."


def plan_table(
    samples: int,
    ranks: int,
    on_node: int,
    budget: float,
    stages: list[tuple[str, str, StagePlan, float]],
    idle: float = PRIVATE,
) -> tuple[str, list[str]]:
    """Each stage has its name, its layout, its plan and the memory that counts against the budget.

    ``idle`` is what a rank holds besides.
    """
    lines = [
        f"{samples:,} samples on {ranks} rank(s), {on_node} per node, with {_size(budget + INTERPRETER)} each",
        f"{'stage':10}{'layout':46}{'memory/rank':>12}{'disk':>12}{'time':>10}",
    ]
    for name, layout, plan, _ in stages:
        duration = f"{math.ceil(plan.seconds)} s" if plan.seconds < 300 else f"{plan.seconds / 60:,.0f} min"
        lines.append(f"{name:10}{layout:46}{_size(plan.memory):>12}{_size(plan.disk):>12}{duration:>10}")
    total = ranks * (idle + max(memory for *_, memory in stages)) + math.ceil(ranks / on_node) * LIBRARIES
    lines.append(f"At its peak the job holds about {_size(total)} in all.")
    lines.append(_warning_needed(*max((plan.longest_step, name) for name, _, plan, _ in stages)))
    lines.append(
        f"All figures are modelled. Memory is above the interpreter's own, about {_size(INTERPRETER)}; time "
        f"assumes one core of {Rates().flops / 1e9:.0f} GFLOP/s per rank."
    )
    problems = [_shortfall(name, memory, budget) for name, _, _, memory in stages]
    return "\n".join(lines), [problem for problem in problems if problem]
