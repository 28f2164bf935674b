"""Large-eddy simulation of forced isotropic turbulence: spectra of long runs, against the usual models."""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.predict import read_summary

from ..common import launch, median, panels, remembered
from ..rivals.hyperviscosity import Hyperviscosity
from ..rivals.smagorinsky import FLOW, Smagorinsky, flow
from ..stepping import fields

TURNOVERS, SETTLING, EVERY = 100, 5, 10  # of a long run; those that are left out; and the steps between its samples
TURNS = 3  # of the timings
CUTOFFS = (9.0, 9.5, 10.0, 10.5, 11.0, 11.5)  # among which the hyperviscosity is tuned
TUNING_TURNOVERS = 30
CONFIG = FLOW.with_suffix(".toml")
TRAINED = flow.Turbulence().viscosity
OTHER = 2 * TRAINED  # the fine grid would not resolve a much thinner fluid
STYLES: dict[str, dict[str, str]] = {
    "truth": {"color": "black"},
    "closed": {"color": "C0", "marker": "."},
    "hyperviscosity": {"color": "C3", "marker": "."},
    "dynamic Smagorinsky": {"color": "C1", "marker": "."},
    "no closure": {"color": "C2", "marker": "."},
    "another fine run": {"color": "grey", "ls": ":"},
}


def spectrum(state: Array) -> Array:
    """The energy in each whole shell of wavenumbers that the grid keeps."""
    kept = flow.wavenumbers(state.shape[-1])
    k = np.array(np.meshgrid(kept, kept, kept[kept >= 0], indexing="ij"))
    energy = np.where(k[2] > 0, 1.0, 0.5) * np.square(abs(flow.to_waves(state, kept))).sum(axis=0)
    return np.bincount(np.rint(np.linalg.norm(k, axis=0)).astype(int).ravel(), energy.ravel())[1 : kept.max() + 1]


def _mean_spectrum(states: Array) -> Array:
    """Of (field, trajectory, time, *cells)."""
    return np.mean([spectrum(states[:, i, time]) for i, time in np.ndindex(states.shape[1:3])], axis=0)


def _turnover_time(energies: Array) -> float:
    """The integral length, over the RMS of one velocity."""
    square = 2 / 3 * energies.sum()
    return float(np.pi / (2 * square) * (energies / np.arange(1, len(energies) + 1)).sum() / np.sqrt(square))


def _distance(energies: Array, true: Array) -> float:
    return float(np.sqrt(np.mean(np.square(np.log(energies / true)))))


def _solver(kind: Any, viscosity: float, cells: int, time_step: float, **parameters: float) -> Any:
    solver = kind(viscosity=viscosity, **parameters)
    solver.spacing, solver.time_step = (2 * np.pi / cells,) * 3, time_step
    return solver


def _long_run(step: Callable[[Array], Array], state: Array, turnover: int, turnovers: int = TURNOVERS) -> Array | None:
    """Its mean spectrum; None after a blow-up. A ``turnover`` takes so many steps."""
    found = []
    for done in range(turnovers * turnover):
        if not np.isfinite(state := step(state)).all():
            return None
        if done >= SETTLING * turnover and done % EVERY == 0:
            found.append(spectrum(state[:, 0]))
    return np.mean(found, axis=0)


def _seconds(step: Callable[[Array], Array], state: Array, steps: int) -> float:
    start = time.perf_counter()
    for _ in range(steps):
        state = step(state)
    return (time.perf_counter() - start) / steps


def train(_: Communicator, folder: str) -> dict[str, Any]:
    config, out = qmcl_mpi.load_config(CONFIG), Path(folder)
    training = qmcl_mpi.generate(config, out / "training.h5", quiet=True)
    model = qmcl_mpi.train(config, training, out / "model.h5", quiet=True)
    return {key: read_summary(model)[key] for key in ("chosen", "seconds", "verdict")}


def tuned_cutoff(_: Communicator, folder: str) -> float:
    """That with which the hyperviscosity comes nearest to the spectrum of the closure's training run."""
    config = qmcl_mpi.load_config(CONFIG)
    assert config.grid is not None
    training = fields(Path(folder) / "training.h5", config)
    true = _mean_spectrum(training)
    turnover = math.ceil(_turnover_time(true) / config.grid.step)

    def error(cutoff: float) -> float:
        solver = _solver(Hyperviscosity, TRAINED, config.grid.cells[0], config.grid.step, cutoff=cutoff)
        found = _long_run(lambda state: solver.advance(state, 0 * state), training[:, :, 0], turnover, TUNING_TURNOVERS)
        return math.inf if found is None else _distance(found, true)

    return min(CUTOFFS, key=error)


def long_runs(_: Communicator, folder: str, viscosity: float, cutoff: float) -> dict[str, Any]:
    config, out = qmcl_mpi.load_config(CONFIG, {"system.viscosity": viscosity}), Path(folder)
    truth = fields(qmcl_mpi.generate(config, out / f"truth-{viscosity}.h5", split="test", quiet=True), config)
    grid = config.grid
    assert grid is not None
    true, start, cells = _mean_spectrum(truth), truth[:, :1, 0], grid.cells[0]
    turnover = math.ceil(_turnover_time(true) / grid.step)
    plain, dynamic = (_solver(kind, viscosity, cells, grid.step) for kind in (flow.Turbulence, Smagorinsky))
    damped = _solver(Hyperviscosity, viscosity, cells, grid.step, cutoff=cutoff)
    fine = _solver(flow.Turbulence, viscosity, cells * grid.refinement, grid.step)
    with qmcl_mpi.Closure(out / "model.h5") as closure:
        steps = {
            "closed": lambda state: plain.advance(state, closure.tendency(state)),
            "hyperviscosity": lambda state: damped.advance(state, 0 * state),
            "dynamic Smagorinsky": lambda state: dynamic.advance(state, 0 * state),
            "no closure": lambda state: plain.advance(state, 0 * state),
        }
        spectra = {name: _long_run(step, start, turnover) for name, step in steps.items()}
        fine_start, speeds = plain.refine(start, grid.refinement), {name: [] for name in steps}
        for _ in range(TURNS):
            of_fine = _seconds(lambda state: fine.advance(state, np.zeros(state.shape)), fine_start, 1)
            for name, step in steps.items():
                speeds[name].append(of_fine / _seconds(step, start, 30))
    if viscosity == TRAINED:
        spectra["another fine run"] = _mean_spectrum(fields(out / "training.h5", config))
    return {
        "steps_in_a_turnover": turnover,
        "speed_over_fine": {name: median(own) for name, own in speeds.items()},
        "errors": {name: own if own is None else _distance(own, true) for name, own in spectra.items()},
        "spectra": {name: own.tolist() for name, own in ({"truth": true} | spectra).items() if own is not None},
    }


def picture(runs: dict[float, dict[str, Any]], path: Path) -> None:
    """Of the `long_runs` at each viscosity."""
    figure, (whole, *of_ratios) = panels(1 + len(runs), 3.6, 3.4)
    for ratios, (viscosity, found) in zip(of_ratios, runs.items(), strict=True):
        true = np.array(found["spectra"]["truth"])
        k = np.arange(1, len(true) + 1)
        for name, energies in found["spectra"].items():
            ratios.plot(k, energies / true, **STYLES[name])
            if viscosity == TRAINED:
                whole.loglog(k, energies, label=name, **STYLES[name])
        title = f"viscosity {viscosity}" + (", as trained" if viscosity == TRAINED else "")
        ratios.set(xlabel="wavenumber", ylabel="energy over the truth's", ylim=(0.5, 1.6), title=title)
    whole.set(xlabel="wavenumber", ylabel="energy", title=f"viscosity {TRAINED}")
    whole.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=100)


def measure(out: Path) -> dict[str, Any]:
    folder = out / "turbulence"
    trained = remembered(folder / "train.json", lambda: launch(train, folder))
    cutoff = remembered(folder / "cutoff.json", partial(launch, tuned_cutoff, folder))
    runs = {}
    for viscosity in (TRAINED, OTHER):
        measured = partial(launch, long_runs, folder, viscosity, cutoff)
        runs[viscosity] = remembered(folder / f"long_runs-{viscosity}.json", measured)
    picture(runs, out / "turbulence.png")
    return dict(trained | {"cutoff": cutoff, "by_viscosity": runs})
