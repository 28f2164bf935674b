"""The user's time loop, turned inside out.

The solver calls us in each step, but training reads best as a program that calls the solver. So that program runs as
a coroutine. `Loop.step` suspends it and hands a tendency to the solver, whose next call wakes it with the new state.
"""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import greenlet
import numpy as np

from ..base import Array
from ..coupling.decomposition import Decomposition
from ..errors import InputError, NotFiniteError
from ..runtime.job import Job
from ..runtime.stage import Stage
from ..stages.checkpoint import Checkpoint
from .setting import Setting

T = TypeVar("T")
PACE_MEMORY = 0.9  # of the longest recent step, from one step to the next


class Loop:
    """The solver's side is `wake`. All else is for the ``program``, and `agree` is collective on the job's ranks.

    Attributes:
        steps: The solver's calls so far.
        given: Its last state, (field, *box), with as many of its own ghost cells as the model needs.
        elapsed: The length of its last step.
        pace: A bound on the length of its next step, by which a push is turned into a tendency.
        activity: What the program is doing, for messages.
        save: Writes a checkpoint. Collective.
    """

    def __init__(
        self, program: Callable[[], None], job: Job, setting: Setting, boxes: Decomposition, valid: Array | None
    ) -> None:
        self._program = program
        self._job = job
        self._setting = setting
        self._boxes = boxes
        self._valid = valid
        domain = setting.domain
        self._coroutine = greenlet.greenlet(self._run)
        self._saved_at = time.monotonic()
        self._time: float | None = None
        self._failure: InputError | None = None
        self.steps = 0
        self.given = boxes.needed(np.zeros((len(domain.fields), *boxes.given_shape)))
        self.elapsed = self.pace = domain.time_step
        self.activity = "in its first step"
        self.save: Callable[[], None] = lambda: None

    @property
    def state(self) -> Array:
        """(field, *box)."""
        return self._boxes.without_ghosts(self.given)

    def _take(self, given: Any, now: float | None) -> None:
        state, has_batch = self._boxes.checked(
            given, self._setting.domain.fields, self._valid, self._setting.check_labels
        )
        if has_batch:
            raise InputError("a Trainer takes one state, with no batch axis")
        if now is not None and self._time is not None:
            if not 0 < now - self._time < math.inf:
                raise InputError(f"the time must rise from step to step, but went from {self._time} to {now}")
            self.elapsed = float(now - self._time)
            self.pace = max(self.elapsed, PACE_MEMORY * self.pace)
        self._time = now
        self.given = state[:, 0].copy()

    def guarded(self, work: Callable[[], T], stand_in: T) -> T:
        """Do some ``work`` that may fail on this rank alone. The next `agree` then raises its error on all ranks."""
        try:
            return work()
        except InputError as error:
            self._failure = self._failure or type(error)(f"at step {self.steps}, {self.activity}: {error}")
            return stand_in

    def end(self) -> None:
        """Unwind a program that is still under way, so that it lets go of its locks. Not collective."""
        self._coroutine.throw()

    def wake(self, given: Any, now: float | None) -> Array | None:
        """Run the program on to its next step. Returns the tendency for that, or None once it has ended."""
        self.guarded(lambda: self._take(given, now), None)
        self.steps += 1
        if self._coroutine.dead:
            self.agree(np.zeros(0))
            return None
        self._coroutine.parent = greenlet.getcurrent()
        # NumPy's handling of overflows is one setting for the whole thread. The solver must get its own back.
        with np.errstate(all="ignore"):
            return self._coroutine.switch()

    def _run(self) -> None:
        with np.errstate(all="ignore"):
            self.agree(np.zeros(0))
            self._program()

    def step(self, tendency: Array) -> None:
        """Let the solver take a step with this ``tendency``, (field, *box). An `agree` must follow."""
        self._coroutine.parent.switch(tendency)

    def agree(self, values: Array) -> Array:
        """The one reduction of a step. It adds up ``values``, raises any rank's error, saves when due, and stops."""
        is_due = time.monotonic() - self._saved_at >= self._setting.config.resources.checkpoint_seconds
        flags = self._failure is not None, self._job.stop_reason() is not None, is_due
        sums = self._job.comm.sum(np.concatenate([flags, values], dtype=float))
        has_failed, must_stop, must_save = sums[:3]
        if has_failed or must_stop or must_save:
            self.save()
            self._saved_at = time.monotonic()
        if has_failed:
            raise next(filter(None, self._job.comm.gather(self._failure)))
        if must_stop:
            raise self._job.stopped()
        return sums[3:]


class LoopCheckpoint(Checkpoint):
    """The ``loop`` decides when to save and when to stop, within the one reduction of a step."""

    def __init__(self, stage: Stage, loop: Loop) -> None:
        super().__init__(stage, math.inf)
        loop.save = self.save

    def safe_point(self) -> None:
        pass

    def of_free_runs(self, name: str, shape: tuple[int, ...], fill: Callable[[Array], None]) -> Array:
        """A remembered array that is NaN wherever ``fill`` leaves it.

        If the solver dies in those runs, the array is kept as it then stands, so that the next start gets past them.
        """
        values = np.full(shape, np.nan)

        def measure() -> Array:
            try:
                fill(values)
            except NotFiniteError as error:
                self.remembered(name, lambda: values)
                self.save()
                raise NotFiniteError(f"{error}. All is saved, so run the same script again to go on") from None
            return values

        return self.remembered(name, measure).reshape(shape)
