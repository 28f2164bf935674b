"""The closed run against its own solver on finer grids, and the verdict that follows from a forecast's metrics."""

import math
from typing import Any

import numpy as np

from ..base import rounded
from ..verdict.forecasts import LOST
from ..verdict.judgement import ADVICE, blurred_finding, is_blurred
from .metrics import IN_SAMPLE

Rung = dict[str, Any]  # a run's ratio, error and step_seconds; the error is None after a blow-up


def _error(rung: Rung) -> float:
    return math.inf if rung["error"] is None else float(rung["error"])


def match(rungs: list[Rung], error: float) -> tuple[float, float, str | None]:
    """The ratio and the seconds of a step at which the unclosed solver has this ``error``.

    Between two rungs, all three follow power laws. Where the rungs do not enclose the error, the third result
    tells which way the true ratio lies.
    """
    first = next((i for i, rung in enumerate(rungs) if _error(rung) <= error), None)
    if first is None:
        return rungs[-1]["ratio"], rungs[-1]["step_seconds"], "at least"
    worse, better = rungs[max(first - 1, 0)], rungs[first]
    if not 0 < _error(better) < _error(worse) < math.inf:
        return better["ratio"], better["step_seconds"], "at most"
    share = np.log(_error(worse) / error) / np.log(_error(worse) / _error(better))
    ratio, seconds = (worse[key] * (better[key] / worse[key]) ** share for key in ("ratio", "step_seconds"))
    return float(ratio), float(seconds), None


def refining_wins(found: dict[str, Any]) -> bool:
    if found["ratio"] is None or found["bound"] == "at least":
        return False
    return bool(found["ratio"] == 1 or (found["speedup"] or 1) < 1)


def _as_fast(factor: float) -> str:
    return "as fast" if rounded(factor) == "1" else f"{rounded(factor)} times as fast"


def _comparison(found: dict[str, Any]) -> str:
    ratio, speedup, bound = found["ratio"], found["speedup"], found["bound"]
    grid = "its own grid" if ratio == 1 else f"a grid {ratio:.2g} times finer"
    solver = found["rival"].upper() if found["rival"] else "your solver"
    if refining_wins(found):
        finding = "No gain." if ratio == 1 else "No gain at equal cost: refining is the better buy."
        speed = f", and {_as_fast(1 / speedup)}" if speedup else ""
        rival = f"{solver[0].upper()}{solver[1:]} on {grid}"
        return f"{finding} {rival} is {'at least ' if bound else ''}as good as the closed run{speed}."
    speed = f", and {_as_fast(speedup)} as that" if speedup else ""
    if bound == "at least":
        return f"The closed run is better than {solver} on {grid}, the finest that was tried{speed}."
    return f"The closed run is {'nearly ' if bound else ''}as good as {solver} on {grid}{speed}."


def _if_compiled(speedup: float | None) -> str:
    if speedup is None:
        return "Both ran in the NumPy solver of this package: beside a compiled one, the closure may well lose."
    advice = ", so refining would be the better buy" if speedup < 1 else ""
    modelled = f"a model of the work gives {rounded(speedup)} times"
    return f"Both ran in the NumPy solver of this package; with both sides compiled, {modelled}{advice}."


def _caveats(found: dict[str, Any], steps: int) -> list[str]:
    notes = []
    if found["steps"] < steps:
        notes.append(f"That is over {found['steps']} steps, by when the unclosed run has lost the truth.")
    if found["starts"] == "refined" and found["ratio"] > 1:
        notes.append("The finer grids began from coarse states; with finer starts they would do better.")
    if found["speedup"] and found["in_numpy"]:
        notes.append(_if_compiled(found["compiled_speedup"]))
    elif found["speedup"]:
        notes.append("Both were timed in your own solver.")
    if found["speedup"] is None:
        notes.append("Speeds are compared only where `predict` ran on as many ranks.")
    return notes


def forecast_verdict(metrics: dict[str, Any]) -> dict[str, Any]:
    """Training's verdict, with what the test adds to it: its forecasts, and the rival of a finer grid.

    It is sound unless the forecast blew up, training saw the truth, the truth errs more, refining wins, or the long
    run did harm.
    """
    errors = {name: math.inf if error["mean"] is None else error["mean"] for name, error in metrics["errors"].items()}
    found = metrics["equal_cost"]
    blow_up = metrics["forecasts"]["qmcl"]["blow_up"]
    of_training = metrics["training"].get("verdict", {})
    long_run = of_training.get("long_run", {})
    objections = []
    if blow_up:
        objections.append(f"The forecast blew up {blow_up}.")
    if not metrics["held_out"]:
        objections.append(IN_SAMPLE)
    if is_blurred(metrics["errors"]["qmcl"]["mean"], metrics["truth_error"]):
        objections.append(blurred_finding(metrics["truth_error"]))
    # Training compares forecasts only for as long as they have skill, and also against a tuned damping.
    gains = of_training.get("use_for_forecasts", True) and (errors["qmcl"] < errors["none"] or errors["none"] > LOST)
    suits_forecasts = gains and not blow_up and not refining_wins(found)
    suits_long_runs = False if blow_up else of_training.get("use_for_long_runs")
    sentences = [ADVICE[suits_forecasts, suits_long_runs], *objections]
    if not gains:
        sentences.append("Its forecasts gain nothing over the best baseline on its own grid.")
    if found["ratio"] is not None:
        sentences += [_comparison(found), *_caveats(found, metrics["steps"])]
    sentences += filter(None, [found.get("note"), long_run.get("text")])
    is_sound = not (objections or refining_wins(found) or long_run.get("harms")) and bool(gains or suits_long_runs)
    return {
        "sound": is_sound,
        "text": " ".join(sentences),
        "use_for_forecasts": suits_forecasts,
        "use_for_long_runs": suits_long_runs,
    }
