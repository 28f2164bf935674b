"""The stage that runs the fine solver and stores coarse states with their closure terms: a file for each member."""

from collections.abc import Iterator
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
from ..io.site_arrays import ALL
from ..io.trajectories import Trajectories
from ..io.trajectory_file import TrajectoryFile
from ..parallel.cost import Rates
from ..planning.needs import Allocation
from ..planning.sizing import plan_generation
from ..runtime.family import Setup, by_fine_run, setups_of
from ..runtime.job import Job
from ..runtime.stage import claim
from ..runtime.system_identity import edits_since, file_record, needs_probe
from .fine_runs import FineRuns, Recording, hidden_fields
from .truth_error import TRAJECTORIES, estimate_truth_error


def generation_identity(config: Config, system: System, split: str) -> dict[str, Any]:
    if split not in SPLITS:
        raise InputError(f"unknown split {split!r}; choose from: {', '.join(SPLITS)}")
    if not (initial := getattr(config, split).initial):
        raise InputError(f"{split}.initial lists no trajectory")
    config.domain(system)
    runs = {
        "initial": initial,
        "samples": config.lengths(split),
        "spin_up": config.spin_up(split),
        "target": config.training.target,
    }
    if hidden := hidden_fields(config, system, split):
        runs["hidden"] = hidden
    return {"system": describe(system), "grid": config.with_schemes(system).stored()["grid"], split: runs}


def _fine_runs(job: Job, config: Config, split: str, out: Path) -> Iterator[FineRuns]:
    """The fine runs of a split, one at a time. A family is tested on the config's own grid. Collective."""
    with job.comm.agreement():
        system = config.system.load()
        generation_identity(config, system, split)
        config = config.with_schemes(system)
        setups = [Setup(config, system)] if split == "test" else setups_of(config, system)[0]
    allocation = Allocation.of(job, config.resources)
    plan_generation(setups, split, allocation, Rates()).require(job, allocation, out)
    return (FineRuns(job.comm, members, split) for members in by_fine_run(setups, split))


@np.errstate(all="ignore")
def check_starts(job: Job, config: Config, split: str, out: Path) -> None:
    """Check sizes, initial states and time steps, writing nothing. Collective."""
    for _ in _fine_runs(job, config, split, out):
        pass


def _edits_since(system: System, path: Path) -> list[str]:
    with TrajectoryFile(path) as source:
        return edits_since(source, system)


def _keep_starts(recording: Recording, split: str) -> None:
    """Training keeps only those on which the truth's error is estimated. In a family, the test tells that error."""
    grids = recording.grids
    setup = recording.setup
    if grids.refinement == 1 or split == "validation" or setup.domain is not None:
        return
    count = len(recording.lengths)
    time = setup.config.forecast.warm_up
    if split == "training":
        count = min(count, TRAJECTORIES)
        time = 0
    path = recording.stage.output.partial
    recording.starts = FineStarts(path, count, time, grids.fine.system.fields, grids.refinement, grids.substeps)
    recording.starts.add_to(recording.schema, recording.domain.grid.cells)


def _publish(job: Job, recording: Recording, labels: list[float], summary: dict[str, Any]) -> None:
    """Complete a file whose runs are written, with what they tell of the system and of their own error."""
    setup = recording.setup
    system = setup.system
    output = recording.stage.output
    output.write(recording.padding())
    output.write([("length", ALL, np.array(recording.lengths)), ("label", ALL, np.array(labels))] * job.comm.is_root)
    output.flush()
    with job.comm.agreement():
        file = Trajectories(TrajectoryFile(output.partial), recording.domain, recording.domain.fields)
    with file.source:
        # An edit may show only in later states. A Solver with a truth of its own has no part in these runs.
        if not isinstance(system, Solver) or system.fine() is system:
            summary |= job.comm.on_root(lambda: file_record(system, file))
        if starts := recording.starts:
            scheme = recording.grids.fine.domain.scheme
            summary |= starts.to_summary()
            summary |= estimate_truth_error(job, system, scheme, file, starts, setup.config.forecast.steps)
    job.comm.barrier()  # every rank has closed the file
    recording.stage.publish(summary)


@np.errstate(all="ignore")  # a blow-up is found and reported by the runs
def generate(job: Job, config: Config, out: Path, split: str = "training") -> None:
    """Collective."""
    if config.is_family:
        check_starts(job, config, split, out)
    for runs in _fine_runs(job, config, split, out):
        with ExitStack() as claims:
            for recording in runs.recordings:
                setup = recording.setup
                identity = generation_identity(setup.config, setup.system, split)
                if needs_probe(setup.system):
                    identity["probe"] = runs.probe(recording)
                recheck = partial(_edits_since, setup.system)
                recording.stage = claims.enter_context(
                    claim(job, setup.file(out), identity, setup.config.stored(), recheck)
                )
                _keep_starts(recording, split)
            runs.recordings = [recording for recording in runs.recordings if not recording.stage.finished]
            if outputs := [(recording.stage, recording.schema) for recording in runs.recordings]:
                seconds = runs.run_to_end(outputs, f"generate {split}", config.resources.checkpoint_seconds)
                for recording in runs.recordings:
                    _publish(job, recording, runs.labels, {"seconds": seconds / len(outputs), "ranks": job.comm.size})
