"""The stage that runs the fine solver and stores coarse states with their closure terms: a file for each member."""

import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..config.problem import SPLITS
from ..config.schema import Config
from ..equations.registry import describe
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..io.fine_starts import FineStarts
from ..io.trajectories import Trajectories
from ..io.trajectory_file import TrajectoryFile
from ..planning.plan import check_generation
from ..runtime.family import Setup, by_fine_run, setups_of
from ..runtime.job import Job
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage, claim
from ..runtime.system_identity import edits_since, file_record, needs_probe
from .fine_runs import FineRuns, Recording, hidden_fields
from .truth_error import TRAJECTORIES, estimate_truth_error

Outputs = list[tuple[Recording, Stage]]


def generation_identity(config: Config, system: System, split: str) -> dict[str, Any]:
    if split not in SPLITS:
        raise InputError(f"unknown split {split!r}; choose from: {', '.join(SPLITS)}")
    if not getattr(config, split).initial:
        raise InputError(f"{split}.initial lists no trajectory")
    config.domain(system)
    own = {"initial": getattr(config, split).initial, "samples": config.lengths(split)}
    own |= {"spin_up": config.spin_up(split), "target": config.training.target}
    own |= {"hidden": hidden} if (hidden := hidden_fields(config, system, split)) else {}
    return {"system": describe(system), "grid": config.with_schemes(system).stored()["grid"], split: own}


def _setups(job: Job, config: Config, split: str, out: Path) -> list[list[Setup]]:
    """By fine run, and with their sizes checked. A family is tested on the config's own grid. Collective."""
    with job.comm.agreement():
        system = config.system.load()
        generation_identity(config, system, split)
        config = config.with_schemes(system)
        setups = [Setup(config, system)] if split == "test" else setups_of(config, system)[0]
    check_generation(job, setups, split, out)
    return by_fine_run(setups, split)


def check_starts(job: Job, config: Config, split: str, out: Path) -> None:
    """Check sizes, initial states and time steps, writing nothing. Collective."""
    with np.errstate(all="ignore"):
        for setups in _setups(job, config, split, out):
            FineRuns(job.comm, setups, split)


def generate(job: Job, config: Config, out: Path, split: str = "training") -> None:
    """Collective."""
    if len(all_setups := _setups(job, config, split, out)) > 1:
        check_starts(job, config, split, out)
    for setups in all_setups:
        # A blow-up is found and reported by `check`, so NumPy need not warn of it.
        with np.errstate(all="ignore"), ExitStack() as claims:
            runs, outputs = FineRuns(job.comm, setups, split), []
            for recording, setup in zip(runs.recordings, setups, strict=True):
                identity = generation_identity(setup.config, setup.system, split)
                if needs_probe(setup.system):
                    identity["probe"] = runs.probe(recording)
                recheck = partial(_edits_since, setup.system)
                stage = claims.enter_context(claim(job, setup.file(out), identity, setup.config.stored(), recheck))
                outputs += [] if stage.finished else [(recording, stage)]
            runs.recordings = [recording for recording, _ in outputs]
            if outputs:
                _run(job, runs, outputs, split)


def _edits_since(system: System, path: Path) -> list[str]:
    with TrajectoryFile(path) as source:
        return edits_since(source, system)


def _starts_to_keep(recording: Recording, stage: Stage, split: str) -> FineStarts | None:
    """Training keeps only those on which the truth's error is estimated. In a family, the test tells that."""
    grids, count, setup = recording.grids, len(recording.labels), recording.setup
    if grids.refinement == 1 or split == "validation" or setup.domain is not None:
        return None
    count, first = (count, setup.config.forecast.warm_up) if split == "test" else (min(count, TRAJECTORIES), 0)
    return FineStarts(stage.output.partial, count, first, grids.fine.system.fields, grids.refinement, grids.substeps)


def _about_the_truth(job: Job, recording: Recording, stage: Stage) -> dict[str, Any]:
    """From the file, which is written but not yet published."""
    setup = recording.setup
    found: dict[str, Any] = {}
    stage.output.flush()
    with job.comm.agreement():
        source = TrajectoryFile(stage.output.partial)
        file = Trajectories(source, recording.domain, recording.domain.fields)
    with source:
        # An edit may show only in later states. A Solver with a truth of its own has no part in these runs.
        if not isinstance(setup.system, Solver) or setup.system.fine() is setup.system:
            found |= job.comm.on_root(lambda: file_record(setup.system, file))
        if starts := recording.starts:
            scheme = recording.grids.fine.domain.scheme
            found |= starts.to_summary()
            found |= estimate_truth_error(job, setup.system, scheme, file, starts, setup.config.forecast.steps)
    job.comm.barrier()  # every rank has closed it
    return found


def _resume(job: Job, runs: FineRuns, outputs: Outputs, split: str) -> float:
    """From the earliest of the checkpoints, if every output has one. Returns the seconds already spent."""
    with ExitStack() as files:
        checkpoints = []
        for recording, stage in outputs:
            schema, starts = recording.schema(), _starts_to_keep(recording, stage, split)
            if starts:
                starts.add_to(schema, recording.domain.grid.cells)
            if (checkpoint := stage.resume(schema)) is not None:
                checkpoints.append(files.enter_context(checkpoint))
            recording.starts = starts
        if len(checkpoints) < len(outputs):
            return 0.0
        earliest = min(checkpoints, key=lambda checkpoint: checkpoint.json("summary")["done"])
        runs.restore(earliest)
        return float(earliest.json("summary")["seconds"])


def _write(job: Job, outputs: Outputs) -> None:
    for recording, stage in outputs:
        with job.comm.agreement():
            pieces = recording.drain()
        stage.output.write(pieces)


def _run(job: Job, runs: FineRuns, outputs: Outputs, split: str) -> None:
    start, setup = time.monotonic(), outputs[0][0].setup
    start -= _resume(job, runs, outputs, split)
    members = "" if setup.domain is None else f", for {len(outputs)} member(s) of the family"
    job.say(f"generate {split}: {len(runs.labels)} trajectories, fine steps {runs.done:,} to {runs.total:,}{members}")
    pacer = Pacer(job, setup.config.resources.checkpoint_seconds)
    with job.progress(f"generate {split}", runs.total, runs.done) as progress:
        while runs.done < runs.total:
            with job.comm.agreement():
                progress(runs.advance())
                runs.check()
            save, stop, _ = pacer.poll(job.comm)
            if save or runs.is_full or runs.done == runs.total:
                _write(job, outputs)
            if save and runs.done < runs.total:
                saved = {"done": runs.done, "seconds": time.monotonic() - start}
                for _, stage in outputs:
                    stage.output.flush()
                    stage.save(job.comm, "checkpoint", *runs.snapshot(), saved)
                if stop:
                    raise job.stopped()
    summary = {"seconds": (time.monotonic() - start) / len(outputs), "ranks": job.comm.size}
    for recording, stage in outputs:
        stage.output.write(recording.closing(job.comm.is_root))
        stage.publish(summary | _about_the_truth(job, recording, stage))
