"""The gallery's closed runs against untrained schemes on finer grids, with everything compiled.

Each rival has several Courant numbers, and counts with its best.
"""

import importlib.util
import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qmcl_mpi.equations.system import ConservationLaw
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.report.equal_cost import Rung, match
from qmcl_mpi.solvers.scheme import rival_of

from ..common import launch
from .course import PYCLAW, Course, Point
from .gallery import EQUATIONS, measure_one, ours, settings_of

COURANTS = {
    "muscl": (0.6, 0.9),
    "weno5": (0.8, 1.1, 1.4),
    "upwind5": (0.8, 1.4),
    "classic": (0.95,),
    "sharpclaw": (1.5, 2.45),
    "llf": (0.5, 0.95),
    "spectral": (0.25, 0.5, 1.0, 2.5),
}
NAMES = {"muscl": "MUSCL", "weno5": "WENO5", "upwind5": "linear upwind", "classic": "PyClaw's classic"}
NAMES |= {"sharpclaw": "SharpClaw", "llf": "its own differences", "spectral": "Fourier, in NumPy"}
RATIOS = {1: (1, 2, 3, 4, 6, 8, 12, 16), 2: (1, 2, 3, 4, 6, 8)}
HOPELESS = 30.0  # times the closed run's seconds, beyond which a rival's grid is refined no further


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
        if ratio > 2 and (point.error is None or point.step_seconds > HOPELESS * closed.step_seconds):
            break
    return rungs


def _against(rungs: list[Rung], closed: Point) -> dict[str, Any]:
    ratio, seconds, bound = match(rungs, closed.error)
    return {"ratio": ratio, "speedup": seconds / closed.step_seconds, "bound": bound}


def compiled(_: Communicator, law: str, folder: str) -> dict[str, Any]:
    settings = settings_of(law)
    course = Course(law, settings, Path(folder))
    closed, ratios, ladders = course.closed(), RATIOS[course.system.ndim], {}
    if closed.error is None:
        raise SystemExit(f"the compiled closed run of {law} blew up")
    for scheme in _schemes(law, course):
        tried = (_ladder(partial(course.untrained, scheme, courant), ratios, closed) for courant in COURANTS[scheme])
        ladders[scheme] = [rungs for rungs in tried if rungs]
    at_equal_error = {
        scheme: {key: min(_against(rungs, closed)[key] for rungs in own) for key in ("ratio", "speedup")}
        for scheme, own in ladders.items()
        if own
    }
    # The verdict's own rival takes the config's steps, whatever the state would allow.
    scheme, power = rival_of(course.domain.scheme), math.log(settings.grid.fine_steps, settings.grid.refinement)
    as_verdict = _ladder(
        lambda ratio: course.with_substeps(scheme, math.ceil(ratio**power - 1e-9), ratio), ratios, closed
    )
    return {
        "closed": asdict(closed),
        "truth_error": course.truth_error,
        "at_equal_error": at_equal_error,
        "as_in_the_verdict": _against(as_verdict, closed),
        "ladders": ladders,
    }


def picture(found: dict[str, Any], path: Path) -> None:
    """Of each scheme, the Courant number that is fastest at the closed run's error."""
    figure, lines = Figure(figsize=(13, 6.2), layout="constrained"), {}
    for axis, (law, own) in zip(figure.subplots(2, 5).ravel(), found.items(), strict=True):
        closed = Point(**own["closed"])
        for scheme, ladders in own["ladders"].items():
            if ladders:
                rungs = min(
                    ladders,
                    key=lambda rungs: (match(rungs, closed.error)[2] == "at least", _against(rungs, closed)["speedup"]),
                )
                times = [rung["step_seconds"] / closed.step_seconds for rung in rungs]
                colour = f"C{list(COURANTS).index(scheme)}"
                (lines[NAMES[scheme]],) = axis.loglog(
                    times, [rung["error"] for rung in rungs], "o-", color=colour, ms=3
                )
        (lines["closed"],) = axis.loglog(1, closed.error, "k*", ms=13)
        axis.axhline(closed.error, color="black", lw=0.6, ls=":")
        axis.set_title(law)
        axis.grid(alpha=0.25)
        for along in (axis.xaxis, axis.yaxis):
            along.set_minor_formatter(NullFormatter())
    figure.supxlabel("time, over that of the closed run; each dot is a finer grid", fontsize="medium")
    figure.supylabel("error", fontsize="medium")
    figure.legend(lines.values(), lines, loc="upper center", ncol=8, frameon=False)
    figure.get_layout_engine().set(rect=(0, 0, 1, 0.94))
    figure.savefig(path, dpi=90)


def measure(out: Path) -> dict[str, Any]:
    found = {}
    for law in EQUATIONS:
        verdict = measure_one(out, law, ours)["equal_cost"]
        found[law] = {"verdict": verdict} | launch(compiled, law, out / "gallery" / law)
    picture(found, out / "equal_cost.png")
    return found
