"""What a fit has done so far, so that a stop loses none of it."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from ..base import Array
from ..fit.descent import Round, Snapshot, TrainingState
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

    def descend(self, descent: Round, progress: Callable[[int], None]) -> None:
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
