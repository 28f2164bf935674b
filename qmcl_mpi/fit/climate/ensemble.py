"""Fitting a few parameters with an ensemble of runs, and no derivative.

Residuals get an ensemble Kalman inversion, in its square-root form and in a few tempered steps. A lone score has no
known target, so it gets an evolution strategy, which needs only the members' order.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...base import Array

ITERATIONS, FEWEST_MEMBERS = 4, 8
WEIGHT = 30.0  # of an iteration's typical misfit, against the spread of its members
SPREADS = (1.5, 1.0, 0.6, 0.3)  # of the members in each iteration, where there is only a score
MEMBERS = 50  # the key of their random stream
RETREAT = 0.5  # of the spread, after an iteration in which nearly all members fail


def members_for(parameters: int) -> int:
    return max(FEWEST_MEMBERS, 2 * parameters + 2)


def _first_members(parameters: int, seed: Sequence[int]) -> Array:
    """(member, parameter), in opposite pairs, with exactly zero mean and unit covariance."""
    pairs = members_for(parameters) // 2
    half = np.linalg.qr(np.random.default_rng(seed).standard_normal((pairs, parameters)))[0] * np.sqrt(pairs)
    return np.concatenate([half, -half])


def _updated(members: Array, residuals: Array) -> Array:
    """The residuals' noise is taken to be as large as they are, since a closure never meets its statistics exactly."""
    count, mean = len(members), residuals.mean(axis=0)
    scale = np.sqrt(WEIGHT / (np.median(np.square(residuals).sum(axis=1)) + 1e-300))
    departures, answers = members - members.mean(axis=0), scale * (residuals - mean) / np.sqrt(count)
    values, vectors = np.linalg.eigh(np.eye(count) + answers @ answers.T)
    weights = (vectors / values) @ vectors.T @ answers @ (scale * mean) / np.sqrt(count)
    return members.mean(axis=0) - weights @ departures + (vectors / np.sqrt(values)) @ vectors.T @ departures


def invert(residuals_of: Callable[[int, Array], Array], parameters: int, seed: Sequence[int]) -> Array:
    """Parameters with small residuals, under a standard normal prior.

    ``residuals_of`` takes the iteration and (member, parameter), and gives (member, value); NaN where a member fails.
    """
    members = _first_members(parameters, seed)
    for iteration in range(ITERATIONS):
        residuals = residuals_of(iteration, members)
        is_sound = np.isfinite(residuals).all(axis=1)
        if is_sound.sum() < 3:
            members = RETREAT * members
            continue
        moved = _updated(members[is_sound], residuals[is_sound])
        # A failed member comes back opposite to a sound one, and nearer to their mean.
        opposite = moved.mean(axis=0) - RETREAT * (moved - moved.mean(axis=0))
        members = np.concatenate([moved, np.resize(opposite, (len(members) - len(moved), parameters))])
    return members.mean(axis=0)


def minimise(scores_of: Callable[[Array], Array], parameters: int, seed: Sequence[int]) -> Array:
    """Parameters with a low score, a few units from zero.

    ``scores_of`` takes (member, parameter), and gives each member's score; infinity where it fails.
    """
    centre, better_half = np.zeros(parameters), members_for(parameters) // 2
    weights = np.log((better_half + 0.5) / np.arange(1, better_half + 1))  # as in Hansen's CMA-ES
    for iteration, spread in enumerate(SPREADS):
        members = centre + spread * _first_members(parameters, (*seed, iteration))
        scores = scores_of(members)
        best = np.argsort(scores, kind="stable")[:better_half]
        if (own := weights * np.isfinite(scores[best])).any():
            centre = own @ members[best] / own.sum()
    return centre
