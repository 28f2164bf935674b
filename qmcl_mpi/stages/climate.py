"""The last step of a search whose user has named long-run statistics: calibrating the winner on them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..base import Array
from ..fit.climate.ensemble import ITERATIONS, MEMBERS, invert
from ..fit.climate.runs import ClimateRuns
from ..fit.validation import ClosureMaker
from ..fit.verdict import WITHIN_NOISE, ClimateFinding
from ..runtime.job import Job
from .journal import Journal


def _misfit(residuals: Array) -> float:
    return float(np.nan_to_num(np.linalg.norm(residuals), nan=math.inf, posinf=math.inf))


def calibrate_climate(
    job: Job, journal: Journal, runs: ClimateRuns, closure_with: Callable[[Array], ClosureMaker], count: int, seed: int
) -> tuple[list[float] | None, ClimateFinding]:
    """``count`` corrections, or None if they gain nothing on other starts; and how the runs fared. Collective."""

    def residuals(name: str, members: Array, to_check: bool) -> Array:
        makers = [partial(closure_with, own) for own in members]
        found = journal.remembered(f"climate_{name}", lambda: runs.residuals(makers, to_check))
        return found.reshape(len(members), -1).astype(float)

    def in_iteration(iteration: int, members: Array) -> Array:
        found = residuals(str(iteration), members, to_check=False)
        typical = np.median([_misfit(own) for own in found])
        job.say(f"  long runs of {len(members)} members, {iteration + 1} of {ITERATIONS}: a misfit of {typical:.2g}")
        return found

    unclosed = _misfit(journal.remembered("climate_unclosed", lambda: runs.residuals([lambda: None], to_check=True)))
    plain = _misfit(residuals("before", np.zeros((1, count)), to_check=True))
    if plain <= WITHIN_NOISE:
        return None, ClimateFinding(unclosed, plain)
    corrections = invert(in_iteration, count, (seed, MEMBERS)).round(3)
    finding = ClimateFinding(unclosed, plain, _misfit(residuals("after", corrections[None], to_check=True)))
    return corrections.tolist() if finding.keeps_calibration else None, finding
