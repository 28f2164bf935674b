"""The candidates with memory that are trained through closed runs."""

import math

from ...config.choices import (
    BANDWIDTH,
    BASIS_SIZE,
    DELAYS,
    FADING,
    MINIBATCHES,
    NOISE,
    REGULARISATION,
    SAMPLES,
    STENCIL,
    USUAL_FADING,
    WHITENING,
    WINDOWS,
    Choice,
)
from ...config.sections import FILTER_BASIS, REFINABLE
from ...data.patches import copies_in_slot
from ...domain.domain import Domain
from ...domain.stencils import local_stencil
from ...parallel.cost import Load
from ..rollout_cost import minibatch_seconds
from .rollout_space import FEWEST_WINDOWS, STENCILS, RolloutSpace
from .space import Ladders, nearest_size

SITES = 512  # in a minibatch, if that leaves the fewest windows
MOST_WINDOWS = 8
CLIMATE_STEPS = {1: 3000, 2: 1000, 3: 300}  # of a long run, by the number of dimensions
# Per round: modelled seconds on one core in one dimension, and the fewest and most minibatches.
SHORT_FIT = [(6.0, 80, 200), (1.5, 30, 60)]
ROUNDS = [(36.0, 400, 1200), (5.0, 80, 200), (14.0, 150, 400), (20.0, 200, 600)]


class MemorySpace(RolloutSpace):
    """Short fits have two brief rounds. The winner begins anew with long ones."""

    title, remembers, late_keys = "with memory", True, (NOISE,)

    def _lay_out(self, domain: Domain, cost: float) -> tuple[Choice, Ladders]:
        ndim, given = domain.grid.ndim, self._given
        stencils = [[3], [5], [7]] if (domain.form, ndim) == ("tendency", 1) else STENCILS[domain.form, ndim][:3]
        stencils = [[1]] if domain.grid.size == 1 else stencils
        stencil = given.get(STENCIL, stencils[len(stencils) // 2])
        samples: int = given.get(SAMPLES, max(nearest_size(64 * cost), 2 * given.get(BASIS_SIZE, 0)))
        largest = min(samples, int(given.get("basis.rank", samples)))
        sizes = sorted({min(largest, math.ceil(samples * share)) for share in (3 / 8, 3 / 4)})
        sites = self._window_cells * copies_in_slot(domain) * local_stencil(domain, stencil, True).views
        start = REFINABLE | {
            "closure.method": "refined",
            "basis.kind": "joint",
            **{f"basis.{key}": value for key, value in FILTER_BASIS.items()},
            "basis.stencil": stencil,
            "basis.delays": 8,
            BASIS_SIZE: sizes[0],
            "conditioning.scaling": "whiten",
            WHITENING: 0.5,
            BANDWIDTH: 8.0,  # under a wide kernel the filter starts out nearly linear, which trains well
            STENCIL: stencil,
            SAMPLES: samples,
            DELAYS: 1,
            FADING: USUAL_FADING,
            REGULARISATION: 0.005,
            NOISE: 1.0,
            "refinement.warm_up": 96,
            "refinement.unroll": 24,
            WINDOWS: min(max(SITES // sites, FEWEST_WINDOWS), MOST_WINDOWS),
        }
        ladders: Ladders = {DELAYS: [1, 2], STENCIL: stencils, FADING: [0.9, USUAL_FADING, 0.99]}
        return start, ladders | {"basis.delays": [2, 8], BASIS_SIZE: sizes, NOISE: [1.0, 8.0]}

    def _lengths(self, choice: Choice, rounds: list[tuple[float, int, int]]) -> list[int]:
        spec, lengths = self.spec_of(choice), []
        for index, (seconds, fewest, most) in enumerate(rounds):
            affordable = self._effort * seconds / minibatch_seconds(spec, index)
            lengths.append(int(min(max(round(affordable, -1), fewest), most)))
        return lengths

    def _usual_rounds(self, cost: float) -> int:
        return len(ROUNDS)

    def _with_usual_round(self, choice: Choice) -> Choice:
        done = choice[MINIBATCHES]
        rounds = len(SHORT_FIT) if done == self.start[MINIBATCHES] else len(done) + 1
        return choice | {MINIBATCHES: self._lengths(choice, ROUNDS)[:rounds]}

    def _short_fit(self) -> list[int]:
        return self._given[MINIBATCHES][:2] if MINIBATCHES in self._given else self._lengths(self.start, SHORT_FIT)

    def long_run_loads(self, choice: Choice) -> list[Load]:
        return self._run_loads(choice, CLIMATE_STEPS[self.spec_of(choice).domain.grid.ndim])

    def merit(self, choice: Choice, error: float) -> float:
        return error

    def largest(self) -> list[Choice]:
        return [
            self.start | {key: self.ladders[key][-1] for key in (STENCIL, BASIS_SIZE, DELAYS) if key in self.ladders}
        ]
