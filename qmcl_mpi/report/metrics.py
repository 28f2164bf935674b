"""The tables of a metrics.json of any kind, as text. Commands print them, and the report shows them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..verdict.judgement import BASELINES, is_blurred, unbeaten

METRICS_VERSION = 1
TITLES = {"truth": "truth", "qmcl": "QMCl", **BASELINES}
IN_SAMPLE = "Training has seen these data, so the figures are too good."


class Table(NamedTuple):
    """The first of the ``rows`` is the header. Only the report shows the ``explanation``."""

    heading: str
    rows: Sequence[Sequence[str]]
    explanation: str = ""
    remarks: Sequence[str] = ()


def shown(value: Any, style: str = "#.3g", missing: str = "blew up") -> str:
    return missing if value is None else format(value, style)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table as indented lines."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def mean_errors(metrics: dict[str, Any]) -> dict[str, float]:
    """By the name of each forecast. After a blow-up the error is infinite."""
    return {name: math.inf if own["mean"] is None else own["mean"] for name, own in metrics["errors"].items()}


def remarks(metrics: dict[str, Any]) -> list[str]:
    """Sentences that go with the table of errors."""
    found = []
    errors = mean_errors(metrics)
    truth_error = metrics.get("truth_error")
    if distances := [f"{TITLES[name]} {error:.2g}" for name, error in errors.items() if is_blurred(error, truth_error)]:
        found.append(
            f"* The truth itself errs about {truth_error:.2g}, so no smaller error can be claimed. "
            f"The mean distances from that truth are: {', '.join(distances)}."
        )
    if warm_up := metrics.get("warm_up"):
        found.append(f"The forecasts start after a warm-up of {warm_up} true times.")
    if uniform := metrics.get("uniform_fields"):
        found.append(f"With no variation in space, errors of {', '.join(uniform)} are relative to that over all times.")
    horizon = metrics.get("horizon")
    if horizon and set(horizon["time"].values()) != {None}:
        leads = (f"{TITLES[name]} {shown(time, '.3g', 'never')}" for name, time in horizon["time"].items())
        found.append(f"Lead time at which the error passes {horizon['threshold']:g}: {', '.join(leads)}.")
    # Under chaos every long forecast is equally far from the truth.
    tells = "statistics" not in metrics and math.isfinite(min(errors.values()))
    if tells and (rivals := unbeaten(errors.pop("qmcl"), errors)):
        found.append(
            f"On these trajectories the closure gains nothing over {' or '.join(map(TITLES.__getitem__, rivals))}."
        )
    return found


def error_table(metrics: dict[str, Any]) -> list[list[str]]:
    """A header and one row per forecast. No error is shown as smaller than the truth's own."""
    truth_error: Any = metrics.get("truth_error")
    statistics = metrics.get("statistics", {}).get("errors", {})
    columns = [f"at {label:g}" for label in metrics["labels"]]
    if only_worst := len(columns) > 6:
        columns = ["worst"]
    rows = [["closure", "mean", *columns, *statistics.get("qmcl", {})]]
    for name, errors in metrics["errors"].items():
        each = errors["trajectories"]
        if only_worst:
            each = [None if None in each else max(each)]
        missing = "blew up" if metrics["forecasts"][name].get("blow_up") else "undefined"
        row = [TITLES[name]]
        for value in (errors["mean"], *each):
            is_bound = is_blurred(errors["mean"], truth_error) and value < truth_error
            row.append(f"{truth_error:.2g}*" if is_bound else shown(value, missing=missing))
        rows.append(row + [shown(value, missing=missing) for value in statistics.get(name, {}).values()])
    return rows


def _ensemble_table(scores: dict[str, Any]) -> list[list[str]]:
    rows = [["lead steps", "spread", "error", "spread / error", "CRPS, QMCl", "CRPS, no closure"]]
    columns = [
        scores["spread"],
        scores["error"],
        scores["spread_over_error"],
        scores["crps"]["qmcl"],
        scores["crps"]["none"],
    ]
    for step in scores["rank_histograms"]["step"]:
        rows.append([str(step), *(shown(column[scores["step"].index(step)]) for column in columns)])
    return rows


def _skill_table(outputs: dict[str, Any]) -> list[list[str]]:
    styles = {"r2": ".3f", "correlation": ".3f", "rms_error": "#.3g", "bias": ".2g", "spread_over_error": ".2f"}
    rows = [["output", "R²", "correlation", "RMS error", "bias", "spread over error", "in the 90% interval"]]
    for name, skill in outputs.items():
        skill = skill | skill["calibration"]
        coverage = skill["coverage"][skill["intervals"].index(0.9)]
        rows.append([name, *(shown(skill[key], styles[key], "undefined") for key in styles), f"{coverage:.1%}"])
    return rows


def measured_tables(metrics: dict[str, Any]) -> Iterator[Table]:
    """What `qmcl evaluate` has measured."""
    if "lead" in metrics:
        explanation = "RMS error over the RMS of the truth about its spatial mean, averaged over the fields."
        yield Table(f"Error over {metrics['steps']} steps", error_table(metrics), explanation, remarks(metrics))
    if scores := metrics.get("ensemble"):
        explanation = (
            "An honest ensemble spreads as far as its mean errs. The continuous ranked probability score (CRPS) "
            "rewards both honesty and sharpness; less is better."
        )
        yield Table(f"Ensemble of {scores['members']}", _ensemble_table(scores), explanation)
    if outputs := metrics.get("outputs"):
        heading = f"Skill on {metrics['snapshots']:,} {'held-out' if metrics['held_out'] else 'training'} snapshots"
        yield Table(
            heading, _skill_table(outputs), "R² is the share of an output's variance that the closure explains."
        )
