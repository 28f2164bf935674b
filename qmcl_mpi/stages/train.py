"""The stage that turns trajectories, or files of inputs and outputs, into a model file."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from ..config.schema import MODEL_SECTIONS, Config
from ..domain.grid import Grid
from ..equations.registry import describe
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..fit.recipe import candidates_for_data
from ..io.checksum import fingerprint
from ..io.quantity import to_summary
from ..parallel.machine import keep_freed_memory, one_blas_thread, peak_memory
from ..planning.plan import check_training
from ..planning.supervised import check_fitting
from ..runtime.data_inputs import check_files, check_zero_means, grid_of
from ..runtime.family import TrainingSet, check_dimensions
from ..runtime.held_out import sample_of, trajectory_marks
from ..runtime.inputs import check_input
from ..runtime.job import Job
from ..runtime.solver_inputs import check_on_data, completed
from ..runtime.splits import open_splits, snapshots
from ..runtime.stage import Stage, claim
from ..runtime.system_identity import STATES, model_record, needs_probe, probe_on, spread_states
from ..solvers.symmetry_check import check_equation_symmetries
from .candidates import keep_best
from .outcome import announce_verdict, keep_choice
from .rollouts import train_validated, validation_identity
from .scoring import Score, Scorer
from .snapshot_fit import SnapshotFit
from .spectral import train_spectral

POINTER = 'train: no closure is set, so this is the untuned spectral one; try closure.method = "auto" (see the manual)'


def training_identity(config: Config, system: System) -> dict[str, Any]:
    stored = config.stored()
    own = {"symmetries": config.training.symmetries, "seed": config.training.seed}
    sections = ("closure", *MODEL_SECTIONS)
    return {"system": describe(system), "training": own} | {name: stored[name] for name in sections if name in stored}


def _train(
    job: Job,
    config: Config,
    identity: dict[str, Any],
    out: Path,
    chosen: Path | None,
    fill: Callable[[Stage], dict[str, Any]],
    changed: Sequence[str] = (),
) -> None:
    """The automatic closure also writes the config that it chose, by default beside ``out``.

    ``changed`` says why a finished model of this ``identity`` is out of date all the same.
    """
    with claim(job, out, identity, config.stored(), lambda _: list(changed)) as stage:
        is_new = not stage.finished
        if is_new:
            start, summary = time.monotonic(), fill(stage)
            summary |= {"ranks": job.comm.size, "peak_memory": int(job.comm.max(peak_memory()))}
            stage.publish(summary | {"seconds": time.monotonic() - start}, sealed=True)
        if config.closure.method == "auto":
            keep_choice(job, config.stored(), out, chosen, is_new)
    announce_verdict(job, out)


def _check_training_set(job: Job, config: Config, system: System, training: TrainingSet, out: Path) -> None:
    domain = training.own_domain
    for _, data in training.members:
        check_input(job, data, {})
    if system.swap and not domain.swap and config.training.symmetries:
        job.warn(f"{type(system).__name__}.swap needs cells as wide in y as in x, so this closure will not respect it")
    check_training(job, config, system, [(data.domain, data.lengths) for _, data in training.members], out)
    if domain.family is None:
        return
    inputs = (f"{own.name}, {own.range}" for own in domain.family.inputs)
    job.say(f"train: a family of {len(training.members)} member(s), told apart by {'; '.join(inputs) or 'their scale'}")
    if excess := domain.family.excess(domain.member):
        job.warn(f"with the values of [grid] and [system], {excess}")
    job.comm.on_root(lambda: check_dimensions(*training.members[0]))


def _checked_on_data(job: Job, config: Config, training: TrainingSet) -> dict[str, Any]:
    """Test what the system declares, and give what it computes as an entry of the model's identity. Collective."""
    probes = []
    for setup, data in training.members:
        system = setup.system
        if isinstance(system, Solver):
            check_on_data(job, config, system, data)
        with job.comm.agreement():
            if job.comm.is_root and config.training.symmetries and not isinstance(system, Solver):
                check_equation_symmetries(system, data.domain, spread_states(system, data))
        if needs_probe(system):
            statistics = config.closure.statistics or ()
            probes.append(job.comm.on_root(partial(probe_on, system, data, False, statistics)))
    return {"probe": probes} if probes else {}


def train(job: Job, config: Config, data_path: Path, out: Path, chosen: Path | None = None) -> None:
    """On an equation's trajectories. Collective."""
    validates = config.closure.method != "spectral"

    def fill(stage: Stage) -> dict[str, Any]:
        if validates:
            summary = train_validated(job, config, training, stage)
        else:
            summary = train_spectral(job, config, system, training.reference, stage)
        seconds = [data.source.json("summary").get("seconds") for _, data in training.members]
        summary |= to_summary(training.reference.quantities)
        seen = [marks for _, data in training.members for marks in trajectory_marks(job.comm, data)]
        summary["seen_sample"] = sample_of(seen)
        if needs_probe(system):
            first_config, _ = training.members[0]
            entry, variable, states = job.comm.on_root(lambda: model_record(first_config.system, training.reference))
            stage.output.append(STATES, variable, states)
            summary |= entry
        return summary | {"generate_seconds": sum(filter(None, seconds)) or None}

    with ExitStack() as files:
        with job.comm.agreement():
            config = completed(config, data_path)
            system = config.system.load()
            training = TrainingSet.open(config, system, data_path, files)
        _check_training_set(job, config, system, training, out)
        contents = [data.scan(job.comm, system.positive) for _, data in training.members]
        inputs = {"data": contents if config.is_family else contents[0], "geometry": training.own_domain.to_json()}
        inputs |= validation_identity(job, config, training) if validates else {}
        inputs |= _checked_on_data(job, config, training)
        if not config.model_fields_set & {"closure", *MODEL_SECTIONS}:
            job.say(POINTER)
        _train(job, config, training_identity(config, system) | inputs, out, chosen, fill)


def _files_identity(config: Config, grid: Grid, content: str, scorer: Scorer | None) -> dict[str, Any]:
    """Where the files lie does not matter. How the model is used matters only to a score, and by its warm-up."""
    stored = config.stored()
    identity = {name: stored[name] for name in ("closure", *MODEL_SECTIONS) if name in stored}
    identity["data"] = {key: value for key, value in stored["data"].items() if key not in ("files", "score")}
    identity |= {"seed": config.training.seed, "content": content, "warm_up": config.forecast.warm_up, **grid.to_json()}
    return identity | ({"score": scorer.identity, "forecast": stored["forecast"]} if scorer else {})


def train_on_files(job: Job, config: Config, out: Path, score: Score | None = None, chosen: Path | None = None) -> None:
    """On inputs and outputs. ``score`` takes the place of data.score. Collective."""
    comm, named = job.comm, score or config.data.score
    with comm.agreement():
        if score is not None and config.closure.method != "auto":
            raise InputError("a score steers the automatic choice, so it needs closure.method = 'auto'")
        scorer = Scorer.of(named) if named else None
    splits = open_splits(comm, config)
    config = splits.with_mask(config)

    def fill(stage: Stage) -> dict[str, Any]:
        ends = ", ".join(f"{axis} {kind}" for axis, kind in zip(grid.axes, grid.boundary, strict=True))
        job.say(f"train: {splits.describe()}")
        job.say(f"train: the boundaries are {ends}{'' if config.data.boundary else ', as the data suggest'}")
        keep_freed_memory()
        with one_blas_thread():
            summary = keep_best(stage, candidates, partial(SnapshotFit, splits, scorer))
        summary["seen_sample"] = sample_of(seen)
        return summary | to_summary(dataset.quantities) | {"split": splits.describe(), "seen": splits.seen(contents)}

    with splits.dataset as dataset:
        check_files(job, dataset, {})
        grid = grid_of(comm, dataset, config.data, splits.training)
        candidates = candidates_for_data(config, config.data.domain(grid), snapshots(splits.training) * grid.size)
        check_fitting(job, candidates, splits, out)
        if candidates[-1].remembers or config.forecast.ensemble:
            dataset.check_consecutive()
        contents = dataset.scan(comm)
        seen = splits.check_apart(comm)
        comm.on_root(lambda: check_zero_means(dataset, config.data, grid, splits.training))
        identity = _files_identity(config, grid, fingerprint(splits.identity(contents)), scorer)
        _train(job, config, identity, out, chosen, fill, scorer.changes_since(out, comm) if scorer else ())
