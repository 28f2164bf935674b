"""The plan of a whole job: for the checks before it, and for `qmcl plan`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..config.problem import SPLITS
from ..config.schema import Config
from ..domain.domain import Domain
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..fit.recipe import Candidate, candidates_for_data, candidates_for_system
from ..fit.rollout_cost import cell_steps
from ..model.layout import Workload
from ..paper.offline import plan_blocks
from ..parallel.communicator import Communicator
from ..parallel.cost import Rates
from ..parallel.machine import node_memory
from ..runtime.data_inputs import grid_of
from ..runtime.family import Setup, setups_of
from ..runtime.job import Job
from ..runtime.solver_inputs import completed
from ..runtime.splits import open_splits, snapshots
from ..solvers.scheme import cells_read
from ..verdict.forecasts import hold_out
from ..verdict.long_run import long_steps
from ..verdict.statistics import check_names
from .needs import INTERPRETER, Allocation, StagePlan
from .rates import measure_rates
from .sizing import closed_steps, plan_descent, plan_forecast, plan_generation, plan_paper
from .supervised import plan_fitting
from .table import plan_table

MOST_RANKS = 2**17
LATE_ROUND = 3  # by this round of descent, the windows have their full length
VALIDATIONS = 12  # the runs of the verdict, of its rivals and of the ensembles' calibration, counted as closed ones

Sizes = tuple[Domain, Sequence[int]]  # of some trajectories: their domain, and their lengths


def sizes_of(setup: Setup, split: str) -> Sizes:
    """The sizes of a split, from its file or else from its settings."""
    settings = getattr(setup.config, split)
    if settings.path:
        data = setup.open(settings.path, with_terms=split == "training")
        with data.source:
            return data.domain, data.lengths
    if not settings.initial:
        raise InputError(f"[{split}] needs trajectories: list them in {split}.initial, or name {split}.file")
    return setup.domain or setup.config.domain(setup.system), setup.config.lengths(split)


class TrainingSizes:
    """What training will do with the trajectories of some ``members``, of which the reference member comes first.

    Attributes:
        config: one that spells its settings out. Under "auto" it is that of the last candidate.
        candidates: those that descent trains. The paper's construction has none.
    """

    def __init__(self, config: Config, system: System, members: Sequence[Sizes]) -> None:
        self.config = config
        self.candidates: list[Candidate] = []
        self._system = system
        validates = config.closure.method != "spectral"
        if validates and not (config.validation.path or config.validation.initial):
            members = [(domain, hold_out(lengths)[0]) for domain, lengths in members]
        self._domain, self._lengths = members[0]
        self._samples = [domain.grid.size * sum(lengths) for domain, lengths in members]
        if validates:
            for _, lengths in members:
                if min(lengths) < 2:
                    raise InputError(
                        f"training trajectory {lengths.index(1)} has one time, and so no step to learn from"
                    )
            self.candidates = candidates_for_system(config, self._domain, system, self._samples)
            self.config = self.candidates[-1].config
        self._blocks = plan_blocks(self.config.spec(self._domain), self._lengths)

    def workload(self, domain: Domain, trajectories: int) -> Workload:
        """Of a forecast with the model that training will give."""
        options = self.config.forecast
        samples = [block.kept for block in self._blocks]
        functions = [block.functions for block in self._blocks]
        return Workload(self.config.spec(domain), options, samples, functions, trajectories * max(1, options.ensemble))

    def plan(self, allocation: Allocation, rates: Rates) -> StagePlan:
        domain = self._domain
        if self.config.closure.method == "spectral":
            return plan_paper(self.config, domain, self._lengths, allocation, rates)
        fields = len(domain.fields)
        cells = domain.grid.size
        steps = min(self.config.forecast.steps, 1000, 30 + 10**5 // cells)
        held = 24 * fields * cells * steps / allocation.ranks  # the truth of the validation runs
        if isinstance(self._system, Solver):
            sample_bytes = 8 * (fields + len(domain.terms))
            if not self._system.has_adjoint:
                held += 24 * cells * (fields * (fields + 2)) ** 2  # the normal equations of the learnt Jacobian
        else:
            sample_bytes = 4 * fields * (6 + fields * len(cells_read(self._system, domain.scheme)))
        windows = [(candidate, cell_steps(candidate.spec, LATE_ROUND)) for candidate in self.candidates]
        plan = plan_descent("refine", windows, sum(self._samples), sample_bytes, allocation, rates)
        steps = VALIDATIONS * steps + 2 * long_steps(max(self._lengths))
        for candidate in self.candidates:
            spec = candidate.spec
            runs = closed_steps("validation runs", spec, 1 + 512 // cells, spec.site_flops, steps, rates)
            plan.loads.append(replace(runs, groups=len(self.candidates)))
        return replace(plan, memory=plan.memory + held)


def check_training(job: Job, config: Config, system: System, members: Sequence[Sizes], out: Path) -> TrainingSizes:
    """Refuse a training that cannot work, or cannot fit. A family's reference member comes first. Collective."""
    check_names(config.closure.statistics or (), system)
    training = TrainingSizes(config, system, members)
    allocation = Allocation.of(job, config.resources)
    training.plan(allocation, Rates()).require(job, allocation, out)
    return training


def plan_job(config: Config, allocation: Allocation) -> tuple[int, list[StagePlan]]:
    """The number of training samples, and the stages of `qmcl run` up to the forecast. It needs no MPI."""
    if config.is_from_data:
        splits = open_splits(Communicator(), config)
        config = splits.with_mask(config)
        with splits.dataset as dataset:
            domain = config.data.domain(grid_of(Communicator(), dataset, config.data, splits.training))
            samples = snapshots(splits.training) * domain.grid.size
            candidates = candidates_for_data(config, domain, samples)
            return samples, [plan_fitting(candidates, splits, allocation, measure_rates(config, domain))]
    config = completed(config, config.training.path)
    system = config.system.load()
    setups = setups_of(config, system)[0]
    members = [sizes_of(setup, "training") for setup in setups]
    training = TrainingSizes(config, system, members)
    domain = members[0][0]
    rates = measure_rates(config, domain)
    stages = []
    for split in SPLITS:
        settings = getattr(config, split)
        if settings.initial and not settings.path and (split != "validation" or training.candidates):
            own = [Setup(config, system)] if split == "test" else setups
            stages.append(plan_generation(own, split, allocation, rates))
    trajectories = len(config.test.initial) or 1
    if config.test.path:
        trajectories = len(sizes_of(Setup(config, system), "test")[1])
    stages.append(training.plan(allocation, rates))
    stages.append(plan_forecast(training.workload(domain, trajectories), allocation, rates))
    blocks = [block for own, lengths in members for block in plan_blocks(training.config.spec(own), lengths)]
    return sum(block.samples for block in blocks), stages


def describe_plan(config: Config, ranks: int, ranks_per_node: int | None = None) -> tuple[str, list[str]]:
    """The plan as text, and what does not fit."""
    if ranks > MOST_RANKS:
        raise InputError(f"cannot plan for {ranks:,} ranks; the most is {MOST_RANKS:,}")
    on_node = min(ranks, ranks_per_node or ranks)
    memory = (config.resources.memory_gib or 0) * 2**30 or node_memory() / on_node
    allocation = Allocation(ranks, on_node, memory - INTERPRETER)
    samples, stages = plan_job(config, allocation)
    problems = [stage.shortfall(allocation) for stage in stages]
    return plan_table(samples, stages, allocation), list(filter(None, problems))
