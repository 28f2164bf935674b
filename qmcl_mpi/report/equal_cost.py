"""The closed run against its own solver on finer grids, and the verdict that follows from a forecast's metrics."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base import rounded
from ..verdict.forecasts import LOST
from ..verdict.judgement import ADVICE, blurred_finding, is_blurred
from .metrics import IN_SAMPLE, mean_errors

Rung = dict[str, Any]  # a run's ratio, error and step_seconds; the error is None after a blow-up


def match(rungs: list[Rung], error: float, cost: str = "step_seconds") -> tuple[float, float, str | None]:
    """The ratio and the ``cost`` at which the unclosed solver has this ``error``.

    Between two rungs, all three follow power laws. Where the rungs do not enclose the error, the third result
    tells which way the true ratio lies.
    """
    worse = None
    for rung in rungs:
        if rung["error"] is not None and rung["error"] <= error:
            if not (worse and worse["error"] and rung["error"]):
                return rung["ratio"], rung[cost], "at most"
            share = np.log(worse["error"] / error) / np.log(worse["error"] / rung["error"])
            ratio, seconds = (float(worse[key] * (rung[key] / worse[key]) ** share) for key in ("ratio", cost))
            return ratio, seconds, None
        worse = rung
    return rung["ratio"], rung[cost], "at least"


def _as_fast(factor: float) -> str:
    return "as fast" if rounded(factor) == "1" else f"{rounded(factor)} times as fast"


def _against_finer_grids(found: dict[str, Any], refining_wins: bool, steps: int) -> Iterator[str]:
    """The comparison in sentences, with its caveats. The whole test has so many ``steps``."""
    ratio = found["ratio"]
    speedup = found["speedup"]
    bound = found["bound"]
    solver = found["rival"].upper() if found["rival"] else "your solver"
    rival = f"{solver} on its own grid" if ratio == 1 else f"{solver} on a grid {ratio:.2g} times finer"
    if refining_wins:
        yield "No gain." if ratio == 1 else "No gain at equal cost: refining is the better buy."
        speed = f", and {_as_fast(1 / speedup)}" if speedup else ""
        yield f"{rival[0].upper()}{rival[1:]} is {'at least ' if bound else ''}as good as the closed run{speed}."
    else:
        speed = f", and {_as_fast(speedup)} as that" if speedup else ""
        comparison = {
            "at least": "better than {}, the finest that was tried",
            "at most": "nearly as good as {}",
            None: "as good as {}",
        }
        yield f"The closed run is {comparison[bound].format(rival)}{speed}."
    if found["steps"] < steps:
        yield f"That is over {found['steps']} steps, by when the unclosed run has lost the truth."
    if found["starts"] == "refined" and ratio > 1:
        yield "The finer grids began from coarse states; with finer starts they would do better."
    if speedup is None:
        yield "Speeds are compared only where `predict` ran on as many ranks."
    elif not found["in_numpy"]:
        yield "Both were timed in your own solver."
    elif compiled := found["compiled_speedup"]:
        advice = ", so refining would be the better buy" if compiled < 1 else ""
        yield (
            "Both ran in the NumPy solver of this package; with both sides compiled, a model of the work gives "
            f"{rounded(compiled)} times{advice}."
        )
    else:
        yield "Both ran in the NumPy solver of this package: beside a compiled one, the closure may well lose."


def forecast_verdict(metrics: dict[str, Any]) -> dict[str, Any]:
    """Training's verdict, with what the test adds to it: its forecasts, and the rival of a finer grid.

    It is sound unless the forecast blew up, training saw the truth, the truth errs more, refining wins, or the long
    run did harm.
    """
    errors = mean_errors(metrics)
    found = metrics["equal_cost"]
    blow_up = metrics["forecasts"]["qmcl"]["blow_up"]
    of_training = metrics["training"].get("verdict", {})
    long_run = of_training.get("long_run", {})
    objections = []
    if blow_up:
        objections.append(f"The forecast blew up {blow_up}.")
    if not metrics["held_out"]:
        objections.append(IN_SAMPLE)
    if is_blurred(errors["qmcl"], metrics["truth_error"]):
        objections.append(blurred_finding(metrics["truth_error"]))
    is_matched = found["ratio"] is not None and found["bound"] != "at least"
    refining_wins = is_matched and (found["ratio"] == 1 or (found["speedup"] or 1) < 1)
    # Training compares forecasts only for as long as they have skill, and also against a tuned damping.
    gains = of_training.get("use_for_forecasts", True) and (errors["qmcl"] < errors["none"] or errors["none"] > LOST)
    suits_forecasts = gains and not blow_up and not refining_wins
    suits_long_runs = False if blow_up else of_training.get("use_for_long_runs")
    sentences = [ADVICE[suits_forecasts, suits_long_runs], *objections]
    if not gains:
        sentences.append("Its forecasts gain nothing over the best baseline on its own grid.")
    if found["ratio"]:
        sentences += _against_finer_grids(found, refining_wins, metrics["steps"])
    sentences += filter(None, [found.get("note"), long_run.get("text")])
    return {
        "sound": not (objections or refining_wins or long_run.get("harms")) and bool(gains or suits_long_runs),
        "text": " ".join(sentences),
        "use_for_forecasts": suits_forecasts,
        "use_for_long_runs": suits_long_runs,
    }
