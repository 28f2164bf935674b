"""The order in which the automatic closure tries its candidates.

Short fits screen the keys. The best are then trained on by successive halving: each round is longer than the last, and
has fewer candidates. Those of one round run side by side.

The search keeps no state: given the same scores it takes the same path, which is how a stopped one goes on.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ...base import Array, slices
from ...config.choices import CORRECTIONS, DELAYS, MINIBATCHES, NOISE, REGULARISATION, Choice
from ..climate.ensemble import MEMBERS, minimise
from .memory_space import MemorySpace
from .rollout_space import FINALISTS, RolloutSpace
from .screening import screen
from .space import Ladders, SearchSpace
from .supervised_space import SupervisedSpace

WORTH_MEMORY = 0.9  # of the error without it, since a step with memory costs more
FEWEST_ROUNDS = 3  # with memory: the third is the first with closed runs of full length
SAME_CLIMATE = 0.15  # a smaller gap between distributions may be chance
PROMISING = 1.25  # of that error: the most from which a short fit with memory may still catch up
SETBACK = 1.1  # of the best error, up to which a round is followed by those that the data call for
OVERFIT = 0.85  # a training error below this share of the validation error calls for more regularisation


class Scores(Protocol):
    """Trains candidates and tries them on the validation data. Asking again costs nothing."""

    def errors(self, choices: Sequence[Choice]) -> list[float]:
        """Side by side. One is infinite if its fit or its forecast fails."""

    def training_error(self, choice: Choice) -> float:
        """The same measure on the training data."""

    def are_stable(self, choices: Sequence[Choice]) -> list[bool]:
        """Side by side: whether a long forecast stays bounded."""

    def climate_gap(self, choice: Choice) -> float:
        """How far the distribution of a long forecast lies from the data's: up to 1, or infinite after a blow-up."""


def _error(trials: Scores, choice: Choice) -> float:
    return trials.errors([choice])[0]


def _is_stable(trials: Scores, choice: Choice) -> bool:
    return trials.are_stable([choice])[0]


def _ranked(merit: Callable[[Choice, float], float], trials: Scores, field: list[Choice]) -> list[Choice]:
    """The best first."""
    merits = list(map(merit, field, trials.errors(field)))
    return [field[i] for i in np.argsort(merits, kind="stable")]


def _survivors(space: RolloutSpace, trials: Scores, field: list[Choice], retries: int) -> list[Choice]:
    """The best few that are stable, with up to ``retries`` more rungs of noise if need be; failing that, the best."""
    ranked = _ranked(space.promise if space.longer(field[0]) else space.merit, trials, field)
    noisier = filter(None, (space.moved(ranked[0], NOISE, rungs) for rungs in range(1, retries + 1)))
    for few in (*(ranked[part] for part in slices(len(ranked), FINALISTS)), *([choice] for choice in noisier)):
        if stable := list(itertools.compress(few, trials.are_stable(few))):
            return stable
    return ranked[:1]


def _by_halving(space: RolloutSpace, trials: Scores, screened: list[Choice]) -> Choice:
    """Add rounds while they pay, or else all those that the user asked for."""
    left = _survivors(space, trials, [space.longer(own) or own for own in space.entrants(screened)], retries=3)
    best = left[0]
    while space.longer(left[0]) is not None:
        left = _survivors(space, trials, list(filter(None, map(space.longer, space.entrants(left)))), retries=1)
        (before, after), (was_stable, is_stable) = (ask([best, left[0]]) for ask in (trials.errors, trials.are_stable))
        is_better = after < space.worth_keeping * before if is_stable == was_stable else is_stable
        if is_better or not space.length_is_open:
            best = left[0]
        promises = is_better and after < space.worth_another_round * before
        if space.length_is_open and not (promises or (space.has_more_data(left[0]) and after < SETBACK * before)):
            break
    return best


def _best_round(space: RolloutSpace, trials: Scores, short: Choice) -> Choice:
    """Train at length, and take the round with the least error among those whose long run stays near the data.

    Later rounds often gain nothing in a forecast, and are what keeps a long run on the attractor.
    """
    rounds = [short]
    while (longer := space.longer(rounds[-1])) is not None:
        rounds.append(longer)
        if not space.length_is_open or len(longer[MINIBATCHES]) < FEWEST_ROUNDS or space.has_more_data(longer):
            continue
        gains = _error(trials, longer) < WORTH_MEMORY * min(trials.errors(rounds[:-1]))
        if not gains and min(map(trials.climate_gap, rounds[1:])) < SAME_CLIMATE:
            break
    if not space.length_is_open:
        return rounds[-1]
    _error(trials, rounds[-1])  # the others lie on its way
    finalists = rounds[1:] if any(trials.are_stable(rounds[1:])) else rounds
    nearest = min(map(trials.climate_gap, finalists))
    near = [choice for choice in finalists if trials.climate_gap(choice) <= nearest + SAME_CLIMATE]
    return _ranked(space.merit, trials, near)[0]


def _by_climate(space: MemorySpace, trials: Scores, short: Choice) -> Choice:
    """If every round blows up, training repeats with more noise."""
    trained = _best_round(space, trials, short)
    if not _is_stable(trials, trained) and (noisier := space.moved(short, NOISE, 1)):
        steadier = _best_round(space, trials, noisier)
        return steadier if _is_stable(trials, steadier) else trained
    return trained


def _without_overfit(space: SupervisedSpace, trials: Scores, short: Choice) -> Choice:
    """The long fit is repeated while more regularisation pays, and must beat the short one."""
    best = _ranked(space.merit, trials, list(map(space.longer, space.entrants(short))))[0]
    while not math.isfinite(error := _error(trials, best)) or trials.training_error(best) < OVERFIT * error:
        smoother = space.moved(best, REGULARISATION, 1)
        if smoother is None or _error(trials, smoother) > error:
            break
        best = smoother
    return short if space.length_is_open and _error(trials, short) < _error(trials, best) else best


def _as_given(space: RolloutSpace, trials: Scores) -> Choice:
    """With nothing to choose, only the last round is validated."""
    choice = space.start
    while longer := space.longer(choice):
        choice = longer
    _error(trials, choice)
    return choice


def search(space: SearchSpace, trials: Scores, memoryless: float = math.inf) -> Choice:
    """The best candidate. A search with memory is cut short if it has no hope of beating the error ``memoryless``."""
    if isinstance(space, RolloutSpace) and not space.open_keys:
        return _as_given(space, trials)
    if math.isfinite(memoryless) and DELAYS in space.ladders:
        first = _ranked(space.merit, trials, list(filter(None, [space.start, space.moved(space.start, DELAYS, 1)])))[0]
        if _error(trials, first) > PROMISING * memoryless:
            return first
    screened = screen(space, trials.errors)
    if isinstance(space, SupervisedSpace):
        return _without_overfit(space, trials, screened[0])
    if isinstance(space, MemorySpace):
        return _by_climate(space, trials, screened[0])
    assert isinstance(space, RolloutSpace)
    return _by_halving(space, trials, screened)


def search_by_score(space: SupervisedSpace, best: Choice, scores: Callable[[list[Choice]], list[float]]) -> Choice:
    """The best offline fit, or the same with a round for its long waves; and then calibrated, if that does better.

    ``scores`` makes closed runs of several candidates side by side, and asking again costs nothing.
    """

    def winner(choices: list[Choice]) -> Choice:
        return choices[int(np.argmin(scores(choices)))]

    plain = winner([space.for_long_waves(best), best])
    if CORRECTIONS in plain:  # they are the user's own
        return plain

    def corrected(corrections: Array) -> Choice:
        return plain | {CORRECTIONS: corrections.round(3).tolist()}

    spec = space.spec_of(plain)
    found = minimise(
        lambda members: np.array(scores(list(map(corrected, members)))), spec.correction_count, (spec.seed, MEMBERS)
    )
    return winner([plain, corrected(found)])


def memory_pays(trials: Scores, with_memory: Choice, without: Choice) -> bool:
    is_better = _error(trials, with_memory) < WORTH_MEMORY * _error(trials, without)
    return is_better and (_is_stable(trials, with_memory) or not _is_stable(trials, without))


def traded_for_time(
    space: RolloutSpace, trials: Scores, best: Choice, ladders: Ladders, time_of: Callable[[Choice], float]
) -> Choice:
    """A trained closure, with each of the settings in ``ladders`` as far as it pays. ``time_of`` models its cost."""

    def merit(choice: Choice) -> float:
        return space.with_time(_error(trials, choice), time_of(choice))

    most_error = space.most_given_up * _error(trials, best)
    for key, values in ladders.items():
        tried = [best, *(best | {key: value} for value in values)]
        mild = itertools.takewhile(lambda found: found[1] <= most_error, zip(tried, trials.errors(tried), strict=True))
        winner = min((choice for choice, _ in mild), key=merit, default=best)
        if merit(winner) < space.worth_a_change * merit(best) and _is_stable(trials, winner):
            best = winner
    return best
