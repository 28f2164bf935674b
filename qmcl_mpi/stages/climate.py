"""The last step of a search whose user has named long-run statistics: calibrating the winner on them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..base import Array
from ..fit.climate.ensemble import ITERATIONS, MEMBERS, invert
from ..fit.climate.runs import ClimateRuns
from ..fit.validation import ClosureMaker
from ..runtime.job import Job
from .journal import Journal

WITHIN_NOISE = 1.4  # a misfit that chance gives, since the run has as much noise as the truth
WORTH_KEEPING = 0.8  # of the misfit without corrections, which also cost some accuracy in a forecast


def _misfit(residuals: Array) -> float:
    return float(np.nan_to_num(np.linalg.norm(residuals), nan=math.inf, posinf=math.inf))


def _figure(misfit: float) -> str:
    return f"{misfit:.2g}" if math.isfinite(misfit) else "a blow-up"


def calibrate_climate(
    job: Job, journal: Journal, runs: ClimateRuns, closure_with: Callable[[Array], ClosureMaker], count: int, seed: int
) -> tuple[list[float] | None, str]:
    """``count`` corrections, or None if they gain nothing on other starts; and that finding in words. Collective."""

    def residuals(name: str, members: Array, to_check: bool) -> Array:
        makers = [partial(closure_with, own) for own in members]
        found = journal.remembered(f"climate_{name}", lambda: runs.residuals(makers, to_check))
        return found.reshape(len(members), -1).astype(float)

    def in_iteration(iteration: int, members: Array) -> Array:
        found = residuals(str(iteration), members, to_check=False)
        typical = _figure(float(np.median([_misfit(own) for own in found])))
        job.say(f"  long runs of {len(members)} members, {iteration + 1} of {ITERATIONS}: a misfit of {typical}")
        return found

    before = _misfit(residuals("before", np.zeros((1, count)), to_check=True))
    if before <= WITHIN_NOISE:
        return None, f"Its long-run statistics need no calibration: their misfit is {before:.2g}, where 1 is noise."
    corrections = invert(in_iteration, count, (seed, MEMBERS)).round(3)
    after = _misfit(residuals("after", corrections[None], to_check=True))
    change = f"the misfit of the long-run statistics from {_figure(before)} to {_figure(after)}, where 1 is noise"
    if after < WORTH_KEEPING * before:
        return corrections.tolist(), f"Calibration lowers {change}."
    return None, f"Calibration is left out: it only takes {change}."
