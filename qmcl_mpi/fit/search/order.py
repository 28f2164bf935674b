"""The order in which the automatic closure tries its candidates.

Short fits settle one key after another. The winner is then trained at length, in the way that suits its
objective.

The search keeps no state: given the same scores it takes the same path, which is how a stopped one goes on.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...base import Array
from ...config.choices import CORRECTIONS, DELAYS, MINIBATCHES, NOISE, REGULARISATION, Choice
from ..climate.ensemble import MEMBERS, minimise
from .memory_space import MemorySpace
from .rollout_space import RolloutSpace
from .space import Ladders, SearchSpace
from .supervised_space import SupervisedSpace

WORTH_MEMORY = 0.9  # of the error without it, since a step with memory costs more
FEWEST_ROUNDS = 3  # with memory: the third is the first with closed runs of full length
SAME_CLIMATE = 0.15  # a smaller gap between distributions may be chance
PROMISING = 1.25  # of that error: the most from which a short fit with memory may still catch up
HOPELESS = 1.1  # of the best merit, at which a ladder of settings after training ends
OVERFIT = 0.85  # a training error below this share of the validation error calls for more regularisation


class Scores(Protocol):
    """Trains candidates and tries them on the validation data. Asking again costs nothing."""

    def error(self, choice: Choice) -> float:
        """Infinite if the fit or the forecast fails."""

    def training_error(self, choice: Choice) -> float:
        """The same measure on the training data."""

    def is_stable(self, choice: Choice) -> bool:
        """Whether a long forecast stays bounded."""

    def climate_gap(self, choice: Choice) -> float:
        """How far the distribution of a long forecast lies from the data's: up to 1, or infinite after a blow-up."""


def _merit(space: SearchSpace, trials: Scores, choice: Choice) -> float:
    """Less is better."""
    return space.merit(choice, trials.error(choice))


def climb(space: SearchSpace, trials: Scores, best: Choice, key: str) -> Choice:
    """Go up one ladder while that pays; if the first rung does not, go down."""
    origin = best
    for direction in (1, -1):
        tried = space.moved(origin, key, direction)
        while tried is not None:
            if _merit(space, trials, tried) < space.worth_a_change * _merit(space, trials, best):
                best = tried
            elif math.isfinite(trials.error(best)) or key != NOISE:
                break
            tried = space.moved(tried, key, direction)
        if best is not origin:
            break
    return best


def _steadiest(space: RolloutSpace, trials: Scores, finalists: list[Choice], retries: int) -> Choice:
    """The best one that is stable, with up to ``retries`` more rungs of noise if need be; failing that, the best."""
    ranked = sorted(finalists, key=lambda choice: _merit(space, trials, choice))
    noisier = [space.moved(ranked[0], NOISE, rungs) for rungs in range(1, retries + 1)]
    return next((choice for choice in (*ranked, *noisier) if choice and trials.is_stable(choice)), ranked[0])


def _train_on(space: RolloutSpace, trials: Scores, best: Choice) -> Choice:
    """Add rounds while they pay, or else all those that the user asked for."""
    while (longer := space.longer(best)) is not None:
        finalists = [longer, *space.challengers(longer, len(longer[MINIBATCHES]))]
        longer = _steadiest(space, trials, finalists, retries=1)
        before, after = trials.error(best), trials.error(longer)
        is_as_stable = trials.is_stable(longer) == trials.is_stable(best)
        is_better = after < space.worth_keeping * before if is_as_stable else trials.is_stable(longer)
        if is_better or not space.length_is_open:
            best = longer
        if space.length_is_open and not (is_better and after < space.worth_another_round * before):
            break
    return best


def _with_challengers(space: RolloutSpace, trials: Scores, short: Choice) -> Choice:
    """The winner of the short fits meets a few of its neighbours in longer rounds."""
    finalists = [space.longer(choice) or choice for choice in (short, *space.challengers(short, 2))]
    return _train_on(space, trials, _steadiest(space, trials, finalists, retries=3))


def _best_round(space: RolloutSpace, trials: Scores, short: Choice) -> Choice:
    """Train at length, and take the round with the least error among those whose long run stays near the data.

    Later rounds often gain nothing in a forecast, and are what keeps a long run on the attractor.
    """
    rounds = [short]
    while (longer := space.longer(rounds[-1])) is not None:
        rounds.append(longer)
        if not space.length_is_open or len(longer[MINIBATCHES]) < FEWEST_ROUNDS:
            continue
        gains = trials.error(longer) < WORTH_MEMORY * min(map(trials.error, rounds[:-1]))
        if not gains and min(map(trials.climate_gap, rounds[1:])) < SAME_CLIMATE:
            break
    if not space.length_is_open:
        return rounds[-1]
    finalists = rounds[1:] if any(map(trials.is_stable, rounds[1:])) else rounds
    nearest = min(map(trials.climate_gap, finalists))
    return min(
        (choice for choice in finalists if trials.climate_gap(choice) <= nearest + SAME_CLIMATE), key=trials.error
    )


def _by_climate(space: MemorySpace, trials: Scores, short: Choice) -> Choice:
    """If every round blows up, training repeats with more noise."""
    trained = _best_round(space, trials, short)
    if not trials.is_stable(trained) and (noisier := space.moved(short, NOISE, 1)):
        steadier = _best_round(space, trials, noisier)
        return steadier if trials.is_stable(steadier) else trained
    return trained


def _without_overfit(space: SupervisedSpace, trials: Scores, short: Choice) -> Choice:
    """The long fit is repeated while more regularisation pays, and must beat the short one."""
    best = space.longer(short)
    while not math.isfinite(trials.error(best)) or trials.training_error(best) < OVERFIT * trials.error(best):
        smoother = space.moved(best, REGULARISATION, 1)
        if smoother is None or trials.error(smoother) > trials.error(best):
            break
        best = smoother
    return short if space.length_is_open and trials.error(short) < trials.error(best) else best


def search(space: SearchSpace, trials: Scores, memoryless: float = math.inf) -> Choice:
    """The best candidate. A search with memory is cut short if it has no hope of beating the error ``memoryless``."""
    best = space.start
    trials.error(best)
    for key in space.ladders:
        if key not in space.late_keys:
            best = climb(space, trials, best, key)
        if key == DELAYS and trials.error(best) > PROMISING * memoryless:
            return best
    if isinstance(space, SupervisedSpace):
        return _without_overfit(space, trials, best)
    if isinstance(space, MemorySpace):
        return _by_climate(space, trials, best)
    assert isinstance(space, RolloutSpace)
    return _with_challengers(space, trials, best)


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
    is_better = trials.error(with_memory) < WORTH_MEMORY * trials.error(without)
    return is_better and (trials.is_stable(with_memory) or not trials.is_stable(without))


def traded_for_time(
    space: RolloutSpace, trials: Scores, best: Choice, ladders: Ladders, time_of: Callable[[Choice], float]
) -> Choice:
    """A trained closure, with each of the settings in ``ladders`` as far as it pays. ``time_of`` models its cost."""

    def merit(choice: Choice) -> float:
        return space.with_time(trials.error(choice), time_of(choice))

    most_error = space.most_given_up * trials.error(best)
    for key, values in ladders.items():
        tried = [best]
        for value in values:
            if trials.error(best | {key: value}) > most_error:
                break
            tried.append(best | {key: value})
            if merit(tried[-1]) > HOPELESS * min(map(merit, tried)):
                break
        winner = min(tried, key=merit)
        if merit(winner) < space.worth_a_change * merit(best) and trials.is_stable(winner):
            best = winner
    return best
