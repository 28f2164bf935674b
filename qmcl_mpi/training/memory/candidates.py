"""Whether the automatic closure tries memory, and the settings among which it then chooses."""

import math
from typing import Literal

from ...closure.settings import MEMORYLESS, REFINABLE, ForecastSettings
from ...grid.geometry import Geometry
from ...grid.stencil import Stencil
from ..candidates import (
    BANDWIDTH,
    FADING,
    MINIBATCHES,
    NOISE,
    REGULARISATION,
    SAMPLES,
    STENCIL,
    STENCILS,
    WHITENING,
    Candidates,
    Choice,
    Ladders,
    basis_keys,
    nearest_size,
    obstacles,
)
from ..refined import minibatch_seconds
from ..tiles import copies_in_slot, patch_shape

DELAYS, SIZE = "conditioning.delays", "basis.size"
USUAL_FADING = 0.97
SITES = 512  # in a minibatch, if that leaves the fewest windows
FEWEST_WINDOWS, MOST_WINDOWS = 4, 8
# Per round: modelled seconds on one core in one dimension, and the fewest and most minibatches.
SHORT_FIT = [(6.0, 80, 200), (1.5, 30, 60)]
ROUNDS = [(36.0, 400, 1200), (5.0, 80, 200), (14.0, 150, 400), (20.0, 200, 600)]


def _memory_keys(given: Choice) -> list[str]:
    """The user's keys that only a closure with memory can keep."""
    if given.get(FADING) == 0:
        return []
    return basis_keys(given) + [FADING] * (FADING in given) + [DELAYS] * (given.get(DELAYS) == 2)


def memory_options(
    wish: bool | Literal["auto"] | None, given: Choice, forecast: ForecastSettings
) -> list[tuple[bool, Choice]]:
    """For closure.memory = ``wish``, each search: whether it refines a memory, and the user's keys that it keeps."""
    calling = _memory_keys(given)
    barring = [key for key, value in MEMORYLESS.items() if given.get(key) == value]
    barring += ["forecast.hold"] * ((forecast.hold or 1) > 1)
    if barring and (wish is True or (wish is None and calling)):
        raise ValueError(f"{'closure.memory = true' if wish else calling[0]} asks for memory, but {barring[0]} bars it")
    if wish is False and calling:
        raise ValueError(f"{calling[0]} asks for memory, but closure.memory is false")
    if obstacles(given):
        return [(False, {FADING: USUAL_FADING} | given if wish is True else given)]
    if wish is None:
        # Without a warm-up a forecast has no past, and validation could not show that memory pays.
        wish = True if calling else "auto" if forecast.history else False
    without = {key: value for key, value in given.items() if key not in (*calling, "refinement.warm_up")}
    if wish is True:
        return [(True, given)]
    return [(False, without)] + [(True, given)] * (wish == "auto" and not barring)


class MemoryCandidates(Candidates):
    """Short fits have two brief rounds. The winner begins anew with long ones."""

    title = "with memory"

    def _lay_out(self, geometry: Geometry, cost: float) -> tuple[Choice, Ladders]:
        ndim, given = geometry.grid.ndim, self._given
        stencils = [[3], [5], [7]] if (geometry.form, ndim) == ("tendency", 1) else STENCILS[geometry.form, ndim][:3]
        stencils = [[1]] if geometry.grid.size == 1 else stencils
        stencil = given.get(STENCIL, stencils[len(stencils) // 2])
        samples: int = given.get(SAMPLES, max(nearest_size(64 * cost), 2 * given.get(SIZE, 0)))
        largest = min(samples, int(given.get("basis.rank", samples)))
        sizes = sorted({min(largest, math.ceil(samples * share)) for share in (3 / 8, 3 / 4)})
        sites = math.prod(patch_shape(geometry)) * copies_in_slot(geometry) * Stencil(geometry, stencil, True).views
        start = REFINABLE | {
            "closure.method": "refined",
            "basis.kind": "joint",
            "basis.scaling": "whiten",
            "basis.whitening": 0.5,
            "basis.floor": 0.01,
            "basis.stencil": stencil,
            "basis.delays": 8,
            SIZE: sizes[0],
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
            "refinement.windows": min(max(SITES // sites, FEWEST_WINDOWS), MOST_WINDOWS),
        }
        ladders: Ladders = {DELAYS: [1, 2], STENCIL: stencils, FADING: [0.9, USUAL_FADING, 0.99]}
        return start, ladders | {"basis.delays": [2, 8], SIZE: sizes, NOISE: [1.0, 8.0]}

    def _lengths(self, choice: Choice, rounds: list[tuple[float, int, int]]) -> list[int]:
        recipe, lengths = self._recipe_of(choice), []
        for index, (seconds, fewest, most) in enumerate(rounds):
            affordable = self._effort * seconds / minibatch_seconds(recipe, index)
            lengths.append(int(min(max(round(affordable, -1), fewest), most)))
        return lengths

    def _short_fit(self) -> list[int]:
        return self._given[MINIBATCHES][:2] if MINIBATCHES in self._given else self._lengths(self.start, SHORT_FIT)

    def longer(self, choice: Choice) -> Choice | None:
        if not self.length_is_open:
            return super().longer(choice)
        done, lengths = choice[MINIBATCHES], self._lengths(choice, ROUNDS)
        rounds = len(SHORT_FIT) if done == self.start[MINIBATCHES] else len(done) + 1
        return choice | {MINIBATCHES: lengths[:rounds]} if rounds <= len(ROUNDS) else None

    def challengers(self, choice: Choice, round_number: int) -> list[Choice]:
        return []

    def handicap(self, choice: Choice) -> float:
        return 1.0

    def largest(self) -> list[Choice]:
        return [self.start | {key: self.ladders[key][-1] for key in (STENCIL, SIZE, DELAYS) if key in self.ladders}]
