"""Forecast errors and conservation, read from the files in slabs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base import Array, slices
from ..parallel.team import Team
from ..storage.trajectories import Trajectories
from ..training.verdict import BASELINES, unbeaten

METRICS_VERSION = 1
TITLES = {"truth": "truth", "qmcl": "QMCl", **BASELINES}
LEAD_POINTS = 400


def plain(values: Any) -> Any:
    """Numbers for JSON, with null for what a blow-up leaves undefined."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def common_lengths(truth: Trajectories, forecasts: dict[str, Trajectories]) -> list[int]:
    return [min(pair) for pair in zip(truth.lengths, forecasts["qmcl"].lengths, strict=True)]


def read_slabs(file: Trajectories, trajectory: int, stop: int, start: int = 0) -> Iterator[tuple[slice, Array]]:
    """Times, with their fields as (field, time, *cells)."""
    fields = file.geometry.fields
    for times in slices(stop, 2**19 // (file.geometry.grid.size * len(fields)), start):
        yield times, file.block(fields, (trajectory, times))


def compare(team: Team, truth: Trajectories, forecasts: dict[str, Trajectories]) -> dict[str, Any]:
    """Errors, their growth with lead time, and the drift of each field's total. Collective.

    A field's error is the RMS of forecast - truth over steps 1..n and all cells, over the RMS of the truth
    about its spatial mean. A trajectory's error is the mean over its fields. Drift is the largest change
    in a field's sum, over the sum of its magnitude (at the time when that is largest).
    """
    fields, lengths = truth.geometry.fields, common_lengths(truth, forecasts)
    space = tuple(range(2, 2 + truth.geometry.grid.ndim))
    # Row 0 is the truth's spread; the others are each forecast's squared error.
    by_trajectory = np.zeros((1 + len(forecasts), truth.count, len(fields)))
    by_time = np.zeros((1 + len(forecasts), len(fields), max(lengths)))
    drift = np.zeros(len(fields))
    with team.agreement(), np.errstate(all="ignore"):
        for i in range(team.rank, truth.count, team.size):
            for times, true in read_slabs(truth, i, lengths[i], 1):
                others = (file.block(fields, (i, times)) for file in forecasts.values())
                for row, values in enumerate((true.mean(axis=space, keepdims=True), *others)):
                    squares = ((values - true) ** 2).sum(axis=space)
                    by_time[row, :, times] += squares
                    by_trajectory[row, i] += squares.sum(axis=1)
            slabs = read_slabs(forecasts["qmcl"], i, lengths[i])
            sums, sizes = np.concatenate([(v.sum(axis=space), abs(v).sum(axis=space)) for _, v in slabs], axis=2)
            drift = np.fmax(drift, abs(sums - sums[:, :1]).max(axis=1) / sizes.max(axis=1))
    team.sum(by_trajectory), team.sum(by_time)
    leads = np.unique(np.geomspace(1, max(lengths) - 1, LEAD_POINTS).round().astype(int))
    with np.errstate(all="ignore"):
        errors = dict(zip(forecasts, np.sqrt(by_trajectory[1:] / by_trajectory[0]), strict=True))
        growth = np.sqrt(by_time[1:, :, leads] / by_time[0][:, leads]).mean(axis=1)
    return {
        "steps": max(lengths) - 1,
        "errors": {
            name: {
                "mean": plain(error.mean()),
                "trajectories": plain(error.mean(axis=1)),
                "fields": dict(zip(fields, plain(error.T), strict=True)),
            }
            for name, error in errors.items()
        },
        "drift": dict(zip(fields, plain(team.max(drift)), strict=True)),
        "lead": {"step": leads.tolist(), **dict(zip(forecasts, plain(growth), strict=True))},
    }


def error_table(metrics: dict[str, Any]) -> list[list[str]]:
    """A header and one row per forecast, as text."""
    shown = metrics["labels"] if len(metrics["labels"]) <= 6 else []
    statistics = metrics.get("statistics", {}).get("errors", {})
    rows = [["closure", "mean", *([f"at {label:g}" for label in shown] or ["worst"]), *statistics.get("qmcl", {})]]
    for name, errors in metrics["errors"].items():
        each = errors["trajectories"]
        values = [errors["mean"], *(each if shown else [None if None in each else max(each)])]
        values += statistics.get(name, {}).values()
        missing = "blew up" if metrics["forecasts"][name].get("blow_up") else "undefined"
        rows.append([TITLES[name], *(missing if value is None else f"{value:#.3g}" for value in values)])
    return rows


def aligned(rows: list[list[str]]) -> list[str]:
    """A table as indented lines."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def shortfall(metrics: dict[str, Any]) -> str | None:
    """A sentence that names the baselines which the forecast does not beat, if there are any."""
    errors = {name: math.inf if found["mean"] is None else found["mean"] for name, found in metrics["errors"].items()}
    if "statistics" in metrics or all(map(math.isinf, errors.values())):
        return None  # under chaos every long forecast is equally far from the truth
    rivals = unbeaten(errors.pop("qmcl"), errors)
    names = " or ".join(TITLES[name] for name in rivals)
    return f"On these trajectories the closure gains nothing over {names}." if rivals else None
