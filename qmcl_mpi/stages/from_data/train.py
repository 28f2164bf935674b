"""The stage that turns files of inputs and outputs into a model file."""

import json
import math
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...config.data import DataConfig
from ...data.tile_cache import TileCache
from ...domain.frame import Frame
from ...errors import InputError, QmclError
from ...fit.candidates import Choice
from ...fit.from_data.candidates import search, search_by_score
from ...fit.from_data.verdict import judge
from ...fit.spaces import data_candidates
from ...io.checksum import fingerprint
from ...io.data_model_file import write_data_model
from ...io.quantity import to_summary
from ...io.writer import Output
from ...parallel.machine import keep_freed_memory, one_blas_thread, peak_memory
from ...planning.from_data import check_fitting
from ...runtime.data_inputs import frame_of, warn_of_files
from ...runtime.job import Job
from ...runtime.splits import Splits, open_splits
from ...runtime.stage import Stage, claim
from ..journal import Journal
from ..outcome import announce_verdict, keep_choice
from .fits import Fits
from .scoring import ClosedRuns, Score, Scorer

UNSCORED = " An offline fit does not foretell a closed run: data.score lets your own solver choose."


def _identity(config: DataConfig, frame: Frame, content: str, scorer: Scorer | None) -> dict[str, Any]:
    """Where the files lie does not matter, and how the model is used matters only to a score."""
    stored = config.stored()
    identity = {name: stored[name] for name in ("closure", "conditioning", "measurement", "refinement")}
    identity["data"] = {key: value for key, value in stored["data"].items() if key not in ("files", "score")}
    identity |= {"seed": config.training.seed, "content": content, **frame.to_json()}
    return identity | ({"score": scorer.identity, "forecast": stored["forecast"]} if scorer else {})


def _cached(
    job: Job, config: DataConfig, splits: Splits, frame: Frame, folder: Path, files: ExitStack
) -> list[TileCache]:
    tiling, caches = data_candidates(config, frame, 0).tiling, []
    for name, part in (("training", splits.training), ("validation", splits.validation)):
        caches.append(TileCache(job.comm, splits.dataset, part, tiling, folder / name))
        files.callback(caches[-1].remove)
        if not caches[-1].samples:
            raise InputError(f"the mask {config.data.mask!r} leaves no valid cell in the {name} data")
    return caches


class _Search:
    """From tiles to a chosen model. Methods are collective."""

    def __init__(self, config: DataConfig, frame: Frame, tiles: list[TileCache], stage: Stage) -> None:
        self._config, self._stage, self._comm = config, stage, stage.job.comm
        self._candidates = data_candidates(config, frame, tiles[0].count)
        self._journal = Journal(stage, config.resources.checkpoint_seconds, self._candidates.start)
        self._fits = Fits(self._comm, config, self._candidates, tiles, self._journal)

    def _write(self, choice: Choice, output: Output) -> None:
        attributes = self._stage.attributes | {"config": self._config.with_choice(choice).stored()}
        write_data_model(output, self._fits.model(choice), attributes)

    def _write_candidate(self, choice: Choice) -> Path | None:
        if not math.isfinite(self._fits.error(choice)):
            return None
        output = Output(self._comm, self._stage.folder / f"candidate-{fingerprint(choice)}.h5")
        self._write(choice, output)
        output.publish(sealed=True)
        return output.path

    def _choose(self, scorer: Scorer | None) -> tuple[Choice, str]:
        """With a remark for the verdict."""
        choice = search(self._candidates, self._fits)
        self._journal.check_usable(choice)
        if scorer is None:
            return choice, UNSCORED * (self._config.closure.method == "auto")
        runs = ClosedRuns(self._comm, scorer, self._journal, self._write_candidate)
        choice = search_by_score(self._candidates, choice, runs)
        if not math.isfinite(score := runs([choice])[0]):
            raise QmclError("the closed run failed with every candidate, so no model was written")
        return choice, f" Your closed run scores it {score:.3g}."

    def fill(self, scorer: Scorer | None) -> dict[str, Any]:
        """Put the best candidate into the stage's file, and return its summary."""
        (choice, remark), fits = self._choose(scorer), self._fits
        errors = fits.errors(choice), fits.linear_errors(choice), fits.errors(choice, on_training=True)
        verdict = judge(self._config.data.outputs, *errors)
        self._write(choice, self._stage.output)
        return {
            "chosen": {key: json.dumps(choice[key]) for key in self._candidates.open_keys(scorer is not None)},
            "trials": list(self._journal.records.values()),
            "verdict": verdict | {"text": verdict["text"] + remark},
        }


def _fit(config: DataConfig, splits: Splits, frame: Frame, stage: Stage, scorer: Scorer | None) -> dict[str, Any]:
    job, kinds = stage.job, ["periodic" if wraps else "open" for wraps in frame.periodic]
    ends = ", ".join(f"{axis} {kind}" for axis, kind in zip(frame.axes, kinds, strict=True))
    job.say(f"train: {splits.describe()}")
    job.say(f"train: the boundaries are {ends}" + ", as the data suggest" * (config.data.boundary is None))
    keep_freed_memory()
    with ExitStack() as files, one_blas_thread():
        tiles = _cached(job, config, splits, frame, stage.folder, files)
        job.say(f"train: {tiles[0].samples:,} samples; validation error, where giving the mean errs 1")
        return {"samples": tiles[0].samples} | _Search(config, frame, tiles, stage).fill(scorer)


def train(job: Job, config: DataConfig, out: Path, score: Score | None = None, chosen: Path | None = None) -> None:
    """``score`` takes the place of data.score. The automatic closure also writes its choice. Collective."""
    comm, named = job.comm, score or config.data.score
    with comm.agreement():
        if score is not None and config.closure.method != "auto":
            raise InputError("a score steers the automatic choice, so it needs closure.method = 'auto'")
        scorer = Scorer.of(named) if named else None
    start, splits = time.monotonic(), open_splits(comm, config)
    config = splits.with_mask(config)
    with splits.dataset as dataset:
        warn_of_files(job, dataset, {})
        frame = frame_of(comm, dataset, config.data, splits.training)
        check_fitting(job, config, splits, frame, out)
        contents = dataset.scan(comm)
        splits.check_apart(contents)
        identity = _identity(config, frame, fingerprint(splits.identity(contents)), scorer)
        with claim(job, out, identity, config.stored()) as stage:
            if not stage.finished:
                summary = _fit(config, splits, frame, stage, scorer) | {
                    "split": splits.describe(),
                    "seen": splits.seen(contents),
                    "ranks": comm.size,
                    "peak_memory": int(comm.max(peak_memory())),
                    "seconds": time.monotonic() - start,
                }
                stage.publish(summary | to_summary(dataset.quantities), sealed=True)
            if config.closure.method == "auto":
                keep_choice(job, config.stored(), out, chosen)
    announce_verdict(job, out)
