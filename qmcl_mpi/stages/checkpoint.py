"""What a fit has done so far, so that a stop loses none of it."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from ..base import Array
from ..fit.descent import Round, Snapshot, Trainable, TrainingState
from ..io.writer import Schema, Variable
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage

UNDER_WAY = "under_way_"  # it leads the names of the arrays of an unfinished round


class Checkpoint:
    """Results that took long, by name; and the state of the round of descent that is under way. All is collective."""

    def __init__(self, stage: Stage, interval: float) -> None:
        self._stage = stage
        self._pacer = Pacer(stage.job, interval)
        self._results: dict[str, Array] = {}
        self._round: Round | None = None
        self._interrupted: Snapshot | None = None
        if (saved := stage.load(stage.job.comm, "fit")) is None:
            return
        with saved:
            arrays = {name: saved.read(name) for name in saved.names()}
            state = saved.json("summary")
        of_round = {name.removeprefix(UNDER_WAY): arrays.pop(name) for name in list(arrays) if UNDER_WAY in name}
        self._results = arrays
        if state:
            self._interrupted = Snapshot(TrainingState(**state), of_round)
        stage.job.say(f"train: going on after {len(arrays)} finished part(s) and {state.get('done', 0)} minibatches")

    def remembered(self, name: str, measure: Callable[[], Array]) -> Array:
        """Flat values that take long to find. They are measured only once."""
        if name not in self._results:
            self._results[name] = np.ravel(measure()).astype(float)
            self.safe_point()
        return self._results[name]

    def take_round(self, name: str, title: str, learner: Trainable, length: int, begin: Callable[[], Round]) -> Array:
        """Take the ``learner`` through the round that ``begin`` makes, or restore what that left under this ``name``.

        Returns the typical error before the round, and after it.
        """
        job = self._stage.job

        def descend() -> Array:
            descent = begin()
            with job.progress(title, length) as progress:
                self._descend(descent, progress)
            state = descent.state
            if state.attempt:
                job.say(f"train: the fit diverged, and recovered with steps {4**state.attempt} times smaller")
            return np.concatenate([[state.first_level, state.level], *map(np.ravel, learner.parameters)])

        ends = np.cumsum([2, *(values.size for values in learner.parameters)])
        levels, *parts = np.split(self.remembered(name, descend), ends[:-1])
        for values, part in zip(learner.parameters, parts, strict=True):
            values[...] = part.reshape(values.shape)
        return levels

    def _descend(self, descent: Round, progress: Callable[[int], None]) -> None:
        """Take a round to its end. Only the first one after a stop can have been under way."""
        if self._interrupted is not None:
            descent.restore(self._interrupted)
            progress(descent.state.done)
        self._interrupted = None
        self._round = descent

        def after_step() -> None:
            progress(1)
            self.safe_point()

        descent.run(after_step)
        self._round = None

    def safe_point(self) -> None:
        """Save if that is due, and stop if asked to."""
        is_due, stop, _ = self._pacer.poll(self._stage.job.comm)
        if is_due:
            self.save()
        if stop:
            raise self._stage.job.stopped()

    def save(self) -> None:
        comm = self._stage.job.comm
        arrays = dict(self._results)
        snapshot = self._round.snapshot() if self._round else self._interrupted
        if snapshot:
            arrays |= {UNDER_WAY + name: values for name, values in snapshot.arrays.items()}
        dims: dict[str, Array | int] = {f"values_{values.size}": values.size for values in arrays.values()}
        variables = {name: Variable((f"values_{values.size}",), "state of a fit") for name, values in arrays.items()}
        pieces = [(name, slice(None), values.ravel()) for name, values in arrays.items() if comm.is_root]
        state = asdict(snapshot.state) if snapshot else {}
        self._stage.save(comm, "fit", Schema("checkpoint", dims, variables), pieces, state)
