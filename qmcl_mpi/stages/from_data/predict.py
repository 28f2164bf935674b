"""The stage that gives a closure's outputs for every snapshot of some files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...base import Array, percent
from ...domain.estimate import Estimate
from ...errors import InputError
from ...evaluators.from_data.evaluator import Evaluator
from ...evaluators.from_data.model import DataModel
from ...evaluators.from_data.settings import ForecastSettings
from ...io.checksum import fingerprint
from ...io.data_file import Stretch
from ...io.dataset import Dataset, own_indices
from ...io.quantity import Quantities, from_summary
from ...io.writer import Piece, Schema, Variable
from ...native.library import describe_path, fallback_notice
from ...runtime.data_inputs import boundaries_for, open_data_model, open_for_model, warn_of_files
from ...runtime.job import Job
from ...runtime.splits import snapshots
from ...runtime.stage import claim
from ..predict import read_summary


def evaluator_for(job: Job, model: DataModel, options: ForecastSettings) -> Evaluator:
    """For whole snapshots on each rank. Collective."""
    with job.comm.agreement():
        evaluator = Evaluator(model, options)
    if notice := fallback_notice():
        job.warn(notice)
    return evaluator


def close_block(
    evaluator: Evaluator, dataset: Dataset, block: Stretch, periodic: tuple[bool, ...]
) -> tuple[Estimate, Array, Array]:
    """The closure of some snapshots, with the variables that follow the inputs, and which cells are valid."""
    (values, valid), inputs = dataset.read(block), len(evaluator.spec.data.inputs)
    with np.errstate(all="ignore"):
        estimate = evaluator.on_snapshots(values[:inputs], valid, periodic)
    if not np.isfinite(estimate.terms).all():
        raise InputError(f"the closure overflows on {dataset.paths[block.file]}; are the units those of training?")
    return estimate, values[inputs:], valid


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


def predict(
    job: Job,
    model_path: Path,
    patterns: Sequence[str],
    out: Path,
    changes: dict[str, Any] | None = None,
    boundary: str | Sequence[str] | None = None,
) -> None:
    """Ranks share the snapshots. Cells that are not valid get NaN. Collective."""
    comm, opened = job.comm, open_data_model(job.comm, model_path, changes)
    config, options = opened.config, opened.config.forecast
    names = [name.replace("/", "_") for name in config.data.outputs]
    about = dict.fromkeys(names, "output of the closure")
    about |= {f"variance_{name}": "variance of its error" for name in names if options.uncertainty}
    about["novelty"] = "distance from the training data"
    quantities = {name.replace("/", "_"): own for name, own in from_summary(opened.summary).items()}
    with open_for_model(comm, patterns, opened, config.data.inputs, boundary) as dataset:
        if taken := set(names) & {"time", "run", "novelty", *dataset.axes}:
            raise InputError(f"the output {taken.pop()!r} cannot be stored, since the file needs that name itself")
        warn_of_files(job, dataset, opened.summary)
        periodic, evaluator = boundaries_for(job, dataset, opened, boundary), evaluator_for(job, opened.model, options)
        runs = dataset.runs(range(len(dataset.paths)))
        blocks = [(number, block) for number, run in enumerate(runs) for block in dataset.blocks([run])]
        starts = np.cumsum([0, *(block.count for _, block in blocks)]).tolist()
        own, counts = own_indices(comm, len(blocks)), np.zeros(2)

        def pieces() -> Iterator[Piece]:
            for i in own:
                (number, block), times = blocks[i], slice(starts[i], starts[i + 1])
                estimate, _, valid = close_block(evaluator, dataset, block, periodic)
                assert estimate.novelty is not None
                counts[:] += valid.sum(), (estimate.novelty > options.novelty_limit).sum()
                arrays = [*estimate.terms, *(() if estimate.variance is None else estimate.variance), estimate.novelty]
                yield from (
                    (name, times, np.where(valid, part, np.nan)) for name, part in zip(about, arrays, strict=True)
                )
                yield "run", times, np.full(block.count, number)

        identity = {"model": opened.fingerprint, "inputs": fingerprint(dataset.scan(comm)), "periodic": periodic}
        with claim(job, out, identity | {"forecast": config.stored()["forecast"]}, config.stored()) as stage:
            if not stage.finished:
                job.say(f"predict: the outputs of {starts[-1]:,} snapshot(s); {describe_path(evaluator.path)}")
                with comm.agreement():
                    schema = _schema(dataset, runs, about, quantities, stage.attributes)
                stage.output.create(schema).write(pieces())
                cells, novel = comm.sum(counts)
                stage.publish(
                    {"snapshots": starts[-1], "novel_fraction": novel / max(cells, 1), "evaluator": evaluator.path}
                )
    if novel_fraction := comm.on_root(lambda: read_summary(out))["novel_fraction"]:
        job.warn(f"the inputs leave the training data in {percent(novel_fraction)} of cells")
