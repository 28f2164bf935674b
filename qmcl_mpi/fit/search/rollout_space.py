"""The candidates that are trained through closed runs, and how much work each try gets."""

import math
from collections.abc import Callable, Sequence

from ...config.choices import (
    BANDWIDTH,
    FADING,
    MINIBATCHES,
    NOISE,
    REGULARISATION,
    SAMPLES,
    STENCIL,
    WHITENING,
    WINDOWS,
    Choice,
    basis_keys,
    obstacles,
)
from ...config.sections import MEMORYLESS, REFINABLE, windows_in_round
from ...config.spec import ModelSpec
from ...data.patches import patch_shape
from ...domain.domain import Domain
from ...equations.solver import Solver
from ...parallel.cost import Load
from ..rollout_cost import cell_steps, minibatch_bytes, minibatch_loads, minibatch_seconds, slots_in_round, window_cells
from ..step_time import closure_time, solver_time
from ..validation import RolloutSizes
from .screening import distinct
from .space import SIZES, Ladders, SearchSpace, nearest_size, wider, with_round

# By form and number of dimensions, from narrow to wide. The search starts at the second.
STENCILS = {
    ("flux", 1): [[4], [6], [8], [10], [12]],
    ("flux", 2): [[4, 1], [4, 3], [6, 3], [6, 5]],
    ("flux", 3): [[2, 1, 1], [4, 1, 1], [4, 3, 3]],
    ("tendency", 1): [[3], [7], [9], [11]],
    ("tendency", 2): [[1, 1], [3, 3], [5, 5], [7, 7]],
    ("tendency", 3): [[1, 1, 1], [3, 3, 3], [5, 5, 5]],
}
# The neighbours (key, rungs) that the best short fit meets in the second round: these pay only with longer training.
CHALLENGERS = [(STENCIL, 1), (SAMPLES, 1), (NOISE, -1), (REGULARISATION, -1)]
FIELD, FINALISTS = 6, 2  # candidates in the second round, and in each later one
# Many data get further rounds, each with GROWTH times the work of the one before. The last makes so many passes.
PASSES, COMPILED_PASSES, GROWTH = 1, 8, 4
LEAST_GROWTH = 1.5  # of the first of them
WIDEST_BYTES = 2**28  # to which their minibatches may widen
# Regularisation pays on states beyond the data, which a few validation trajectories seldom hold.
SMOOTHNESS_PENALTY = 1.15  # on the error, per rung below the start
UNREFINED_BASIS = 48  # where the user's keys call for a basis
# Per round: modelled seconds on one core in one dimension, and the fewest and most minibatches.
ROUNDS = [(2.5, 100, 300), (6.0, 150, 500), (22.0, 500, 1500), (30.0, 700, 2400)]
COMPILED_ROUNDS = [(2.0, 200, 600), (6.0, 400, 1400), (48.0, 600, 2800), (60.0, 800, 5000)]
WIDE_FROM, WIDE_WINDOWS = 2, 64  # the compiled rounds from this index on lose nothing by wider minibatches
# The power of a step's time by which an error counts, at a closure.cost of 1. A finer grid's error falls at least
# with the fourth root of its time, so a saving that passes this test is a gain against refining too.
WORTH_OF_TIME = 0.2
MOST_GIVEN_UP = 1.15
FEWEST_WINDOWS = 4  # of a minibatch, where they are larger than patches
HIGHER_DIMENSIONS = 2.0  # times those seconds


class RolloutSpace(SearchSpace):
    """It validates by ``runs``. ``samples`` counts the cells times the times of each problem that it trains on."""

    rounds, neighbours, field = ROUNDS, CHALLENGERS, FIELD
    worth_keeping, worth_another_round = 1.0, 0.75  # the error after a round, over that before it

    def __init__(
        self,
        domain: Domain,
        given: Choice,
        cost: float,
        spec_of: Callable[[Choice], ModelSpec],
        runs: RolloutSizes,
        samples: Sequence[int],
    ) -> None:
        self.runs, self._window_cells = runs, window_cells(domain, isinstance(runs.system, Solver))
        self._solver_time, self._worth_of_time = solver_time(runs.system, domain.scheme), WORTH_OF_TIME
        self._effort = max(1.0, cost) * (1 if domain.grid.ndim == 1 else HIGHER_DIMENSIONS)
        self._rounds = self._usual_rounds(cost)
        self.refines = not obstacles(given)
        super().__init__(domain, given, cost, spec_of)
        if self.start["conditioning.scaling"] != "whiten":
            self.ladders.pop(WHITENING, None)
        self._growths = self._growths_for(samples) if self.length_is_open else []

    def _usual_rounds(self, cost: float) -> int:
        """The last gains little for its time."""
        return len(self.rounds) if cost > 1 else len(self.rounds) - 1

    def _short_fit(self) -> list[int]:
        return self._given[MINIBATCHES][:1] if MINIBATCHES in self._given else [self._length(self.start, 0)]

    def _lay_out(self, domain: Domain, cost: float) -> tuple[Choice, Ladders]:
        ndim = domain.grid.ndim
        stencils, wanted = STENCILS[domain.form, ndim], cost * (64 if ndim == 1 else 32)
        start = REFINABLE | MEMORYLESS | {STENCIL: stencils[1], SAMPLES: nearest_size(wanted)}
        start |= {"conditioning.scaling": "whiten", WHITENING: 0.5}
        ladders: Ladders = {STENCIL: stencils, SAMPLES: SIZES, WHITENING: [0.25, 0.5, 0.75]}
        if domain.grid.size == 1:  # a single cell has no neighbours
            start[STENCIL] = [1]
            del ladders[STENCIL], ladders[WHITENING]
        return (
            _refined(domain, self._window_cells, start, ladders)
            if self.refines
            else _unrefined(self._given, start, ladders)
        )

    def _last_usual_round(self) -> tuple[int, ModelSpec]:
        """Its minibatches, and the spec of the start there."""
        choice = self.start
        while len(choice[MINIBATCHES]) < self._rounds:
            choice = self._with_usual_round(choice)
        return choice[MINIBATCHES][-1], self.spec_of(choice)

    def _growths_for(self, samples: Sequence[int]) -> list[float]:
        """The work of each round that the data call for, over that of the last usual one.

        The members of a family share the minibatches and the experts, so they call for one, however few their data.
        """
        length, spec = self._last_usual_round()
        seen = length * slots_in_round(spec, self._rounds - 1) * cell_steps(spec, self._rounds - 1)
        if spec.suits_compiled_descent:
            growth = max(COMPILED_PASSES * sum(samples) / seen, min(math.sqrt(len(samples)), GROWTH))
        else:
            growth = PASSES * sum(samples) / seen
        growths: list[float] = []
        while growth >= LEAST_GROWTH:
            growths, growth = [growth, *growths], growth / GROWTH
        return growths

    def has_more_data(self, choice: Choice) -> bool:
        """Whether it has yet to take a round that the data call for."""
        return bool(self._growths) and len(choice[MINIBATCHES]) < self._rounds + len(self._growths)

    def _roomier(self, best: Choice) -> Choice:
        """Larger than both this and the start, and less regularised. Such steps may pay only together, and late."""
        roomy = self.moved(best, REGULARISATION, -1) or best
        for key in (STENCIL, SAMPLES):
            if key in self.ladders:
                roomy = self.moved(roomy | {key: max(best[key], self.start[key])}, key, 1) or roomy
        return roomy

    def entrants(self, ranked: list[Choice]) -> list[Choice]:
        """Of the next round, from those that are left after this one, the best first."""
        best, done = ranked[0], len(ranked[0].get(MINIBATCHES, [0]))
        if done == 1:
            roomy = self._roomier(best) if self._cost >= 1 else None
            challengers = [roomy, *(self.moved(best, key, rungs) for key, rungs in self.neighbours)]
            return distinct([best, *filter(None, challengers), *ranked[1:]])[: self.field]
        larger = self.doubled(best) if done >= self._rounds and self.has_more_data(best) else []
        return distinct([best, *larger, *ranked[1:]])[:FINALISTS]

    def with_time(self, error: float, closure: float) -> float:
        """The merit of an error, for a closure of this `closure_time`."""
        return float(error * (1 + closure / self._solver_time) ** (self._worth_of_time / math.sqrt(self._cost)))

    def merit(self, choice: Choice, error: float) -> float:
        if not self.refines:
            return error
        rungs = sum(value > choice[REGULARISATION] for value in self.ladders.get(REGULARISATION, []))
        return self.with_time(SMOOTHNESS_PENALTY**rungs * error, closure_time(self.spec_of(choice)))

    def promise(self, choice: Choice, error: float) -> float:
        """A user who asks for a cheap closure gets no such patience."""
        return super().promise(choice, error) if self._cost >= 1 else self.merit(choice, error)

    @property
    def most_given_up(self) -> float:
        """A factor on a trained closure's error. Its time is only modelled, so accuracy is not staked on that."""
        return MOST_GIVEN_UP if self._cost >= 1 else math.inf

    def after_training(self) -> Ladders:
        """Settings that trade a trained closure's accuracy against its time, from the mildest on."""
        return {}

    def _length(self, choice: Choice, index: int) -> int:
        spec = self.spec_of(choice)
        seconds, fewest, most = (COMPILED_ROUNDS if spec.suits_compiled_descent else self.rounds)[index]
        affordable = self._effort * seconds / minibatch_seconds(spec, index)
        return int(min(max(round(affordable, -1), fewest), most))

    def _begun(self, choice: Choice, windows: int) -> Choice:
        """With one round more, whose length is still open. It has so many ``windows``, unless the user set them."""
        begun = with_round(choice, 1, windows)
        return begun | {WINDOWS: self._given[WINDOWS]} if WINDOWS in self._given else begun

    def _with_usual_round(self, choice: Choice) -> Choice:
        done = choice[MINIBATCHES]
        is_wide = len(done) >= WIDE_FROM and self.spec_of(choice).suits_compiled_descent
        begun = self._begun(choice, WIDE_WINDOWS if is_wide else windows_in_round(choice[WINDOWS], len(done)))
        # The second round compares models of different sizes, and gives them all the same minibatches.
        return begun | {MINIBATCHES: [*done, self._length(self.start if len(done) == 1 else begun, len(done))]}

    def _with_data_round(self, choice: Choice, growth: float) -> Choice:
        """All candidates get the same modelled time, so the whole grows no faster than the data."""
        (length, usual), done = self._last_usual_round(), choice[MINIBATCHES]
        seconds = growth * length * minibatch_seconds(usual, self._rounds - 1)
        fewest = slots_in_round(usual, self._rounds - 1)
        windows = wider(fewest, growth)
        while windows > fewest and minibatch_bytes(self.spec_of(self._begun(choice, windows)), 1) > WIDEST_BYTES:
            windows //= 2
        begun = self._begun(choice, windows)
        length = int(round(seconds / minibatch_seconds(self.spec_of(begun), len(done)), -1))
        return begun | {MINIBATCHES: [*done, max(10, length)]}

    def longer(self, choice: Choice) -> Choice | None:
        done = choice.get(MINIBATCHES, [])
        if self.length_is_open and len(done) < self._rounds:
            return self._with_usual_round(choice)
        if self.has_more_data(choice):
            return self._with_data_round(choice, self._growths[len(done) - self._rounds])
        wanted = self._given.get(MINIBATCHES, [])
        return choice | {MINIBATCHES: wanted[: len(done) + 1]} if self.refines and len(done) < len(wanted) else None

    def largest(self) -> list[Choice]:
        """For each stencil that may be tried, the largest model on it."""
        found = []
        for stencil in self.ladders.get(STENCIL, [self.start[STENCIL]]):
            sizes = self.ladders.get(SAMPLES, [self.start[SAMPLES]])
            choices = [self.start | {STENCIL: stencil, SAMPLES: size} for size in sizes]
            found += [choice for choice in choices if self.is_affordable(choice)][-1:]
        return found

    def grown(self, choice: Choice) -> Choice:
        """As large as the data may make it, after all its rounds."""
        for _ in self._growths:
            choice = (self.doubled(choice) or [choice])[0]
        while longer := self.longer(choice):
            choice = longer
        return choice

    @property
    def open_keys(self) -> list[str]:
        return [*super().open_keys, *([WINDOWS] if self.length_is_open and WINDOWS not in self._given else [])]

    def minibatch_loads(self, choice: Choice) -> list[Load]:
        return minibatch_loads(self.spec_of(choice), len(choice[MINIBATCHES]) - 1)

    def _run_loads(self, choice: Choice, steps: int) -> list[Load]:
        return [self.runs.step_load(self.spec_of(choice)).times(steps)] if self.refines else []

    def validation_loads(self, choice: Choice) -> list[Load]:
        return self._run_loads(choice, self.runs.steps)

    def long_run_loads(self, choice: Choice) -> list[Load]:
        return self._run_loads(choice, self.runs.long_steps)


def _refined(domain: Domain, cells: int, start: Choice, ladders: Ladders) -> tuple[Choice, Ladders]:
    """A window has so many ``cells``."""
    own = {"closure.method": "refined", NOISE: 16.0, REGULARISATION: 0.1, BANDWIDTH: 2.0}
    unroll, windows = (8, 32) if domain.grid.ndim == 1 else (4, 16)
    windows = max(FEWEST_WINDOWS, 2 * round(windows / 2 * math.prod(patch_shape(domain)) / cells))
    # On a single cell each of the windows stands for many.
    minibatch = {"refinement.unroll": unroll, WINDOWS: 8 if domain.grid.size == 1 else windows}
    ladders = {NOISE: [1.0, 4.0, 16.0, 64.0], **ladders, BANDWIDTH: [1.0, 2.0], REGULARISATION: [0.005, 0.1]}
    return start | own | minibatch, ladders


def _unrefined(given: Choice, start: Choice, ladders: Ladders) -> tuple[Choice, Ladders]:
    """Settings for the spectral construction alone that suit the user's own."""
    start = start | {"closure.method": "spectral", "conditioning.bandwidth": 2.0, BANDWIDTH: 1.0, REGULARISATION: 1e-5}
    start["measurement.kind"] = "local_linear" if given.get(SAMPLES) == "all" else "ridge"
    start[SAMPLES] = max(start[SAMPLES], given.get("basis.size", 0))
    settled = start | given
    if settled[FADING] > 0 or settled["conditioning.every"] > 1 or basis_keys(given):
        size = min(UNREFINED_BASIS, given.get("basis.rank", UNREFINED_BASIS))
        if settled[SAMPLES] != "all":
            size = min(size, max(1, settled[SAMPLES] // 2))
        start |= {"basis.kind": "joint", "basis.size": size, "basis.stencil": settled[STENCIL]}
        start |= {"basis.scaling": "whiten", "basis.whitening": 0.5, "basis.bandwidth": 4.0, "basis.floor": 0.01}
    ladders = ladders | {SAMPLES: sorted({*SIZES, start[SAMPLES]}), BANDWIDTH: [4.0**power for power in range(-3, 3)]}
    if settled["measurement.kind"] != "expectation":
        ladders[REGULARISATION] = [1e-7, 1e-5, 1e-3, 1e-1]
    return start, ladders
