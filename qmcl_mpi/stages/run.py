"""The whole job, stage after stage, in one folder."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.schema import Config
from ..errors import InputError
from ..planning.plan import check_forecast, check_training, expected_workload, sizes_of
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
    with job.comm.agreement():
        system = config.system.load()
        setups, own = setups_of(config, system)[0], Setup(config, system)
        members = [sizes_of(setup, "training") for setup in setups]
        (domain, lengths), (other, truth) = members[0], sizes_of(own, split)
        if other.grid.cells != domain.grid.cells and not config.is_family:
            raise InputError(f"the {split} grid {other.grid.cells} is not the training grid {domain.grid.cells}")
        if min(truth) < config.forecast.warm_up + 2:
            past = f"forecast.warm_up = {config.forecast.warm_up} and " if config.forecast.warm_up else ""
            raise InputError(f"{split}.file has a trajectory with no step past {past}its initial state to compare")
    for name in ("training", split):
        if not getattr(config, name).path:
            check_starts(job, config, name, folder / "training.h5")
    if config.closure.method != "spectral":
        config.check_validation_apart()
        if config.validation.path:
            with job.comm.agreement():
                for setup in setups:
                    sizes_of(setup, "validation")
        elif config.validation.initial:
            check_starts(job, validation_settings(config), "validation", folder / "training.h5")
    if file := getattr(config, split).path:
        data = own.open(file, with_terms=False)
        with data.source:
            data.scan(job.comm, system.positive)
    check_training(job, config, system, members, folder / "model.h5")
    work = expected_workload(config, system, replace(domain, grid=other.grid), lengths, len(truth))
    check_forecast(job, config, work, folder / "prediction.h5")


def trajectories(job: Job, config: Config, split: str, out: Path) -> Path:
    """The split's own file, or ``out`` once it is generated. Collective."""
    if file := getattr(config, split).path:
        return Path(file)
    generate(job, config, out, split)
    return out


def online_settings(config: Config) -> dict[str, Any]:
    """The settings that a model does not fix, so that a reused model follows the present config."""
    sections = {name: getattr(config, name).model_dump() for name in ("forecast", "resources", "evaluation")}
    if config.closure.method != "spectral":
        sections["forecast"] = config.stored()["forecast"]  # an unset fallback stays as training set it
    return {f"{name}.{key}": value for name, section in sections.items() for key, value in section.items()}


def _has_files(config: Config) -> bool:
    return bool(config.training.path or config.test.file)


def _check_test(job: Job, config: Config, training: Path, truth: Path) -> None:
    """Refuse test trajectories that training or validation will see, or that have other units. Collective."""
    comm = job.comm
    paths = [training]
    if config.validation.path:
        paths.append(Path(config.validation.path))
    with ExitStack() as files:
        with comm.agreement():
            system = config.system.load()
            test = Setup(config, system).open(truth, with_terms=False)
            files.enter_context(test.source)
            seen = []
            for setup in setups_of(config, system)[0]:
                for path in paths:
                    seen.append(setup.open(path, with_terms=False))
                    files.enter_context(seen[-1].source)
        marks = trajectory_marks(comm, test)
        names = [f"trajectory {number} of {truth}" for number in range(test.count)]
        for data in seen:
            check_input(job, test, data.quantities)
            check_unseen(marks, trajectory_marks(comm, data), names, str(data.path))


def run(job: Job, config: Config, out: Path) -> dict[str, Any]:
    """Collective."""
    with job.comm.agreement():
        config = completed(config, config.training.path)
    preflight(job, config, "test", out)
    shared = sorted(set(config.test.initial) & set(config.training.initial))
    if shared and config.spin_up("test") == config.spin_up("training") and not (config.is_family or _has_files(config)):
        raise InputError(f"test.initial repeats the training trajectories {shared}; keep them apart")
    with locked(job.comm, out / ".lock", out):
        training = trajectories(job, config, "training", out / "training.h5")
        truth = trajectories(job, config, "test", out / "truth.h5")
        _check_test(job, config, training, truth)
        train(job, config, training, out / "model.h5")
        predict(job, out / "model.h5", truth, out / "prediction.h5", online_settings(config), config.system.name)
        metrics = evaluate(job, out / "prediction.h5", truth, out, config.system.name, config.evaluation)
        _draw_figures(job, out)
        announce_report(job, out, is_drawn=True)
    return metrics


def run_on_files(job: Job, config: Config, out: Path, score: Score | None = None) -> dict[str, Any]:
    """Collective."""
    with locked(job.comm, out / ".lock", out):
        train_on_files(job, config, out / "model.h5", score)
        online = {f"forecast.{key}": value for key, value in config.stored()["forecast"].items()}
        metrics = measure_skill(job, out / "model.h5", config.test.file or config.files, out, online)
        announce_report(job, out)
    return metrics


def _draw_figures(job: Job, folder: Path) -> None:
    """The first few ranks share them out, and the others need not import Matplotlib. Collective."""
    comm, drawing = job.comm, min(job.comm.size, MOST_DRAWING)
    with comm.agreement():
        if comm.rank < drawing:
            from ..report.page import draw_share

            draw_share(folder, slice(comm.rank, None, drawing))


def announce_report(job: Job, folder: Path, is_drawn: bool = False) -> None:
    """The first rank writes it. Collective."""

    def report() -> Path:
        from ..report.page import write_report

        return write_report(folder, is_drawn=is_drawn)

    job.say(f"report: {job.comm.on_root(report)}")
