"""The whole job, stage after stage, in one folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.schema import Config
from ..errors import InputError
from ..parallel.cost import Rates
from ..planning.needs import Allocation
from ..planning.plan import check_training, sizes_of
from ..planning.sizing import plan_forecast
from ..runtime.family import Setup, setups_of
from ..runtime.held_out import check_unseen, trajectory_marks
from ..runtime.inputs import check_input
from ..runtime.job import Job
from ..runtime.solver_inputs import completed
from ..runtime.stage import locked
from .evaluate import evaluate
from .generate import check_starts, generate
from .predict import predict
from .rollouts import validation_settings
from .scoring import Score
from .skill import measure_skill
from .train import train, train_on_files

MOST_DRAWING = 10  # ranks


def preflight(job: Job, config: Config, split: str, folder: Path) -> None:
    """Find, before any long work, what would stop training or the forecasts of ``split``. Collective."""
    validates = config.closure.method != "spectral"
    with job.comm.agreement():
        system = config.system.load()
        setups = setups_of(config, system)[0]
        members = [sizes_of(setup, "training") for setup in setups]
        domain = members[0][0]
        other, lengths = sizes_of(Setup(config, system), split)
        if other.grid.cells != domain.grid.cells and not config.is_family:
            raise InputError(f"the {split} grid {other.grid.cells} is not the training grid {domain.grid.cells}")
        if min(lengths) < config.forecast.warm_up + 2:
            past = f"forecast.warm_up = {config.forecast.warm_up} and " if config.forecast.warm_up else ""
            raise InputError(f"{split}.file has a trajectory with no step past {past}its initial state to compare")
        if validates:
            config.check_validation_apart()
            for setup in setups if config.validation.path else ():
                sizes_of(setup, "validation")
    for name in dict.fromkeys(("training", split)):
        if not getattr(config, name).path:
            check_starts(job, config, name, folder / "training.h5")
    if validates and config.validation.initial and not config.validation.path:
        check_starts(job, validation_settings(config), "validation", folder / "training.h5")
    if file := getattr(config, split).path:
        data = Setup(config, system).open(file, with_terms=False)
        with data.source:
            data.scan(job.comm, system.positive)
    training = check_training(job, config, system, members, folder / "model.h5")
    allocation = Allocation.of(job, config.resources)
    work = training.workload(replace(domain, grid=other.grid), len(lengths))
    plan_forecast(work, allocation, Rates()).require(job, allocation, folder / "prediction.h5")


def trajectories(job: Job, config: Config, split: str, out: Path) -> Path:
    """The split's own file, or ``out`` once it is generated. Collective."""
    if file := getattr(config, split).path:
        return Path(file)
    generate(job, config, out, split)
    return out


def online_settings(config: Config) -> dict[str, Any]:
    """The settings that a model does not fix, so that a reused model follows the present config."""
    sections = config.model_dump(include={"forecast", "resources", "evaluation"})
    if config.closure.method != "spectral":
        sections["forecast"] = config.stored()["forecast"]  # an unset fallback stays as training set it
    return {f"{name}.{key}": value for name, section in sections.items() for key, value in section.items()}


def _check_test(job: Job, config: Config, training: Path, truth: Path) -> None:
    """Refuse test trajectories that training or validation will see, or that have other units. Collective."""
    comm = job.comm
    with comm.agreement():
        system = config.system.load()
        test = Setup(config, system).open(truth, with_terms=False)
    with test.source:
        marks = trajectory_marks(comm, test)
        names = [f"trajectory {number} of {truth}" for number in range(test.count)]
        for setup in setups_of(config, system)[0]:
            for path in filter(None, [str(training), config.validation.path]):
                with comm.agreement():
                    data = setup.open(path, with_terms=False)
                with data.source:
                    check_input(job, test, data.quantities)
                    check_unseen(marks, trajectory_marks(comm, data), names, str(data.path))


def _report(job: Job, folder: Path) -> None:
    """The first few ranks share out the figures, and the others need not import Matplotlib. Collective."""
    comm = job.comm
    drawing = comm.split([rank < MOST_DRAWING for rank in range(comm.size)])
    with comm.agreement():
        if comm.rank < MOST_DRAWING:
            from ..report.page import write_report

            job.say(f"report: {write_report(folder, comm=drawing)}")


def run(job: Job, config: Config, out: Path) -> dict[str, Any]:
    """Collective."""
    with job.comm.agreement():
        config = completed(config, config.training.path)
    preflight(job, config, "test", out)
    shared = sorted(set(config.test.initial) & set(config.training.initial))
    is_generated = not (config.training.path or config.test.file)
    if shared and is_generated and config.spin_up("test") == config.spin_up("training") and not config.is_family:
        raise InputError(f"test.initial repeats the training trajectories {shared}; keep them apart")
    model = out / "model.h5"
    prediction = out / "prediction.h5"
    with locked(job.comm, out / ".lock", out):
        training = trajectories(job, config, "training", out / "training.h5")
        truth = trajectories(job, config, "test", out / "truth.h5")
        _check_test(job, config, training, truth)
        train(job, config, training, model)
        predict(job, model, truth, prediction, online_settings(config), config.system.name)
        metrics = evaluate(job, prediction, truth, out, config.system.name, config.evaluation)
        _report(job, out)
    return metrics


def run_on_files(job: Job, config: Config, out: Path, score: Score | None = None) -> dict[str, Any]:
    """Collective."""
    with locked(job.comm, out / ".lock", out):
        train_on_files(job, config, out / "model.h5", score)
        online = {f"forecast.{key}": value for key, value in config.stored()["forecast"].items()}
        metrics = measure_skill(job, out / "model.h5", config.test.file or config.files, out, online)
        _report(job, out)
    return metrics
