"""Ocean turbulence in pyqg: closures that were trained inside it, against its backscatter. `tools/qg` starts it."""

import argparse
import json
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyqg

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.machine import allowed_cores

from ..common import launch, machine, median
from . import ocean_climate as ocean
from .ocean_scores import Climate, table

FINE_SEEDS, COARSE_SEEDS = range(101, 105), range(201, 207)  # training and selection see none of these
CLOSURES = {"none": "no closure", "backscatter": "pyqg's backscatter", "qmcl": "our closure"}
# Smagorinsky's constant, and the share of the energy that is returned. Each regime has its own, from
# Perezhogin's pyqg_generative.
BACKSCATTER = {"eddy": (np.sqrt(0.007), 1.2), "jet": (np.sqrt(0.005), 0.8)}


def _options(closure: str, regime: str, model: str) -> dict[str, Any]:
    if closure == "backscatter":
        return {"q_parameterization": pyqg.parameterizations.BackscatterBiharmonic(*BACKSCATTER[regime])}
    return {"q_parameterization": qmcl_mpi.PyqgClosure(model)} if closure == "qmcl" else {}


def trained(_: Communicator, regime: str, out: str) -> None:
    settings = qmcl_mpi.load_config(ocean.EXAMPLE / "solver.toml", {"system.regime": regime})
    training = qmcl_mpi.generate(settings, Path(out).with_name(f"{regime}_training.h5"))
    qmcl_mpi.train(settings, training, out)


def one_run(_: Communicator, path: str, cells: int, regime: str, seed: int, closure: str, model: str) -> None:
    """After a blow-up the file is empty."""
    found: Climate = {}
    with suppress(qmcl_mpi.BlowUpError):
        found = ocean.climate(ocean.model(cells, regime, seed, **_options(closure, regime, model)))
    np.savez(path, **found)


def speed(_: Communicator, model: str, starts: dict[str, str]) -> dict[str, Any]:
    """Milliseconds per step on one core, from the ends of the runs in ``starts``. The runs take turns."""
    runs = {name: ocean.model(ocean.COARSE, "eddy", 0, **_options(name, "eddy", model)) for name in CLOSURES}
    runs["fine"] = ocean.model(ocean.FINE, "eddy", 0)
    for name, run in runs.items():
        run.q = np.load(starts[name])["last_q"].astype(float)
    milliseconds: dict[str, list[float]] = {name: [] for name in runs}
    for _turn in range(9):
        for name, run in runs.items():
            steps, start = 96 if name == "fine" else 480, time.perf_counter()
            run.tmax = run.t + steps * run.dt
            run.run()
            milliseconds[name].append(1e3 * (time.perf_counter() - start) / steps)
    ratios = {name: median(np.divide(milliseconds["fine"], own)) for name, own in milliseconds.items()}
    return {"milliseconds": {name: median(own) for name, own in milliseconds.items()}, "times_as_fast": ratios}


def _runs(folder: Path, regime: str, model: Path) -> dict[str, list[Path]]:
    """The files of the fine runs and of each closure's. Those that are missing are made, side by side."""
    stems = {name: f"{name}_{regime}" for name in CLOSURES}
    stems["qmcl"] += f"_{zlib.crc32(model.read_bytes()):08x}"  # so that another model gets other runs
    jobs = {"fine": [(folder / f"{regime}_{seed}.npz", ocean.FINE, regime, seed, "none") for seed in FINE_SEEDS]}
    for name, stem in stems.items():
        jobs[name] = [(folder / f"{stem}_{seed}.npz", ocean.COARSE, regime, seed, name) for seed in COARSE_SEEDS]
    missing = [job for own in jobs.values() for job in own if not job[0].exists()]
    with ThreadPoolExecutor(len(allowed_cores())) as pool:
        list(pool.map(lambda job: launch(one_run, *job, model), missing))
    return {name: [job[0] for job in own] for name, own in jobs.items()}


def _picture(climates: dict[str, tuple[list[Climate], dict[str, list[Climate]]]], path: Path) -> None:
    """Each regime's last state, and its mean spectrum of kinetic energy."""
    from matplotlib.figure import Figure

    from qmcl_mpi.report.figures import COLOURS

    colours = COLOURS | {"backscatter": COLOURS["muscl"]}
    figure = Figure(figsize=(12, 6), layout="constrained")
    for row, (regime, (fine, coarse)) in zip(figure.subplots(2, 4), climates.items(), strict=True):
        shown = {"256², fine": fine[0], "64², no closure": coarse["none"][0], "64², our closure": coarse["qmcl"][0]}
        limit = 1e6 * np.quantile(abs(fine[0]["last_q"][0]), 0.995)
        for axis, (title, run) in zip(row, shown.items(), strict=False):
            image = axis.imshow(1e6 * run["last_q"][0], origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
            axis.set(title=f"{regime}: {title}", xticks=[], yticks=[])
        figure.colorbar(image, ax=row[:3], label="upper q, 10⁻⁶ / s", shrink=0.8, pad=0.01)
        for name, runs in {"truth": fine, **coarse}.items():
            energy = np.mean([run["spectra"][0] for run in runs if run], axis=0)
            waves = np.sqrt(2) * (np.arange(len(energy)) + 0.5)  # the centres of pyqg's rings
            row[3].plot(
                waves, energy, color=colours[name], label=CLOSURES.get(name, "256²"), lw=1.5 + (name == "truth")
            )
        row[3].set(xlabel="waves per 1,000 km", ylabel="upper kinetic energy, m³/s²")
        row[3].set_ylim(0, 1.45 * row[3].get_ylim()[1])
        row[3].legend(fontsize="small")
    figure.savefig(path, dpi=90)


def measure(out: Path, retrain: bool) -> dict[str, Any]:
    folder, result, climates = out / "qg", {}, {}
    folder.mkdir(parents=True, exist_ok=True)
    for regime in ocean.REGIMES:
        model = (folder if retrain else ocean.EXAMPLE) / f"{regime}.h5"
        if retrain:
            launch(trained, regime, model, ranks=2)
        paths = _runs(folder, regime, model)
        if regime == "eddy":
            result["speed"] = launch(speed, model, {name: own[0] for name, own in paths.items()})
        runs = {name: [dict(np.load(path)) for path in own] for name, own in paths.items()}
        climates[regime] = runs.pop("fine"), runs
        result[regime] = table(*climates[regime])
    _picture(climates, out / "ocean.png")
    return result


if __name__ == "__main__":
    from benchmarks.accuracy import ocean as benchmark  # workers find their functions by this name

    parser = argparse.ArgumentParser("tools/qg", description=__doc__)
    parser.add_argument("--train", action="store_true", help="train the closures anew, and measure those")
    parser.add_argument("--out", type=Path, default=Path("results/bench"), help="runs are reused from here")
    options = parser.parse_args()
    text = json.dumps({"machine": machine(), **benchmark.measure(options.out.resolve(), options.train)}, indent=1)
    (options.out / "ocean.json").write_text(text + "\n")
    print(text)
