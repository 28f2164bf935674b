"""The closure while it trains in a running solver: its weights, how they start, and the model that they make."""

from dataclasses import replace

import numpy as np

from ..base import Array
from ..coupling.coupled import Coupling
from ..coupling.decomposition import Request
from ..fit.features import whitened_features
from ..fit.local_head import (
    SAMPLE_SIZE,
    FeatureStatistics,
    follows_levels,
    head_arrays,
    model_arrays,
    novelty_of,
    start_head,
)
from ..fit.recipe import Candidate
from ..model.model import InMemory, Model, model_from
from ..native.library import chosen_path
from ..parallel.communicator import Communicator
from .cells import Cells
from .following import STRONG_GAIN
from .sample import TrueSample

NOVELTY_ROWS = 2**16  # true stencils, which tell what the closure has seen


class ClosureInLoop:
    """A model on some ``cells``. Building it is collective. `use` gives it other weights."""

    def __init__(self, model: Model, candidate: Candidate, cells: Cells, precision: str | None = None) -> None:
        self._cells = cells
        self._ghosts = model.spec.ghosts
        mask = None if cells.valid is None or cells.domain.mask else cells.unpadded(cells.valid, self._ghosts)
        request = Request([span.start for span in cells.boxes.box], cells.boxes.shape, ghosts=True, mask=mask)
        options = candidate.config.forecast
        changes = {"uncertainty": False, "ensemble": 0, "hold": 1, "precision": precision or options.precision}
        options = options.model_copy(update=changes)
        self._coupling = Coupling(cells.boxes.comm, model.moved(cells.domain), options, request, chosen_path())
        self.use = self._coupling.use

    def of_batch(self, padded: Array) -> Array:
        """From padded states (field, batch, *padded) to their tendencies (field, batch, *box)."""
        self._coupling.evaluate_checked(self._cells.unpadded(padded, self._ghosts), has_batch=True)
        return np.nan_to_num(self._coupling.tendency(), posinf=0.0, neginf=0.0)

    def __call__(self, padded: Array) -> Array:
        """The same for one state, as a `Tendency`."""
        return self.of_batch(padded[:, None])[:, 0]


class Head:
    """At first every expert answers zero. Building it is collective, and all ranks then hold the same weights.

    ``missed`` (field,) is the normalised size of what the unclosed solver misses in a step.

    Attributes:
        push_per_answer: (field,): the push of an answer of 1. It is ``missed``, alike for twins under a symmetry.
    """

    def __init__(self, candidate: Candidate, cells: Cells, sample: TrueSample, missed: Array) -> None:
        domain = cells.domain
        self.candidate = candidate
        self.spec = replace(candidate.spec, domain=domain)
        self.push_per_answer = np.sqrt(np.mean([abs(view.inputs) @ missed**2 for view in domain.group], axis=0))
        length = domain.flux_width if domain.form == "flux" else 1.0
        time_step = (domain.family or domain).time_step
        self._units = replace(sample.units, term=self.push_per_answer * sample.units.unit * length / time_step)
        self._stencil = self.spec.in_all_views[0]
        self._true_rows = sample.stencils(self._stencil, NOVELTY_ROWS)
        self._start(self._blurred(1.0), None)

    def _blurred(self, share_left: float) -> Array:
        """True stencils (row, feature), with noise of the size of the gap that so much of the missed push leaves.

        The experts' inputs are whitened on these. True stencils alone may hardly vary in some directions, in which the
        first steps of descent would then give the closure a huge gain.
        """
        raw = self._true_rows[:SAMPLE_SIZE].copy()
        fields = self._stencil.field[: self._stencil.values]
        sizes = share_left * self.push_per_answer[fields] / STRONG_GAIN
        raw[:, : len(fields)] += sizes * np.random.default_rng(0).standard_normal((len(raw), len(fields)))
        return raw

    def _start(self, raw: Array, seen: Array | None) -> None:
        domain = self.spec.domain
        # Between walls or coasts, even a uniform flux would change a uniform state.
        has_offset = all(domain.grid.periodic) and not domain.has_coast
        if has_offset and seen is not None:
            has_offset = follows_levels(self._stencil, raw, seen)
        self._raw = raw
        self._features = whitened_features(self.spec, self._units, raw, has_offset or domain.form == "tendency")
        self._novelty = novelty_of(Communicator(), self.spec, self._features, raw, [self._true_rows])
        self.learner = start_head(self.spec, self._features, raw, seen, np.float64)

    def _answers(self, raw: Array) -> Array:
        """(row, observable)."""
        self.learner.begin(0)
        answers, _ = self.learner.forward(raw.T[None])
        return answers[0].T

    def start_anew(self, share_left: float) -> None:
        """From the linear fit of the present answers, as the other routes start from that of the known terms.

        The experts then learn only what that fit leaves, in steps of that size.
        """
        raw = self._blurred(share_left)
        self._start(raw, self._answers(raw))

    def model(self) -> Model:
        """For the evaluators. It has no variance."""
        variance = np.zeros((len(self.learner.parameters[0]), 2, self._stencil.observables))
        return model_from(InMemory(head_arrays(self.learner, self._units, self._novelty, variance)), self.spec)

    def arrays(self, share_left: float) -> dict[str, Array]:
        """The variables of the model's file. Its variance follows from the share of the gap that it has left."""
        answers = self._answers(self._raw)
        seen = answers + share_left * np.random.default_rng(0).standard_normal(answers.shape)
        return model_arrays(
            self.learner, self._units, FeatureStatistics(self._features, self._raw, seen, self._novelty)
        )
