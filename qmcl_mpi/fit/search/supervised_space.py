"""The candidates that are fitted to inputs and outputs, without memory and with it."""

import math
from collections.abc import Callable

from ...config.choices import (
    DELAYS,
    FADING,
    MINIBATCHES,
    PATCH,
    REGULARISATION,
    SAMPLES,
    STENCIL,
    USUAL_FADING,
    WHITENING,
    WINDOWS,
    Choice,
)
from ...config.data import DataSettings
from ...config.sections import windows_in_round
from ...config.spec import ModelSpec
from ...data.tiles import Tiling
from ...domain.domain import Domain
from ...parallel.cost import Load, Rates
from ..patch_finish import ERROR_TILES
from .space import SIZES, Ladders, SearchSpace, nearest_size, wider, with_round

CONSERVING, GROWTH = "measurement.conserving", "measurement.growth"
WARM_UP, LONG_WEIGHT, LONG_GAIN = "refinement.warm_up", "refinement.long_weight", "refinement.long_gain"
# By dimension: the widths from narrow to wide, and the one at the start.
STENCILS = {1: ([3, 5, 9, 13, 19], 9), 2: ([3, 5, 7, 9], 5), 3: ([1, 3, 5], 3)}
PATCHES = {1: [1, 3, 5], 2: [1, 3, 5, 7], 3: [1, 3]}
MOST_SAMPLES = 1024
SHORT = 150  # minibatches of a short fit
WORK_POWER = 0.04  # twice the online work must also gain 3%
PASSES = 4  # over the data, in the long fit
FEWEST, MOST = 1000, 4000  # minibatches of the long fit, though it makes at least one pass
LAST_SHARE = 0.1  # the length of the round that adapts a model to closed runs, over that of the long fit
LONG_WEIGHT_FOR_RUNS = 0.3
USUAL_WARM_UP, LONGEST_WARM_UP = 32, 64
SITES, FEWEST_WINDOWS, MOST_WINDOWS = 256, 4, 64  # of a minibatch with memory
WORK = 3.0  # the arithmetic of a training sample, with all that is no matrix product, over that of a forecast
STEP_SECONDS, WINDOW_SECONDS = 1.5e-3, 3e-4  # per output: the optimiser's step, and the calls for one tile
CALL_SECONDS = 2e-4  # of one time, where the times come in turn


class SupervisedSpace(SearchSpace):
    """``is_scored`` by the user's runs."""

    worth_a_change = 0.99  # short fits see the same tiles, so little of a gain is chance
    late_keys = (REGULARISATION,)
    is_scored = False
    _tiles = 0
    _tile_shape: tuple[int, ...] = (1,)

    def __init__(
        self,
        domain: Domain,
        given: Choice,
        cost: float,
        spec_of: Callable[[Choice], ModelSpec],
        data: DataSettings,
        history: int,
    ) -> None:
        self._data, self._history = data, history
        super().__init__(domain, given, cost, spec_of)

    def _lay_out(self, domain: Domain, cost: float) -> tuple[Choice, Ladders]:
        data, ndim = self._data, domain.grid.ndim
        widths, width = STENCILS[ndim]
        start = {STENCIL: [width], SAMPLES: min(nearest_size(32 * cost), MOST_SAMPLES), WHITENING: 0.75, PATCH: 3}
        start |= {CONSERVING: bool(data.centred), GROWTH: 1.0, REGULARISATION: 0.01, WINDOWS: 16}
        ladders: Ladders = {
            CONSERVING: [False, True] if data.centred else [],
            GROWTH: [0.0, 1.0, 2.0] if data.amplitude is None else [],
            PATCH: PATCHES[ndim],
            STENCIL: [[width] for width in widths] if set(data.inputs) - set(data.stencil) else [],
            WHITENING: [0.5, 0.75, 1.0],
            SAMPLES: [size for size in SIZES if size <= MOST_SAMPLES],
            REGULARISATION: [0.01, 0.1, 1.0],
        }
        return start | {LONG_WEIGHT: 0.0, LONG_GAIN: 1.0}, {key: values for key, values in ladders.items() if values}

    def _short_fit(self) -> list[int]:
        return self._given.get(MINIBATCHES, [SHORT])[:1]

    def merit(self, choice: Choice, error: float) -> float:
        return float(error * self.spec_of(choice).site_flops ** WORK_POWER)

    def largest(self) -> list[Choice]:
        return [self.start | {key: self.ladders[key][-1] for key in (STENCIL, PATCH, DELAYS) if key in self.ladders}]

    def tiling(self, shortest: int) -> Tiling:
        """``shortest`` is the least, among training and validation, of their longest runs of snapshots."""
        spec = self.spec_of(self.largest()[0])
        return Tiling(spec.domain.grid, spec.reach, min(self.start[WARM_UP], shortest // 2) if self.remembers else None)

    def take_data(self, tiling: Tiling, tiles: int) -> None:
        """Once it is known how many there are to train on."""
        self._tile_shape, self._tiles = tiling.shape, tiles

    def longer(self, choice: Choice) -> Choice:
        """A short fit, with the long one after it."""
        if MINIBATCHES in self._given:
            return choice | {MINIBATCHES: self._given[MINIBATCHES]}
        windows = windows_in_round(choice[WINDOWS], 1)
        one_pass = self._tiles / windows
        length = max(1.0, self._cost) * max(min(max(PASSES * one_pass, FEWEST), MOST), one_pass)
        if WINDOWS in self._given:
            return choice | {MINIBATCHES: [SHORT, int(round(length, -1))]}
        widened = wider(windows, length / MOST)
        return with_round(choice, int(round(length * windows / widened, -1)), widened)

    def entrants(self, short: Choice) -> list[Choice]:
        """Of the long fit. Data that it cannot see several times over may bear twice the experts."""
        has_many = self.length_is_open and PASSES * self._tiles > MOST * windows_in_round(short[WINDOWS], 1)
        return [short, *(self.doubled(short) if has_many else [])]

    def _tile_seconds(self, spec: ModelSpec) -> float:
        return (
            len(spec.stencils) * WINDOW_SECONDS + math.prod(self._tile_shape) * WORK * spec.site_flops / Rates().flops
        )

    def minibatch_loads(self, choice: Choice) -> list[Load]:
        spec, windows = self.spec_of(choice), windows_in_round(choice[WINDOWS], len(choice[MINIBATCHES]) - 1)
        outputs, times = len(spec.stencils), self._tile_shape[0] if self.remembers else 1
        descent = Load(
            "the windows",
            windows * self._tile_seconds(spec),
            windows,
            outputs * times * CALL_SECONDS,
            3,
            6 * spec.site_flops,
        )
        return [descent, Load("the optimiser", outputs * STEP_SECONDS, 3 * outputs)]

    def validation_loads(self, choice: Choice) -> list[Load]:
        return [Load("validation", ERROR_TILES * self._tile_seconds(self.spec_of(choice)) / WORK, ERROR_TILES)]

    def rounds_of(self, choice: Choice) -> list[Choice]:
        """Only the last round attends to the long waves."""
        return [*super().rounds_of(choice | {LONG_WEIGHT: 0.0, LONG_GAIN: 1.0})[:-1], super().rounds_of(choice)[-1]]

    def for_long_waves(self, best: Choice) -> Choice:
        """The best offline fit, with one more round that attends to the long waves."""
        lengths = [*best[MINIBATCHES], math.ceil(LAST_SHARE * best[MINIBATCHES][-1])]
        return best | {MINIBATCHES: lengths, LONG_WEIGHT: LONG_WEIGHT_FOR_RUNS} | self._given

    @property
    def open_keys(self) -> list[str]:
        by_score = [LONG_WEIGHT] if self.is_scored else []
        return [*super().open_keys, *(key for key in by_score if key not in self._given)]


class SupervisedMemorySpace(SupervisedSpace):
    """A step with memory costs more, so it starts from narrower stencils and patches."""

    title, remembers, worth_a_change = "with memory", True, SearchSpace.worth_a_change

    def _lay_out(self, domain: Domain, cost: float) -> tuple[Choice, Ladders]:
        start, ladders = super()._lay_out(domain, cost)
        sites = math.prod(Tiling(domain.grid, 0, 0).shape[1:])
        start |= {STENCIL: [3], PATCH: 1, DELAYS: 1, FADING: USUAL_FADING}
        start[SAMPLES] = max(start[SAMPLES], 2 * self._given.get("basis.size", 0))
        start[WARM_UP] = min(self._history or USUAL_WARM_UP, LONGEST_WARM_UP)
        start[WINDOWS] = min(max(SITES // sites, FEWEST_WINDOWS), MOST_WINDOWS)
        first: Ladders = {DELAYS: [1, 2] if self._data.amplitude is None else [1]}
        kept = {key: values for key, values in ladders.items() if key not in (WHITENING, SAMPLES)}
        return start, first | kept | {FADING: [0.9, USUAL_FADING, 0.99]}
