"""The order in which the automatic closure tries its candidates.

Short fits settle one key after another. The winner then meets a few of its neighbours in longer rounds,
for as long as those lower the validation error.

The search keeps no state: given the same scores it takes the same path, which is how a stopped one goes on.
"""

import math
from typing import Protocol

from ..config.choices import DELAYS
from .candidates import MINIBATCHES, NOISE, Candidates, Choice

WORTH_A_CHANGE = 0.95  # of the error so far; smaller gains are mostly chance
WORTH_ANOTHER_ROUND = 0.75
WORTH_MEMORY = 0.9  # of the error without it, since a step with memory costs more
FEWEST_ROUNDS = 3  # with memory: the third is the first with closed runs of full length
SAME_CLIMATE = 0.15  # a smaller gap between distributions may be chance
PROMISING = 1.25  # of that error: the most from which a short fit with memory may still catch up


class Ladder(Protocol):
    def moved(self, choice: Choice, key: str, rungs: int) -> Choice | None:
        """The choice some rungs up or down the values of one key, if there is such a candidate."""

    def penalty(self, choice: Choice) -> float:
        """The factor by which a choice's validation error counts against it."""


class Scored(Protocol):
    """Trains candidates and tries them on the validation data. Asking again costs nothing."""

    def error(self, choice: Choice) -> float:
        """Infinite if the fit or the forecast fails."""


class Trials(Scored, Protocol):
    def is_stable(self, choice: Choice) -> bool:
        """Whether a long forecast stays bounded."""


class MemoryTrials(Trials, Protocol):
    def climate_gap(self, choice: Choice) -> float:
        """How far the distribution of a long forecast lies from the data's: up to 1, or infinite after a blow-up."""


def _merit(candidates: Ladder, trials: Scored, choice: Choice) -> float:
    """Less is better."""
    return trials.error(choice) * candidates.penalty(choice)


def climb(candidates: Ladder, trials: Scored, best: Choice, key: str, worth: float = WORTH_A_CHANGE) -> Choice:
    """Go up one ladder while that pays; if the first rung does not, go down."""
    origin = best
    for direction in (1, -1):
        tried = candidates.moved(origin, key, direction)
        while tried is not None:
            if _merit(candidates, trials, tried) < worth * _merit(candidates, trials, best):
                best = tried
            elif math.isfinite(trials.error(best)) or key != NOISE:
                break
            tried = candidates.moved(tried, key, direction)
        if best is not origin:
            break
    return best


def _steadiest(candidates: Candidates, trials: Trials, finalists: list[Choice], retries: int) -> Choice:
    """The best one that endures, with up to ``retries`` more rungs of noise if need be; failing that, the best."""
    ranked = sorted(finalists, key=lambda choice: _merit(candidates, trials, choice))
    noisier = [candidates.moved(ranked[0], NOISE, rungs) for rungs in range(1, retries + 1)]
    return next((choice for choice in (*ranked, *noisier) if choice and trials.is_stable(choice)), ranked[0])


def _train_on(candidates: Candidates, trials: Trials, best: Choice) -> Choice:
    """Add rounds while they pay, or else all those that the user asked for."""
    while (longer := candidates.longer(best)) is not None:
        finalists = [longer, *candidates.challengers(longer, len(longer[MINIBATCHES]))]
        longer = _steadiest(candidates, trials, finalists, retries=1)
        before, after = trials.error(best), trials.error(longer)
        is_better = after < before if trials.is_stable(longer) == trials.is_stable(best) else trials.is_stable(longer)
        if is_better or not candidates.length_is_open:
            best = longer
        if candidates.length_is_open and not (is_better and after < WORTH_ANOTHER_ROUND * before):
            break
    return best


def search(candidates: Candidates, trials: Trials) -> Choice:
    best = candidates.start
    trials.error(best)
    for key in candidates.ladders:
        best = climb(candidates, trials, best, key)
    finalists = [candidates.longer(choice) or choice for choice in (best, *candidates.challengers(best, 2))]
    return _train_on(candidates, trials, _steadiest(candidates, trials, finalists, retries=3))


def _best_round(candidates: Candidates, trials: MemoryTrials, short: Choice) -> Choice:
    """Train at length, and take the round with the least error among those whose long run stays near the data.

    Later rounds often gain nothing in a forecast, and are what keeps a long run on the attractor.
    """
    rounds = [short]
    while (longer := candidates.longer(rounds[-1])) is not None:
        rounds.append(longer)
        if not candidates.length_is_open or len(longer[MINIBATCHES]) < FEWEST_ROUNDS:
            continue
        gains = trials.error(longer) < WORTH_MEMORY * min(map(trials.error, rounds[:-1]))
        if not gains and min(map(trials.climate_gap, rounds[1:])) < SAME_CLIMATE:
            break
    if not candidates.length_is_open:
        return rounds[-1]
    finalists = rounds[1:] if any(map(trials.is_stable, rounds[1:])) else rounds
    nearest = min(map(trials.climate_gap, finalists))
    return min(
        (choice for choice in finalists if trials.climate_gap(choice) <= nearest + SAME_CLIMATE), key=trials.error
    )


def search_memory(candidates: Candidates, trials: MemoryTrials, memoryless: float = math.inf) -> Choice:
    """The best closure with memory. The search is cut short if it has no hope of beating the error ``memoryless``."""
    best = candidates.start
    trials.error(best)
    for key in candidates.ladders:
        if key != NOISE:  # which only a long run can judge
            best = climb(candidates, trials, best, key)
        if key == DELAYS and trials.error(best) > PROMISING * memoryless:
            return best
    trained = _best_round(candidates, trials, best)
    if not trials.is_stable(trained) and (noisier := candidates.moved(best, NOISE, 1)):
        steadier = _best_round(candidates, trials, noisier)
        return steadier if trials.is_stable(steadier) else trained
    return trained


def memory_pays(trials: Trials, with_memory: Choice, without: Choice) -> bool:
    is_better = trials.error(with_memory) < WORTH_MEMORY * trials.error(without)
    return is_better and (trials.is_stable(with_memory) or not trials.is_stable(without))
