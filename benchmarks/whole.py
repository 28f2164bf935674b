"""All of `qmcl predict` for swe_auto.toml against the fine solver's steps alone, and where its time goes."""

import cProfile
import pstats
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import slices
from qmcl_mpi.parallel.team import Team

from .common import config, launch, median, prepare, timed
from .stepping import errors, fields, refined

TURNS = 5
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


def against_fine(team: Team, model: str, truth: str, folder: str) -> dict[str, Any]:
    """From reading the model to the published file. The fine solver shares out trajectories, and writes nothing."""
    settings, out = config("swe_auto"), Path(folder) / "work" / "timed.h5"
    true, steps = fields(truth, settings), settings.forecast.steps
    grids = refined(settings, settings.grid.refinement, settings.grid.fine_steps)
    fine = true[:, team.rank :: team.size, 0].repeat(settings.grid.refinement, axis=2)

    def fine_run() -> None:
        for part in slices(fine.shape[1], grids.batch):
            grids.advance(fine[:, part], steps * grids.substeps)

    def predict() -> None:
        team.on_root(lambda: out.unlink(missing_ok=True))
        qmcl_mpi.predict(model, truth, out, quiet=True)

    profile = cProfile.Profile()
    predict()
    closed, reference = np.transpose([(timed(team, predict), timed(team, fine_run)) for _ in range(TURNS)])
    profile.runcall(predict)
    stats = pstats.Stats(profile)
    spent = {(Path(file).name, name): own[3] for (file, _, name), own in stats.stats.items()}
    return {
        "error": float(errors(fields(out, settings), true, steps).mean()),
        "predict_s": median(closed),
        "fine_s": median(reference),
        "share_of_fine": median(closed / reference),
        "parts": {part: round(spent.get(where, 0.0) / stats.total_tt, 2) for part, where in PARTS.items()},
    }


def measure(out: Path) -> dict[str, Any]:
    files = launch(prepare, out, "swe_auto", {}, ranks=2)
    return {f"{ranks} rank(s)": launch(against_fine, *files, out, ranks=ranks) for ranks in (1, 2)}
