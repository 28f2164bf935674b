"""What a search has done so far, kept in checkpoints so that a stop loses none of it.

Groups of ranks work side by side, and each writes a checkpoint of its own. They pool what they have found after every
wave of tasks, and a job that goes on pools all the checkpoints.
"""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np

from ..base import Array
from ..config.choices import Choice
from ..errors import QmclError, SolverError, Stopped
from ..fit.descent import Round, Snapshot, Trainable, TrainingState
from ..io.checksum import fingerprint
from ..io.reader import Source
from ..io.writer import Schema, Variable
from ..parallel.communicator import Communicator
from ..parallel.side_by_side import SideBySide, Task
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage

T = TypeVar("T")
Records = dict[str, dict[str, Any]]

CHECKPOINT = "search"


class NoClosureError(QmclError):
    """Every candidate has failed. All ranks raise it together."""


def _short(key: str) -> str:
    """Keys of the basis keep their section, since the conditioning has some of the same names."""
    return key if key.startswith("basis.") else key.partition(".")[2]


def describe_choice(choice: Choice, start: Choice, title: str) -> str:
    changes = [f"{_short(key)} {json.dumps(value)}" for key, value in choice.items() if value != start.get(key)]
    return ", ".join([title, *changes] if title else changes) or "the start"


def _fit_name(name: str, parameter: int) -> str:
    return f"fit_{name}_{parameter}"


class Journal:
    """The candidates' ``records``, and the parameters after each finished round.

    Methods are collective on the present group of the ``ranks``.
    """

    def __init__(self, stage: Stage, interval: float, start: Choice) -> None:
        self._stage, self._job, self._start, self._title = stage, stage.job, start, ""
        self.ranks, self._pacer = SideBySide(stage.job.comm), Pacer(stage.job, interval)
        self.records: Records = {}  # by the fingerprint of a choice
        self._arrays: dict[str, Array] = {}
        self._unfinished: dict[str, Snapshot] = {}  # likewise: rounds that were under way at a checkpoint
        self._unsaid: list[str] = []  # by a group whose ranks do not speak
        names = self._job.comm.on_root(lambda: sorted(path.stem for path in stage.folder.glob(f"{CHECKPOINT}*.h5")))
        for name in names:
            if (saved := stage.load(self._job.comm, name)) is not None:
                with saved:
                    self._read(saved)
        if names:
            self._job.say(f"train: going on after {len(self.records)} finished trial(s)")

    def _read(self, saved: Source) -> None:
        state, arrays, unfinished = saved.json("summary"), {name: saved.read(name) for name in saved.names()}, {}
        for name, tally in state.get("under_way", {}).items():
            prefix = f"round_{name}_"
            own = {key.removeprefix(prefix): values for key, values in arrays.items() if key.startswith(prefix)}
            unfinished[name] = Snapshot(TrainingState(**tally), own)
        finished = {key: values for key, values in arrays.items() if not key.startswith("round_")}
        self._take_in(state["records"], finished, unfinished)

    def _take_in(self, records: Records, arrays: dict[str, Array], unfinished: dict[str, Snapshot]) -> None:
        for name, record in records.items():
            self.records.setdefault(name, {}).update(record)
        self._arrays |= arrays
        for name, snapshot in unfinished.items():
            both = snapshot, self._unfinished.get(name, snapshot)
            self._unfinished[name] = max(both, key=lambda own: (own.state.attempt, own.state.done))
        self._unfinished = {
            name: own for name, own in self._unfinished.items() if _fit_name(name, 0) not in self._arrays
        }

    def side_by_side(
        self, tasks: Sequence[Task[T]], begin: Callable[[Sequence[int]], None] = lambda own: None
    ) -> list[T]:
        """As `SideBySide.run`. Afterwards every rank knows all that the tasks have noted here."""
        if self.ranks.is_running or self._job.comm.size == 1:
            return self.ranks.run(tasks, begin)
        known, speaks = set(self._arrays), False

        def begin_as_group(own: Sequence[int]) -> None:
            nonlocal speaks
            speaks = self.ranks.group.is_root
            begin(own)

        def pool() -> None:
            new = {name: values for name, values in self._arrays.items() if name not in known}
            news, self._unsaid = (self._unsaid, self.records, new, self._unfinished), []
            for lines, records, arrays, unfinished in filter(None, self._job.comm.gather(news if speaks else None)):
                self._take_in(records, arrays, unfinished)
                for line in lines:
                    self._job.say(line)

        try:
            results = self.ranks.run(tasks, begin_as_group)
        except (Stopped, SolverError):
            pool()
            self._save()
            raise
        pool()
        return results

    def describe_from(self, start: Choice, title: str) -> None:
        """For a further search, whose candidates differ from another ``start``."""
        self._start, self._title = start, title

    def say(self, choice: Choice, text: str) -> None:
        line = f"  {describe_choice(choice, self._start, self._title)}: {text}"
        if self.ranks.number:
            self._unsaid.append(line)
        else:
            self._job.say(line)

    def record(
        self, choice: Choice, measure: Callable[[], float], failure: str, expected: tuple[type[QmclError], ...]
    ) -> None:
        """A candidate's validation error.

        It is None after an ``expected`` error, or for the reason ``failure`` if the measure is not finite.
        """
        try:
            error = measure()
        except expected as cause:
            error, failure = math.inf, str(cause)
        outcome: dict[str, Any] = {"error": error} if math.isfinite(error) else {"error": None, "failure": failure}
        self.records[fingerprint(choice)] = {"change": describe_choice(choice, self._start, self._title), **outcome}
        self.say(choice, f"{error:.3g}" if math.isfinite(error) else f"failed ({failure})")
        self.safe_point()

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

    def has_taken(self, choice: Choice) -> bool:
        """Its last round. Not collective."""
        return _fit_name(fingerprint(choice), 0) in self._arrays

    def take_round(
        self, learner: Trainable, choice: Choice, begin: Callable[[], Round], progress: Callable[[int], None]
    ) -> None:
        """Bring a learner through the last round of ``choice``, or to where that round once left it."""
        names = [_fit_name(fingerprint(choice), i) for i in range(len(learner.parameters))]
        if not self.has_taken(choice):
            self._descend(begin(), choice, progress)
            self._arrays |= {name: values.copy() for name, values in zip(names, learner.parameters, strict=True)}
        for name, values in zip(names, learner.parameters, strict=True):
            values[...] = self._arrays[name].reshape(values.shape)

    def _descend(self, descent: Round, choice: Choice, progress: Callable[[int], None]) -> None:
        name = fingerprint(choice)
        if name in self._unfinished:
            descent.restore(self._unfinished[name])
            progress(descent.state.done)

        def after_step() -> None:
            progress(1)
            self.safe_point(name, descent)

        try:
            descent.run(after_step)
        except SolverError:
            self.safe_point(name, descent, save=True)
            raise
        self._unfinished.pop(name, None)
        if attempt := descent.state.attempt:
            self.say(choice, f"diverged, and recovered with steps {4**attempt} times smaller")

    def safe_point(self, name: str = "", under_way: Round | None = None, save: bool = False) -> None:
        """Write a checkpoint if one is due or wanted, and stop if asked to."""
        is_due, stop, is_called_off = self._pacer.poll(self.ranks.group, self.ranks.is_called_off())
        if is_due or save or is_called_off:
            if under_way is not None:
                self._unfinished[name] = under_way.snapshot()
            self._save()
        if stop or is_called_off:
            raise self._job.stopped()

    def _save(self) -> None:
        """It holds all that the group knows, and so all that the file of this name held before."""
        arrays, comm = dict(self._arrays), self.ranks.group
        for name, snapshot in self._unfinished.items():
            arrays |= {f"round_{name}_{key}": values for key, values in snapshot.arrays.items()}
        state = {
            "records": self.records,
            "under_way": {name: asdict(own.state) for name, own in self._unfinished.items()},
        }
        dims: dict[str, Array | int] = {f"values_{values.size}": values.size for values in arrays.values()}
        variables = {key: Variable((f"values_{v.size}",), "state of a fit", "f4") for key, v in arrays.items()}
        pieces = [(key, slice(None), values.ravel()) for key, values in arrays.items()]
        name = f"{CHECKPOINT}-{self.ranks.number}" if self.ranks.number else CHECKPOINT
        comm.on_root(
            lambda: self._stage.save(Communicator(), name, Schema("checkpoint", dims, variables), pieces, state)
        )
