"""Forecast errors and conservation, read from the files in slabs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base import Array, slices
from ..io.trajectories import Trajectories
from ..parallel.communicator import Communicator
from ..verdict.error_scale import error_scale, varies_in_space
from ..verdict.judgement import BASELINES, is_blurred, unbeaten

METRICS_VERSION = 1
TITLES = {"truth": "truth", "qmcl": "QMCl", **BASELINES}
IN_SAMPLE = "Training has seen these data, so the figures are too good."
LEAD_POINTS = 400


def plain(values: Any) -> Any:
    """Numbers for JSON, with null for what a blow-up leaves undefined."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def common_lengths(truth: Trajectories, forecasts: dict[str, Trajectories]) -> list[int]:
    """The times that are compared. Those after a blow-up count too, and leave the error undefined."""
    return [min(length, forecasts["qmcl"].times) for length in truth.lengths]


def measured_fields(file: Trajectories) -> list[str]:
    """Static ones cannot err."""
    return [file.domain.fields[i] for i in file.domain.changing]


def valid_cells(file: Trajectories, trajectory: int) -> Array | slice:
    """An index of the flattened cells that leaves out the land."""
    mask = file.domain.mask
    return slice(None) if mask is None else file.block([mask], (trajectory, 0)).ravel() > 0.5


def read_slabs(file: Trajectories, trajectory: int, stop: int, start: int = 0) -> Iterator[tuple[slice, Array]]:
    """Times, with their measured fields as (field, time, valid cell)."""
    fields, cells, valid = measured_fields(file), file.domain.grid.size, valid_cells(file, trajectory)
    for times in slices(stop, 2**19 // (cells * len(fields)), start):
        yield times, file.block(fields, (trajectory, times)).reshape(len(fields), -1, cells)[..., valid]


def _overall(comm: Communicator, truth: Trajectories, lengths: list[int]) -> tuple[Array, Array]:
    """Each field's mean and variance over all cells, compared times and trajectories. Collective."""
    sums = np.zeros((3, len(measured_fields(truth))))
    with comm.agreement():
        origin = next(read_slabs(truth, 0, 2, 1))[1].mean(axis=(1, 2))  # it saves digits
        for i in range(comm.rank, truth.count, comm.size):
            for _, values in read_slabs(truth, i, lengths[i], 1):
                departures = values.reshape(len(origin), -1) - origin[:, None]
                sums += [(departures**power).sum(axis=1) for power in range(3)]
    mean, square = comm.sum(sums)[1:] / sums[0]
    return origin + mean, np.maximum(square - mean**2, 0.0)


def error_scales(comm: Communicator, truth: Trajectories) -> Array:
    """(trajectory, measured field): the summed squares that are an error of 1 in `compare`. Collective."""
    lengths = list(truth.lengths)
    spread, sites = np.zeros((2, truth.count, len(measured_fields(truth))))
    with comm.agreement():
        for i in range(comm.rank, truth.count, comm.size):
            for _, values in read_slabs(truth, i, lengths[i], 1):
                spread[i] += values.var(axis=2).sum(axis=1) * values.shape[2]
                sites[i] += values[0].size
    spread, sites = comm.sum(np.array([spread, sites]))
    return sites * error_scale(spread / sites, *_overall(comm, truth, lengths))


def lead_steps(steps: int) -> Array:
    return np.unique(np.geomspace(1, steps, LEAD_POINTS).round().astype(int))


def compare(comm: Communicator, truth: Trajectories, forecasts: dict[str, Trajectories]) -> dict[str, Any]:
    """Errors, their growth with lead time, and the drift of each field's total. Collective.

    A field's error is the RMS of forecast - truth over steps 1..n and the valid cells, over the RMS of the truth
    about its spatial mean; see `error_scale` for a uniform field. A trajectory's error is the mean over its fields.
    Drift is the largest change in a field's sum, over the sum of its magnitude (at the time when that is largest).
    """
    fields, lengths = measured_fields(truth), common_lengths(truth, forecasts)
    # Row 0 is the truth's variance in space; the others are each forecast's mean squared error.
    by_trajectory = np.zeros((1 + len(forecasts), truth.count, len(fields)))
    by_time = np.zeros((1 + len(forecasts), len(fields), max(lengths)))
    drift = np.zeros(len(fields))
    with comm.agreement(), np.errstate(all="ignore"):
        for i in range(comm.rank, truth.count, comm.size):
            slabs = zip(*(read_slabs(file, i, lengths[i], 1) for file in (truth, *forecasts.values())), strict=True)
            for (times, true), *others in slabs:
                for row, values in enumerate((true.mean(axis=2, keepdims=True), *(own for _, own in others))):
                    squares = ((values - true) ** 2).mean(axis=2)
                    by_time[row, :, times] += squares
                    by_trajectory[row, i] += squares.sum(axis=1) / (lengths[i] - 1)
            finite = read_slabs(forecasts["qmcl"], i, min(lengths[i], forecasts["qmcl"].lengths[i]))
            totals = [(values.sum(axis=2), abs(values).sum(axis=2)) for _, values in finite]
            sums, sizes = np.concatenate(totals, axis=2)
            drift = np.fmax(drift, abs(sums - sums[:, :1]).max(axis=1) / sizes.max(axis=1))
    comm.sum(by_trajectory), comm.sum(by_time)
    (mean, variance), leads = _overall(comm, truth, lengths), lead_steps(max(lengths) - 1)
    by_lead = by_time[:, :, leads] / (leads < np.array(lengths)[:, None]).sum(axis=0)
    unit = np.sqrt(error_scale(by_lead[0], mean[:, None], variance[:, None]))
    is_uniform = ~varies_in_space(by_trajectory[0], mean, variance).all(axis=0)
    with np.errstate(all="ignore"):
        relative = np.sqrt(by_trajectory[1:] / error_scale(by_trajectory[0], mean, variance))
        errors, growth = dict(zip(forecasts, relative, strict=True)), (np.sqrt(by_lead[1:]) / unit).mean(axis=1)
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
        "uniform_fields": [name for name, uniform in zip(fields, is_uniform, strict=True) if uniform],
        "drift": dict(zip(fields, plain(comm.max(drift)), strict=True)),
        "lead": {"step": leads.tolist(), **dict(zip(forecasts, plain(growth), strict=True))},
        "lead_unit": plain(unit),
    }


def _passing(leads: Array, errors: Array, threshold: float) -> float | None:
    """The lead at which ``errors``, from 0 at lead 0, first pass the threshold. A blow-up passes it at once."""
    passed = np.flatnonzero(~(errors <= threshold))
    if not len(passed):
        return None
    around = slice(passed[0] - 1, passed[0] + 1)
    return float(np.interp(threshold, np.nan_to_num(errors[around], nan=np.inf), leads[around]))


def horizons(metrics: dict[str, Any], threshold: float, time_step: float) -> dict[str, Any]:
    """For each forecast, the lead at which its error first passes the ``threshold``, or None if it never does."""
    lead = {name: np.array([0, *values], float) for name, values in metrics["lead"].items()}
    steps = {name: _passing(lead["step"], lead[name], threshold) for name in metrics["errors"]}
    times = {name: None if step is None else step * time_step for name, step in steps.items()}
    return {"threshold": threshold, "steps": steps, "time": times}


def remarks(metrics: dict[str, Any]) -> list[str]:
    """Sentences that go with the table of errors."""
    found = []
    truth_error = metrics.get("truth_error")
    distances = [
        f"{TITLES[name]} {errors['mean']:.2g}"
        for name, errors in metrics["errors"].items()
        if is_blurred(errors["mean"], truth_error)
    ]
    if distances:
        found.append(
            f"* The truth itself errs about {truth_error:.2g}, so no smaller error can be claimed. "
            f"The mean distances from that truth are: {', '.join(distances)}."
        )
    if warm_up := metrics.get("warm_up"):
        found.append(f"The forecasts start after a warm-up of {int(warm_up)} true times.")
    if uniform := metrics.get("uniform_fields"):
        names = ", ".join(uniform)
        found.append(f"With no variation in space, errors of {names} are relative to that over all times.")
    horizon = metrics.get("horizon", {"time": {}})
    if any(time is not None for time in horizon["time"].values()):
        leads = (f"{TITLES[name]} {'never' if t is None else f'{t:.3g}'}" for name, t in horizon["time"].items())
        found.append(f"Lead time at which the error passes {horizon['threshold']:g}: {', '.join(leads)}.")
    return found


def error_table(metrics: dict[str, Any]) -> list[list[str]]:
    """A header and one row per forecast, as text. No error is shown as smaller than the truth's own."""
    truth_error: Any = metrics.get("truth_error")
    shown = metrics["labels"] if len(metrics["labels"]) <= 6 else []
    statistics = metrics.get("statistics", {}).get("errors", {})
    rows = [["closure", "mean", *([f"at {label:g}" for label in shown] or ["worst"]), *statistics.get("qmcl", {})]]
    for name, errors in metrics["errors"].items():
        each = errors["trajectories"]
        values = [errors["mean"], *(each if shown else [None if None in each else max(each)])]
        missing = "blew up" if metrics["forecasts"][name].get("blow_up") else "undefined"
        cells = [
            missing if value is None else f"{value:#.3g}" for value in (*values, *statistics.get(name, {}).values())
        ]
        if is_blurred(errors["mean"], truth_error):
            for column, value in enumerate(values):
                if value < truth_error:
                    cells[column] = f"{truth_error:.2g}*"
        rows.append([TITLES[name], *cells])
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
