"""The loop of a run that streams to files and can stop and go on: the fine runs, a forecast or a baseline."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..io.reader import Source
from ..io.writer import Piece, Schema
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage


class Simulation(ABC):
    """It has ``done`` so many of its ``total`` steps. Methods are collective, unless they say otherwise."""

    done: int
    total: int

    @abstractmethod
    def begin(self, checkpoint: Source | None) -> None:
        """Get ready to step: from the start, or from what `snapshot` gave, on any number of ranks."""

    @abstractmethod
    def advance(self) -> bool:
        """Take some steps. True means that the run has blown up on this rank, and must end."""

    @abstractmethod
    def is_full(self) -> bool:
        """Whether it is time to write. All ranks agree, without talking."""

    @abstractmethod
    def write(self) -> None:
        """Move what is held into the files."""

    @abstractmethod
    def snapshot(self) -> tuple[Schema, list[Piece], dict[str, Any]]:
        """The layout of a checkpoint, this rank's pieces of it, and its summary."""

    def run_to_end(self, outputs: Sequence[tuple[Stage, Schema]], label: str, interval: float) -> float:
        """Fill the stages' files, with a checkpoint after each ``interval``. Returns the seconds of all sessions."""
        job = outputs[0][0].job
        start = time.monotonic()
        with ExitStack() as files:
            found = [stage.resume(schema) for stage, schema in outputs]
            checkpoints = [files.enter_context(checkpoint) for checkpoint in found if checkpoint is not None]
            earliest = None
            if len(checkpoints) == len(outputs):  # a kill may have come between the checkpoints of two files
                earliest = min(checkpoints, key=lambda checkpoint: checkpoint.json("summary")["seconds"])
                start -= earliest.json("summary")["seconds"]
            self.begin(earliest)
        pacer = Pacer(job, interval)
        with job.progress(label, self.total, self.done) as progress, np.errstate(all="ignore"):
            while True:
                before = self.done
                save, stop, has_blown_up = pacer.poll(job.comm, self.advance())
                progress(self.done - before)
                ends = has_blown_up or self.done == self.total
                if ends or save or self.is_full():
                    self.write()
                if ends:
                    return time.monotonic() - start
                if save:
                    schema, pieces, summary = self.snapshot()
                    summary["seconds"] = time.monotonic() - start
                    for stage, _ in outputs:
                        stage.output.flush()
                        stage.save(job.comm, "checkpoint", schema, pieces, summary)
                if stop:
                    raise job.stopped()
