"""How far a generated truth is from the solution, by Richardson's extrapolation from two coarser grids."""

import math
from typing import Any

import numpy as np

from ..domain.domain import OWN_SCHEME
from ..equations.registry import truth_of
from ..equations.system import System
from ..io.fine_starts import FineStarts
from ..io.trajectories import Trajectories
from ..runtime.job import Job
from .other_grids import OtherGrids

TRAJECTORIES = 4
# Of convergence. A first-order scheme smears a contact wave with the root of the cell size; the others do better.
LOWEST_ORDER, LOWEST_HIGH_ORDER, HIGHEST_ORDER = 0.5, 1.0, 5.0
UNRELATED = 1.0  # an error beyond which nothing is left to extrapolate


def extrapolated(distances: dict[int, float], refinement: int, lowest: float = LOWEST_ORDER) -> float:
    """From the ``distances`` to the truth of runs on grids r times finer than the coarse one.

    If a run errs C / r^p, it lies C (1 / r^p - 1 / refinement^p) from the truth. Two distances settle C and p,
    which is at least the ``lowest``. With only one, p is taken as 1.
    """
    near, *far = sorted(distances, reverse=True)
    order = 1.0
    if far and distances[near] > 0:
        orders = np.linspace(lowest, HIGHEST_ORDER, 451)
        expected = ((refinement / far[0]) ** orders - 1) / ((refinement / near) ** orders - 1)
        order = float(np.interp(distances[far[0]] / distances[near], expected, orders))
    return min(distances[near] / ((refinement / near) ** order - 1), max(distances[near], UNRELATED))


def estimate_truth_error(
    job: Job, system: System, scheme: str, file: Trajectories, starts: FineStarts, steps: int
) -> dict[str, Any]:
    """For a file's summary: what its runs err over ``steps`` steps from their ``starts``. Collective."""
    lengths = [min(length - starts.time, steps + 1) for length in file.lengths[:TRAJECTORIES]]
    if min(lengths) < 2:
        return {}
    truth = file.after(starts.time).shortened(lengths)
    grids, ratio = OtherGrids(job, system, truth_of(system), scheme, truth, starts), starts.refinement
    distances: dict[int, float] = {}
    while len(distances) < 2 and ratio > 1:
        ratio = max(filter(grids.can_start, range(1, math.ceil(ratio / 2) + 1)), default=0)
        if not ratio or (distance := grids.run(ratio).error) is None:
            break
        distances[ratio] = distance
    if not distances:
        job.say("generate: the truth's own error is unknown, since its solver does not run on a grid half as fine")
        return {}
    lowest = LOWEST_ORDER if scheme == OWN_SCHEME else LOWEST_HIGH_ORDER
    error, steps = float(f"{extrapolated(distances, starts.refinement, lowest):.3g}"), max(lengths) - 1
    job.say(f"generate: the truth's own error over {steps} steps is about {error:.2g}")
    return {"truth_error": error, "truth_error_steps": steps}
