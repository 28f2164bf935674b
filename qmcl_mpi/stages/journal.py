"""What a search has done so far, kept in a checkpoint so that a stop loses none of it."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from ..base import Array
from ..config.choices import MINIBATCHES, Choice
from ..errors import QmclError, SolverError
from ..fit.descent import Round, Trainable, TrainingState
from ..io.checksum import fingerprint
from ..io.writer import Schema, Variable
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage

CHECKPOINT = "search"


class NoClosureError(QmclError):
    """Every candidate has failed. All ranks raise it together."""


def _short(key: str) -> str:
    """Keys of the basis keep their section, since the conditioning has some of the same names."""
    return key if key.startswith("basis.") else key.partition(".")[2]


def describe_choice(choice: Choice, start: Choice, title: str) -> str:
    changes = [f"{_short(key)} {json.dumps(value)}" for key, value in choice.items() if value != start.get(key)]
    return ", ".join([title, *changes] if title else changes) or "the start"


class Journal:
    """The candidates' ``records``, and the parameters after each finished round. Methods are collective."""

    def __init__(self, stage: Stage, interval: float, start: Choice) -> None:
        self._stage, self._job, self._start, self._title = stage, stage.job, start, ""
        self._pacer = Pacer(stage.job, stage.job.comm, interval)
        self.records: dict[str, dict[str, Any]] = {}  # by the fingerprint of a choice, in the order of trying
        self._arrays: dict[str, Array] = {}
        self._unfinished: dict[str, Any] = {}  # the round under way, at the last checkpoint
        if (saved := stage.load(self._job.comm, CHECKPOINT)) is not None:
            with saved:
                state = saved.json("summary")
                self._arrays = {name: saved.read(name) for name in saved.names()}
            self.records, self._unfinished = state["records"], state["unfinished"]
            self._job.say(f"train: going on after {len(self.records)} finished trial(s)")

    def describe_from(self, start: Choice, title: str) -> None:
        """For a further search, whose candidates differ from another ``start``."""
        self._start, self._title = start, title

    def say(self, choice: Choice, text: str) -> None:
        self._job.say(f"  {describe_choice(choice, self._start, self._title)}: {text}")

    def error(
        self, choice: Choice, measure: Callable[[], float], failure: str, expected: tuple[type[QmclError], ...]
    ) -> float:
        """A candidate's validation error, which is measured only once.

        It is infinite after an ``expected`` error, or for the reason ``failure`` if the measure is not finite.
        """
        name = fingerprint(choice)
        if name not in self.records:
            try:
                error = measure()
            except expected as cause:
                error, failure = math.inf, str(cause)
            outcome: dict[str, Any] = {"error": error} if math.isfinite(error) else {"error": None, "failure": failure}
            self.records[name] = {"change": describe_choice(choice, self._start, self._title), **outcome}
            self.say(choice, f"{error:.3g}" if math.isfinite(error) else f"failed ({failure})")
            self.safe_point()
        found = self.records[name]["error"]
        return math.inf if found is None else float(found)

    def remembered(self, name: str, measure: Callable[[], Array]) -> Array:
        """Values that take long to find, flat and in single precision. They are measured only once."""
        if name not in self._arrays:
            self._arrays[name] = measure().astype(np.float32).ravel()
            self.safe_point(save=True)
        return self._arrays[name]

    def check_usable(self, best: Choice) -> None:
        """For the choice with which a search has ended."""
        record = self.records[fingerprint(best)]
        if record["error"] is None:
            raise NoClosureError(f"no candidate gave a usable closure, so no model was written: {record['failure']}")

    def take_round(self, learner: Trainable, choice: Choice, begin: Callable[[], Round]) -> None:
        """Bring a learner through the last round of ``choice``, or to where that round once left it."""
        names = [f"fit_{fingerprint(choice)}_{i}" for i in range(len(learner.parameters))]
        if names[0] not in self._arrays:
            self._descend(begin(), choice)
            self._arrays |= {name: values.copy() for name, values in zip(names, learner.parameters, strict=True)}
        for name, values in zip(names, learner.parameters, strict=True):
            values[...] = self._arrays[name].reshape(values.shape)

    def _descend(self, descent: Round, choice: Choice) -> None:
        name = fingerprint(choice)
        if self._unfinished.get("name") == name:
            descent.state, self._unfinished = TrainingState(**self._unfinished["tally"]), {}
            for key, values in descent.arrays().items():
                values[...] = self._arrays.pop(f"round_{key}").reshape(values.shape)
        with self._job.progress("train", choice[MINIBATCHES][-1], descent.state.done) as progress:

            def after_step() -> None:
                progress(1)
                self.safe_point(name, descent)

            try:
                descent.run(after_step)
            except SolverError:
                self.safe_point(name, descent, save=True)
                raise
        if attempt := descent.state.attempt:
            self.say(choice, f"diverged, and recovered with steps {4**attempt} times smaller")

    def safe_point(self, name: str = "", under_way: Round | None = None, save: bool = False) -> None:
        """Write a checkpoint if one is due or wanted, and stop if asked to."""
        is_due, stop, _ = self._pacer.poll()
        if is_due or save:
            arrays, unfinished = dict(self._arrays), {}
            if under_way is not None:
                arrays |= {f"round_{key}": values for key, values in under_way.arrays().items()}
                unfinished = {"name": name, "tally": asdict(under_way.state)}
            dims: dict[str, Array | int] = {f"values_{values.size}": values.size for values in arrays.values()}
            variables = {key: Variable((f"values_{v.size}",), "state of a fit", "f4") for key, v in arrays.items()}
            comm, state = self._job.comm, {"records": self.records, "unfinished": unfinished}
            pieces = [(key, slice(None), values.ravel()) for key, values in arrays.items()] if comm.is_root else []
            self._stage.save(comm, CHECKPOINT, Schema("checkpoint", dims, variables), pieces, state)
        if stop:
            raise self._job.stopped()
