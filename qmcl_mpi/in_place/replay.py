"""The loss of a closure in a running solver: it learns to leave the nudge no work.

A minibatch *replays* a few recorded windows of the nudged run, with the closure as it now is.
Each replay starts from the truth. With δ its departure from the recorded run, and p and P its own push and the recorded
one, the identified `Response` gives

    δ' = A δ + B (p - P).

So the model of the solver carries only a small correction, and all else is the real run's. The loss is the RMS of the
replay's gaps. Its gradient goes back through the response to each step's push. From there it goes to the closure's
answers at a random sample of the sites, and on to the weights. It leaves out how the answers depend on the state.

True states lack many kinds of wiggle, which a closure would be free to amplify. So each state of a replay has a twin
with some noise ξ. The loss also counts how far the twin's extra push is from a gentle viscosity on ξ. A viscosity that
removed the noise in one step would suit the response, and would make a multistep scheme unstable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import Array, slices
from ..data.read_ahead import Key
from ..fit.descent import LATER_ROUNDS
from ..fit.minibatches import alike_on_any_ranks
from ..fit.response import Response
from ..fit.rollout_loss import LOSS_FLOOR
from ..parallel.communicator import Communicator
from .following import STRONG_GAIN, Follower
from .head import ClosureInLoop, Head
from .nudged_run import NudgedRun, Window

ROWS, LEAST_SHARE = 8192, 1 / 16  # stencils in a minibatch; and the least share of the sites that give one
CACHED_ROWS = 1024
NOISE_DECADES = 2.0  # that the size of the noise spans, below refinement.noise times the typical gap
NOISE_WEIGHT = 16.0  # about what a steady error in the push costs over a window, in units of its square
# A solver may undo a part of any push, and nothing else would keep that part from growing. So a push counts as a gap
# too, by this weight times the share of the unclosed solver's squared gap that is left.
PUSH_PENALTY = 2.0
REFRESH_EVERY = 16  # minibatches, after which the solver gets the present closure
LOUDNESS = 64  # the key of this random stream


class _Replayed(NamedTuple):
    """One step of some replays. Arrays are normalised, and (field, window, *box); states are padded."""

    state: Array  # before the step
    push: Array
    gap: Array  # after the step, times the trust in the truth
    twin: Array  # the state with noise
    grad_twin: Array  # of the noise's part of the loss, by the twin's push


class ReplayLoss:
    """An `Objective`. Each minibatch also takes so many ``steps`` of the nudged ``run``. Collective on the ``ranks``.

    Attributes:
        care: A factor on the noise's part of the loss.
    """

    undisturbed = slice(None)
    remedy = "errors grow without bound within a window. Lower the time step or refinement.unroll"

    def __init__(
        self, ranks: Communicator, head: Head, follower: Follower, response: Response, run: NudgedRun, steps: int
    ) -> None:
        self.comm = Communicator()  # every rank takes the optimiser's step, so that needs no reduction of its own
        self.care = 1.0
        self._unclosed_gap = np.sqrt(np.mean(head.push_per_answer[follower.cells.domain.changing] ** 2)) / STRONG_GAIN
        self._ranks = ranks
        self._head = head
        self._follower = follower
        self._cells = follower.cells
        self._response = response
        self._run = run
        self._steps = steps
        self._settings = head.candidate.config.refinement
        self._turns = head.spec.in_all_views[0].in_turns()
        domain = self._cells.domain
        self._per_cell = (1,) * domain.grid.ndim
        by_field = (-1, 1, *self._per_cell)
        self._mean = follower.units.mean.reshape(by_field)
        self._unit = follower.units.unit.reshape(by_field)
        self._push_per_answer = head.push_per_answer.reshape(by_field)
        self._is_closed = np.isin(domain.fields, domain.static, invert=True).reshape(by_field) & self._cells.is_water
        self._in_replays = ClosureInLoop(head.model(), head.candidate, self._cells, "single")
        self._in_solver = ClosureInLoop(head.model(), head.candidate, self._cells, "single")

    def highest_rate(self, index: int) -> float:
        return LATER_ROUNDS ** max(0, index - 1)

    def _padded(self, change: Array) -> Array:
        return self._cells.padded_change(self._unit * change) / self._unit

    def _pushes(self, state: Array, twin: Array, length: Array) -> list[Array]:
        """The closure's pushes on a state and on its twin, in a step of this ``length``."""
        both = self._mean + self._unit * np.concatenate([state, twin], axis=1)
        return [length * tendency / self._unit for tendency in np.split(self._in_replays.of_batch(both), 2, axis=1)]

    def _replay(self, windows: Window, level: float, number: int) -> list[_Replayed]:
        cells = self._cells
        nudged = self._follower.nudged
        steps, count = windows.length.shape
        trusts = windows.trust.reshape(-1, count, *self._per_cell)
        lengths = windows.length.reshape(-1, count, *self._per_cell)
        decades = NOISE_DECADES * np.random.default_rng([LOUDNESS, number]).random(lengths.shape)
        amplitudes = level * self._settings.noise * 10**-decades
        departure = -trusts[0] * windows.gap[0] * self._is_closed
        replayed = []
        for step, recorded in enumerate(windows.state):
            state = recorded + self._padded(departure)
            noise = self._padded(cells.noise(-number * steps - step, count) * self._is_closed)
            twin = state + amplitudes[step] * noise
            push, twin_push = self._pushes(state, twin, lengths[step])
            # Noise counts relative to its own size, or the loudest would outweigh the rest.
            per_amplitude = 1 / amplitudes[step] if amplitudes.all() else 0.0
            excess = per_amplitude * (twin_push - push) - STRONG_GAIN * cells.damping(noise, order=1)
            grad_twin = self.care * NOISE_WEIGHT * per_amplitude * excess * self._is_closed * cells.volumes
            change = (push - windows.push[step]) * self._is_closed
            later = self._response.times(cells.levels(recorded), departure[nudged], change[nudged])
            departure[nudged] = later * cells.is_water
            gap = trusts[step + 1] * (windows.gap[step + 1] + departure) * self._is_closed
            replayed.append(_Replayed(state, push, gap, twin, grad_twin))
        return replayed

    def _gradient(
        self, windows: Window, replayed: Sequence[_Replayed], weights: Array, penalty: float, number: int
    ) -> Array:
        """This rank's part, as one flat array. Each window counts by its weight, and its pushes by the ``penalty``."""
        cells = self._cells
        nudged = self._follower.nudged
        learner = self._head.learner
        stencils_in_all = 2 * len(replayed) * len(weights) * cells.domain.grid.size * self._turns[0].views
        share = max(LEAST_SHARE, ROWS / stencils_in_all)
        counted = weights.reshape(-1, *self._per_cell) * cells.volumes * cells.is_water
        grad_departure = np.zeros(replayed[0].gap[nudged].shape)
        raws = []
        grad_answers = []
        for step, done in reversed(list(enumerate(replayed))):
            grad_departure = grad_departure * cells.is_water + counted * done.gap[nudged]
            levels = cells.levels(windows.state[step])
            grad_departure, through_solver = self._response.transposed(levels, grad_departure)
            grad_push = penalty * counted * done.push - done.grad_twin
            grad_push[nudged] += through_solver
            count = number * len(replayed) + step
            stencil = self._turns[count % len(self._turns)]
            sites = cells.sites(count, share, len(weights))
            for state, gradient in ((done.state, grad_push), (done.twin, done.grad_twin)):
                raw, in_water = cells.stencils(stencil, state, sites)
                raws.append(raw[in_water])
                grad_answers.append(cells.answer_gradients(stencil, self._push_per_answer * gradient, sites)[in_water])
        raw = np.concatenate(raws)
        grad_answer = np.concatenate(grad_answers)
        learner.begin(1)
        for rows in slices(len(raw), CACHED_ROWS):
            _, memo = learner.forward(raw[rows].T[None])
            learner.add_gradients(memo, grad_answer[rows].T[None])
        return np.nan_to_num(np.concatenate([part.ravel() for part in learner.gradients()]))

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        """Its two sums over the ranks travel with the reductions of the run's steps."""
        run = self._run
        index, _, number = key
        for values in self._head.learner.parameters:  # unlike processors may have rounded the last step differently
            self._ranks.fill_from(values)
        model = self._head.model()
        self._in_replays.use(model)
        if number % REFRESH_EVERY == 0:
            self._in_solver.use(model)
            run.closure = self._in_solver
        self._follower.level = level or self._follower.level
        windows = run.draw(key, self._settings.windows_in_round(index) // 2)
        replayed = self._replay(windows, level, number)
        squares = self._cells.averages.mean(np.square([step.gap for step in replayed])).mean(axis=0).sum(axis=0)
        losses = np.array(list(map(alike_on_any_ranks, run.step(squares / len(self._cells.domain.changing)))))
        typical = level or 1.0
        weights = np.nan_to_num(1 / (typical * np.sqrt(losses + LOSS_FLOOR * typical**2)))
        penalty = PUSH_PENALTY * min(1.0, typical / self._unclosed_gap) ** 2
        gradient = run.step(self._gradient(windows, replayed, weights, penalty, number))
        for _ in range(self._steps - 2):
            run.step(np.zeros(0))
        return alike_on_any_ranks(gradient), losses
