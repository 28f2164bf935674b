"""Long forecasts, and a dam break unlike anything in training."""

import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.stats import spearmanr

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.predict import read_summary

from .common import config, data, launch, model
from .stepping import ClosedRun, coarse_solver, errors, fields, refined, rollout


def _calibration(comm: Communicator, path: Path, test: Path) -> dict[str, float]:
    """The stated variance against the flux error, with the closure given the true test states."""
    states, true = (
        fields(test, config("swe_accurate"), terms)[:, :, ::10].reshape(2, -1, 96) for terms in (False, True)
    )
    estimate = ClosedRun(comm, path, states).closure.evaluate(states)
    miss, spread = abs(estimate.terms - true), np.sqrt(estimate.variance)
    correlation = np.mean([spearmanr(a.ravel(), b.ravel())[0] for a, b in zip(miss, spread, strict=True)])
    return {"within_two_deviations": np.mean(miss < 2 * spread), "rank_correlation": correlation}


def table(comm: Communicator, folder: str) -> dict[str, Any]:
    out, base, rows = Path(folder), config("swe_accurate"), {}
    dam = np.array([np.where(abs(np.arange(96) - 47.5) < 16, 2.0, 0.5), np.zeros(96)])[:, None]
    grids = refined(base, 20, 20)
    fine = rollout(lambda u: grids.advance(u, 20), dam.repeat(20, axis=2), 120)
    truth = fine.reshape(2, 1, 121, 96, 20).mean(axis=4)
    rows["no closure, dam break"] = {"error_120": errors(rollout(coarse_solver(base).step, dam, 120), truth, 120)[0]}
    starts = {"test trajectories": fields(data(out, base, "test"), base)[:, :, 0], "dam break": dam}
    for name in ("swe_accurate", "swe_fast"):
        rows[f"{name}, uncertainty"] = _calibration(comm, model(out, config(name)), data(out, base, "test"))
        for case, start in starts.items():
            with tempfile.TemporaryDirectory(dir=out) as scratch:
                with h5py.File(f"{scratch}/start.h5", "w") as file:
                    file["h"], file["q"] = start[:, :, None]
                path = qmcl_mpi.predict(
                    model(out, config(name)), f"{scratch}/start.h5", f"{scratch}/p.h5", steps=5000, quiet=True
                )
                states, summary = fields(path, base), read_summary(path)
            rows[f"{name}, {case}"] = {
                "lowest_height": states[0].min(),
                "drift": np.ptp(states.sum(axis=3), axis=2).max() / start[0].sum(axis=1).min(),
                **{key: summary[key] for key in ("limited_fraction", "max_novelty", "novel_fraction")},
                **({"error_120": errors(states, truth, 120)[0]} if start is dam else {}),
            }
    return rows


def measure(out: Path) -> dict[str, Any]:
    return launch(table, out)
