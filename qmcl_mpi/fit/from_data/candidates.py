"""The settings among which a closure from data is chosen, and the order in which they are tried."""

import math
from collections.abc import Callable
from typing import Any, Protocol

from ...data.tiles import Tiling
from ...evaluators.from_data.settings import DataRecipe
from ..candidates import COST_MARGIN, MINIBATCHES, REGULARISATION, SAMPLES, STENCIL, WHITENING, Choice, on_ladder
from ..search import Scored, climb

PATCH, CONSERVING, GROWTH = "measurement.patch", "measurement.conserving", "measurement.growth"
WINDOWS, LONG_WEIGHT, LONG_GAIN = "refinement.windows", "refinement.long_weight", "refinement.long_gain"
# By dimension: the widths from narrow to wide, and the one at the start.
STENCILS = {1: ([3, 5, 9, 13, 19], 9), 2: ([3, 5, 7, 9], 5), 3: ([1, 3, 5], 3)}
PATCHES = {1: [1, 3, 5], 2: [1, 3, 5, 7], 3: [1, 3]}
SIZES = [2**power for power in range(1, 11)]
SHORT = 150  # minibatches of a short fit
WORTH_A_CHANGE = 0.99  # of the error so far: short fits see the same tiles, so little of a gain is chance
WORK_POWER = 0.04  # twice the online work must also gain 3%
PASSES = 4  # over the data, in the long fit
FEWEST, MOST = 1000, 4000  # minibatches of the long fit, though it makes at least one pass
LAST_SHARE = 0.1  # the length of the round that adapts a model to closed runs, over that of the long fit
OVERFIT = 0.85  # a training error below this share of the validation error calls for more regularisation
LONG_WEIGHT_FOR_RUNS = 0.3
GAIN_STEPS, LARGEST_GAIN = (20, 10, 5), 200  # in per cent, of the search for a gain that suits the closed run


class DataCandidates:
    """A ``start``, and for each open key a ladder of values. The keys in ``given`` are kept.

    ``plain`` is the spec with no key chosen, and ``tiles`` is how many there are to train on.
    """

    def __init__(
        self, plain: DataRecipe, given: Choice, cost: float, tiles: int, spec_of: Callable[[Choice], DataRecipe]
    ) -> None:
        self._given, self._cost, self._tiles, self.spec = given, cost, tiles, spec_of
        data, ndim = plain.data, plain.frame.ndim
        widths, width = STENCILS[ndim]
        size = min(SIZES, key=lambda size: abs(math.log(size / (32 * cost))))
        start = {STENCIL: [width], SAMPLES: size, WHITENING: 0.75, PATCH: 3, CONSERVING: bool(data.centred)}
        start |= {GROWTH: 1.0, REGULARISATION: 0.01, WINDOWS: 16, LONG_WEIGHT: 0.0, LONG_GAIN: 1.0}
        self.start: Choice = start | given | {MINIBATCHES: given.get(MINIBATCHES, [SHORT])[:1]}
        ladders: dict[str, list[Any]] = {
            CONSERVING: [False, True] if data.centred else [],
            GROWTH: [0.0, 1.0, 2.0] if data.amplitude is None else [],
            PATCH: PATCHES[ndim],
            STENCIL: [[width] for width in widths] if set(data.inputs) - set(data.stencil) else [],
            WHITENING: [0.5, 0.75, 1.0],
            SAMPLES: SIZES,
            REGULARISATION: [0.01, 0.1, 1.0],
        }
        self.ladders = {key: values for key, values in ladders.items() if values and key not in given}

    def moved(self, choice: Choice, key: str, rungs: int) -> Choice | None:
        """The choice some rungs up or down one ladder; None past its end, or past the limit on online work."""
        other = on_ladder(self.ladders, choice, key, rungs)
        return other if other and self.spec(other).flops <= COST_MARGIN * self.spec(self.start).flops else None

    def penalty(self, choice: Choice) -> float:
        return self.spec(choice).flops ** WORK_POWER

    @property
    def largest(self) -> DataRecipe:
        """With the widest stencil and patch that may be tried."""
        return self.spec(self.start | {key: self.ladders[key][-1] for key in (STENCIL, PATCH) if key in self.ladders})

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.largest.frame, self.largest.ghosts)

    @property
    def length_is_open(self) -> bool:
        return MINIBATCHES not in self._given

    def in_full(self, choice: Choice) -> Choice:
        """A short fit, with the long one after it."""
        one_pass = self._tiles / choice[WINDOWS]
        length = max(1.0, self._cost) * max(min(max(PASSES * one_pass, FEWEST), MOST), one_pass)
        return choice | {MINIBATCHES: self._given.get(MINIBATCHES, [SHORT, int(round(length, -1))])}

    def with_gain(self, best: Choice, gain: float) -> Choice:
        """The best offline fit, with one more round that attends to the long waves."""
        lengths = [*best[MINIBATCHES], math.ceil(LAST_SHARE * best[MINIBATCHES][-1])]
        return best | {MINIBATCHES: lengths, LONG_WEIGHT: LONG_WEIGHT_FOR_RUNS, LONG_GAIN: gain} | self._given

    def open_keys(self, scored: bool) -> list[str]:
        others = [MINIBATCHES, *[LONG_WEIGHT, LONG_GAIN] * scored]
        return [*self.ladders, *(key for key in others if key not in self._given)]


def rounds_of(choice: Choice) -> list[Choice]:
    """The choice as it stands after each of its rounds. Only the last one attends to the long waves."""
    lengths, plain = choice[MINIBATCHES], choice | {LONG_WEIGHT: 0.0, LONG_GAIN: 1.0}
    return [*(plain | {MINIBATCHES: lengths[:count]} for count in range(1, len(lengths))), choice]


class Fits(Scored, Protocol):
    def training_error(self, choice: Choice) -> float: ...


def search(candidates: DataCandidates, fits: Fits) -> Choice:
    """Short fits settle one key after another. The long fit is repeated while more regularisation pays."""
    best = candidates.start
    fits.error(best)
    for key in candidates.ladders:
        best = best if key == REGULARISATION else climb(candidates, fits, best, key, WORTH_A_CHANGE)
    short, best = best, candidates.in_full(best)
    while not math.isfinite(fits.error(best)) or fits.training_error(best) < OVERFIT * fits.error(best):
        smoother = candidates.moved(best, REGULARISATION, 1)
        if smoother is None or fits.error(smoother) > fits.error(best):
            break
        best = smoother
    return short if candidates.length_is_open and fits.error(short) < fits.error(best) else best


def search_by_score(candidates: DataCandidates, best: Choice, scores: Callable[[list[Choice]], list[float]]) -> Choice:
    """The best offline fit, or a gain that does better, found in ever smaller steps.

    ``scores`` makes closed runs of several candidates side by side, and asking again costs nothing.
    """
    centre = 100
    for step in GAIN_STEPS:
        while True:
            gains = [gain for gain in (centre, centre + step, centre - step) if 0 <= gain <= LARGEST_GAIN]
            offline, *found = scores([best, *(candidates.with_gain(best, gain / 100) for gain in gains)])
            before, centre = centre, gains[found.index(min(found))]
            # Past the first size of step, what lies beyond the winner has lost already.
            if centre == before or step != GAIN_STEPS[0]:
                break
    return candidates.with_gain(best, centre / 100) if min(found) < offline else best
