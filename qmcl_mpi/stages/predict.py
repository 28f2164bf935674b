"""The stage that forecasts with a model, from every trajectory in a file: from its first time, or after a warm-up."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array, percent, slices
from ..config.schema import Config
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
from ..parallel.partition import boxes, extent
from ..parallel.sampling import mix
from ..planning.plan import check_forecast
from ..runtime.inputs import check_input, has_boundary_of, open_model, stored_system
from ..runtime.job import Job
from ..runtime.other_members import member_in_file
from ..runtime.stage import claim
from ..runtime.system_identity import check_model_system, check_same_parameters, file_record
from ..solvers.stepper import Stepper
from ..solvers.user_stepper import stepper_for
from .forecast import Forecast, Start

READ_VALUES = 2**19


def _read_times(file: Trajectories, solver: Stepper, times: slice) -> Array:
    """(field, trajectory, time, *box), checked. Not collective."""
    fields, index = solver.domain.fields, (slice(0, file.count), times, *solver.box)
    if not all(solver.shape):
        return np.zeros((len(fields), file.count, extent(times), *solver.shape))
    values = file.block(fields, index)
    for name, field in zip(fields, values, strict=True):
        file.check(name, index, field, solver.system.positive)
    return values


def _digest(solver: Stepper, state: Array, *more: int) -> Array:
    """A sum over this rank's values that does not depend on the partition."""
    spans = [*map(range, state.shape[:2]), *(range(part.start, part.stop) for part in solver.box)]
    hashes = mix(*np.meshgrid(*spans, indexing="ij", sparse=True), state.view(np.uint64), *more)
    return np.array([hashes.sum()], np.uint64)


def read_start(job: Job, file: Trajectories, solver: Stepper, counts: bool = True, warm_up: int = 0) -> Start:
    """This rank's box of the states after the ``warm_up``. ``counts`` is true on one rank per box. Collective."""
    per_time = len(solver.domain.fields) * file.count * math.prod(solver.shape)

    def history() -> Iterator[Array]:
        for times in slices(warm_up, READ_VALUES // max(1, per_time)):
            yield from np.moveaxis(_read_times(file, solver, times), 2, 0)

    with job.comm.agreement():
        file.after(warm_up)
        state = _read_times(file, solver, slice(warm_up, warm_up + 1))[:, :, 0]
        if fault := solver.first_fault(state):
            raise InputError(
                f"{file.path}: {fault.name} is {fault.value:g}, not positive, in trajectory {fault.batch}, "
                f"time {warm_up}, cell {', '.join(map(str, fault.cell))}"
            )
        if (courant := solver.courant(state)) > 1:
            raise InputError(
                f"unstable time step: for the state in {file.path} it is {courant:.3g} times the stability limit"
            )
        digest = sum((_digest(solver, earlier, time) for time, earlier in enumerate(history())), _digest(solver, state))
    total = job.comm.sum(digest if counts else np.zeros_like(digest))
    return Start(state, file.labels, f"{int(total[0]):016x}", history, file.quantities)


def _boundary_in_file(source: TrajectoryFile, system: System, trained: Domain) -> Sequence[Any] | None:
    """That which a file of ours records, if it is not the model's."""
    stated = stored_domain(source)
    if stated is None or stated.grid.ndim != trained.grid.ndim or has_boundary_of(stated.grid, trained, source):
        return None
    # An import may only have taken an axis for periodic, and a user's solver applies conditions of its own.
    if "imported" in source.json("identity") or isinstance(system, Solver):
        raise InputError(
            f"{source.path} has the boundaries {stated.grid.boundary_setting}, but the model has "
            f"{trained.grid.boundary_setting}; say with --boundary which ones hold"
        )
    return stated.grid.boundary_setting


def _open_initial(
    job: Job, source: TrajectoryFile, trained: Domain, boundary: str | Sequence[Any] | None, timed: bool
) -> Trajectories:
    source.survey(trained.fields, trained.on(trained.grid, boundary).grid)
    domain = trained.on(grid_in(source, trained.fields[0], trained.grid), boundary)
    file = Trajectories(source, domain, domain.fields, timed)
    cells = domain.grid.cells
    if cells != trained.grid.cells and physical(file.variable(domain.fields[0]), "x") is None:
        job.warn(f"{source.path} has no coordinates, so its {cells} cells are taken to be as wide as the model's")
    return file


def forecast_identity(config: Config) -> dict[str, Any]:
    return {"forecast": config.forecast.model_dump(exclude={"cell_groups"}, exclude_none=True)}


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
    config, options = opened.config, opened.config.forecast
    with opened.source, ExitStack() as files:
        with comm.agreement():
            chosen_path()  # refuses what cannot be had
            system, trained = (
                stored_system(config, system_name, opened.source, opened.model.domain),
                opened.model.domain,
            )
            source = files.enter_context(TrajectoryFile(initial))
            if trained.family:
                config, trained = member_in_file(source, config, trained, changes or {})
                system = stored_system(config, system_name, opened.source, trained)
            boundary = boundary or _boundary_in_file(source, system, trained)
            file = _open_initial(job, source, trained, boundary, timed=options.warm_up > 0)
        comm.on_root(lambda: check_model_system(opened.source, system))
        domain, model = file.domain, opened.model.moved(file.domain)
        if domain.family and (excess := domain.family.excess(domain.member)):
            job.warn(excess)
        batch = file.count * max(1, options.ensemble)
        work = Workload.of(model, options, batch)
        plan = check_forecast(job, config, work, out)
        grid, layout = ProcessGrid.of(comm, plan.sample_groups), boxes(domain.grid.cells, plan.cell_groups)
        solver = stepper_for(system, domain, grid.cells, layout)
        if options.ensemble and model.noise is None and not work.experts.draws_a_sample:
            job.warn(f"the draws of {model_path} are not calibrated, so its ensembles are too narrow; train it again")
        start = read_start(job, file, solver, grid.samples.is_root, options.warm_up)
        in_training = from_summary(opened.summary)
        check_input(job, file, in_training)
        start = replace(start, quantities=merged(in_training, start.quantities))
        identity: dict[str, Any] = {
            "system": describe(system),
            "model": opened.fingerprint,
            "initial": start.fingerprint,
        }
        comm.on_root(lambda: check_same_parameters(file, system, domain.member.parameters))
        remarks = comm.on_root(lambda: file_record(system, file.after(options.warm_up), first_times=True))
        if remarks:
            identity["probe"] = remarks["probed"]["probe"]
        if domain != opened.model.domain:
            identity["geometry"] = domain.to_json()
        with claim(job, out, identity | forecast_identity(config), config.stored()) as stage:
            if not stage.finished:
                job.say(
                    f"predict: {file.count} trajectories, {options.steps:,} steps, on {plan.cell_groups} cell x "
                    f"{plan.sample_groups} sample group(s), about {plan.memory / 2**20:,.0f} MiB per rank"
                )
                if work.suits_compiled and (notice := fallback_notice()):
                    job.warn(notice)
                with closing(ModelPart(model, options, batch, grid)) as part:
                    if comm.max(int(part.lacks_shared_memory)):
                        job.warn("/dev/shm is too small for the model, so each rank holds a copy of its shard")
                    closure = OnlineClosure(part, solver.halo_for_closure(work.stencil.reach))
                    job.say(f"predict: {describe_path(closure.path)}")
                    Forecast(job, solver, start, options, closure).run(
                        stage,
                        "predict",
                        config.resources.checkpoint_seconds,
                        remarks,
                        training=opened.summary,
                        linear_baseline={"coefficients": model.linear_on_raw().tolist()},
                    )
    _announce(job, out, options.novelty_limit)


def read_summary(path: Path) -> dict[str, Any]:
    with Source(path) as source:
        return source.json("summary")


def _announce(job: Job, out: Path, limit: float) -> None:
    summary = job.comm.on_root(lambda: read_summary(out))
    if summary["novel_fraction"]:
        job.warn(
            f"the forecast leaves the training data: the novelty reaches {summary['max_novelty']:.3g}, and is "
            f"above {limit:g} in {percent(summary['novel_fraction'])} of cells and steps"
        )
    if summary["limited_fraction"]:
        job.say(f"predict: the limiter acted in {percent(summary['limited_fraction'])} of cells and steps")
    if summary["restarts"]:
        job.say(f"predict: {summary['restarts']} collapsed density operator(s) were restarted")
    if summary["blow_up"]:
        raise BlowUpError(f"the forecast blew up {summary['blow_up']}; {out} keeps the steps before that")
