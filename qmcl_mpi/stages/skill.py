"""The stage that measures a closure from data on snapshots that training has not seen."""

import json
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import percent
from ..data.normalisation import Normalisation
from ..errors import InputError
from ..io.checksum import fingerprint
from ..io.data_file import Stretch
from ..io.dataset import Dataset
from ..io.side_files import claim_as_ours, set_aside, write_side_file
from ..io.writer import Output, Schema, Variable
from ..parallel.communicator import Communicator
from ..report.metrics import IN_SAMPLE, METRICS_VERSION, aligned
from ..report.offline.metrics import Sums, skill_table
from ..runtime.data_inputs import check_files, grid_for, open_for_model
from ..runtime.held_out import overlaps_sample, snapshot_marks
from ..runtime.inputs import open_model
from ..runtime.job import Job
from ..runtime.splits import snapshots
from ..runtime.stage import locked
from .apply import FileClosure
from .evaluate import check_metrics

MAP_SIDE = 256  # the most cells along an axis of a map
MAPS = {
    "truth": "the outputs of the last snapshot",
    "closure": "what the closure gives for them",
    "rms_error": "the RMS error over all snapshots",
}


def _unseen(dataset: Dataset, contents: Sequence[str], seen: dict[str, list[int]]) -> list[Stretch]:
    """A file that training knew is recognised by its content, wherever it lies now."""
    runs = dataset.runs(range(len(dataset.paths)))
    runs = [
        replace(run, first=seen[contents[run.file]][run.run]) if contents[run.file] in seen else run for run in runs
    ]
    return [run for run in runs if run.count > 0]


def _write_maps(
    job: Job, closure: FileClosure, dataset: Dataset, last: Stretch, sums: Sums, path: Path, config: Any
) -> None:
    """In 3D, the middle plane of the first axis. Collective."""
    cells, axes = dataset.cells[-2:], dataset.axes[-2:]
    part = (slice(None), *[n // 2 for n in dataset.cells[:-2]], *(slice(0, MAP_SIDE) for _ in cells))
    pieces = []
    with job.comm.agreement():
        if job.comm.is_root:
            (own,) = closure.own_blocks(Communicator(), [replace(last, first=last.stop - 1)])
            maps = [np.where(own.valid, values, np.nan)[:, 0] for values in (own.truth, own.estimate.terms)]
            maps.append(sums.error_map())
            pieces = [(name, slice(None), values[part]) for name, values in zip(MAPS, maps, strict=True)]
    sides = {f"axis_{i}": min(n, MAP_SIDE) for i, n in enumerate(cells)}
    variables = {name: Variable(("output", *sides), about) for name, about in MAPS.items()}
    schema = Schema("maps", {"output": len(config["data"]["outputs"]), **sides}, variables, {"config": config})
    output = Output(job.comm, path).create(schema)
    output.write(pieces)
    job.comm.on_root(lambda: set_aside(path))
    output.publish({"summary": {"axes": axes, "is_part": len(dataset.cells) > 2 or max(cells) > MAP_SIDE}})
    job.comm.on_root(lambda: claim_as_ours(path))


def measure_skill(
    job: Job, model_path: Path, patterns: Sequence[str], out: Path, changes: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Collective."""
    start, comm = time.monotonic(), job.comm
    opened = open_model(comm, model_path, changes)
    config, training = opened.config, dict(opened.summary)
    with opened.source, open_for_model(comm, patterns, opened, config.data.names) as dataset:
        check_files(job, dataset, opened.summary)
        contents = dataset.scan(comm)
        unseen = _unseen(dataset, contents, training.pop("seen", {}))
        sample = training.pop("seen_sample", [])
        if unseen and overlaps_sample(snapshot_marks(comm, dataset, unseen), sample):
            unseen = []
        if not unseen:
            job.warn(IN_SAMPLE)
        stretches = unseen or dataset.runs(range(len(dataset.paths)))
        identity = {
            "model": opened.fingerprint,
            "truth": fingerprint(contents),
            "forecast": config.stored()["forecast"],
        }
        comm.on_root(lambda: check_metrics(out / "metrics.json", identity, job.overwrite))
        options = config.forecast.model_copy(update={"uncertainty": True, "ensemble": 0})
        grid = grid_for(job, dataset, opened, None)
        closure = FileClosure(job, opened.model, options, dataset, grid)
        if closure.remembers:  # errors count from the end of the warm-up
            stretches = [replace(own, first=max(own.first, min(options.warm_up, own.stop // 2))) for own in stretches]
        units = Normalisation(opened.model.read("mean", ()), opened.model.read("spread", ()))[len(config.data.inputs) :]
        sums = Sums(config.data.outputs, units, dataset.cells, grid.periodic)
        with comm.agreement(), job.progress("evaluate", math.ceil(snapshots(stretches) / comm.size)) as progress:
            for own in closure.own_blocks(comm, stretches):
                terms, variance, novelty = own.estimate.terms, own.estimate.variance, own.estimate.novelty
                assert variance is not None and novelty is not None
                sums.add(own.truth, terms, variance, novelty > options.novelty_limit, own.valid)
                progress(own.block.count)
        sums.gather(comm)
        if not sums.samples:
            raise InputError(f"the mask {config.data.mask!r} leaves no valid cell in the held-out data")
        metrics = {"format_version": METRICS_VERSION, "kind": "offline", "held_out": bool(unseen), **sums.metrics()}
        metrics |= {
            "evaluator": closure.path,
            "training": training,
            "seconds": {"train": training.get("seconds", 0.0), "evaluate": time.monotonic() - start},
            "files": {"maps": "maps.h5"},
            "identity": identity,
        }
        with locked(comm, out / ".metrics.lock", out / "metrics.json"):
            _write_maps(job, closure, dataset, stretches[-1], sums, out / "maps.h5", config.stored())
            text = json.dumps(metrics, indent=1, allow_nan=False) + "\n"
            comm.on_root(lambda: write_side_file(out / "metrics.json", text))
    kind = "held-out " if unseen else "training "
    job.say("\n".join([f"skill on {metrics['snapshots']:,} {kind}snapshots:", *aligned(skill_table(metrics))]))
    if metrics["novel_fraction"]:
        job.warn(f"the inputs leave the training data in {percent(metrics['novel_fraction'])} of cells")
    return dict(json.loads(text))
