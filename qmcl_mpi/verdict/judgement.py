"""Whether a closure is worth using, in words, with the likely remedy where it is not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..base import Array, rounded
from ..equations.declared import RunningSolver
from ..equations.solver import Solver
from ..equations.system import System
from .forecasts import LOST
from .long_run import LongRunFinding

BASELINES = {
    "none": "no closure",
    "muscl": "coarse MUSCL",
    "weno5": "coarse WENO5",
    "linear": "linear regression",
    "viscosity": "a tuned viscosity",
    "hyperviscosity": "a tuned hyperviscosity",
}
# By whether to use a closure for forecasts, and for long runs. None means that their truth is unknown.
ADVICE = {
    (True, True): "Use this closure for forecasts and for long runs.",
    (True, False): "Use this closure for forecasts, but not for long runs.",
    (True, None): "Use this closure for forecasts; the data do not tell whether it improves long runs.",
    (False, True): "Use this closure for long runs, but not for forecasts.",
    (False, False): "Do not use this closure, for forecasts or for long runs.",
    (False, None): "Do not use this closure for forecasts; the data do not tell whether it improves long runs.",
    (None, None): "Only a closed run can tell whether to use this closure, for forecasts or for long runs.",
}
GAIN = 0.9  # an error above this share of a baseline's is no gain
CLIMATE_GAIN = 0.8  # the same for the misfit of long-run statistics, which is noisier, and for its calibration
WITHIN_NOISE = 1.4  # a misfit that chance gives, since the run has as much noise as the truth


def is_clearly_less(misfit: float, other: float) -> bool:
    return max(misfit, WITHIN_NOISE) < CLIMATE_GAIN * other


@dataclass(frozen=True)
class MemoryFinding:
    """The validation errors of the best closure with memory, and of the best without."""

    kept: bool
    error_with: float
    error_without: float

    def in_words(self) -> str:
        if self.kept:
            return f"Memory pays: without it the error is {_figure(self.error_without)}."
        if not math.isfinite(self.error_with):
            return "Memory is off, since its fit failed."
        return f"Memory is off: with it the error is {_figure(self.error_with)}."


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
        return is_clearly_less(self.misfit, self.unclosed)

    def in_words(self) -> str:
        figures = f"Misfit of your own statistics: {_figure(self.misfit)}"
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
    long_run: LongRunFinding
    novel_fraction: float = 0.0  # of the validation run's stencils, beyond the training data, where that is counted
    damping_constant: float | None = None  # of the tuned viscosity or hyperviscosity among the baselines
    remembers: bool = False
    has_warm_up: bool = False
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
    if simple := {"viscosity", "hyperviscosity"}.intersection(rivals):
        return f"A {simple.pop()} of {evidence.damping_constant:.2g} on each field will do as well, and costs less."
    if not (evidence.has_warm_up or evidence.remembers) and set(system.fine().fields) > set(system.fields):
        return "The truth has hidden fields, which the past may reveal: set forecast.warm_up, and memory is tried."
    if isinstance(system, RunningSolver):
        return (
            "Give it more training.steps, and a truth that is saved more often or is longer. Otherwise try the other "
            "system.form, more fields for it to read, or a higher closure.cost."
        )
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


def _verdict(findings: str, errors: dict[str, float], rivals: list[str], remedy: str | None) -> dict[str, Any]:
    """As it is stored in a model's summary. It is sound if it needs no ``remedy``."""
    return {
        "sound": not remedy,
        "text": " ".join(filter(None, (findings, remedy))),
        "errors": _for_json(errors),
        "no_gain_over": rivals,
    }


def _for_json(errors: dict[str, float]) -> dict[str, float | None]:
    """Rounding keeps the order of the ranks' sums from deciding between candidates."""
    return {name: float(f"{error:.6g}") if math.isfinite(error) else None for name, error in errors.items()}


def with_memory_finding(verdict: dict[str, Any], memory: MemoryFinding) -> dict[str, Any]:
    errors = _for_json({"with_memory": memory.error_with, "without_memory": memory.error_without})
    return verdict | {"text": f"{verdict['text']} {memory.in_words()}", "errors": verdict["errors"] | errors}


def _forecast_findings(evidence: Evidence, rivals: list[str]) -> list[str]:
    others = ", ".join(f"{BASELINES[name]} {_figure(error)}" for name, error in evidence.baselines.items())
    findings = []
    measure = "Validation error"
    # Under chaos the truth loses its own way, but over more steps than validation takes.
    if evidence.truth_error is not None and evidence.error < evidence.truth_error < LOST:
        findings.append(blurred_finding(evidence.truth_error))
        measure = "Distance from the truth in validation"
    findings.append(f"{measure} over {evidence.steps} steps: {_figure(evidence.error)} ({others}).")
    best = min(evidence.baselines, key=evidence.baselines.__getitem__)
    ratio = evidence.baselines[best] / max(evidence.error, 1e-300)
    if rivals:
        findings.append(f"No gain over {' or '.join(BASELINES[name] for name in rivals)}.")
    elif math.isfinite(ratio):
        findings.append(f"It errs {rounded(ratio, 3)} times less than the best baseline, {BASELINES[best]}.")
    else:
        findings.append("Every baseline blew up.")
    return findings


def _long_run_findings(long_run: LongRunFinding, climate: ClimateFinding | None) -> tuple[list[str], bool | None, bool]:
    """Their sentences; whether to use the closure in long runs, or None if nothing tells; and whether it does harm."""
    run = f"A free run of {long_run.steps:,} steps"
    if not long_run.is_bounded:
        return [f"{run} blew up."], False, True
    findings = [f"{run} went wrong.", *long_run.faults] if long_run.faults else [f"{run} showed no fault."]
    use = None
    harms = bool(long_run.faults)
    if long_run.misfits:
        rivals = dict(long_run.misfits)
        misfit = rivals.pop("qmcl")
        others = ", ".join(f"{BASELINES[name]} {_figure(other)}" for name, other in rivals.items())
        findings.append(f"Misfit of its statistics, where 1 is noise: {_figure(misfit)} ({others}).")
        harms |= is_clearly_less(rivals["none"], misfit)
        if is_clearly_less(misfit, min(rivals.values())):
            use = True
        elif is_clearly_less(min(rivals.values()), misfit):
            use = False
    else:
        findings.append("The training data are not steady, so its true statistics are unknown.")
    if climate:
        findings.append(climate.in_words())
        if climate.gains:
            use = True
    return findings, False if harms else use, harms


def judge(evidence: Evidence, system: System) -> dict[str, Any]:
    """The verdict is sound if the closure gains in forecasts or in long runs, and long runs take no harm from it."""
    rivals = unbeaten(evidence.error, evidence.baselines)
    of_long_run, suits_long_runs, harms = _long_run_findings(evidence.long_run, evidence.climate)
    remedies = []
    if rivals and not suits_long_runs:
        remedies.append(_remedy(evidence, system, rivals))
    if harms:
        remedies.append(
            "For long runs, train on longer trajectories, or raise refinement.noise or refinement.unroll. If the "
            'solver conserves a field, form = "flux" conserves it too.'
        )
    findings = [ADVICE[not rivals, suits_long_runs], *_forecast_findings(evidence, rivals), *of_long_run]
    errors = {"qmcl": evidence.error, **evidence.baselines, "qmcl_on_training": evidence.training_error}
    return _verdict(" ".join(findings), errors, rivals, " ".join(remedies)) | {
        "steps": evidence.steps,
        "is_stable": evidence.long_run.is_bounded,
        "use_for_forecasts": not rivals,
        "use_for_long_runs": suits_long_runs,
        "long_run": {
            "steps": evidence.long_run.steps,
            "text": " ".join(of_long_run),
            "harms": harms,
            "misfits": _for_json(evidence.long_run.misfits),
            "curves": evidence.long_run.curves,
        },
    }


def _offline_remedy(error: float, training_error: float, rivals: list[str]) -> str:
    if training_error < 0.85 * error and training_error < 0.9:
        return "It fits its training data better, so those do not cover the held-out ones: add snapshots or runs."
    if rivals == ["linear"]:
        return "It is close to linear in the stencil: a lower closure.cost will do as well."
    return (
        "It fails on the training data too, so the inputs do not settle it: add inputs such as the velocity, widen "
        "data.stencil, and check each declared symmetry, data.relative and data.amplitude."
    )


def judge_offline(outputs: Sequence[str], errors: Array, linear: Array, training: Array) -> dict[str, Any]:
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
    findings = f"{ADVICE[None, None]} Validation R²: {', '.join(figures)}."
    return _verdict(findings, means, sorted(all_rivals), " ".join(remedies))
