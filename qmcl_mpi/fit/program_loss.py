"""Training a program's closure, in rounds of closed runs and of descent.

Every so many minibatches the program runs all the windows to come, with the weights of that moment. Descent then
follows those *recorded* runs, and corrects them to first order for all that has changed since: a step lands where
the recorded one did, plus the learnt Jacobians times the changes of its state and of its push.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base import Array
from ..data.read_ahead import Key
from ..data.whole_windows import WholeSteps, WholeWindows
from ..data.windows import Minibatch
from ..domain.stencil import Stencil
from ..solvers.program import ProgramRuns
from .adjoints import LearntAdjoint
from .learner import Learner
from .minibatches import Share
from .rollout_loss import RolloutLoss
from .solver_unrolling import WholeUnrolling
from .state_loss import StateLoss
from .unrolling import Unrolling

LONGEST_PERIOD, SHORTEST_PERIOD = 40, 4  # minibatches that one start of the program serves
RECORDED_VALUES = 2**23  # of the states of a period, on all ranks together


@dataclass(frozen=True)
class RecordedSteps(WholeSteps):
    """The program's own run: the states before and after each step, and the forcing, which is empty until known."""

    visited: Array
    reached: Array
    forcing: Array


class ProgramUnrolling(WholeUnrolling[RecordedSteps]):
    def __init__(
        self, windows: WholeWindows, share: Share, stencil: Stencil, adjoint: LearntAdjoint, loss: StateLoss[WholeSteps]
    ) -> None:
        super().__init__(windows, share, stencil, adjoint, loss)
        self._of_state, self._of_push = adjoint.of_state, adjoint.of_push

    def _advance(self, truth: RecordedSteps, step: int, state: Array, forcing: Array) -> Array:
        if not truth.forcing.size:
            return truth.reached[step]
        moved = (state - truth.visited[step]) / self._unit
        pushed = (forcing - truth.forcing[step]) * self._windows.domain.time_step / self._unit
        change = self._of_state.times(state, moved) + self._of_push.times(state, pushed)
        return truth.reached[step] + self._unit * change

    def record(self, learner: Learner, truth: WholeSteps, reached: Array) -> RecordedSteps:
        """``reached`` is the program's run with the learner's present weights."""
        visited = np.concatenate([truth.now[:1], reached[:-1]])
        steps = RecordedSteps(truth.state, truth.now, truth.later, visited, reached, np.zeros(0))
        learner.begin(self._share.rows)
        tape = self.forward(
            learner, steps, np.zeros((visited.shape[1], self._fields, visited[0, 0, 0].size), np.float32)
        )
        return replace(steps, forcing=np.array([of_step[1] for _, of_step in tape.memos]))


class ProgramLoss(RolloutLoss):
    """``export`` gives the weights of the learner's present parameters."""

    def __init__(
        self,
        learner: Learner,
        windows: WholeWindows,
        share: Share,
        unrollings: Sequence[Unrolling],
        noise: float,
        program: ProgramRuns,
        export: Callable[[], bytes],
    ) -> None:
        super().__init__(learner, windows, share, unrollings, noise)
        self._program, self._export = program, export
        values = share.slots * windows.copies * windows.unroll * len(windows.domain.fields) * math.prod(windows.cells)
        self._period = min(max(RECORDED_VALUES // values, SHORTEST_PERIOD), LONGEST_PERIOD)
        self._recorded: dict[Key, Minibatch] = {}
        # The parameters of the last recording, and its attempt and first minibatch. They let a stopped job repeat it.
        self._parameters = [np.zeros_like(values) for values in learner.parameters]
        self._which = np.full(2, -1, np.float32)
        self.arrays = {f"recorded{i}": values for i, values in enumerate([*self._parameters, self._which])}

    def _swap_parameters(self) -> None:
        for present, kept in zip(self._learner.parameters, self._parameters, strict=True):
            present[...], kept[...] = kept.copy(), present.copy()

    def _record(self, index: int, attempt: int, first: int) -> None:
        unrolling = self._unrollings[0]  # it has the views that the program takes
        assert isinstance(unrolling, ProgramUnrolling)
        if self._which.tolist() != [attempt, first]:
            self._which[:] = attempt, first
            for kept, present in zip(self._parameters, self._learner.parameters, strict=True):
                kept[...] = present
        keys = [(index, attempt, number) for number in range(first, first + self._period)]
        batches, self._recorded = self._windows.draw(keys, self._steps(keys[0]), self._share.own), {}
        truths = [batch.truth for batch in batches if isinstance(batch.truth, WholeSteps)]
        starts = np.concatenate([truth.now[0] for truth in truths]).swapaxes(0, 1)
        self._swap_parameters()
        runs = np.moveaxis(self._program.runs(self._export(), starts, len(truths[0].now)), (0, 2), (2, 0))
        for key, batch, truth, reached in zip(keys, batches, truths, np.split(runs, len(keys), axis=1), strict=True):
            self._recorded[key] = replace(batch, truth=unrolling.record(self._learner, truth, np.array(reached)))
        self._swap_parameters()

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        if self._unrollings and key not in self._recorded:
            self._record(*key[:2], key[2] - key[2] % self._period)
        return super().minibatch(key, level)

    def _draw(self, key: Key) -> Minibatch:
        return self._recorded[key]
