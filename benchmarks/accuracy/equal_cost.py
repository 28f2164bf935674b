"""The gallery's closed runs against untrained schemes on finer grids, with everything compiled.

Each rival has several Courant numbers, and counts with its best.
"""

import importlib.util
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

import qmcl_mpi
from qmcl_mpi.equations.system import ConservationLaw
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.report.equal_cost import Rung, match
from qmcl_mpi.stages.finer_grids import STALLED
from qmcl_mpi.stages.predict import read_summary

from ..common import ROOT, launch, remembered, side_by_side
from .course import PYCLAW, Course, Point
from .gallery import EQUATIONS, measure_one, ours, settings_of

COURANTS = {
    "muscl": (0.6, 0.9),
    "weno5": (0.8, 1.1, 1.4),
    "upwind5": (0.8, 1.4),
    "classic": (0.95,),
    "sharpclaw": (1.5, 2.45),
    "llf": (0.5, 0.95),
    "spectral": (0.1, 0.25, 0.5, 1.0, 2.5),
}
NAMES = {"muscl": "MUSCL", "weno5": "WENO5", "upwind5": "linear upwind", "classic": "PyClaw's classic"}
NAMES |= {"sharpclaw": "SharpClaw", "llf": "its own differences", "spectral": "Fourier, in NumPy"}
RATIOS = {1: (1, 2, 3, 4, 6, 8, 12, 16), 2: (1, 2, 3, 4, 6, 8)}
HOPELESS = 60.0  # times the closed run's seconds, beyond which a rival's grid is refined no further
NEAREST, NEAR, TURNS = 2, 1.6, 2  # rivals that are timed again; a factor on the ratio at equal error; how often
OTHER_COSTS = {"reservoir": (0.25, 4), "excitable": (0.25,)}  # values of closure.cost

Ladders = dict[tuple[str, float], list[Rung]]  # by scheme and Courant number


def _schemes(law: str, course: Course) -> list[str]:
    if not isinstance(course.system, ConservationLaw):
        return ["llf", "spectral"]
    if importlib.util.find_spec("clawpack") is None:
        raise SystemExit("this benchmark needs PyClaw: tools/claw -m benchmarks equal_cost")
    from ..rivals.in_pyclaw import LAWS

    return ["muscl", "weno5", "upwind5", *(PYCLAW if law in LAWS else ())]


def _ladder(run: Callable[[int], Point], ratios: tuple[int, ...], closed: Point) -> list[Rung]:
    """Up to the closed run's error, and at least to a grid twice as fine."""
    rungs = []
    for ratio in ratios:
        if (point := run(ratio)).error is not None:
            rungs.append(asdict(point))
            if ratio > 1 and point.error <= closed.error:
                break
        has_stalled = len(rungs) > 1 and rungs[-1]["error"] > STALLED * rungs[-2]["error"]
        if ratio > 2 and (point.error is None or has_stalled or point.step_seconds > HOPELESS * closed.step_seconds):
            break
    return rungs


def _rank(found: dict[str, Any]) -> tuple[bool, float]:
    """A rival that never has the closed run's error comes last."""
    return found["bound"] == "at least", found["speedup"]


def _against(rungs: list[Rung], closed: Point) -> dict[str, Any]:
    ratio, seconds, bound = match(rungs, closed.error)
    return {"ratio": ratio, "speedup": seconds / closed.step_seconds, "bound": bound}


def _at_their_best(ladders: Ladders, closed: Point) -> dict[str, dict[str, Any]]:
    """Each scheme with the Courant number that is fastest at the closed run's error; the fastest scheme first."""
    tried = [{"scheme": scheme, "courant": courant, "grids": rungs} for (scheme, courant), rungs in ladders.items()]
    best: dict[str, dict[str, Any]] = {}
    for found in sorted((own | _against(own["grids"], closed) for own in tried if own["grids"]), key=_rank):
        best.setdefault(found["scheme"], found)
    return best


def _timed_in_turns(course: Course, model: Path, ladders: Ladders, closed: Point) -> Point:
    """The machine's speed drifts, so the closed run and the grids of its nearest rivals are timed again, in turns."""
    rivals = list(_at_their_best(ladders, closed).values())[:NEAREST]
    for _ in range(TURNS):
        closed = min(closed, course.closed(model), key=lambda point: point.step_seconds)
        for rival in rivals:
            for rung in (rung for rung in rival["grids"] if 1 / NEAR < rung["ratio"] / rival["ratio"] < NEAR):
                again = course.untrained(rival["scheme"], rival["courant"], rung["ratio"])
                rung["step_seconds"] = min(rung["step_seconds"], again.step_seconds)
    return closed


def _model_at(folder: Path, cost: float) -> Path:
    return folder / ("model.h5" if cost == 1 else f"model_at_{cost}.h5")


def at_other_costs(_: Communicator, law: str, folder: str) -> dict[str, Any]:
    """The settings that training takes."""
    found, training = {}, Path(folder) / "training.h5"
    for cost in OTHER_COSTS.get(law, ()):
        settings = settings_of(law).changed({"closure.cost": cost})
        model = qmcl_mpi.train(settings, training, _model_at(Path(folder), cost), quiet=True)
        found[str(cost)] = read_summary(model)["chosen"]
    return found


def compiled(_: Communicator, law: str, folder: str) -> dict[str, Any]:
    """By closure.cost."""
    course = Course(law, settings_of(law), Path(folder))
    models = {cost: _model_at(Path(folder), cost) for cost in (1, *OTHER_COSTS.get(law, ()))}
    closed = {cost: course.closed(model) for cost, model in models.items()}
    if any(point.error is None for point in closed.values()):
        raise SystemExit(f"a compiled closed run of {law} blew up")
    most_accurate, ratios = min(closed.values(), key=lambda point: point.error), RATIOS[course.system.ndim]
    ladders = {
        (scheme, courant): _ladder(partial(course.untrained, scheme, courant), ratios, most_accurate)
        for scheme in _schemes(law, course)
        for courant in COURANTS[scheme]
    }
    closed = {cost: _timed_in_turns(course, models[cost], ladders, point) for cost, point in closed.items()}
    return {
        "truth_error": course.truth_error,
        "twice_finer": min(rung["error"] for rungs in ladders.values() for rung in rungs if rung["ratio"] == 2),
        "by_cost": {
            str(cost): {"closed": asdict(point), "rivals": _at_their_best(ladders, point)}
            for cost, point in closed.items()
        },
    }


def inside_pyclaw(_: Communicator, folder: str) -> dict[str, Any]:
    metrics = qmcl_mpi.run(qmcl_mpi.load_config(ROOT / "examples" / "pyclaw" / "gas.toml"), folder, quiet=True)
    return {key: metrics[key] for key in ("truth_error", "equal_cost")}


def picture(found: dict[str, Any], path: Path) -> None:
    figure, lines = Figure(figsize=(13, 6.2), layout="constrained"), {}
    for axis, (law, own) in zip(figure.subplots(2, 5).ravel(), found.items(), strict=True):
        usual = own["by_cost"]["1"]
        unit = usual["closed"]["step_seconds"]
        for scheme, rival in usual["rivals"].items():
            times, errors = zip(*((rung["step_seconds"] / unit, rung["error"]) for rung in rival["grids"]), strict=True)
            (lines[NAMES[scheme]],) = axis.loglog(times, errors, "o-", color=f"C{list(COURANTS).index(scheme)}", ms=3)
        for cost, other in own["by_cost"].items():
            name, face = ("closed", "black") if cost == "1" else ("closed, at another cost", "white")
            place = other["closed"]["step_seconds"] / unit, other["closed"]["error"]
            (lines[name],) = axis.loglog(*place, "k*", ms=13, markerfacecolor=face)
        axis.axhline(usual["closed"]["error"], color="black", lw=0.6, ls=":")
        axis.set_title(law)
        axis.grid(alpha=0.25)
        axis.margins(0.08)
        axis.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        for along in (axis.xaxis, axis.yaxis):
            along.set_major_formatter("{x:g}")
            along.set_minor_formatter(NullFormatter())
    figure.supxlabel("time, over that of the closed run; each dot is a finer grid", fontsize="medium")
    figure.supylabel("error", fontsize="medium")
    names = sorted(lines, key=lambda name: not name.startswith("closed"))
    figure.legend([lines[name] for name in names], names, loc="upper center", ncol=5, frameon=False)
    figure.get_layout_engine().set(rect=(0, 0, 1, 0.91))
    figure.savefig(path, dpi=90)


def measure(out: Path) -> dict[str, Any]:
    def train(law: str) -> dict[str, Any]:
        return measure_one(out, law, ours) | {"chosen_at": measure_one(out, law, at_other_costs)}

    trained = side_by_side(train, EQUATIONS[::-1])  # the longest first
    found = {law: trained[law] | measure_one(out, law, compiled) for law in EQUATIONS}
    picture(found, out / "equal_cost.png")
    folder = out / "pyclaw"
    return found | {"inside_pyclaw": remembered(folder / "result.json", lambda: launch(inside_pyclaw, folder))}
