"""The candidates that must be cheap: on a high-order scheme, or for a closure.cost below 1."""

import math

from ...config.choices import (
    ALL_VIEWS,
    ANCHOR_COUNT,
    BANDWIDTH,
    HOLD,
    NOISE,
    REGULARISATION,
    ROUGHNESS,
    SAMPLES,
    STENCIL,
    SYMMETRY,
    Choice,
)
from ...domain.domain import OWN_SCHEME, Domain
from .rollout_space import WORTH_OF_TIME, RolloutSpace
from .space import MOST_AVERAGED, Ladders, nearest_size

# By form and number of dimensions: the start, and its ladder. An error crosses several cells in a step, so length
# counts for more than width.
LONG_STENCILS = {
    ("flux", 1): ([8], [[6], [8], [10], [12]]),
    ("flux", 2): ([10, 1], [[6, 1], [8, 1], [10, 1], [8, 3]]),
    ("flux", 3): ([8, 1, 1], [[6, 1, 1], [8, 1, 1], [6, 3, 3]]),
    ("tendency", 2): ([5, 5], [[3, 3], [5, 5], [7, 7]]),
}
LONG_WINDOWS = {1: 32, 2: 8}  # steps, by the number of dimensions; they gain more than further minibatches do
EXPERTS, ANCHORS = 32, 8
THRESHOLDS = [0.004, 0.008, 0.016, 0.03, 0.06, 0.12, 0.25]
MOST_WORTH_OF_TIME = 0.5
MARGIN = 0.7  # of the error on a grid twice as fine: a few validation runs scatter, and their best try leans low
URGENCY = 8  # the power by which an error above that counts
CHALLENGERS = [(STENCIL, 1), (SAMPLES, 1), (NOISE, -1), (SAMPLES, -1), (REGULARISATION, -1)]


class LeanSpace(RolloutSpace):
    """One view of each site, few anchors, and in the end only the rough sites."""

    neighbours = CHALLENGERS
    _target = math.inf

    def compete_with(self, coarse: float, twice_finer: float, ndim: int) -> None:
        """From the errors of the untrained scheme: first beat that grid, and then save time at the rate of refining."""
        rate = math.log2(coarse / twice_finer) / (ndim + 1)
        self._worth_of_time = min(max(rate, WORTH_OF_TIME), MOST_WORTH_OF_TIME)
        self._target = MARGIN * twice_finer if self._cost >= 1 else math.inf

    def with_time(self, error: float, closure: float) -> float:
        return super().with_time(error * max(1.0, error / self._target) ** (URGENCY - 1), closure)

    def _lay_out(self, domain: Domain, cost: float) -> tuple[Choice, Ladders]:
        start, ladders = super()._lay_out(domain, cost)
        start[ANCHOR_COUNT] = ANCHORS
        if all(domain.grid.periodic):  # only the mean over the views lets nothing through a mirror
            start[SYMMETRY] = "learnt"
        if domain.scheme != OWN_SCHEME:  # it damps short waves itself, and leaves a term that switches sharply
            start |= {SAMPLES: nearest_size(EXPERTS * cost), NOISE: 1.0, REGULARISATION: 0.005}
            if domain.grid.ndim in LONG_WINDOWS:
                start["refinement.unroll"] = LONG_WINDOWS[domain.grid.ndim]
            del ladders[BANDWIDTH], ladders[REGULARISATION]
            if stencils := LONG_STENCILS.get((domain.form, domain.grid.ndim)):
                start[STENCIL], ladders[STENCIL] = stencils
        return start, ladders

    def after_training(self) -> Ladders:
        spec = self.spec_of(self.start)
        may_pay = spec.stencil.views < spec.in_all_views[0].views and len(spec.domain.group) <= MOST_AVERAGED
        views: Ladders = {ALL_VIEWS: [True]} if may_pay else {}
        return views | {ROUGHNESS: THRESHOLDS, HOLD: [2, 4]}
