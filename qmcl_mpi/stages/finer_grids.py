"""The unclosed solver on finer and finer grids, until it is as good as the closed run."""

import json
import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..domain.domain import OWN_SCHEME
from ..equations.program import Program
from ..equations.registry import describe
from ..equations.solver import Solver
from ..equations.system import System
from ..fit.step_time import solver_time
from ..io.fine_starts import FineStarts
from ..io.side_files import write_side_file
from ..io.trajectories import Trajectories
from ..report.equal_cost import Rung, match
from ..report.metrics import common_lengths, compare, plain
from ..runtime.differences import differences
from ..runtime.job import Job
from ..runtime.system_identity import probe_on
from ..solvers.scheme import rivals_of
from ..verdict.forecasts import LOST, SHORTEST
from .other_grids import OtherGrids

RATIOS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
FINEST = {1: 8, 2: 4, 3: 3}  # by the number of dimensions, where the truth's own grid is not known
STALLED = 0.97  # of the last grid's error; refining then no longer helps


def not_compared(note: str = "") -> dict[str, Any]:
    return {"ratio": None, "speedup": None, "note": note}


def _fine_starts(truth: Trajectories, system: System, warm_up: int) -> FineStarts | None:
    """Those in the truth's file, if they belong to its trajectories as they now are."""
    starts = FineStarts.stored_in(truth.path, truth.source.json("summary")) if truth.source.is_as_written else None
    fits = starts and (starts.count, starts.time) == (truth.count, warm_up) and {*system.fields} <= {*starts.fields}
    return starts if fits else None


def _refinement(truth: Trajectories) -> int | None:
    """Of a generated truth."""
    grid = truth.source.json("identity").get("grid", {})
    return grid.get("fine_cells", grid["cells"])[0] // grid["cells"][0] if "cells" in grid else None


def true_scheme(truth: Trajectories) -> str:
    """That of a generated truth. Any other counts as of first order."""
    return str(truth.source.json("identity").get("grid", {}).get("fine_scheme", OWN_SCHEME))


def _finest(truth: Trajectories, system: System, scheme: str) -> int:
    """The run that made the truth is no rival, since it would seem to have no error."""
    refinement = _refinement(truth)
    if refinement is None or refinement == 1:
        return FINEST[system.ndim] if refinement is None or isinstance(system, Solver) else 1
    return refinement - (system.fine() is system and true_scheme(truth) == scheme)


def _can_refine(system: System, truth: Trajectories) -> bool:
    """A `Solver` says so, or has made its truth on a finer grid."""
    if not isinstance(system, Solver):
        return True
    made_it = truth.source.json("identity").get("system", {}).get("class") == type(system).__name__
    says_so = system.refinable or type(system).refine is not Solver.refine
    return says_so or (made_it and (_refinement(truth) or 1) > 1)


def _compared_steps(metrics: dict[str, Any], scheme: str) -> int:
    """Under chaos all runs end equally wrong, so the comparison ends where every rival has lost the truth."""
    leads = [metrics["lead"][name] for name in ("none", *rivals_of(scheme)) if name in metrics["lead"]]
    lost = np.flatnonzero(np.fmin.reduce(np.array(leads, float)) > LOST)
    return int(min(metrics["steps"], max(SHORTEST, metrics["lead"]["step"][lost[0]]) if len(lost) else math.inf))


@dataclass(frozen=True)
class _Ladder:
    """One scheme's runs. ``work`` is the modelled time of each, if it were compiled and took the longest steps."""

    scheme: str
    rungs: list[Rung]
    work: list[float]
    note: str  # why it ended before it had the closed run's error

    def work_at(self, error: float) -> float:
        modelled = [rung | {"step_seconds": work} for rung, work in zip(self.rungs, self.work, strict=True)]
        return match(modelled, error)[1]

    def rank(self, error: float) -> tuple[float, float]:
        """Less is better: the work at this ``error`` or, if no grid has it, the least error."""
        least = min((rung["error"] for rung in self.rungs if rung["error"] is not None), default=math.inf)
        return (self.work_at(error), 0.0) if least <= error and math.isfinite(least) else (math.inf, least)


class _Runs:
    """Finished ones are kept in ``path``, so that a job which is stopped, or run again, does not repeat them."""

    def __init__(
        self, job: Job, system: System, truth: Trajectories, starts: FineStarts | None, path: Path, identity: Any
    ) -> None:
        self._job, self._system, self._truth, self._starts = job, system, truth, starts
        self._path, self._identity = path, identity
        self._known: dict[str, Rung] = job.comm.on_root(self._read)

    def _read(self) -> dict[str, Rung]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self._path.read_text())
            if not differences(stored["identity"], self._identity):
                # A run that failed is tried again, since the cause may have passed.
                return {name: rung for name, rung in stored["grids"].items() if rung["error"] is not None}
        return {}

    def _rung(self, grids: OtherGrids, scheme: str, ratio: int) -> Rung:
        if (name := f"{scheme} {ratio}") not in self._known:
            found = grids.run(ratio)
            self._known[name] = asdict(found) | {"error": plain(found.error)}
            text = json.dumps({"identity": self._identity, "grids": self._known}, indent=1) + "\n"
            self._job.comm.on_root(lambda: write_side_file(self._path, text))
            if self._job.comm.max(int(self._job.stop_reason() is not None)):
                raise self._job.stopped()
        return self._known[name]

    def climb(self, scheme: str, error: float, most_work: float) -> _Ladder:
        """Up to the first grid that has this ``error``, or that takes more than ``most_work``."""
        system, truth, note = self._system, self._truth, ""
        grids = OtherGrids(self._job, system, system, scheme, truth, self._starts, steps_suit=truth.domain.scheme)
        finest, rungs, work = _finest(truth, system, scheme), list[Rung](), []
        for ratio in (ratio for ratio in RATIOS if ratio <= finest and grids.can_start(ratio)):
            rung, last = self._rung(grids, scheme, ratio), rungs[-1]["error"] if rungs else None
            if rung["failure"]:
                note = f"On a grid {ratio} times finer, {rung['failure']}."
                break
            if rung["error"] is None and last is not None:
                note = f"On a grid {ratio} times finer it blew up, even with {rung['substeps']} substeps."
                break
            rungs.append(rung)
            work.append(solver_time(system, scheme) * rung["substeps"] * rung["step_share"] * ratio**system.ndim)
            if (rung["error"] is not None and rung["error"] <= error) or work[-1] > most_work:
                break
            if last is not None and rung["error"] > STALLED * last:
                note = "Refining no longer lowers its error there."
                break
        return _Ladder(scheme, rungs, work, note)

    def ladders(self, error: float) -> list[_Ladder]:
        """Of all rivals, the best first. A model of the work ranks them, so that no clock does."""
        found: list[_Ladder] = []
        for scheme in rivals_of(self._truth.domain.scheme):
            least_work = min((ladder.rank(error)[0] for ladder in found), default=math.inf)
            found.append(self.climb(scheme, error, least_work))
        return sorted(found, key=lambda ladder: ladder.rank(error))


def _compiled_speedup(system: System, scheme: str, rival_work: float, metrics: dict[str, Any]) -> float | None:
    """Modelled, for an equation. A user's `Solver` is timed as it is."""
    closure = metrics["training"].get("closure_time")
    if closure is None or isinstance(system, Solver):
        return None
    return float(rival_work / (solver_time(system, scheme) + closure))


def equal_cost(
    job: Job, system: System, truth: Trajectories, closed: Trajectories, metrics: dict[str, Any], path: Path
) -> dict[str, Any]:
    """That entry of the ``metrics``. The ``truth`` begins after the warm-up. Collective."""
    comm, scheme = job.comm, truth.domain.scheme
    if truth.domain.grid.size == 1 or isinstance(system, Program):
        return not_compared()
    if not _can_refine(system, truth):
        return not_compared(f"To compare with finer grids, set {type(system).__name__}.refinable = True.")
    steps = _compared_steps(metrics, scheme)
    truth = truth.shortened([min(length, steps + 1) for length in common_lengths(truth, {"qmcl": closed})])
    measured = metrics if steps == metrics["steps"] else compare(comm, truth, {"qmcl": closed})
    error = measured["errors"]["qmcl"]["mean"]
    starts = _fine_starts(truth, system, metrics["warm_up"])
    identity = {"system": describe(system), "scheme": scheme, "truth": metrics["identity"]["truth"]}
    identity |= {"warm_up": metrics["warm_up"], "lengths": truth.lengths, "ranks": comm.size}
    identity["probe"] = comm.on_root(lambda: probe_on(system, truth))
    best, *others = _Runs(job, system, truth, starts, path, identity).ladders(math.inf if error is None else error)
    if all(rung["error"] is None for rung in best.rungs):
        return not_compared(best.note or "Without the closure, the solver blew up on every grid.")
    matched = best.rungs[-1]["error"] if error is None else error
    ratio, seconds, bound = match(best.rungs, matched)
    summary = metrics["forecasts"]["qmcl"]
    own_seconds = summary.get("step_seconds") if summary.get("ranks") == comm.size else None
    return {
        "ratio": ratio,
        "speedup": seconds / own_seconds if own_seconds else None,
        "compiled_speedup": _compiled_speedup(system, scheme, best.work_at(matched), metrics),
        "rival": None if best.scheme == scheme else best.scheme,
        "bound": "at most" if error is None else bound,
        "steps": steps,
        "starts": "refined" if starts is None else "fine",
        "in_numpy": not isinstance(system, Solver),
        "closed": {"error": error, "step_seconds": own_seconds},
        "grids": best.rungs,
        "other_rivals": {"none" if own.scheme == scheme else own.scheme: own.rungs for own in others},
        "note": best.note,
    }
