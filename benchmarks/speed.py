"""Closed coarse steps against the fine solver over the same interval, and the gain from skipping."""

from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.base import slices
from qmcl_mpi.parallel.communicator import Communicator

from .common import config, launch, median, prepare, timed
from .stepping import ClosedRun, fields, refined

NARROW = {
    "conditioning.samples": "all",
    "measurement.kind": "local_linear",
    "measurement.regularisation": 1e-3,
}
NARROW |= {"conditioning.bandwidth": 0.05, "basis.size": 256, "basis.rank": 256, "basis.bandwidth": 2.0}


def against_fine(comm: Communicator, name: str, model: str, truth: str, batch: int, steps: int) -> dict[str, float]:
    """On two ranks the fine solver takes its fastest layout: by trajectories if there are enough."""
    settings = config(name)
    start, factor = fields(truth, settings)[:, :batch, 0], settings.grid.refinement
    closed = ClosedRun(comm, model, start)
    by_trajectory = batch >= comm.size
    grids = refined(settings, factor, settings.grid.fine_steps, Communicator() if by_trajectory else comm)
    fine = start[:, comm.rank :: comm.size] if by_trajectory else start
    for axis in range(2, start.ndim):
        fine = fine.repeat(factor, axis)
    fine = fine[(..., *grids.fine.box)]

    def fine_run() -> None:
        for part in slices(fine.shape[1], grids.batch):
            grids.advance(fine[:, part], steps * grids.substeps)

    closed.advance(1)
    pairs = np.array([(timed(comm, lambda: closed.advance(steps)), timed(comm, fine_run)) for _ in range(7)])
    closed_ms, fine_ms = (median(1e3 * column / steps) for column in pairs.T)
    return {"closed_ms": closed_ms, "fine_ms": fine_ms, "times_faster": median(pairs[:, 1] / pairs[:, 0])}


def skipping(comm: Communicator, name: str, model: str, truth: str, steps: int) -> dict[str, float]:
    start = fields(truth, config(name))[:, :2, 0]
    runs = [ClosedRun(comm, model, start, {"forecast.skip_below": below}) for below in (0.0, 1e-8)]
    pairs = np.array([[timed(comm, lambda run=run: run.advance(steps)) for run in runs] for _ in range(5)])
    gap = float(comm.max(abs(runs[0].state - runs[1].state).max()))
    return {"times_faster": median(pairs[:, 0] / pairs[:, 1]), "largest_change": gap}


def measure(out: Path) -> dict[str, Any]:
    result = {}
    for name, batches, steps in (
        ("swe_fast", (1, 10), 40),
        ("swe_accurate", (1, 10), 40),
        ("swe2d", (4,), 2),
    ):
        files = launch(prepare, out, name, {}, ranks=2)
        for batch in batches:
            for ranks in (1, 2):
                key = f"{name}, {batch} trajectories, {ranks} rank(s)"
                result[key] = launch(against_fine, name, *files, batch, steps, ranks=ranks)
    for name, changes, steps in (("swe_fast", NARROW, 2), ("swe_paper", {}, 10)):
        files = launch(prepare, out, name, changes, ranks=2)
        result[f"skipping, {'narrow kernel' if changes else name}"] = launch(
            skipping, name, *files, steps, ranks=2, in_numpy=True
        )
    return result
