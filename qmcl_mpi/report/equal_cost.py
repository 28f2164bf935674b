"""The closed run against its own solver on finer grids, and the verdict that follows from a forecast's metrics."""

import math
from typing import Any

import numpy as np

from ..base import rounded
from ..fit.verdict import blurred_finding, is_blurred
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
        return "That solver runs in NumPy: beside a compiled one, the closure may well lose."
    advice = ", so refining would be the better buy" if speedup < 1 else ""
    modelled = f"a model of the work gives {rounded(speedup)} times"
    return f"That solver runs in NumPy; with both sides compiled, {modelled}{advice}."


def _caveats(found: dict[str, Any], steps: int) -> list[str]:
    notes = []
    if found["steps"] < steps:
        notes.append(f"That is over {found['steps']} steps, by when the unclosed run has lost the truth.")
    if found["starts"] == "refined" and found["ratio"] > 1:
        notes.append("The finer grids began from coarse states; with finer starts they would do better.")
    if found["in_numpy"] and found["speedup"] and not refining_wins(found):
        notes.append(_if_compiled(found["compiled_speedup"]))
    if found["speedup"] is None:
        notes.append("Speeds are compared only where `predict` ran on as many ranks.")
    return notes


def forecast_verdict(metrics: dict[str, Any]) -> dict[str, Any]:
    """It is sound unless the forecast blew up, training saw the truth, the truth errs more, or refining wins."""
    objections = []
    if blow_up := metrics["forecasts"]["qmcl"]["blow_up"]:
        objections.append(f"The forecast blew up {blow_up}.")
    if not metrics["held_out"]:
        objections.append(IN_SAMPLE)
    if is_blurred(metrics["errors"]["qmcl"]["mean"], metrics["truth_error"]):
        objections.append(blurred_finding(metrics["truth_error"]))
    found = metrics["equal_cost"]
    sentences = list(objections)
    if found["ratio"] is not None:
        sentences += [_comparison(found), *_caveats(found, metrics["steps"])]
    if found.get("note"):
        sentences.append(found["note"])
    return {"sound": not (objections or refining_wins(found)), "text": " ".join(sentences)}
