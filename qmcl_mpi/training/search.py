"""The order in which the automatic closure tries its candidates.

Short fits settle one key after another. The winner then meets a few of its neighbours in a longer round. The best
of those is trained on for as long as that lowers the validation error.

The search keeps no state: given the same scores it takes the same path, which is how a stopped one goes on.
"""

import math
from typing import Protocol

from .candidates import CHALLENGERS, NOISE, NOVELTY_LIMIT, Candidates, Choice

WORTH_A_CHANGE = 0.95  # of the error so far; smaller gains are mostly chance
WORTH_ANOTHER_ROUND = 0.85
WORTH_SAFETY = 1.25


class Trials(Protocol):
    """Trains candidates and runs them on the validation trajectories. Asking again costs nothing."""

    def error(self, choice: Choice) -> float:
        """Infinite if the fit or the forecast fails."""

    def endures(self, choice: Choice) -> bool:
        """Whether a long forecast stays bounded."""


def _climb(candidates: Candidates, trials: Trials, best: Choice, key: str) -> Choice:
    """Go up one ladder while that pays; if the first rung does not, go down."""
    origin = best
    for direction in (1, -1):
        tried = candidates.moved(origin, key, direction)
        while tried is not None:
            if trials.error(tried) < WORTH_A_CHANGE * trials.error(best):
                best = tried
            elif math.isfinite(trials.error(best)) or key != NOISE:
                break
            tried = candidates.moved(tried, key, direction)
        if best is not origin:
            break
    return best


def _steadiest(candidates: Candidates, trials: Trials, finalists: list[Choice]) -> Choice:
    """The most accurate one that endures, with more noise if need be; failing that, the most accurate."""
    ranked = sorted(finalists, key=trials.error)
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


def _fade_early(candidates: Candidates, trials: Trials, best: Choice) -> Choice:
    """The lowest novelty limit that costs little here, since it is the safest on states that validation lacks."""
    allowed, chosen = WORTH_SAFETY * trials.error(best), best
    for limit in candidates.tighter_limits:
        tighter = best | {NOVELTY_LIMIT: limit}
        if not trials.error(tighter) < allowed:
            break
        chosen = tighter
    return chosen if trials.endures(chosen) else best


def search(candidates: Candidates, trials: Trials) -> Choice:
    best = candidates.start
    trials.error(best)
    for key in candidates.ladders:
        best = _climb(candidates, trials, best, key)
    challengers = [candidates.moved(best, key, rungs) for key, rungs in CHALLENGERS]
    finalists = [candidates.longer(choice) or choice for choice in (best, *challengers) if choice is not None]
    best = _train_on(candidates, trials, _steadiest(candidates, trials, finalists))
    return _fade_early(candidates, trials, best)
