"""Refusing a job that cannot fit, and telling users what one will need."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from ..config.problem import SPLITS, ResourceSettings
from ..config.schema import Config
from ..domain.domain import Domain
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..fit.recipe import Candidate, candidates_for_system
from ..io.writer import check_space, writing
from ..model.layout import Workload
from ..paper.offline import plan_blocks
from ..parallel.cost import Rates
from ..parallel.machine import node_memory
from ..runtime.family import Setup, by_fine_run, setups_of
from ..runtime.job import Job
from ..runtime.solver_inputs import completed
from ..runtime.stage import work_folder
from ..verdict.forecasts import hold_out
from ..verdict.statistics import check_names
from .refinement import Sizes, plan_fit, side_by_side
from .sizing import ForecastPlan, StagePlan, TrainingPlan, in_turn, plan_forecast, plan_generation, plan_training
from .table import INTERPRETER, PETSC, PRIVATE, Row, plan_table, shortfall


def budget_of(resources: ResourceSettings, ranks_on_node: int) -> float:
    limit = resources.memory_gib
    return (limit * 2**30 if limit else node_memory() / ranks_on_node) - INTERPRETER


def job_budget(job: Job, resources: ResourceSettings) -> float:
    """A running job never has more than its node does, whatever the config says."""
    on_node = job.comm.node.size
    return -float(job.comm.max(-min(budget_of(resources, on_node), node_memory() / on_node - INTERPRETER)))


def require(job: Job, stage: str, memory: float, disk: float, budget: float, out: Path) -> None:
    if problem := shortfall(stage, memory, budget):
        raise InputError(problem)

    def check_disk() -> None:
        with writing(out):
            # Work that is finished or under way already has its space.
            if out.name and not out.exists() and not work_folder(out).exists():
                check_space(next(p for p in out.absolute().parents if p.exists()), disk, stage)

    job.comm.on_root(check_disk)


def _fewest_on_a_node(job: Job) -> int:
    return -int(job.comm.max(-job.comm.node.size))


def _plan_fine_runs(setups: Sequence[Setup], split: str, ranks: int) -> StagePlan:
    plans = {setup.number: plan_generation(setup.config, setup.system, split, ranks) for setup in setups}
    slowest = [
        max((plans[setup.number] for setup in own), key=lambda plan: plan.seconds) for own in by_fine_run(setups, split)
    ]
    return in_turn(slowest, disk=sum(plan.disk for plan in plans.values()))


def check_generation(job: Job, setups: Sequence[Setup], split: str, out: Path) -> None:
    """Collective, like the other checks."""
    plan = _plan_fine_runs(setups, split, job.comm.size)
    require(job, "generate", plan.memory, plan.disk, job_budget(job, setups[0].config.resources), out)


def check_spectral(job: Job, config: Config, domain: Domain, lengths: Sequence[int], out: Path) -> TrainingPlan:
    budget = job_budget(job, config.resources)
    plan = plan_training(config, domain, lengths, job.comm.size, budget, Rates(), _fewest_on_a_node(job))
    require(job, "train", plan.memory, plan.disk, budget, out)
    return plan


def _training_lengths(config: Config, lengths: Sequence[int]) -> Sequence[int]:
    """What is left once validation has its share."""
    return lengths if config.validation.path or config.validation.initial else hold_out(lengths)[0]


def _candidates(config: Config, system: System, members: Sequence[Sizes]) -> list[Candidate]:
    samples = [domain.grid.size * sum(lengths) for domain, lengths in members]
    return candidates_for_system(config, members[0][0], system, samples)


def _representative(config: Config, system: System, members: Sequence[Sizes]) -> Config:
    """An explicit config to plan with: under "auto", that of the last candidate."""
    if config.closure.method != "auto":
        return config
    return _candidates(config, system, members)[-1].config


def plan_refinement(config: Config, system: System, members: Sequence[Sizes], ranks: int) -> StagePlan:
    members = [(domain, _training_lengths(config, lengths)) for domain, lengths in members]
    candidates = _candidates(config, system, members)
    return side_by_side(lambda candidate, own: plan_fit(candidate, system, members, own), candidates, ranks)


def check_training(job: Job, config: Config, system: System, members: Sequence[Sizes], out: Path) -> None:
    """A family's reference member comes first."""
    domain, lengths = members[0]
    check_names(config.closure.statistics or (), system)
    explicit = _representative(config, system, members)
    if config.closure.method != "spectral":
        lengths = _training_lengths(config, lengths)
    if explicit.closure.method == "spectral":
        check_spectral(job, explicit, domain, lengths, out)
    else:
        plan_blocks(explicit.spec(domain), lengths)
        budget = job_budget(job, config.resources)
        plan = plan_refinement(config, system, members, job.comm.size)
        require(job, "refine", plan.memory, plan.disk, budget, out)


def _charged(plan: ForecastPlan, ranks_on_node: int) -> float:
    """A shard in a shared window counts once for all the ranks that read it."""
    return plan.memory - plan.shard * (1 - min(1.0, plan.sample_groups / ranks_on_node))


def check_forecast(job: Job, config: Config, work: Workload, out: Path) -> ForecastPlan:
    budget = job_budget(job, config.resources)
    plan = plan_forecast(work, job.comm.size, budget, Rates())
    require(job, "predict", _charged(plan, _fewest_on_a_node(job)), plan.disk, budget, out)
    return plan


def sizes_of(setup: Setup, split: str) -> Sizes:
    """Of a split, from its file or its settings."""
    config = setup.config
    if file := getattr(config, split).path:
        data = setup.open(file, with_terms=split == "training")
        with data.source:
            return data.domain, list(data.lengths)
    if not getattr(config, split).initial:
        raise InputError(f"[{split}] needs trajectories: list them in {split}.initial, or name {split}.file")
    return setup.domain or config.domain(setup.system), config.lengths(split)


def expected_workload(
    config: Config, system: System, domain: Domain, lengths: Sequence[int], trajectories: int
) -> Workload:
    config = _representative(config, system, [(domain, lengths)])
    spec = config.spec(domain)
    blocks = plan_blocks(spec, lengths)
    samples, functions = [block.kept for block in blocks], [block.functions for block in blocks]
    batch = trajectories * max(1, config.forecast.ensemble)
    return Workload(spec, config.forecast, samples, functions, batch)


class JobPlan:
    """The stages of `qmcl run`, up to the forecast, on any number of ranks. Needs no MPI."""

    def __init__(self, config: Config, ranks_per_node: int) -> None:
        self._config = config = completed(config, config.training.path)
        self.system, self._per_node = config.system.load(), ranks_per_node
        self.budget = budget_of(config.resources, ranks_per_node)
        self._setups, self._own = setups_of(config, self.system)[0], Setup(config, self.system)
        members = [sizes_of(setup, "training") for setup in self._setups]
        self._domain, self._lengths = domain, lengths = members[0]
        self._explicit = _representative(config, self.system, members)
        self.spec = self._explicit.spec(domain)
        self.samples = sum(
            block.samples for own, times in members for block in plan_blocks(self._explicit.spec(own), times)
        )
        self._members = members
        count = len(sizes_of(self._own, "test")[1]) if config.test.file or config.test.initial else 1
        self._forecast = expected_workload(config, self.system, domain, lengths, count)

    def _generation(self, ranks: int) -> Iterator[Row]:
        config = self._config
        for split in ("training", "test") if config.closure.method == "spectral" else SPLITS:
            if not getattr(config, split).path and (count := len(getattr(config, split).initial)):
                plan = _plan_fine_runs([self._own] if split == "test" else self._setups, split, ranks)
                yield Row("generate", f"{count} {split} trajectories, {min(count, ranks)} group(s)", plan, plan.memory)

    def training(self, ranks: int) -> Row:
        if self.spec.refinement is not None:
            refining = plan_refinement(self._config, self.system, self._members, ranks)
            count = len(_candidates(self._config, self.system, self._members))
            return Row("refine", f"{count} candidate(s), which share out their windows", refining, refining.memory)
        on_node = min(ranks, self._per_node)
        plan = plan_training(self._explicit, self._domain, self._lengths, ranks, self.budget, Rates(), on_node)
        layout = f"{len(plan.blocks)} block(s), {len(plan.groups.items)} group(s), factor "
        return Row("train", layout + ("stored" if plan.store else "regenerated"), plan, plan.memory)

    def _prediction(self, ranks: int) -> Row:
        work = self._forecast
        if isinstance(groups := work.options.cell_groups, int) and ranks % groups:
            ranks = groups * math.ceil(ranks / groups)  # a count that is only compared with
        plan = plan_forecast(work, ranks, self.budget, Rates())
        layout = f"{plan.cell_groups} cell x {plan.sample_groups} sample group(s)"
        return Row("predict", layout, plan, _charged(plan, min(ranks, self._per_node)))

    def rows(self, ranks: int) -> list[Row]:
        return [*self._generation(ranks), self.training(ranks), self._prediction(ranks)]

    def check_ranks(self, ranks: int) -> None:
        self._forecast.choose_grid(ranks)


def describe_plan(config: Config, ranks: int, ranks_per_node: int | None = None) -> tuple[str, list[str]]:
    """The plan as text, and what does not fit."""
    if ranks > 2**17:
        raise InputError(f"cannot plan for {ranks:,} ranks; the most is {2**17:,}")
    on_node = min(ranks, ranks_per_node or ranks)
    job = JobPlan(config, on_node)
    job.check_ranks(ranks)
    uses_slepc = job.spec.refinement is None and job.spec.basis.kind != "none" and job.spec.basis.solver == "slepc"
    text, problems = plan_table(job.samples, ranks, on_node, job.budget, cache(job.rows), PRIVATE + PETSC * uses_slepc)
    return text + (
        " Your solver's own time and memory come on top." if isinstance(job.system, Solver) else ""
    ), problems
