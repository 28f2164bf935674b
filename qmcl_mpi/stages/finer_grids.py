"""The unclosed solver on finer and finer grids, until it is as good as the closed run."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..domain.domain import OWN_SCHEME
from ..equations.registry import describe
from ..equations.solver import Solver
from ..equations.system import System
from ..fit.step_time import solver_time
from ..io.fine_starts import FineStarts
from ..io.side_files import write_side_file
from ..io.trajectories import Trajectories
from ..report.comparison import Comparison
from ..report.equal_cost import Rung, match
from ..runtime.differences import differences
from ..runtime.job import Job
from ..solvers.probe import Probe
from ..solvers.scheme import rivals_of
from ..verdict.forecasts import LOST, SHORTEST
from .other_grids import OtherGrids

RATIOS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
FINEST = {1: 8, 2: 4, 3: 3}  # by the number of dimensions, where the truth's own grid is not known
STALLED = 0.97  # of the last grid's error; refining then no longer helps
NOT_COMPARED = {"ratio": None, "speedup": None, "note": ""}


def true_scheme(truth: Trajectories) -> str:
    """That of a generated truth. Any other counts as of first order."""
    return str(truth.source.json("identity").get("grid", {}).get("fine_scheme", OWN_SCHEME))


def _finest_ratio(truth: Trajectories, system: System, scheme: str) -> int:
    """Zero for a `Solver` that neither says that it can be refined, nor has made its truth on a finer grid."""
    made = truth.source.json("identity")
    grid = made.get("grid", {})
    refinement = grid.get("fine_cells", grid["cells"])[0] // grid["cells"][0] if "cells" in grid else 0
    if isinstance(system, Solver):
        has_made_it = refinement > 1 and made.get("system", {}).get("class") == type(system).__name__
        if not (has_made_it or system.refinable or type(system).refine is not Solver.refine):
            return 0
    elif refinement == 1:
        return 1
    if refinement <= 1:
        return FINEST[system.ndim]
    # The run that made the truth is no rival, since it would seem to have no error.
    return int(refinement - (system.fine() is system and true_scheme(truth) == scheme))


def _finished_rungs(path: Path, identity: dict[str, Any]) -> dict[str, Rung]:
    """Those of an earlier job. A run that failed is tried again, since the cause may have passed."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_text())
        if not differences(stored["identity"], identity):
            return {name: rung for name, rung in stored["grids"].items() if rung["error"] is not None}
    return {}


def equal_cost(
    job: Job,
    system: System,
    truth: Trajectories,
    closed: Trajectories,
    metrics: dict[str, Any],
    probe: Probe,
    path: Path,
) -> dict[str, Any]:
    """That entry of the ``metrics``. Collective.

    Args:
        truth: the file, from the end of the warm-up on.
        probe: what the system computes, by which the runs that are kept in ``path`` are known again.
    """
    comm = job.comm
    scheme = truth.domain.scheme
    if not _finest_ratio(truth, system, scheme):
        return NOT_COMPARED | {"note": f"To compare with finer grids, set {type(system).__name__}.refinable = True."}
    # Under chaos all runs end equally wrong, so the comparison ends where every rival has lost the truth.
    lead = metrics["lead"]
    least_errors = np.fmin.reduce(
        np.array([lead[name] for name in ("none", *rivals_of(scheme)) if name in lead], float)
    )
    steps = np.min(lead["step"], where=least_errors > LOST, initial=metrics["steps"])
    comparison = Comparison(comm, truth, min(max(int(steps), SHORTEST), metrics["steps"]))
    if (error := comparison.error(comparison.squares(closed))) is None:
        return NOT_COMPARED
    truth = comparison.truth
    # The file's fine starts serve only if they belong to its trajectories as they now are.
    starts = FineStarts.stored_in(truth.path, truth.source.json("summary"))
    fits = (
        starts
        and (starts.count, starts.time) == (truth.count, metrics["warm_up"])
        and {*system.fields} <= {*starts.fields}
    )
    if not (fits and truth.source.is_as_written):
        starts = None
    identity = {
        "system": describe(system),
        "scheme": scheme,
        "truth": metrics["identity"]["truth"],
        "warm_up": metrics["warm_up"],
        "lengths": truth.lengths,
        "ranks": comm.size,
        "probe": probe,
    }
    known = comm.on_root(lambda: _finished_rungs(path, identity))

    def climb(rival: str, most_work: float) -> tuple[list[Rung], str]:
        """The runs up to the first that has the closed run's error; or else why they end before that."""
        grids = OtherGrids(job, system, system, rival, truth, starts, steps_suit=scheme)
        rungs: list[Rung] = []
        last_error = math.inf
        for ratio in filter(grids.can_start, RATIOS):
            if ratio > _finest_ratio(truth, system, rival):
                break
            if (name := f"{rival} {ratio}") not in known:
                known[name] = grids.run(ratio)._asdict()
                comm.on_root(
                    lambda: write_side_file(path, json.dumps({"identity": identity, "grids": known}, indent=1))
                )
                job.stop_if_asked()
            rung = known[name]
            if rung["failure"]:
                return rungs, f"On a grid {ratio} times finer, {rung['failure']}."
            if rung["error"] is None and last_error < math.inf:
                return rungs, f"On a grid {ratio} times finer it blew up, even with {rung['substeps']} substeps."
            # The modelled time of a step, if it were compiled and as long as may be.
            work = solver_time(system, rival) * rung["substeps"] * rung["step_share"] * ratio**system.ndim
            rungs.append(rung | {"work": work})
            own_error = math.inf if rung["error"] is None else rung["error"]
            if own_error <= error or work > most_work:
                break
            if own_error > STALLED * last_error:
                return rungs, "Refining no longer lowers its error there."
            last_error = own_error
        return rungs, ""

    # A model of the work ranks the rivals, so that no clock does. Those that never match rank by their least error.
    ladders = {}
    ranking: dict[str, tuple[float, float]] = {}
    for rival in rivals_of(scheme):
        rungs, _ = ladders[rival] = climb(rival, min((work for work, _ in ranking.values()), default=math.inf))
        least = min((rung["error"] for rung in rungs if rung["error"] is not None), default=math.inf)
        ranking[rival] = (match(rungs, error, "work")[1], 0.0) if least <= error else (math.inf, least)
    best = min(ranking, key=ranking.__getitem__)
    rungs, note = ladders.pop(best)
    if math.isinf(ranking[best][1]):
        return NOT_COMPARED | {"note": note or "Without the closure, the solver blew up on every grid."}
    ratio, seconds, bound = match(rungs, error)
    summary = metrics["forecasts"]["qmcl"]
    own_seconds = summary.get("step_seconds") if summary.get("ranks") == comm.size else None
    in_numpy = not isinstance(system, Solver)
    compiled_speedup = None
    if in_numpy and (closure_time := metrics["training"].get("closure_time")):
        compiled_speedup = match(rungs, error, "work")[1] / (solver_time(system, scheme) + closure_time)
    return {
        "ratio": ratio,
        "speedup": seconds / own_seconds if own_seconds else None,
        "compiled_speedup": compiled_speedup,
        "rival": None if best == scheme else best,
        "bound": bound,
        "steps": comparison.steps,
        "starts": "fine" if starts else "refined",
        "in_numpy": in_numpy,
        "closed": {"error": error, "step_seconds": own_seconds},
        "grids": rungs,
        "other_rivals": {"none" if rival == scheme else rival: own for rival, (own, _) in ladders.items()},
        "note": note,
    }
