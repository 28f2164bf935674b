"""Whether a closure from data is worth using, in words, with the likely remedy where it is not."""

from collections.abc import Sequence
from typing import Any

from ...base import Array
from ..verdict import unbeaten

BASELINES = {"none": "its mean", "linear": "linear regression"}


def _remedy(error: float, training_error: float, rivals: list[str]) -> str:
    if training_error < 0.85 * error and training_error < 0.9:
        return "It fits its training data better, so those do not cover the held-out ones: add snapshots or runs."
    if rivals == ["linear"]:
        return "It is close to linear in the stencil: a lower closure.cost will do as well."
    return (
        "It fails on the training data too, so the inputs do not settle it: add inputs such as the velocity, widen "
        "data.stencil, and check each declared symmetry, data.relative and data.amplitude."
    )


def judge(outputs: Sequence[str], errors: Array, linear: Array, training: Array) -> dict[str, Any]:
    """The verdict, from errors per output that are relative to the error of the output's mean."""
    figures, findings, beaten_by = [], [], []
    for name, error, linear_error, training_error in zip(outputs, errors, linear, training, strict=True):
        figures.append(f"{name} {1 - error**2:.3f} (linear regression {1 - linear_error**2:.3f})")
        if rivals := unbeaten(error, {"none": 1.0, "linear": linear_error}):
            over = " or ".join(BASELINES[rival] for rival in rivals)
            findings.append(f"For {name} there is no gain over {over}. {_remedy(error, training_error, rivals)}")
            beaten_by += rivals
    means = {"qmcl": errors.mean(), "none": 1.0, "linear": linear.mean(), "qmcl_on_training": training.mean()}
    return {
        "sound": not findings,
        "text": " ".join([f"Validation R²: {', '.join(figures)}.", *findings]),
        "errors": {name: float(error) for name, error in means.items()},
        "no_gain_over": sorted(set(beaten_by)),
    }
