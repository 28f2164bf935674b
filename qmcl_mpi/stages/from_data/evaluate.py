"""The stage that measures a closure from data on snapshots that training has not seen."""

import json
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...base import Array, percent
from ...errors import InputError
from ...io.checksum import fingerprint
from ...io.data_file import Stretch
from ...io.dataset import Dataset, own_indices
from ...io.writer import Output, Schema, Variable, write_atomically
from ...report.metrics import METRICS_VERSION, aligned
from ...report.offline.metrics import Sums, skill_table
from ...runtime.data_inputs import DataModelFile, boundaries_for, open_data_model, open_for_model, warn_of_files
from ...runtime.job import Job
from ...runtime.stage import locked
from ..evaluate import check_metrics
from .predict import close_block, evaluator_for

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


class _Closing:
    """The model's outputs beside the true ones."""

    def __init__(self, job: Job, opened: DataModelFile, dataset: Dataset) -> None:
        self._options = opened.config.forecast.model_copy(update={"uncertainty": True})
        self.evaluator, self._dataset = evaluator_for(job, opened.model, self._options), dataset
        self.periodic = boundaries_for(job, dataset, opened, None)

    def __call__(self, block: Stretch) -> tuple[Array, Array, Array, Array, Array]:
        """The arguments of `Sums.add`."""
        estimate, truth, valid = close_block(self.evaluator, self._dataset, block, self.periodic)
        assert estimate.variance is not None and estimate.novelty is not None
        return truth, estimate.terms, estimate.variance, estimate.novelty > self._options.novelty_limit, valid


def _write_maps(
    job: Job, closing: _Closing, dataset: Dataset, last: Stretch, sums: Sums, path: Path, config: Any
) -> None:
    """In 3D, the middle plane of the first axis. Collective."""
    cells, axes = dataset.cells[-2:], dataset.axes[-2:]
    part = (slice(None), *[n // 2 for n in dataset.cells[:-2]], *(slice(0, MAP_SIDE) for _ in cells))
    pieces = []
    with job.comm.agreement():
        if job.comm.is_root:
            truth, closure, _, _, valid = closing(replace(last, first=last.stop - 1))
            maps = [np.where(valid, values, np.nan)[:, 0] for values in (truth, closure)] + [sums.error_map()]
            pieces = [(name, slice(None), values[part]) for name, values in zip(MAPS, maps, strict=True)]
    sides = {f"axis_{i}": min(n, MAP_SIDE) for i, n in enumerate(cells)}
    variables = {name: Variable(("output", *sides), about) for name, about in MAPS.items()}
    schema = Schema("maps", {"output": len(config["data"]["outputs"]), **sides}, variables, {"config": config})
    output = Output(job.comm, path).create(schema)
    output.write(pieces)
    output.publish({"summary": {"axes": axes, "is_part": len(dataset.cells) > 2 or max(cells) > MAP_SIDE}})


def evaluate(
    job: Job, model_path: Path, patterns: Sequence[str], out: Path, changes: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Collective."""
    start, comm = time.monotonic(), job.comm
    opened = open_data_model(comm, model_path, changes)
    config, training = opened.config, dict(opened.summary)
    with open_for_model(comm, patterns, opened, config.data.names) as dataset:
        warn_of_files(job, dataset, opened.summary)
        contents = dataset.scan(comm)
        unseen = _unseen(dataset, contents, training.pop("seen", {}))
        if not unseen:
            job.warn("training has seen every one of these snapshots, so the figures are too good")
        stretches = unseen or dataset.runs(range(len(dataset.paths)))
        identity = {
            "model": opened.fingerprint,
            "truth": fingerprint(contents),
            "forecast": config.stored()["forecast"],
        }
        comm.on_root(lambda: check_metrics(out / "metrics.json", identity, job.overwrite))
        closing = _Closing(job, opened, dataset)
        outputs, blocks = opened.model.units[len(config.data.inputs) :], dataset.blocks(stretches)
        sums, own = Sums(config.data.outputs, outputs, dataset.cells, closing.periodic), own_indices(comm, len(blocks))
        with comm.agreement(), job.progress("evaluate", len(own)) as progress:
            for i in own:
                sums.add(*closing(blocks[i]))
                progress(1)
        sums.gather(comm)
        if not sums.samples:
            raise InputError(f"the mask {config.data.mask!r} leaves no valid cell in the held-out data")
        metrics = {"format_version": METRICS_VERSION, "kind": "offline", "held_out": bool(unseen), **sums.metrics()}
        metrics |= {
            "evaluator": closing.evaluator.path,
            "training": training,
            "seconds": {"train": training.get("seconds", 0.0), "evaluate": time.monotonic() - start},
            "files": {"maps": "maps.h5"},
            "identity": identity,
        }
        with locked(comm, out / ".metrics.lock", out / "metrics.json"):
            _write_maps(job, closing, dataset, stretches[-1], sums, out / "maps.h5", config.stored())
            text = json.dumps(metrics, indent=1, allow_nan=False) + "\n"
            comm.on_root(lambda: write_atomically(out / "metrics.json", text))
    kind = "held-out " * bool(unseen)
    job.say("\n".join([f"skill on {metrics['snapshots']:,} {kind}snapshots:", *aligned(skill_table(metrics))]))
    if metrics["novel_fraction"]:
        job.warn(f"the inputs leave the training data in {percent(metrics['novel_fraction'])} of cells")
    return dict(json.loads(text))
