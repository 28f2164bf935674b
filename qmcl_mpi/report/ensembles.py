"""Whether an ensemble is honest and sharp: spread against error, CRPS and rank histograms."""

import itertools
from typing import Any

import numpy as np

from ..base import Array, slices
from ..io.trajectories import Trajectories
from ..parallel.communicator import Communicator
from .metrics import TITLES, common_lengths, measured_fields, plain, valid_cells

READ_VALUES = 2**19
SHOWN = (0.1, 0.3, 1.0)  # the leads in a table, as shares of the steps for which the forecast has skill
SKILL = 0.9  # the error up to which it has


def crps(members: Array, truth: Array) -> Array:
    """The fair continuous ranked probability score (Ferro, 2014), for ``members`` along the first axis.

    It is E|x - truth| - E|x - x'| / 2 over distinct members, and so does not favour large ensembles.
    """
    count = len(members)
    # In a sorted ensemble, member i is the larger one of i pairs and the smaller one of count - 1 - i.
    half_gap = np.tensordot(2 * np.arange(count) - count + 1, np.sort(members, axis=0), 1) / (count * (count - 1))
    return abs(members - truth).mean(axis=0) - half_gap


def _rank_counts(members: Array, truth: Array) -> Array:
    """How often the truth has 0, 1, ... members below it. Ties share their places evenly."""
    below, tied = (members < truth).sum(axis=0).ravel(), (members == truth).sum(axis=0).ravel()
    share, places = 1 / (1 + tied), len(members) + 2
    return np.cumsum(np.bincount(below, share, places) - np.bincount(below + tied + 1, share, places))[:-1]


def shown_leads(metrics: dict[str, Any]) -> list[int]:
    """The places of up to three among the leads of ``metrics``."""
    leads, errors = np.array(metrics["lead"]["step"]), np.array(metrics["lead"]["qmcl"], float)
    lost = np.flatnonzero(~(errors < SKILL))
    last = leads[max(0, lost[0] - 1)] if len(lost) else leads[-1]
    return sorted({int(abs(leads - share * last).argmin()) for share in SHOWN})


def score_ensemble(
    comm: Communicator, truth: Trajectories, forecasts: dict[str, Trajectories], metrics: dict[str, Any]
) -> dict[str, Any]:
    """By the leads of ``metrics``, and in its units. A single forecast's CRPS is its absolute error. Collective."""
    prediction, fields, cells = forecasts["qmcl"], measured_fields(truth), truth.domain.grid.size
    count, lengths = prediction.shape(f"member_{fields[0]}")[1], common_lengths(truth, forecasts)
    leads, shown = np.array(metrics["lead"]["step"]), shown_leads(metrics)
    baselines = [name for name in forecasts if name != "qmcl"]
    # The variance, the squared error of the mean, and the CRPS of the ensemble and of each baseline.
    sums = np.zeros((3 + len(baselines), len(fields), len(leads)))
    ranks = np.zeros((len(shown), count + 1))
    with comm.agreement(), np.errstate(all="ignore"):
        for i, (f, field) in itertools.product(range(comm.rank, truth.count, comm.size), enumerate(fields)):
            for times in slices(lengths[i], READ_VALUES // (count * cells), 1):
                places = np.flatnonzero((leads >= times.start) & (leads < times.stop))
                if not len(places):
                    continue
                rows, valid = leads[places] - times.start, valid_cells(truth, i)
                members = prediction.values(f"member_{field}", (i, slice(None), times))[:, rows]
                members = members.reshape(count, len(rows), cells)[..., valid]
                true, *others = (
                    file.block([field], (i, times))[0, rows].reshape(len(rows), cells)[:, valid]
                    for file in (truth, *(forecasts[name] for name in baselines))
                )
                scores = [members.var(axis=0, ddof=1), (members.mean(axis=0) - true) ** 2, crps(members, true)]
                sums[:, f, places] += np.mean(scores + [abs(other - true) for other in others], axis=2)
                for histogram, place in zip(ranks, shown, strict=True):
                    for row in np.flatnonzero(places == place):
                        histogram += _rank_counts(members[:, row], true[row])
    means = comm.sum(sums) / (leads < np.array(lengths)[:, None]).sum(axis=0)
    unit = np.array(metrics["lead_unit"], float)
    with np.errstate(all="ignore"):
        # The mean of a few members errs by their own variance over their number, too.
        spread = (np.sqrt((1 + 1 / count) * means[0]) / unit).mean(axis=0)
        error = (np.sqrt(means[1]) / unit).mean(axis=0)
        frequencies = comm.sum(ranks) / ranks.sum(axis=1, keepdims=True)
        return {
            "members": count,
            "step": leads.tolist(),
            "spread": plain(spread),
            "error": plain(error),
            "spread_over_error": plain(spread / error),
            "crps": dict(zip(["qmcl", *baselines], plain((means[2:] / unit).mean(axis=1)), strict=True)),
            "rank_histograms": {"step": leads[shown].tolist(), "frequency": plain(frequencies)},
        }


def ensemble_table(metrics: dict[str, Any]) -> list[list[str]]:
    """A header and one row per shown lead, as text."""
    scores = metrics["ensemble"]
    columns = {name.replace("_over_", " / "): scores[name] for name in ("spread", "error", "spread_over_error")}
    columns |= {f"CRPS, {TITLES[name]}": scores["crps"][name] for name in ("qmcl", "none")}
    rows = [["lead steps", *columns]]
    for step in scores["rank_histograms"]["step"]:
        values = (column[scores["step"].index(step)] for column in columns.values())
        rows.append([str(step), *("blew up" if value is None else f"{value:#.3g}" for value in values)])
    return rows
