"""The stage that measures a closure from data on snapshots that training has not seen."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.checksum import fingerprint
from ..io.data_file import Stretch
from ..io.side_files import claim_as_ours, set_aside
from ..io.writer import Output, Schema, Variable
from ..parallel.communicator import Communicator
from ..report.comparison import plain
from ..report.metrics import IN_SAMPLE
from ..report.skill import Skill, Spectra
from ..runtime.data_inputs import open_for_model
from ..runtime.held_out import overlaps_sample, snapshot_marks
from ..runtime.inputs import open_model
from ..runtime.job import Job
from ..runtime.splits import snapshots
from ..runtime.stage import locked
from .apply import FileClosure, warn_of_novelty
from .evaluate import check_metrics, publish_metrics

MAP_SIDE = 256  # the most cells along an axis of a map
MAPS = {
    "truth": "the outputs of the last snapshot",
    "closure": "what the closure gives for them",
    "rms_error": "the RMS error over all snapshots",
}


def _write_maps(closure: FileClosure, last: Stretch, skills: list[Skill], path: Path, config: dict[str, Any]) -> None:
    """Of the ``last`` stretch's last snapshot; in 3D, of the middle plane of the first axis. Not collective."""
    grid = closure.grid
    (closed,) = closure.own_blocks(Communicator(), [replace(last, first=last.stop - 1)])
    shown = np.where(closed.valid, [closed.truth, closed.answers[: len(skills), 0]], np.nan)
    maps = np.array([*shown[:, :, 0], [skill.error_map() for skill in skills]])
    if grid.ndim == 3:
        maps = maps[:, :, grid.cells[0] // 2]
    maps = maps[:, :, :MAP_SIDE][..., :MAP_SIDE]
    dims: dict[str, Any] = dict(zip(("output", "axis_0", "axis_1"), maps.shape[1:], strict=False))
    variables = {name: Variable(tuple(dims), about) for name, about in MAPS.items()}
    output = Output(Communicator(), path).create(Schema("maps", dims, variables, {"config": config}))
    output.write((name, slice(None), values) for name, values in zip(MAPS, maps, strict=True))
    set_aside(path)
    output.publish({"summary": {"axes": grid.axes[-2:], "is_part": maps.shape[2:] != grid.cells}})
    claim_as_ours(path)


def measure_skill(
    job: Job, model_path: Path, patterns: Sequence[str], out: Path, changes: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Collective."""
    start = time.monotonic()
    comm = job.comm
    opened = open_model(comm, model_path, changes)
    config = opened.config
    training = dict(opened.summary)
    options = config.forecast.model_copy(update={"uncertainty": True, "ensemble": 0})
    with opened.source, open_for_model(comm, patterns, opened, config.data.names) as dataset:
        closure = FileClosure(job, opened, options, dataset)
        # A file that training knew is recognised by its content, wherever it lies now.
        contents = dataset.scan(comm)
        seen = training.pop("seen", {})
        sample = training.pop("seen_sample", [])
        runs = dataset.runs(range(len(dataset.paths)))
        stretches = [
            replace(run, first=seen[contents[run.file]][run.run]) if contents[run.file] in seen else run for run in runs
        ]
        stretches = [stretch for stretch in stretches if stretch.count > 0]
        is_held_out = bool(stretches) and not overlaps_sample(snapshot_marks(comm, dataset, stretches), sample)
        if not is_held_out:
            job.warn(IN_SAMPLE)
            stretches = runs
        if closure.remembers:  # errors count from the end of the warm-up
            stretches = [replace(own, first=max(own.first, min(options.warm_up, own.stop // 2))) for own in stretches]
        identity = {
            "model": opened.fingerprint,
            "truth": fingerprint(contents),
            "forecast": config.stored()["forecast"],
        }
        check_metrics(job, out / "metrics.json", identity)

        names = config.data.outputs
        count = snapshots(stretches)
        spectra = Spectra(closure.grid)
        units = np.transpose([opened.model.read(name, ()) for name in ("mean", "spread")])[-len(names) :]
        skills = [Skill(mean, spread, spectra, closure.grid) for mean, spread in units]
        with comm.agreement(), job.progress("evaluate", count / comm.size) as progress:
            for _, block, answers, truth, valid in closure.own_blocks(comm, stretches):
                for i, skill in enumerate(skills):
                    skill.add(truth[i], answers[i, 0], answers[len(names) + i, 0], valid)
                progress(block.count)
        samples, novel = comm.sum(closure.counts).tolist()
        if not samples:
            raise InputError(f"the mask {config.data.mask!r} leaves no valid cell in the held-out data")
        entries, errors = zip(*(skill.metrics(comm, count) for skill in skills), strict=True)
        closed, unclosed = plain(np.mean(errors, axis=0))
        metrics = {
            "kind": "offline",
            "held_out": is_held_out,
            "snapshots": count,
            "samples": int(samples),
            "novel_fraction": novel / samples,
            "errors": {"qmcl": {"mean": closed}, "none": {"mean": unclosed}},
            "wavenumbers": spectra.wavenumbers.tolist(),
            "outputs": dict(zip(names, entries, strict=True)),
            "evaluator": closure.path,
            "training": training,
            "seconds": {"train": training.get("seconds", 0.0), "evaluate": time.monotonic() - start},
            "files": {"maps": "maps.h5"},
            "identity": identity,
        }
        warn_of_novelty(job, novel / samples)
        with locked(comm, out / ".metrics.lock", out / "metrics.json"):
            comm.on_root(lambda: _write_maps(closure, stretches[-1], skills, out / "maps.h5", config.stored()))
            return publish_metrics(job, metrics, out / "metrics.json")
