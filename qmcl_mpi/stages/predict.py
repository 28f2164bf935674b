"""The stage that forecasts with a model, from every trajectory in a file: from its first time, or after a warm-up."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from ..base import percent
from ..domain.domain import Domain
from ..equations.registry import describe
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import BlowUpError, InputError
from ..evaluators.online import OnlineClosure
from ..io.quantity import from_summary, merged
from ..io.reader import Source
from ..io.trajectories import Trajectories, grid_in, physical
from ..io.trajectory_file import TrajectoryFile, stored_domain
from ..model.layout import ProcessGrid, Workload
from ..model.shards import ModelPart
from ..native.library import chosen_path, describe_path, fallback_notice
from ..parallel.cost import Rates
from ..parallel.partition import boxes
from ..planning.needs import Allocation
from ..planning.sizing import plan_forecast
from ..runtime.inputs import check_input, has_boundary_of, open_model, stored_system
from ..runtime.job import Job
from ..runtime.other_members import member_in_file
from ..runtime.stage import claim
from ..runtime.system_identity import check_model_system, check_same_parameters, file_record
from ..solvers.user_stepper import stepper_for
from .forecast import Forecast, Start


def _domain_in(source: TrajectoryFile, system: System, trained: Domain, boundary: str | Sequence[Any] | None) -> Domain:
    """On the file's grid. Its ends are the given ``boundary``, or those that a file of ours records, or the model's."""
    stated = None if boundary else stored_domain(source)
    if stated and stated.grid.ndim == trained.grid.ndim and not has_boundary_of(stated.grid, trained, source):
        boundary = stated.grid.boundary_setting
        # An import may only have taken an axis for periodic, and a user's solver applies conditions of its own.
        if "imported" in source.json("identity") or isinstance(system, Solver):
            raise InputError(
                f"{source.path} has the boundaries {boundary}, but the model has "
                f"{trained.grid.boundary_setting}; say with --boundary which ones hold"
            )
    source.survey(trained.fields, trained.on(trained.grid, boundary).grid)
    return trained.on(grid_in(source, trained.fields[0], trained.grid), boundary)


def read_summary(path: Path) -> dict[str, Any]:
    with Source(path) as source:
        return source.json("summary")


def predict(
    job: Job,
    model_path: Path,
    initial: Path,
    out: Path,
    changes: dict[str, Any] | None = None,
    system_name: str | None = None,
    boundary: str | Sequence[Any] | None = None,
) -> None:
    """The domain is that of ``initial``. Boundaries that are not given are the file's, or the model's. Collective."""
    comm = job.comm
    opened = open_model(comm, model_path, changes)
    config = opened.config
    options = config.forecast
    trained = opened.model.domain
    with opened.source, ExitStack() as files:
        with comm.agreement():
            chosen_path()  # refuses what cannot be had
            system = stored_system(config, system_name, opened.source, trained)
            source = files.enter_context(TrajectoryFile(initial))
            if trained.family:
                config, trained = member_in_file(source, config, trained, changes or {})
                system = stored_system(config, system_name, opened.source, trained)
            domain = _domain_in(source, system, trained, boundary)
            file = Trajectories(source, domain, domain.fields, timed=options.warm_up > 0)
        cells = domain.grid.cells
        if cells != trained.grid.cells and physical(file.variable(domain.fields[0]), "x") is None:
            job.warn(f"{initial} has no coordinates, so its {cells} cells are taken to be as wide as the model's")
        comm.on_root(lambda: check_model_system(opened.source, system))
        model = opened.model.moved(domain)
        if domain.family and (excess := domain.family.excess(domain.member)):
            job.warn(excess)
        work = Workload.of(model, options, file.count * (options.ensemble or 1))
        allocation = Allocation.of(job, config.resources)
        plan = plan_forecast(work, allocation, Rates())
        plan.require(job, allocation, out)
        grid = ProcessGrid.of(comm, plan.sample_groups)
        solver = stepper_for(system, domain, grid.cells, boxes(cells, grid.cells.size))
        if options.ensemble and model.noise is None and not work.experts.draws_a_sample:
            job.warn(f"the draws of {model_path} are not calibrated, so its ensembles are too narrow; train it again")
        start = Start(job, file, solver, options.warm_up)
        in_training = from_summary(opened.summary)
        check_input(job, file, in_training)
        start.quantities = merged(in_training, start.quantities)
        comm.on_root(lambda: check_same_parameters(file, system, domain.member.parameters))
        remarks = comm.on_root(lambda: file_record(system, file.after(options.warm_up), first_times=True))
        identity = {
            "system": describe(system),
            "model": opened.fingerprint,
            "initial": start.fingerprint,
            "forecast": options.model_dump(exclude={"cell_groups"}, exclude_none=True),
        }
        if remarks:
            identity["probe"] = remarks["probed"]["probe"]
        if domain != opened.model.domain:
            identity["geometry"] = domain.to_json()
        stage = files.enter_context(claim(job, out, identity, config.stored()))
        if not stage.finished:
            job.say(f"predict: {file.count} trajectories, {options.steps:,} steps, on {plan}")
            if work.suits_compiled and (notice := fallback_notice()):
                job.warn(notice)
            with closing(ModelPart(model, options, work.batch, grid)) as part:
                if comm.max(int(part.lacks_shared_memory)):
                    job.warn("/dev/shm is too small for the model, so each rank holds a copy of its shard")
                closure = OnlineClosure(part, solver.halo_for_closure(work.stencil.reach))
                job.say(f"predict: {describe_path(closure.path)}")
                Forecast(stage, start, options, closure).fill(
                    "predict",
                    config.resources.checkpoint_seconds,
                    remarks,
                    training=opened.summary,
                    linear_baseline={"coefficients": model.linear_on_raw().tolist()},
                )
    summary = comm.on_root(lambda: read_summary(out))
    if share := summary["novel_fraction"]:
        job.warn(
            f"the forecast leaves the training data: the novelty reaches {summary['max_novelty']:.3g}, and is "
            f"above {options.novelty_limit:g} in {percent(share)} of cells and steps"
        )
    if share := summary["limited_fraction"]:
        job.say(f"predict: the limiter acted in {percent(share)} of cells and steps")
    if restarts := summary["restarts"]:
        job.say(f"predict: {restarts} collapsed density operator(s) were restarted")
    if blow_up := summary["blow_up"]:
        raise BlowUpError(f"the forecast blew up {blow_up}; {out} keeps the steps before that")
