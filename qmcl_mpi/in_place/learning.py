"""The rounds of descent in a running solver, within the steps that it is allowed."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..base import Array
from ..fit.descent import Round
from ..runtime.job import Job
from .following import Follower
from .head import ClosureInLoop, Head
from .loop import LoopCheckpoint
from .nudged_run import NudgedRun
from .probing import Probe
from .replay import ReplayLoss

FIRST_WINDOWS = 16  # that are recorded before the first minibatch
APPROACHES = 1.3  # all steps of the nudged run, over those that it records
MENDING_ROUNDS, MENDING_SHARE, MORE_CARE = 2, 0.25, 8.0  # after a trial run blows up: of the last round's length


class Learning:
    """Of the ``head``, on the nudged ``run``. All is collective, and what is finished is kept in the ``checkpoint``."""

    def __init__(
        self, job: Job, checkpoint: LoopCheckpoint, head: Head, follower: Follower, probe: Probe, run: NudgedRun
    ) -> None:
        self._job = job
        self._checkpoint = checkpoint
        self._head = head
        self._follower = follower
        self._run = run
        self._levels: list[float] = []
        response = probe.response()
        job.say(f"train: the solver's response is identified, to within {100 * response.misfit:.0f}%")
        follower.loop.activity = "in training"
        while len(run.windows) < min(FIRST_WINDOWS, run.capacity):
            run.step(np.zeros(0))
        steps, *self._lengths = checkpoint.remembered("lengths", self._plan).astype(int).tolist()
        self._loss = ReplayLoss(job.comm, head, follower, response, run, steps)

    def _plan(self) -> Array:
        """The solver's steps for each minibatch, and then the minibatches of each round.

        A minibatch takes about half as many steps as it replays, which keeps the windows fresh. Where steps are scarce
        it gets fewer, down to two, and only then do the rounds get shorter.
        """
        settings = self._head.candidate.config.refinement
        wanted = self._run.window * max(1, settings.windows_in_round(0) // 4)
        each = (self._run.last_step - self._follower.loop.steps) / (APPROACHES * sum(settings.minibatches))
        lengths = [max(1, int(length * min(1.0, each / 2))) for length in settings.minibatches]
        return np.array([max(2, min(wanted, each)), *lengths])

    def _take_round(self, index: int, length: int) -> None:
        learner = self._head.learner
        begin = partial(Round, learner, self._loss, index, length)
        levels = self._checkpoint.take_round(f"round_{index}", f"train, round {index + 1}", learner, length, begin)
        self._levels += levels.tolist()

    def _try_freely(self, steps: int, outcome: Array) -> None:
        """Run the closure with no nudge. Unless that blows up, the ``outcome`` becomes a number."""
        self._follower.loop.activity = "in a trial run of the closure"
        self._checkpoint.save()
        closure = ClosureInLoop(self._head.model(), self._head.candidate, self._follower.cells)
        if self._run.stays_bounded(closure, steps):
            outcome[...] = steps
        self._follower.loop.activity = "in training"

    def learn(self, trial_steps: int) -> dict[str, Any]:
        """Take all rounds, and more careful ones while a free run of ``trial_steps`` blows up. Returns a summary."""
        for index, length in enumerate(self._lengths):
            if index == 1:
                self._head.start_anew(min(1.0, self._levels[1] / self._levels[0]))
            self._take_round(index, length)
        mended = 0
        while mended < MENDING_ROUNDS:
            trial = partial(self._try_freely, trial_steps)
            if np.isfinite(self._checkpoint.of_free_runs(f"trial_{mended}", (1,), trial)).all():
                break
            self._job.say("train: a free run started to blow up, so training goes on with more weight on damping noise")
            self._loss.care *= MORE_CARE
            self._take_round(len(self._lengths) + mended, math.ceil(MENDING_SHARE * self._lengths[-1]))
            mended += 1
        return {
            "minibatches": self._lengths,
            "pulled_back": self._run.pulled_back + mended,
            "gap": {"unclosed": self._levels[0], "closed": self._levels[-1]},
        }
