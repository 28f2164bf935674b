"""Whether an ensemble is honest and sharp: spread against error, CRPS and rank histograms."""

from typing import Any

import numpy as np

from ..base import Array
from ..io.trajectories import Trajectories
from ..verdict.forecasts import LOST
from .comparison import TRAJECTORY, Comparison, plain, read_cells

SHOWN = (0.1, 0.3, 1.0)  # the leads in a table, as shares of the steps for which the forecast has skill


def crps(members: Array, truth: Array) -> Array:
    """The fair continuous ranked probability score (Ferro, 2014), for ``members`` along the first axis.

    It is E|x - truth| - E|x - x'| / 2 over distinct members, and so does not favour large ensembles.
    """
    count = len(members)
    # In a sorted ensemble, member i is the larger one of i pairs and the smaller one of count - 1 - i.
    half_gap = np.tensordot(np.arange(1 - count, count, 2), np.sort(members, axis=0), 1) / (count * (count - 1))
    return abs(members - truth).mean(axis=0) - half_gap


def _rank_counts(members: Array, truth: Array) -> Array:
    """How often the truth has 0, 1, ... members below it. Ties share their places evenly."""
    below = (members < truth).sum(axis=0).ravel()
    places = 1 + (members == truth).sum(axis=0).ravel()
    size = len(members) + 2
    return np.cumsum(np.bincount(below, 1 / places, size) - np.bincount(below + places, 1 / places, size))[:-1]


def score_ensemble(
    comparison: Comparison, forecasts: dict[str, Trajectories], count: int, lead: dict[str, Any]
) -> dict[str, Any]:
    """The scores of the ``count`` members of the first forecast, at the steps of the metrics' ``lead``. Collective.

    The CRPS of a baseline, which is a single forecast, is its absolute error.
    """
    prediction, *baselines = forecasts.values()
    leads = np.array(lead["step"])

    def members_and_truth(trajectory: int, times: slice | int) -> tuple[Array, Array]:
        members = read_cells(prediction, trajectory, slice(None), times, prefix="member_")
        return members.swapaxes(0, 1), read_cells(comparison.truth, trajectory, times)

    def measure(trajectory: int, times: slice) -> Array:
        members, true = members_and_truth(trajectory, times)
        # The mean of a few members errs by their own variance over their number, too.
        scores = [
            (1 + 1 / count) * members.var(axis=0, ddof=1),
            (members.mean(axis=0) - true) ** 2,
            crps(members, true),
        ]
        scores += [abs(read_cells(file, trajectory, times) - true) for file in baselines]
        return np.mean(scores, axis=-1)

    means = comparison.average(comparison.by_step(measure, 2 + len(forecasts), count), TRAJECTORY)
    means[:2] **= 0.5
    spread, error, *scores = (means / comparison.unit(TRAJECTORY)).mean(axis=1)[:, 0, leads - 1]

    has_skill = np.logical_and.accumulate(np.array(lead["qmcl"], float) < LOST)
    last = leads.max(where=has_skill, initial=1)
    shown = sorted({int(leads[abs(leads - share * last).argmin()]) for share in SHOWN})
    ranks = np.zeros((len(shown), count + 1))
    with comparison.comm.agreement():
        for trajectory in comparison.own_trajectories:
            for histogram, step in zip(ranks, shown, strict=True):
                if comparison.is_compared[trajectory, step - 1]:
                    histogram += _rank_counts(*members_and_truth(trajectory, step))
    comparison.comm.sum(ranks)
    with np.errstate(all="ignore"):
        return {
            "members": count,
            "step": lead["step"],
            "spread": plain(spread),
            "error": plain(error),
            "spread_over_error": plain(spread / error),
            "crps": dict(zip(forecasts, plain(scores), strict=True)),
            "rank_histograms": {"step": shown, "frequency": plain(ranks / ranks.sum(axis=1, keepdims=True))},
        }
