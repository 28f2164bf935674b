"""Rayleigh-Bénard convection in Dedalus: the closure of examples/dedalus against Smagorinsky's and a finer grid.

Run it as `tools/dedalus python -m benchmarks convection`.
"""

import json
import logging
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import BarycentricInterpolator

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.parallel.communicator import Communicator

from ..common import ROOT, launch, remembered, side_by_side

sys.path.insert(0, str(ROOT / "examples" / "dedalus"))
FREE_RUN = 800.0  # free-fall times, which is ten times the training data
TRUE_RUN, TUNING_RUN, SPIN_UP = 230.0, 130.0, 30.0
SAMPLE_EVERY = 0.5
PARTS = 8  # of a run, whose scatter gives the sampling error
CONSTANTS = (0.04, 0.08, 0.16, 0.32)  # of Smagorinsky's model
FINER_GRID = (32, 24)  # which costs about as much as the closed run


def _example() -> Any:
    import convection

    logging.disable(logging.INFO)
    return convection


def _statistics(
    flow: Any,
    duration: float,
    tendency: Callable[[], Any] = lambda: (0, 0, 0),
    heat: Callable[[], Any] = lambda: (0, 0),
) -> dict[str, Any]:
    """Of a run on one rank: Nusselt numbers, and the profiles of u, w and b at the coarse grid's heights.

    ``heat`` gives the closure's upward flux of b, at the plates and as a mean over the box. The four Nusselt numbers
    are those at the plates and inside, first with that flux and then without.
    """
    example = _example()
    d3 = example.d3
    _, up = flow.dist.coordsystems[0].unit_vector_fields(flow.dist)
    gradient = up @ d3.grad(flow.b)
    at_plates = -d3.Average(gradient(z=0) + gradient(z=1), "x") / 2
    inside = 1 + d3.Average(flow.b * (up @ flow.u)) / flow.kappa
    numbers, moments = [], []
    seconds = 0.0
    for _ in range(round(duration / SAMPLE_EVERY)):
        started = time.process_time()
        for _ in range(round(SAMPLE_EVERY / flow.time_step)):
            flow.step(tendency())
        seconds += time.process_time() - started
        resolved = np.array([number.evaluate()["g"].item() for number in (at_plates, inside)])
        numbers.append([*(resolved + np.divide(heat(), flow.kappa)), *resolved])
        moments.append([np.mean(flow.state() ** power, axis=1) for power in (1, 2)])
    settled = slice(round(SPIN_UP / SAMPLE_EVERY), None)
    by_part = np.array([part.mean(axis=0) for part in np.array_split(np.array(numbers)[settled], PARTS)])
    mean, square = np.mean(moments[settled], axis=0)
    heights = [-np.cos(np.pi * (np.arange(count) + 0.5) / count) for count in (mean.shape[1], example.CELLS[1])]
    profiles = BarycentricInterpolator(heights[0], [mean, np.sqrt(square - mean**2)], axis=2)(heights[1])
    return {
        "nusselt": by_part.mean(axis=0).tolist(),
        "sampling_error": (by_part.std(axis=0, ddof=1) / np.sqrt(PARTS)).tolist(),
        "by_half": by_part.reshape(2, -1, 4).mean(axis=1).tolist(),
        "profiles": profiles.tolist(),
        "seconds_per_time": seconds / duration,
    }


def _smagorinsky(flow: Any, constant: float) -> tuple[Callable[[], Any], Callable[[], Any]]:
    example = _example()
    d3 = example.d3
    area = flow.b.copy()
    area.change_scales(1)
    area["g"] = np.outer(*map(np.diff, example.FACES))
    strain = d3.grad(flow.u) + d3.trans(d3.grad(flow.u))
    viscosity = constant**2 * area * np.sqrt(abs(d3.trace(strain @ strain)) / 2)
    terms = d3.div(viscosity * strain), d3.div(viscosity * d3.grad(flow.b))

    def tendency() -> Array:
        force, heating = (term.evaluate() for term in terms)
        force.change_scales(1)
        heating.change_scales(1)
        return np.array([*force["g"], heating["g"]])

    flux = -viscosity * d3.Differentiate(flow.b, flow.dist.coords[1])
    means = d3.Average(flux(z=0) + flux(z=1), "x") / 2, d3.Average(flux)
    return tendency, lambda: [mean.evaluate()["g"].item() for mean in means]


def true_run(_: Communicator, folder: str) -> dict[str, Any]:
    """It records the training data first, and then goes on."""
    _example()
    import record

    (Path(folder) / "truth.h5").unlink(missing_ok=True)
    return _statistics(record.record(Path(folder) / "truth.h5"), TRUE_RUN)


def train(_: Communicator, folder: str) -> dict[str, Any]:
    example = _example()
    flow = example.Convection()
    config = example.CONFIG | {"training": {"file": f"{folder}/truth.h5"}}
    with qmcl_mpi.Trainer(config, f"{folder}/results", **flow.box, quiet=True) as trainer:
        while not trainer.done:
            flow.step(trainer.tendency(flow.state()))
    return dict(json.loads((Path(folder) / "results" / "metrics.json").read_text())["seconds"])


def free_run(_: Communicator, closure: Any, duration: float, seed: int) -> dict[str, Any]:
    """With the model at a path, with Smagorinsky's constant, or with no closure on so many cells."""
    example = _example()
    if isinstance(closure, list):
        return _statistics(example.Convection(closure, seed), duration)
    flow = example.Convection(seed=seed)
    if isinstance(closure, float):
        return _statistics(flow, duration, *_smagorinsky(flow, closure))
    with qmcl_mpi.Closure(closure) as learnt:

        def heat() -> tuple[float, float]:
            upward = learnt.fluxes(flow.state())[1][2].mean(axis=0)
            return upward[[0, -1]].mean(), (upward[1:] + upward[:-1]) @ np.diff(example.FACES[1]) / 2

        return _statistics(flow, duration, lambda: learnt.tendency(flow.state()), heat)


def _errors(run: dict[str, Any], truth: dict[str, Any]) -> dict[str, float]:
    """The RMS errors of the profiles over the height, each relative to its field's true RMS."""
    widths = np.diff(_example().FACES[1])
    profiles, true = np.array(run["profiles"]), np.array(truth["profiles"])
    mean, rms = np.sqrt(np.square(profiles - true) @ widths / (true[1] ** 2 @ widths))
    return {"mean_b": mean[2], "rms_u": rms[0], "rms_w": rms[1], "rms_b": rms[2]}


def measure(out: Path) -> dict[str, Any]:
    folder = out / "convection"
    folder.mkdir(parents=True, exist_ok=True)

    def run(closure: Any, duration: float = FREE_RUN, seed: int = 3) -> dict[str, Any]:
        path = folder / f"{Path(str(closure)).name} {duration:g}.json"
        return dict(remembered(path, lambda: launch(free_run, closure, duration, seed)))

    truth = remembered(folder / "truth.json", lambda: launch(true_run, folder))
    seconds = remembered(folder / "train.json", lambda: launch(train, folder, ranks=2))
    tuning = side_by_side(lambda constant: run(constant, TUNING_RUN, seed=2), CONSTANTS)
    best = min(CONSTANTS, key=lambda constant: np.nan_to_num(sum(_errors(tuning[constant], truth).values()), nan=9.0))
    closures = {"qmcl": folder / "results" / "model.h5", f"smagorinsky {best}": best}
    closures |= {f"none on {cells}": cells for cells in (_example().CELLS, FINER_GRID)}
    runs = {"truth": truth} | side_by_side(lambda name: run(closures[name]), list(closures))
    results = {name: own | _errors(own, truth) for name, own in runs.items()}
    return {"seconds": seconds} | {name: own | {"profiles": None} for name, own in results.items()}
