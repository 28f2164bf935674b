"""The stage that gives a closure's outputs for every snapshot of some files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array, percent
from ..config.sections import ForecastSettings
from ..domain.estimate import Estimate
from ..domain.grid import Grid
from ..errors import InputError
from ..evaluators.snapshots import SnapshotClosure
from ..io.checksum import fingerprint
from ..io.data_file import Stretch
from ..io.dataset import Dataset, own_indices
from ..io.quantity import Quantities, from_summary
from ..io.writer import Piece, Schema, Variable
from ..model.model import Model
from ..native.library import chosen_path, describe_path, fallback_notice
from ..parallel.communicator import Communicator
from ..runtime.data_inputs import check_files, grid_for, open_for_model
from ..runtime.inputs import open_model
from ..runtime.job import Job
from ..runtime.splits import snapshots
from ..runtime.stage import claim
from .predict import read_summary


@dataclass(frozen=True)
class ClosedBlock:
    """Some snapshots of a stretch. Arrays are (variable, time, *cells), and ``members`` (output, member, ...)."""

    stretch: int
    block: Stretch
    estimate: Estimate
    members: Array | None  # the terms of an ensemble, whose mean the estimate has
    truth: Array  # the variables that follow the inputs
    valid: Array


class FileClosure:
    """A model on the snapshots of some files. Building it is collective."""

    def __init__(self, job: Job, model: Model, options: ForecastSettings, dataset: Dataset, grid: Grid) -> None:
        self._model, self._options, self._dataset, self._grid = model, options, dataset, grid
        self._inputs, self._by_count = len(model.domain.fields), dict[int, SnapshotClosure]()
        self.remembers = not model.spec.conditioning.memoryless
        if self.remembers or options.ensemble:
            dataset.check_consecutive()
        with job.comm.agreement():
            self.path = chosen_path()
        if notice := fallback_notice():
            job.warn(notice)

    def _at_once(self, number: int, block: Stretch) -> ClosedBlock:
        values, valid = self._dataset.read(block)
        if block.count not in self._by_count:
            self._by_count = {block.count: SnapshotClosure(self._model, self._options, self._grid, range(block.count))}
        estimate = self._by_count[block.count].evaluate(values[: self._inputs], valid)
        return ClosedBlock(number, block, estimate, None, values[self._inputs :], valid)

    def _in_turn(self, number: int, stretch: Stretch) -> Iterator[ClosedBlock]:
        """One snapshot after another, after a warm-up on those before the stretch."""
        count, earlier = max(1, self._options.ensemble), max(0, stretch.first - self._options.warm_up)
        closure = SnapshotClosure(self._model, self._options, self._grid, range(number * count, (number + 1) * count))
        for block in self._dataset.blocks([replace(stretch, first=earlier, stop=stretch.first), stretch]):
            values, valid = self._dataset.read(block)
            steps = [
                closure.evaluate(
                    np.repeat(inputs[:, None], count, axis=1), np.repeat(own[None], count, axis=0)
                ).arrays()
                for inputs, own in zip(values[: self._inputs].swapaxes(0, 1), valid, strict=True)
            ]
            batch_axis = -self._grid.ndim - 2
            whole = {name: np.stack([step[name] for step in steps], axis=batch_axis + 1) for name in steps[0]}
            mean = Estimate(**{name: values.mean(axis=batch_axis) for name, values in whole.items()})
            if block.first >= stretch.first:
                yield ClosedBlock(
                    number,
                    block,
                    mean,
                    whole["terms"] if self._options.ensemble else None,
                    values[self._inputs :],
                    valid,
                )

    def own_blocks(self, comm: Communicator, stretches: Sequence[Stretch]) -> Iterator[ClosedBlock]:
        """This rank's share. With memory or draws, ranks share out whole stretches. Not collective."""
        if self.remembers or self._options.ensemble:
            closed = (own for i in own_indices(comm, len(stretches)) for own in self._in_turn(i, stretches[i]))
        else:
            blocks = [(i, block) for i, stretch in enumerate(stretches) for block in self._dataset.blocks([stretch])]
            closed = (self._at_once(*blocks[i]) for i in own_indices(comm, len(blocks)))
        with np.errstate(all="ignore"):
            for own in closed:
                if not np.isfinite(own.estimate.terms).all():
                    path = self._dataset.paths[own.block.file]
                    raise InputError(f"the closure overflows on {path}; are the units those of training?")
                yield own


def _schema(
    dataset: Dataset, runs: list[Stretch], about: dict[str, str], outputs: Quantities, attributes: dict[str, Any]
) -> Schema:
    """All runs follow each other along one axis of time, which has the file's coordinate if there is only one."""
    known = {name: own for name, own in dataset.coordinates().items() if name != "time" or len(runs) == 1}
    sizes = {"time": snapshots(runs), **dict(zip(dataset.axes, dataset.cells, strict=True))}
    dims: dict[str, Array | int] = {name: known[name].values if name in known else size for name, size in sizes.items()}
    variables = {name: Variable(tuple(dims), text) for name, text in about.items()}
    variables["run"] = Variable(("time",), "the run of each snapshot, counted through the files", "i8")
    return Schema("outputs", dims, variables, attributes, outputs | {name: own.quantity for name, own in known.items()})


def apply_to_files(
    job: Job,
    model_path: Path,
    patterns: Sequence[str],
    out: Path,
    changes: dict[str, Any] | None = None,
    boundary: str | Sequence[str] | None = None,
) -> None:
    """Ranks share the snapshots. Cells that are not valid get NaN. Collective."""
    comm, opened = job.comm, open_model(job.comm, model_path, changes)
    config, options = opened.config, opened.config.forecast
    names = [name.replace("/", "_") for name in config.data.outputs]
    about = dict.fromkeys(names, "output of the closure")
    about |= {f"variance_{name}": "variance of its error" for name in names if options.uncertainty}
    about["novelty"] = "distance from the training data"
    quantities = {name.replace("/", "_"): own for name, own in from_summary(opened.summary).items()}
    with opened.source, open_for_model(comm, patterns, opened, config.data.inputs, boundary) as dataset:
        if taken := set(names) & {"time", "run", "novelty", *dataset.axes}:
            raise InputError(f"the output {taken.pop()!r} cannot be stored, since the file needs that name itself")
        check_files(job, dataset, opened.summary)
        grid, runs = grid_for(job, dataset, opened, boundary), dataset.runs(range(len(dataset.paths)))
        closure, counts = FileClosure(job, opened.model, options, dataset, grid), np.zeros(2)
        starts = np.cumsum([0, *(run.count for run in runs)]).tolist()

        def pieces() -> Iterator[Piece]:
            for own in closure.own_blocks(comm, runs):
                estimate = own.estimate
                times = slice(starts[own.stretch] + own.block.first, starts[own.stretch] + own.block.stop)
                assert estimate.novelty is not None
                counts[:] += own.valid.sum(), (estimate.novelty > options.novelty_limit).sum()
                arrays = [*estimate.terms, *(() if estimate.variance is None else estimate.variance), estimate.novelty]
                for name, values in zip(about, arrays, strict=True):
                    yield name, times, np.where(own.valid, values, np.nan)
                for name, values in zip(names, () if own.members is None else own.members, strict=False):
                    yield f"member_{name}", (slice(None), times), np.where(own.valid, values, np.nan)
                yield "run", times, np.full(own.block.count, own.stretch)

        identity = {"model": opened.fingerprint, "inputs": fingerprint(dataset.scan(comm)), "periodic": grid.periodic}
        with claim(job, out, identity | {"forecast": config.stored()["forecast"]}, config.stored()) as stage:
            if not stage.finished:
                job.say(f"predict: the outputs of {starts[-1]:,} snapshot(s); {describe_path(closure.path)}")
                with comm.agreement():
                    schema = _schema(dataset, runs, about, quantities, stage.attributes)
                for name in names if options.ensemble else ():
                    schema.dims["member"] = np.arange(options.ensemble)
                    schema.variables[f"member_{name}"] = Variable(("member", "time", *dataset.axes), "ensemble member")
                stage.output.create(schema).write(pieces())
                cells, novel = comm.sum(counts)
                stage.publish(
                    {"snapshots": starts[-1], "novel_fraction": novel / max(cells, 1), "evaluator": closure.path}
                )
    if novel_fraction := comm.on_root(lambda: read_summary(out))["novel_fraction"]:
        job.warn(f"the inputs leave the training data in {percent(novel_fraction)} of cells")
