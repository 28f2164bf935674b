"""Whether a closure is worth using, in words, with the likely remedy where it is not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..base import Array, rounded
from ..equations.solver import Solver
from ..equations.system import System
from .validation import LOST

BASELINES = {"none": "no closure", "muscl": "coarse MUSCL", "weno5": "coarse WENO5", "linear": "linear regression"}
GAIN = 0.9  # an error above this share of a baseline's is no gain
CLIMATE_GAIN = 0.8  # the same for the misfit of long-run statistics, which is noisier, and for its calibration
WITHIN_NOISE = 1.4  # a misfit that chance gives, since the run has as much noise as the truth


@dataclass(frozen=True)
class MemoryFinding:
    """The validation errors of the best closure with memory, and of the best without."""

    kept: bool
    error_with: float
    error_without: float

    def in_words(self) -> str:
        if self.kept:
            return f"Memory pays: without it the error is {_figure(self.error_without)}."
        return f"Memory is off: the best try with it gave {_figure(self.error_with)}."


@dataclass(frozen=True)
class ClimateFinding:
    """Misfits of the long-run statistics that the user has named. They are infinite after a blow-up."""

    unclosed: float
    plain: float
    calibrated: float | None = None  # None if there was no need to try

    @property
    def keeps_calibration(self) -> bool:
        return self.calibrated is not None and self.calibrated < CLIMATE_GAIN * self.plain

    @property
    def misfit(self) -> float:
        return self.calibrated if self.calibrated is not None and self.keeps_calibration else self.plain

    @property
    def gains(self) -> bool:
        return max(self.misfit, WITHIN_NOISE) < CLIMATE_GAIN * self.unclosed

    @property
    def loses(self) -> bool:
        return max(self.unclosed, WITHIN_NOISE) < CLIMATE_GAIN * self.misfit

    def in_words(self) -> str:
        figures = f"Misfit of the long-run statistics, where 1 is noise: {_figure(self.misfit)}"
        figures += f" (no closure {_figure(self.unclosed)})."
        if self.calibrated is None:
            return f"{figures} They need no calibration."
        if self.keeps_calibration:
            return f"{figures} Calibration lowers the misfit, which was {_figure(self.plain)}."
        return f"{figures} Calibration is left out: it gave {_figure(self.calibrated)}."


@dataclass(frozen=True)
class Evidence:
    """Of closed runs. Errors are infinite after a blow-up."""

    steps: int
    error: float
    baselines: dict[str, float]
    training_error: float  # of the same forecasts, on trajectories that training saw
    novel_fraction: float  # of the validation run's stencils, beyond the training data
    long_steps: int
    is_stable: bool
    remembers: bool = False
    memory: MemoryFinding | None = None  # where it had to earn its place
    climate: ClimateFinding | None = None  # where the user has named statistics
    truth_error: float | None = None  # of the training data, if it is known


def is_blurred(error: float | None, truth_error: float | None) -> bool:
    """Whether a run lies nearer to the truth than that does to the solution. Under chaos, both are simply lost."""
    return error is not None and truth_error is not None and error < min(truth_error, LOST)


def accuracy(error: float | None, truth_error: float | None) -> float | None:
    """The least error that a run with this distance from the truth can claim."""
    return truth_error if is_blurred(error, truth_error) else error


def blurred_finding(truth_error: float) -> str:
    return (
        f"The closed run errs about {truth_error:.2g}, as the truth itself does, whose faults it copies. What follows "
        'holds only against that truth: raise grid.fine_cells or, for a conservation law, take the fine_scheme "weno5".'
    )


def unbeaten(error: float, baselines: dict[str, float]) -> list[str]:
    """The baselines over which ``error`` is no gain, from the best one on."""
    return [name for name in sorted(baselines, key=baselines.__getitem__) if not error < GAIN * baselines[name]]


def _remedy(evidence: Evidence, system: System, rivals: list[str]) -> str:
    if min(evidence.baselines.get(name, math.inf) for name in ("none", "muscl")) < 1e-3:
        return "The coarse grid already resolves this problem: use the untrained scheme, or a coarser grid."
    fits_its_data = not unbeaten(evidence.training_error, evidence.baselines)
    if fits_its_data and (evidence.novel_fraction > 0.05 or evidence.training_error < 0.5 * evidence.error):
        return "The training data do not cover the validation states: add training trajectories, or longer ones."
    if rivals == ["linear"]:
        return "The missing term is close to linear in the stencil: a lower closure.cost will do as well."
    if not evidence.is_stable:
        return "Train on trajectories as long as your forecasts, or raise refinement.noise."
    if evidence.memory is None and not evidence.remembers and set(system.fine().fields) > set(system.fields):
        return "The truth has hidden fields, which the past may reveal: set forecast.warm_up, and memory is tried."
    if isinstance(system, Solver) and not evidence.remembers:
        return (
            "The stencil does not settle what your solver misses. If the truth has hidden fields, set "
            "forecast.warm_up, and memory is tried. Otherwise try the other `form`, more cells, or a higher "
            "closure.cost. If only long-run statistics matter, name them in closure.statistics."
        )
    if system.form == "flux" and evidence.remembers:
        return 'The past settles only the divergence of a hidden flux: try form = "tendency".'
    if system.form == "flux" and type(system).tendency is not System.tendency:
        return 'The equation has a source term, whose subgrid part a flux cannot carry: try form = "tendency".'
    return (
        "The closure fails on its own training data too, so the stencil does not settle the missing term: use "
        "more grid.cells, resolve the hidden fields, or raise closure.cost or refinement.minibatches."
    )


def _figure(error: float) -> str:
    return f"{error:.2g}" if math.isfinite(error) else "blew up"


def _verdict(
    findings: str, errors: dict[str, float], rivals: list[str], remedy: str | None, memory: MemoryFinding | None
) -> dict[str, Any]:
    """As it is stored in a model's summary. It is sound if it needs no ``remedy``."""
    if memory:
        errors = errors | {"with_memory": memory.error_with, "without_memory": memory.error_without}
    return {
        "sound": not remedy,
        "text": " ".join(filter(None, (findings, memory.in_words() if memory else None, remedy))),
        "errors": {name: float(error) if math.isfinite(error) else None for name, error in errors.items()},
        "no_gain_over": rivals,
    }


def judge(evidence: Evidence, system: System) -> dict[str, Any]:
    rivals = unbeaten(evidence.error, evidence.baselines)
    others = ", ".join(f"{BASELINES[name]} {_figure(error)}" for name, error in evidence.baselines.items())
    figures = f"Validation error over {evidence.steps} steps: {_figure(evidence.error)} ({others})."
    if evidence.truth_error is not None and is_blurred(evidence.error, evidence.truth_error):
        distance = figures.replace("Validation error", "Distance from the truth in validation")
        figures = f"{blurred_finding(evidence.truth_error)} {distance}"
    if rivals:
        finding = f"No gain over {' or '.join(BASELINES[name] for name in rivals)}."
    else:
        best = min(evidence.baselines, key=evidence.baselines.__getitem__)
        ratio = evidence.baselines[best] / max(evidence.error, 1e-300)
        finding = f"It errs {rounded(ratio, 3)} times less than the best baseline, {BASELINES[best]}."
        finding = finding if math.isfinite(ratio) else "Every baseline blew up."
    finding += f" A run of {evidence.long_steps:,} steps {'stayed bounded' if evidence.is_stable else 'blew up'}."
    errors = {"qmcl": evidence.error, **evidence.baselines, "qmcl_on_training": evidence.training_error}
    climate, remedy = evidence.climate, None
    if climate:
        finding += f" {climate.in_words()}"
    if not evidence.is_stable or (rivals and not (climate and climate.gains)):
        remedy = _remedy(evidence, system, rivals)
    elif climate and climate.loses:
        remedy = "Long runs are better without it: try longer trajectories, or a higher refinement.unroll."
    return _verdict(f"{figures} {finding}", errors, rivals, remedy, evidence.memory) | {"steps": evidence.steps}


def _offline_remedy(error: float, training_error: float, rivals: list[str]) -> str:
    if training_error < 0.85 * error and training_error < 0.9:
        return "It fits its training data better, so those do not cover the held-out ones: add snapshots or runs."
    if rivals == ["linear"]:
        return "It is close to linear in the stencil: a lower closure.cost will do as well."
    return (
        "It fails on the training data too, so the inputs do not settle it: add inputs such as the velocity, widen "
        "data.stencil, and check each declared symmetry, data.relative and data.amplitude."
    )


def judge_offline(
    outputs: Sequence[str], errors: Array, linear: Array, training: Array, memory: MemoryFinding | None
) -> dict[str, Any]:
    """From errors per output that are relative to the error of the output's mean."""
    figures, remedies, all_rivals = [], [], set()
    for name, error, linear_error, training_error in zip(outputs, errors, linear, training, strict=True):
        figures.append(f"{name} {1 - error**2:.3f} (linear regression {1 - linear_error**2:.3f})")
        if rivals := unbeaten(error, {"none": 1.0, "linear": linear_error}):
            over = " or ".join((BASELINES | {"none": "its mean"})[rival] for rival in rivals)
            remedies.append(
                f"For {name} there is no gain over {over}. {_offline_remedy(error, training_error, rivals)}"
            )
            all_rivals.update(rivals)
    means = {"qmcl": errors.mean(), "none": 1.0, "linear": linear.mean(), "qmcl_on_training": training.mean()}
    return _verdict(f"Validation R²: {', '.join(figures)}.", means, sorted(all_rivals), " ".join(remedies), memory)
