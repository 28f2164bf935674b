"""The first round of a search: short fits of many candidates side by side, whose noisy errors are pooled.

A design varies all keys at once. The logarithm of the error is then taken as a sum of one smooth effect per key, plus
noise, so that every fit tells of every key and no single one decides. Further waves try what that model favours.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ...config.choices import NOISE, SAMPLES, Choice
from .space import SearchSpace

REACH, NEAR_KEYS = 3, (SAMPLES, NOISE)  # rungs from the start that the design takes in; and keys that get one
SHUFFLES = 200  # of which the design is the most even
WAVE, WAVES = 4, 2  # candidates in each further wave, and the most of those
# The model is a Gaussian process. It averages over these sizes of an effect and of the noise, by their likelihood.
EFFECTS, NOISES = (0.04, 0.15, 0.6), (0.02, 0.06, 0.15)
SMOOTH_RUNGS = 2.0
OUTLIER = 1.0  # above the median logarithm; a failure counts as that


def distinct(choices: Sequence[Choice]) -> list[Choice]:
    return [choice for i, choice in enumerate(choices) if choice not in choices[:i]]


def _design(space: SearchSpace, keys: list[str]) -> list[Choice]:
    """The start and others, twice as many as keys. Each key takes its values equally often, and no two go together."""
    options = []
    for key in keys:
        ladder, reach = space.ladders[key], 1 if key in NEAR_KEYS else REACH
        place = ladder.index(space.start[key])
        options.append([place, *(i for i in range(len(ladder)) if 0 < abs(i - place) <= reach)])
    count, rng = max(2 * len(keys), *map(len, options)), np.random.default_rng(0)
    columns = np.transpose([np.resize(own, count) for own in options])
    tries = [np.vstack([columns[:1], rng.permuted(columns[1:], axis=0)]) for _ in range(SHUFFLES)]

    def unevenness(rungs: np.ndarray) -> tuple[int, int]:
        centred = count * rungs - rungs.sum(axis=0)
        return -len({*map(tuple, rungs.tolist())}), int(np.square(np.triu(centred.T @ centred, 1)).sum())

    found = []
    for rungs in min(tries, key=unevenness):
        choice = space.start | {key: space.ladders[key][rung] for key, rung in zip(keys, rungs, strict=True)}
        smaller = (space.moved(choice, SAMPLES, -fewer) for fewer in (1, 2))
        found.append(choice if space.is_affordable(choice) else next(filter(None, smaller), space.start))
    return distinct(found)


def _pooled(space: SearchSpace, keys: list[str], tried: list[Choice], errors: list[float]) -> Callable[[Choice], float]:
    """The error that these fits let one expect of any choice."""
    logs = np.log(np.maximum(errors, 1e-30))
    if not np.isfinite(logs).any():
        return lambda choice: 1.0
    logs = np.minimum(logs, np.median(logs[np.isfinite(logs)]) + OUTLIER)
    rungs = [np.array([space.ladders[key].index(choice[key]) for choice in tried]) for key in keys]
    # Per key, (rung, fit): how alike the effects are.
    alike = [
        np.exp(-0.5 * ((np.arange(len(space.ladders[key]))[:, None] - own) / SMOOTH_RUNGS) ** 2)
        for key, own in zip(keys, rungs, strict=True)
    ]
    variances = np.array(list(itertools.product(*[EFFECTS] * len(keys), NOISES))) ** 2
    parts = [*(own[at] for own, at in zip(alike, rungs, strict=True)), np.eye(len(tried))]
    covariances, centred = np.tensordot(variances, parts, 1) + 1.0, logs - logs.mean()
    solved = np.linalg.solve(covariances, np.broadcast_to(centred[:, None], (len(variances), len(tried), 1)))[..., 0]
    misfits = solved @ centred + np.linalg.slogdet(covariances)[1]
    likelihoods = np.exp(-0.5 * (misfits - misfits.min()))
    solved *= (likelihoods / likelihoods.sum())[:, None]
    # Rounded, so that ranks on unlike processors decide alike.
    effects = [(own @ (variances[:, i] @ solved)).round(4) for i, own in enumerate(alike)]
    level = round(logs.mean() + solved.sum(), 4)
    return lambda choice: math.exp(
        level + sum(own[space.ladders[key].index(choice[key])] for key, own in zip(keys, effects, strict=True))
    )


def _favoured(
    space: SearchSpace, keys: list[str], tried: list[Choice], merit: Callable[[Choice], float]
) -> list[Choice]:
    """The choices on a way downhill from the best fit, up to one rung beyond the fits. The best come first."""
    seen, here = list(tried), None
    known = {key: [space.ladders[key].index(choice[key]) for choice in tried] for key in keys}
    while (best := min(seen, key=merit)) != here:
        here = best
        for key, rungs in itertools.product(keys, (1, -1)):
            other = space.moved(here, key, rungs)
            if other and min(known[key]) - 1 <= space.ladders[key].index(other[key]) <= max(known[key]) + 1:
                seen += [] if other in seen else [other]
    return sorted(seen, key=merit)


def screen(space: SearchSpace, measure: Callable[[Sequence[Choice]], list[float]]) -> list[Choice]:
    """All that was tried, the most promising first. ``measure`` gives validation errors, side by side."""
    keys = [key for key, ladder in space.ladders.items() if key not in space.late_keys and len(ladder) > 1]
    tried = _design(space, keys) if keys else [space.start]
    if len(measure(tried)) == 1:
        return tried

    def merit(choice: Choice, error: float) -> float:
        """A key keeps its start unless another value shows some gain."""
        changes = sum(choice[key] != space.start[key] for key in keys)
        return float(space.promise(choice, error) / space.worth_a_change ** (changes / 2))

    expected = _pooled(space, keys, tried, measure(tried))
    for wave in range(WAVES):
        favoured = _favoured(space, keys, tried, lambda choice: merit(choice, expected(choice)))  # noqa: B023
        if wave and favoured[0] in tried:
            break
        tried += [choice for choice in favoured if choice not in tried][:WAVE]
        expected = _pooled(space, keys, tried, measure(tried))
    # A fit goes on from its own parameters, so its own error counts as much as what the others say.
    merits = [
        merit(choice, math.sqrt(error * expected(choice))) for choice, error in zip(tried, measure(tried), strict=True)
    ]
    return [tried[i] for i in np.argsort(merits, kind="stable")]
