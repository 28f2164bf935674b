"""Descent in the running solver: the closure learns to do the nudge's work.

A minibatch *replays* a few recorded windows of the nudged run, without the nudge and with the closure as it now is.
Each replay starts from the truth. With δ its departure from the recorded run, and p and P its own push and the recorded
one, the identified `Response` gives

    δ' = A δ + B (p - P).

So the model of the solver carries only a small correction, and all else is the real run's. The loss is the RMS of the
replay's gaps. Its gradient goes back through the response to each step's push. From there it goes to the closure's
answers at a random sample of the sites, and on to the weights. It leaves out how the answers depend on the state,
which changed no error that we measured.

Replays let descent mix windows from all over the truth, and keep a poor closure, and all noise, out of the solver.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base import Array, slices
from ..config.spec import ModelSpec
from ..coupling.coupled import Coupling
from ..coupling.decomposition import Request
from ..data.read_ahead import Key
from ..fit.descent import LATER_ROUNDS
from ..fit.features import whitened_features
from ..fit.local_head import SAMPLE_SIZE, FeatureStatistics, head_arrays, model_arrays, novelty_of, start_head
from ..fit.minibatches import alike_on_any_ranks
from ..fit.recipe import Candidate
from ..fit.response import Response
from ..fit.rollout_loss import LOSS_FLOOR
from ..model.model import InMemory, Model, model_from
from ..native.library import chosen_path
from ..parallel.communicator import Communicator
from .cells import Cells
from .following import Follower
from .knob import knob
from .nudged_run import NudgedRun, Window
from .sample import TrueSample

ROWS, LEAST_SHARE = (
    knob("ROWS", 8192),
    1 / 16,
)  # stencils in a minibatch; and the least share of the sites that give one
CACHED_ROWS = 1024
NOVELTY_ROWS = 2**16
PUSH_PENALTY = knob("PENALTY", 0.1)
NOISE_DECADES = knob("DECADES", 2.0)
DAMPING = knob("DAMPING", 0.25)
RIDGE = knob("RIDGE", 16.0)
REFRESH_EVERY = knob("REFRESH", 32)  # minibatches, after which the solver gets the present closure
LOUDNESS = 64  # the key of this random stream


class ClosureInLoop:
    """A model on some ``cells``. Building it is collective."""

    def __init__(self, model: Model, candidate: Candidate, cells: Cells, precision: str | None = None) -> None:
        self._cells = cells
        self._ghosts = model.spec.ghosts
        mask = None if cells.valid is None or cells.domain.mask else cells.unpadded(cells.valid, self._ghosts)
        request = Request([span.start for span in cells.boxes.box], cells.boxes.shape, ghosts=True, mask=mask)
        options = candidate.config.forecast
        changes = {"uncertainty": False, "ensemble": 0, "hold": 1, "precision": precision or options.precision}
        self._coupling = Coupling(
            cells.boxes.comm, model.moved(cells.domain), options.model_copy(update=changes), request, chosen_path()
        )
        self.use = self._coupling.use

    def of_batch(self, padded: Array) -> Array:
        """From padded states (field, batch, *padded) to their tendencies (field, batch, *box)."""
        self._coupling.evaluate_checked(self._cells.unpadded(padded, self._ghosts), has_batch=True)
        return np.nan_to_num(self._coupling.tendency(), posinf=0.0, neginf=0.0)

    def __call__(self, padded: Array) -> Array:
        """The same for one state, as a `Tendency`."""
        return self.of_batch(padded[:, None])[:, 0]


class _Replayed(NamedTuple):
    """One step of some replays. Arrays are normalised, and (field, window, ...)."""

    state: Array  # before it, padded
    push: Array
    gap: Array  # after it, times the trust in that
    disturbed: Array
    grad_excess: Array


class ReplayLoss:
    """An `Objective`. Each minibatch also takes so many ``steps`` of the ``recording``. All is collective on ``ranks``.

    ``missed`` is the size of what the unclosed solver misses in a step, for each field.
    """

    undisturbed = slice(None)
    remedy = "errors grow without bound within a window. Lower the time step or refinement.unroll"

    def __init__(
        self,
        ranks: Communicator,
        candidate: Candidate,
        follower: Follower,
        sample: TrueSample,
        response: Response,
        recording: NudgedRun,
        missed: Array,
        steps: int,
    ) -> None:
        self.comm = Communicator()  # every rank takes the optimiser's step, so that needs no reduction of its own
        self._ranks = ranks
        self._follower = follower
        self._cells = cells = follower.cells
        self._response = response
        self._recording = recording
        self._steps = steps
        self._settings = candidate.config.refinement
        self._spec = replace(candidate.spec, domain=cells.domain)
        self._turns = self._spec.in_all_views[0].in_turns()
        domain = cells.domain
        by_field = (-1, *[1] * (1 + domain.grid.ndim))
        self._mean, self._unit = (values.reshape(by_field) for values in (follower.units.mean, follower.units.unit))
        self._is_closed = np.isin(domain.fields, domain.static, invert=True).reshape(by_field) & cells.is_water
        # An answer of 1 does what the unclosed solver misses in a step. Twins under a symmetry are scaled alike.
        missed = np.sqrt(np.mean([abs(transform.inputs) @ missed**2 for transform in domain.group], axis=0))
        self._missed = missed.reshape(by_field)
        length = domain.flux_width if domain.form == "flux" else 1.0
        self._units = replace(
            sample.units, term=missed * sample.units.unit * length / (domain.family or domain).time_step
        )
        self._start_head(self._spec, sample)
        self._in_replays, self._in_solver = (
            ClosureInLoop(self._model(), candidate, cells, knob("PREC", "single")) for _ in range(2)
        )

    def _start_head(self, spec: ModelSpec, sample: TrueSample) -> None:
        """Its keys are those of the paper's construction on the true stencils, and every expert answers zero."""
        domain = spec.domain
        stencil = spec.in_all_views[0]
        rows = sample.stencils(stencil, NOVELTY_ROWS)
        raw = rows[:SAMPLE_SIZE].copy()
        raw[:, : stencil.values] += knob("FLOOR", 0.0) * np.random.default_rng(0).standard_normal((len(raw), stencil.values))
        has_offset = domain.form == "tendency" or (
            knob("OFFSET", 0) and all(domain.grid.periodic) and not domain.has_coast
        )
        features = whitened_features(spec, self._units, raw, bool(has_offset))
        novelty = novelty_of(Communicator(), spec, features, raw, [rows])
        self._statistics = FeatureStatistics(features, raw, np.zeros((len(raw), stencil.observables)), novelty)
        self.learner = start_head(spec, features, raw, None, np.float64)
        self.learner.rates = [self.learner.rates[0] * knob("KEYRATE", 1.0), self.learner.rates[1]]
        self.learner.decays = [self.learner.decays[0] * knob("KEYDECAY", 1.0), knob("DECAY", 0.0)]

    def _model(self) -> Model:
        variance = np.zeros((len(self.learner.parameters[0]), 2, self._turns[0].observables))
        return model_from(
            InMemory(head_arrays(self.learner, self._units, self._statistics.novelty, variance)), self._spec
        )

    def arrays(self, share_left: float) -> dict[str, Array]:
        """The variables of the model's file. Its variance follows from the share of the gap that it has left."""
        statistics = self._statistics
        self.learner.begin(0)
        answers = self.learner.forward(statistics.raw.T[None])[0][0].T
        errors = share_left * np.random.default_rng(0).standard_normal(answers.shape)
        return model_arrays(self.learner, self._units, replace(statistics, seen=answers + errors))

    def highest_rate(self, index: int) -> float:
        return knob("RATE", 1.0) * LATER_ROUNDS**index

    def _pushes(self, states: Array, lengths: Array) -> Array:
        """The closure's, (field, window, *box), on normalised and padded ``states`` in steps of these ``lengths``."""
        return self._in_replays.of_batch(self._mean + self._unit * states) * lengths / self._unit

    def _padded(self, change: Array) -> Array:
        return self._cells.padded_change(self._unit * change) / self._unit

    def _replay(self, windows: Window, level: float, number: int) -> list[_Replayed]:
        cells = self._cells
        nudged = self._follower.nudged
        steps, count = windows.length.shape
        by_window = (-1, count, *[1] * cells.domain.grid.ndim)
        trusts, lengths = windows.trust.reshape(by_window), windows.length.reshape(by_window)
        decades = NOISE_DECADES * np.random.default_rng([LOUDNESS, number]).random(lengths.shape)
        amplitudes = level * self._settings.noise * 10**-decades
        departure = -trusts[0] * windows.gap[0] * self._is_closed
        replayed = []
        for step, state in enumerate(windows.state):
            visited = state + self._padded(departure)
            noise = self._padded(cells.noise(-number * steps - step, count) * self._is_closed)
            disturbed = visited + amplitudes[step] * noise
            pushes = self._pushes(np.concatenate([visited, disturbed], axis=1), np.concatenate([lengths[step]] * 2))
            push, disturbed_push = np.split(pushes, 2, axis=1)
            excess = (disturbed_push - push) / (amplitudes[step] + 1e-30) - DAMPING * cells.damping(noise, 1)
            grad_excess = RIDGE * level**2 * excess * self._is_closed * (amplitudes[step] > 0) / (amplitudes[step] + 1e-30)
            push_change = (push - windows.push[step]) * self._is_closed
            departure[nudged] = self._response.times(cells.levels(state), departure[nudged], push_change[nudged]) * cells.is_water
            gap = trusts[step + 1] * (windows.gap[step + 1] + departure) * self._is_closed
            replayed.append(_Replayed(visited, push, gap, disturbed, grad_excess))
        return replayed

    def _gradient(self, windows: Window, replayed: Sequence[_Replayed], weights: Array, number: int, level: float) -> Array:
        """This rank's part of the gradient of the windows' losses times their ``weights``, as one flat array."""
        cells = self._cells
        nudged = self._follower.nudged
        sites_in_all = 2 * len(replayed) * len(weights) * cells.domain.grid.size * self._turns[0].views
        counted = weights.reshape(-1, *[1] * cells.domain.grid.ndim) * cells.volumes * cells.is_water
        grad_departure = np.zeros(replayed[0].gap[nudged].shape)
        raws, grad_answers = [], []
        for step in reversed(range(len(replayed))):
            state, push, gap, disturbed, grad_excess = replayed[step]
            grad_departure = grad_departure * cells.is_water + counted * gap[nudged]
            grad_departure, of_push = self._response.transposed(cells.levels(windows.state[step]), grad_departure)
            grad_disturbed = grad_excess * cells.volumes / level**2
            grad_push = PUSH_PENALTY * self._left * counted * push - grad_disturbed
            grad_push[nudged] += of_push
            count = number * len(replayed) + step
            stencil = self._turns[count % len(self._turns)]
            sites = cells.sites(count, max(LEAST_SHARE, ROWS / sites_in_all), len(weights))
            for seen, gradient in ((state, grad_push), (disturbed, grad_disturbed)):
                raw, in_water = cells.stencils(stencil, seen, sites)
                raws.append(raw[in_water])
                grad_answers.append(cells.answer_gradients(stencil, self._missed * gradient, sites)[in_water])
        raw, grad_answer = np.concatenate(raws), np.concatenate(grad_answers)
        self.learner.begin(1)
        for rows in slices(len(raw), CACHED_ROWS):
            self.learner.add_gradients(self.learner.forward(raw[rows].T[None])[1], grad_answer[rows].T[None])
        return np.concatenate([part.ravel() for part in self.learner.gradients()])

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        cells, recording = self._cells, self._recording
        count = self._settings.windows_in_round(key[0]) // 2
        for values in self.learner.parameters:  # processors of unlike kinds may have rounded the last step differently
            self._ranks.fill_from(values)
        model = self._model()
        self._in_replays.use(model)
        if key[2] % REFRESH_EVERY == REFRESH_EVERY - 1 and knob("LIVE", 1):
            self._in_solver.use(model)
            recording.closure = self._in_solver
        windows = recording.draw(key, count)
        replayed = self._replay(windows, level, key[2])
        squares = [np.mean([cells.averages.mean(np.square(getattr(step, name))).sum(axis=0) for step in replayed], axis=0) for name in ("gap", "push")]
        losses, pushes = np.split(recording.step(np.concatenate(squares)) / len(cells.domain.changing), 2)
        losses, pushes = (np.array([alike_on_any_ranks(own) for own in values]) for values in (losses, pushes))
        self._left = (losses / (losses + pushes + 1e-300)).reshape(-1, *[1] * cells.domain.grid.ndim)
        typical = level or 1.0
        weights = np.nan_to_num(1 / (typical * np.sqrt(losses + LOSS_FLOOR * typical**2)))
        gradient = recording.step(np.nan_to_num(self._gradient(windows, replayed, weights, key[2], typical)))
        for _ in range(self._steps - 2):
            recording.step(np.zeros(0))
        return alike_on_any_ranks(gradient), losses
