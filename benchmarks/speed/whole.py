"""All of `qmcl predict` for swe_auto.toml against the fine solver's steps alone, and where its time goes."""

import cProfile
import os
import pstats
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator

from ..common import config, launch, median, prepare, timed
from ..stepping import errors, fields, refined

TURNS = 3
# By the function whose time, with all that it calls, counts for the part.
PARTS = {
    "closure": ("compiled.py", "measure"),
    "exchanges": ("halo.py", "start"),
    "scheme": ("scheme.py", "forward"),
    "limiter": ("closed.py", "_limit_faces"),
    "handover": ("closed.py", "_with_fallback"),
    "checks": ("heun.py", "first_fault"),
    "reduction": ("pacing.py", "poll"),
    "output": ("writer.py", "write"),
}


def against_fine(comm: Communicator, model: str, truth: str, folder: str) -> dict[str, Any]:
    """From reading the model to the published file. The fine solver shares out trajectories, and writes nothing."""
    settings, out = config("swe_auto"), Path(folder) / "work" / "timed.h5"
    true, steps = fields(truth, settings), settings.forecast.steps
    grids = refined(settings, settings.grid.refinement, settings.grid.fine_steps)
    fine = true[:, comm.rank :: comm.size, 0].repeat(settings.grid.refinement, axis=2)

    def fine_run() -> None:
        for part in grids.batches(fine.shape[1]):
            grids.advance(fine[:, part], steps * grids.substeps)

    def predict(precision: str = "double") -> None:
        qmcl_mpi.predict(model, truth, out, overrides={"forecast.precision": precision}, overwrite=True, quiet=True)

    ways = {"single": lambda: predict("single"), "double": predict, "fine": fine_run}
    single, closed, reference = np.transpose([[timed(comm, way) for way in ways.values()] for _ in range(TURNS)])
    profile = cProfile.Profile()
    predict("single")  # so that the next one is not up to date
    profile.runcall(predict)
    stats = pstats.Stats(profile)
    spent = {(Path(file).name, name): own[3] for (file, _, name), own in stats.stats.items()}
    return {
        "error": float(errors(fields(out, settings), true, steps).mean()),
        "predict_s": median(closed),
        "fine_s": median(reference),
        "share_of_fine": median(closed / reference),
        "share_in_single_precision": median(single / reference),
        "parts": {part: round(spent.get(where, 0.0) / stats.total_tt, 2) for part, where in PARTS.items()},
    }


def _command_seconds(model: str, truth: str, out: Path, ranks: int) -> float:
    """With the start of MPI and of Python."""
    out.unlink(missing_ok=True)
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "qmcl_mpi", "predict", model, "--initial", truth]
    start = time.perf_counter()
    subprocess.run([*command, "--out", out, "--quiet"], env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True)
    return time.perf_counter() - start


def measure(out: Path) -> dict[str, Any]:
    (model, truth), result = launch(prepare, out, "swe_auto", {}, ranks=2), {}
    for ranks in (1, 2):
        found = launch(against_fine, model, truth, out, ranks=ranks)
        command = median([_command_seconds(model, truth, out / "work" / "timed.h5", ranks) for _ in range(TURNS)])
        result[f"{ranks} rank(s)"] = found | {"start_up_s": round(command - found["predict_s"], 2)}
    return result
