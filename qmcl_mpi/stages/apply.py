"""The stage that gives a closure's outputs for every snapshot of some files."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base import Array, percent
from ..config.sections import ForecastSettings
from ..errors import InputError
from ..evaluators.snapshots import SnapshotClosure
from ..io.checksum import fingerprint
from ..io.data_file import Stretch
from ..io.dataset import Dataset, own_indices
from ..io.quantity import from_summary
from ..io.writer import Piece, Schema, Variable
from ..native.library import chosen_path, describe_path, fallback_notice
from ..parallel.communicator import Communicator
from ..runtime.data_inputs import check_files, grid_for, open_for_model
from ..runtime.inputs import ModelFile, open_model
from ..runtime.job import Job
from ..runtime.stage import claim
from .forecast import rows_of
from .predict import read_summary


class ClosedBlock(NamedTuple):
    """Some snapshots, and the closure's answers to them.

    Attributes:
        stretch: the number of the stretch in which the ``block`` lies.
        answers: (row, member, time, *cells). The rows are the outputs, any variances, and the novelty.
        truth: (variable, time, *cells): the variables that follow the inputs.
        valid: (time, *cells).
    """

    stretch: int
    block: Stretch
    answers: Array
    truth: Array
    valid: Array


class FileClosure:
    """A model on the snapshots of some files. Building it is collective.

    Attributes:
        counts: of the valid cells that this rank has closed, and of those beyond the training data.
    """

    def __init__(
        self,
        job: Job,
        opened: ModelFile,
        options: ForecastSettings,
        dataset: Dataset,
        boundary: str | Sequence[str] | None = None,
    ) -> None:
        check_files(job, dataset, opened.summary)
        self.grid = grid_for(job, dataset, opened, boundary)
        self.remembers = not opened.model.spec.conditioning.memoryless
        self.counts = np.zeros(2)
        self._options = options
        self._dataset = dataset
        self._inputs = len(opened.config.data.inputs)
        self._outputs = len(opened.config.data.outputs)
        self._closure_for = partial(SnapshotClosure, opened.model, options, self.grid)
        self._goes_in_turn = self.remembers or options.ensemble
        if self._goes_in_turn:
            dataset.check_consecutive()
        with job.comm.agreement():
            self.path = chosen_path()
        if notice := fallback_notice():
            job.warn(notice)

    def own_blocks(self, comm: Communicator, stretches: Sequence[Stretch]) -> Iterator[ClosedBlock]:
        """This rank's share. Not collective.

        A plain closure takes the snapshots of a block as one batch. With memory or draws, ranks share out whole
        stretches, and take one snapshot after another, after a warm-up on those before the stretch.
        """
        dataset = self._dataset
        members = self._options.ensemble or 1
        work = list(enumerate(stretches))
        if not self._goes_in_turn:
            work = [(number, block) for number, stretch in work for block in dataset.blocks([stretch])]
        for_batch = lru_cache(1)(self._closure_for)
        for number, stretch in map(work.__getitem__, own_indices(comm, len(work))):
            blocks = [stretch]
            if self._goes_in_turn:
                closure = self._closure_for(range(number * members, (number + 1) * members))
                warm_up = replace(stretch, first=max(0, stretch.first - self._options.warm_up), stop=stretch.first)
                blocks = dataset.blocks([warm_up, stretch])
            for block in blocks:
                values, valid = dataset.read(block)
                inputs, truth = np.split(values, [self._inputs])
                with np.errstate(all="ignore"):
                    if self._goes_in_turn:
                        steps = ([time] * members for time in range(block.count))
                        answers = np.stack(
                            [rows_of(closure.evaluate(inputs[:, at], valid[at])) for at in steps], axis=2
                        )
                    else:
                        answers = np.array(rows_of(for_batch(range(block.count)).evaluate(inputs, valid)))[:, None]
                if block.first >= stretch.first:
                    if not np.isfinite(answers[: self._outputs]).all():
                        path = dataset.paths[block.file]
                        raise InputError(f"the closure overflows on {path}; are the units those of training?")
                    self.counts += valid.sum(), np.sum(answers[-1].mean(axis=0) > self._options.novelty_limit)
                    yield ClosedBlock(number, block, answers, truth, valid)


def warn_of_novelty(job: Job, share: float) -> None:
    if share:
        job.warn(f"the inputs leave the training data in {percent(share)} of cells")


def apply_to_files(
    job: Job,
    model_path: Path,
    patterns: Sequence[str],
    out: Path,
    changes: dict[str, Any] | None = None,
    boundary: str | Sequence[str] | None = None,
) -> None:
    """All runs follow each other along one axis of time, and cells that are not valid get NaN. Collective."""
    comm = job.comm
    opened = open_model(comm, model_path, changes)
    config = opened.config
    options = config.forecast
    names = [name.replace("/", "_") for name in config.data.outputs]
    about = dict.fromkeys(names, "output of the closure")
    about |= {f"variance_{name}": "variance of its error" for name in names if options.uncertainty}
    about["novelty"] = "distance from the training data"
    of_members = [f"member_{name}" for name in names if options.ensemble]

    def schema() -> Schema:
        """The time has the file's coordinate if there is only one run."""
        dims: dict[str, Array | int] = {"time": starts[-1], **dict(zip(dataset.axes, dataset.cells, strict=True))}
        variables = {name: Variable(tuple(dims), text) for name, text in about.items()}
        variables["run"] = Variable(("time",), "the run of each snapshot, counted through the files", "i8")
        variables |= dict.fromkeys(of_members, Variable(("member", *dims), "ensemble member"))
        quantities = {name.replace("/", "_"): own for name, own in from_summary(opened.summary).items()}
        for name, coordinate in dataset.coordinates().items():
            if name in dims and (name != "time" or len(runs) == 1):
                dims[name] = coordinate.values
                quantities[name] = coordinate.quantity
        if options.ensemble:
            dims["member"] = np.arange(options.ensemble)
        return Schema("outputs", dims, variables, stage.attributes, quantities)

    def pieces() -> Iterator[Piece]:
        for number, block, answers, _, valid in closure.own_blocks(comm, runs):
            times = slice(starts[number] + block.first, starts[number] + block.stop)
            answers = np.where(valid, answers, np.nan)
            for name, values in zip(about, answers, strict=True):
                yield name, times, values.mean(axis=0)
            for name, values in zip(of_members, answers, strict=False):
                yield name, (slice(None), times), values
            yield "run", times, np.full(block.count, number)

    with opened.source, open_for_model(comm, patterns, opened, config.data.inputs, boundary) as dataset:
        if taken := set(names) & {"time", "run", "novelty", *dataset.axes}:
            raise InputError(f"the output {taken.pop()!r} cannot be stored, since the file needs that name itself")
        closure = FileClosure(job, opened, options, dataset, boundary)
        runs = dataset.runs(range(len(dataset.paths)))
        starts = np.cumsum([0, *(run.count for run in runs)]).tolist()
        identity = {
            "model": opened.fingerprint,
            "inputs": fingerprint(dataset.scan(comm)),
            "periodic": closure.grid.periodic,
            "forecast": config.stored()["forecast"],
        }
        with claim(job, out, identity, config.stored()) as stage:
            if not stage.finished:
                job.say(f"predict: the outputs of {starts[-1]:,} snapshot(s); {describe_path(closure.path)}")
                with comm.agreement():
                    layout = schema()
                stage.output.create(layout).write(pieces())
                cells, novel = comm.sum(closure.counts)
                stage.publish(
                    {"snapshots": starts[-1], "novel_fraction": novel / (cells or 1), "evaluator": closure.path}
                )
    warn_of_novelty(job, comm.on_root(lambda: read_summary(out))["novel_fraction"])
