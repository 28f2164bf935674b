"""The last step of a fit whose user has named long-run statistics: calibrating the closure on them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..fit.climate.ensemble import ITERATIONS, MEMBERS, invert
from ..fit.climate.runs import ClimateRuns
from ..runtime.job import Job
from ..verdict.forecasts import ClosureMaker
from ..verdict.judgement import WITHIN_NOISE, ClimateFinding
from ..verdict.statistics import misfit_of
from .checkpoint import Checkpoint


def calibrate_climate(
    job: Job, checkpoint: Checkpoint, runs: ClimateRuns, closure_with: Callable[[Array], ClosureMaker], spec: ModelSpec
) -> tuple[list[float] | None, ClimateFinding]:
    """The corrections, or None if they gain nothing on other starts; and how the runs fared. Collective."""
    count = spec.correction_count

    def residuals(name: str, members: Array, to_check: bool) -> Array:
        makers = [partial(closure_with, own) for own in members]
        found = checkpoint.remembered(f"climate_{name}", lambda: runs.residuals(makers, to_check))
        return found.reshape(len(members), -1)

    def in_iteration(iteration: int, members: Array) -> Array:
        found = residuals(str(iteration), members, to_check=False)
        typical = np.median([misfit_of(own) for own in found])
        job.say(f"  long runs of {len(members)} members, {iteration + 1} of {ITERATIONS}: a misfit of {typical:.2g}")
        return found

    unclosed = misfit_of(
        checkpoint.remembered("climate_unclosed", lambda: runs.residuals([lambda: None], to_check=True))
    )
    plain = misfit_of(residuals("before", np.zeros((1, count)), to_check=True))
    if plain <= WITHIN_NOISE:
        return None, ClimateFinding(unclosed, plain)
    corrections = invert(in_iteration, count, (spec.seed, MEMBERS)).round(3)
    finding = ClimateFinding(unclosed, plain, misfit_of(residuals("after", corrections[None], to_check=True)))
    return corrections.tolist() if finding.keeps_calibration else None, finding
