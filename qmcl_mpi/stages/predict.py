"""The stage that forecasts with a model, from the first time of every trajectory in a file."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ..closure.layout import ProcessGrid, Workload
from ..closure.model import linear_on_raw
from ..closure.online import OnlineClosure
from ..closure.shards import ModelPart
from ..equations.registry import describe
from ..errors import BlowUpError, InputError
from ..grid.geometry import Geometry
from ..parallel.partition import boxes
from ..parallel.sampling import mix
from ..planning.plan import check_forecast
from ..runtime.inputs import open_model, stored_system
from ..runtime.job import Job
from ..runtime.stage import claim
from ..settings import Config
from ..solver.heun import Solver
from ..storage.reader import Source
from ..storage.trajectories import Trajectories, coordinate, grid_in, open_trajectories, stored_geometry
from .forecast import Forecast, Start


def read_start(job: Job, file: Trajectories, solver: Solver, counts: bool = True) -> Start:
    """This rank's box of the initial states. ``counts`` is true on one rank per box. Collective."""
    fields, index = solver.geometry.fields, (slice(0, file.count), slice(0, 1), *solver.box)
    state = np.zeros((len(fields), file.count, *solver.shape))
    with job.team.agreement():
        if state.size:
            values = file.block(fields, index)
            for name, field in zip(fields, values, strict=True):
                file.check(name, index, field, solver.system.positive)
            state = values[:, :, 0]
        if fault := solver.first_fault(state):
            raise InputError(
                f"{file.path}: {fault.name} is {fault.value:g}, not positive, in trajectory {fault.batch}, time 0, "
                f"cell {', '.join(map(str, fault.cell))}"
            )
        if (courant := solver.courant(state)) > 1:
            raise InputError(
                f"unstable time step: for the state in {file.path} it is {courant:.3g} times the stability limit"
            )
    spans = [range(len(fields)), range(file.count), *(range(part.start, part.stop) for part in solver.box)]
    hashes = mix(*np.meshgrid(*spans, indexing="ij", sparse=True), state.view(np.uint64))
    total = job.team.sum(np.array([hashes.sum() if counts else 0], np.uint64))
    return Start(state, file.labels, f"{int(total[0]):016x}")


def _open_initial(job: Job, path: Path, trained: Geometry, boundary: str | Sequence[str] | None) -> Trajectories:
    source = open_trajectories(path)
    geometry = trained.on(grid_in(source, trained.fields[0], trained.grid), boundary)
    stated = stored_geometry(source)
    if boundary is None and stated is not None and stated.grid.periodic != geometry.grid.periodic:
        job.warn(f"{path} has other boundaries than the model, whose own are used; --boundary sets them")
    file = Trajectories(source, geometry, geometry.fields, timed=False)
    if geometry.grid.cells != trained.grid.cells and coordinate(source, "x") is None:
        job.warn(
            f"{path} has no coordinates, so its {geometry.grid.cells} cells are taken to be as wide as the model's"
        )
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
    boundary: str | Sequence[str] | None = None,
) -> None:
    """The domain is that of ``initial``, with the model's own boundaries unless others are given. Collective."""
    team = job.team
    opened = open_model(team, model_path, changes)
    config, options = opened.config, opened.config.forecast
    with opened.source:
        with team.agreement():
            system = stored_system(config, system_name, opened.source, opened.model.geometry)
            file = _open_initial(job, initial, opened.model.geometry, boundary)
        geometry, model = file.geometry, opened.model.moved(file.geometry)
        with file.source:
            batch = file.count * max(1, options.ensemble)
            work = Workload(model.recipe, options, model.block_samples, model.block_functions, batch)
            plan = check_forecast(job, config, work, out)
            grid, layout = (
                ProcessGrid.of(team, plan.sample_groups),
                boxes(geometry.grid.cells, plan.cell_groups),
            )
            solver = Solver(system, geometry, grid.cells, layout)
            start = read_start(job, file, solver, grid.samples.is_root)
        identity: dict[str, Any] = {
            "system": describe(system),
            "model": opened.fingerprint,
            "initial": start.fingerprint,
        }
        if geometry != opened.model.geometry:
            identity["geometry"] = geometry.to_json()
        with claim(job, out, identity | forecast_identity(config), config.stored()) as stage:
            if not stage.finished:
                job.say(
                    f"predict: {file.count} trajectories, {options.steps:,} steps, on {plan.cell_groups} cell x "
                    f"{plan.sample_groups} sample group(s), about {plan.memory / 2**20:,.0f} MiB per rank"
                )
                with closing(ModelPart(model, work, grid)) as part:
                    if team.max(int(part.lacks_shared_memory)):
                        job.warn("/dev/shm is too small for the model, so each rank holds a copy of its shard")
                    closure = OnlineClosure(part, geometry.halo(grid.cells, layout, work.stencil.reach))
                    Forecast(job, solver, start, options, closure).run(
                        stage,
                        "predict",
                        config.resources.checkpoint_seconds,
                        training=opened.source.json("summary"),
                        linear_baseline={"coefficients": linear_on_raw(model).tolist()},
                    )
    _announce(job, out, options.novelty_limit)


def read_summary(path: Path) -> dict[str, Any]:
    with Source(path) as source:
        return source.json("summary")


def _announce(job: Job, out: Path, limit: float) -> None:
    summary = job.team.on_root(lambda: read_summary(out))
    if summary["novel_fraction"]:
        job.warn(
            f"the forecast leaves the training data: the novelty reaches {summary['max_novelty']:.3g}, and is "
            f"above {limit:g} in {100 * summary['novel_fraction']:.2g}% of cells and steps"
        )
    if summary["limited_fraction"]:
        job.say(f"predict: the limiter acted in {100 * summary['limited_fraction']:.2g}% of cells and steps")
    if summary["restarts"]:
        job.say(f"predict: {summary['restarts']} collapsed density operator(s) were restarted")
    if summary["blow_up"]:
        raise BlowUpError(f"the forecast blew up {summary['blow_up']}; {out} keeps the steps before that")
