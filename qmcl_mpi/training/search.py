"""The order in which the automatic closure tries its candidates.

Short fits settle one key after another. The winner then meets a few of its neighbours in a longer round. The best
of those is trained on for as long as that lowers the validation error.

The search keeps no state: given the same scores it takes the same path, which is how a stopped one goes on.
"""

import math
from typing import Protocol

from .candidates import CHALLENGERS, NOISE, Candidates, Choice

WORTH_A_CHANGE = 0.95  # of the error so far; smaller gains are mostly chance
WORTH_ANOTHER_ROUND = 0.85


class Trials(Protocol):
    """Trains candidates and runs them on the validation trajectories. Asking again costs nothing."""

    def error(self, choice: Choice) -> float:
        """Infinite if the fit or the forecast fails."""

    def endures(self, choice: Choice) -> bool:
        """Whether a long forecast stays bounded."""


def _merit(candidates: Candidates, trials: Trials, choice: Choice) -> float:
    """Less is better."""
    return trials.error(choice) * candidates.handicap(choice)


def _climb(candidates: Candidates, trials: Trials, best: Choice, key: str) -> Choice:
    """Go up one ladder while that pays; if the first rung does not, go down."""
    origin = best
    for direction in (1, -1):
        tried = candidates.moved(origin, key, direction)
        while tried is not None:
            if _merit(candidates, trials, tried) < WORTH_A_CHANGE * _merit(candidates, trials, best):
                best = tried
            elif math.isfinite(trials.error(best)) or key != NOISE:
                break
            tried = candidates.moved(tried, key, direction)
        if best is not origin:
            break
    return best


def _steadiest(candidates: Candidates, trials: Trials, finalists: list[Choice]) -> Choice:
    """The most accurate one that endures, with more noise if need be; failing that, the most accurate."""
    ranked = sorted(finalists, key=lambda choice: _merit(candidates, trials, choice))
    for choice in ranked:
        if trials.endures(choice):
            return choice
    noisier = candidates.moved(ranked[0], NOISE, 1)
    while noisier is not None:
        if trials.endures(noisier):
            return noisier
        noisier = candidates.moved(noisier, NOISE, 1)
    return ranked[0]


def _train_on(candidates: Candidates, trials: Trials, best: Choice) -> Choice:
    """Add rounds while they pay, or else all those that the user asked for."""
    while (longer := candidates.longer(best)) is not None:
        if not candidates.length_is_open:
            best = longer
            continue
        if not trials.endures(longer) and (noisier := candidates.moved(longer, NOISE, 1)):
            longer = noisier  # a longer fit that has turned unstable gets one more try
        before, after = trials.error(best), trials.error(longer)
        if (not trials.endures(longer), after) >= (not trials.endures(best), before):
            break
        best = longer
        if after > WORTH_ANOTHER_ROUND * before:
            break
    return best


def search(candidates: Candidates, trials: Trials) -> Choice:
    best = candidates.start
    trials.error(best)
    for key in candidates.ladders:
        best = _climb(candidates, trials, best, key)
    challengers = [candidates.moved(best, key, rungs) for key, rungs in CHALLENGERS]
    finalists = [candidates.longer(choice) or choice for choice in (best, *challengers) if choice is not None]
    return _train_on(candidates, trials, _steadiest(candidates, trials, finalists))
