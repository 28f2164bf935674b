"""Ocean turbulence in pyqg: the eddy closure against no closure and pyqg's backscatter. `tools/qg` starts it."""

import argparse
import json
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyqg
import xarray

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.machine import allowed_cores

from ..common import ROOT, launch, machine, median

sys.path.insert(0, str(ROOT / "examples" / "qg"))
import make_data
import ocean
import train

SHIPPED = ROOT / "examples" / "qg" / "eddy.h5"
FINE_SEEDS, COARSE_SEEDS = (101, 102), (201, 202, 203)  # training and selection see none of these
CLOSURES = {"none": "no closure", "backscatter": "pyqg's backscatter", "qmcl": "our closure"}


def _options(closure: str, model: str) -> dict[str, Any]:
    if closure == "backscatter":
        return {"q_parameterization": pyqg.parameterizations.BackscatterBiharmonic(np.sqrt(0.007), 1.2)}
    return {"q_parameterization": qmcl_mpi.PyqgClosure(model)} if closure == "qmcl" else {}


def fine_run(_: Communicator, folder: str, regime: str, seed: int) -> None:
    make_data.make(Path(folder), regime, seed)
    if seed in train.SEEDS:
        make_data.settle(Path(folder), regime, seed)


def trained(_: Communicator, folder: str, out: str) -> None:
    train.train(Path(folder), Path(out))


def coarse_run(_: Communicator, path: str, closure: str, model: str, regime: str, seed: int) -> None:
    """After a blow-up the file is empty."""
    if not Path(path).exists():
        climate = ocean.climate(ocean.model(ocean.COARSE, regime, seed, **_options(closure, model)))
        np.savez(path, **(climate or {}))


def offline(_: Communicator, model: str, truth: list[str], folder: str) -> dict[str, Any]:
    outputs = qmcl_mpi.evaluate(model, truth, folder, overwrite=True, quiet=True)["outputs"]
    qmcl_mpi.plot(folder)
    return {name: own["r2"] for name, own in outputs.items()}


def speed(_: Communicator, model: str, folder: str) -> dict[str, Any]:
    """Milliseconds per step on one core, in turbulent flow. The runs take turns."""
    runs = {name: ocean.model(ocean.COARSE, "eddy", 0, **_options(name, model)) for name in CLOSURES}
    runs["fine"] = fine = ocean.model(ocean.FINE, "eddy", 0)
    fine.q = np.load(Path(folder) / f"eddy_{FINE_SEEDS[0]}.npz")["last_q"].astype(float)
    milliseconds: dict[str, list[float]] = {name: [] for name in runs}
    for name in CLOSURES:
        runs[name].q = runs[name].ifft(make_data.coarsen(fine.qh, fine, runs[name]))
    for _turn in range(9):
        for name, run in runs.items():
            steps, start = 96 if name == "fine" else 480, time.perf_counter()
            run.tmax = run.t + steps * run.dt
            run.run()
            milliseconds[name].append(1e3 * (time.perf_counter() - start) / steps)
    ratios = {name: median(np.divide(milliseconds["fine"], own)) for name, own in milliseconds.items()}
    return {"milliseconds": {name: median(own) for name, own in milliseconds.items()}, "times_as_fast": ratios}


def _side_by_side(jobs: list[tuple[Any, ...]]) -> None:
    with ThreadPoolExecutor(len(allowed_cores())) as pool:
        list(pool.map(lambda job: launch(*job), jobs))


def _scores(fine: list[Any], coarse: dict[str, list[Any]]) -> dict[str, Any]:
    """Per closure and seed, the distribution score and the spectral one."""
    found: dict[str, Any] = {"fine": [ocean.scores(one, coarse["none"], [other]) for one, other in (fine, fine[::-1])]}
    for name, runs in coarse.items():
        found[name] = [ocean.scores(run, coarse["none"], fine) if run else None for run in runs]
    return {
        name: {"mean": None if None in own else np.mean(own, axis=0).tolist(), "runs": own}
        for name, own in found.items()
    }


def _coarsened(path: Path) -> dict[str, Any]:
    """The distributions of a fine run's own coarse snapshots, which is all that a perfect closure would give."""
    coarse, samples = ocean.model(ocean.COARSE, "eddy", 0), []
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        averaged = data.sel(time=slice(coarse.tavestart, None, ocean.SAMPLE_DAYS * 24 // make_data.SNAPSHOT_HOURS))
        for q in np.stack([averaged.q1, averaged.q2], axis=1):
            coarse.q = q.astype(float)
            samples.append(ocean.quantities(coarse))
    return {"quantiles": ocean.quantiles(samples)}


def _picture(climates: dict[str, tuple[list[Any], dict[str, list[Any]]]], path: Path) -> None:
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
    folder, model = out / "qg", out / "qg" / "eddy.h5" if retrain else SHIPPED
    folder.mkdir(parents=True, exist_ok=True)
    fine_runs = [("eddy", seed) for seed in train.SEEDS if retrain]
    fine_runs += [(regime, seed) for regime in ocean.REGIMES for seed in FINE_SEEDS]
    _side_by_side([(fine_run, folder, *run) for run in fine_runs])
    if retrain:
        launch(trained, folder, model, ranks=2)
    # Runs are kept by the model that made them, so that an interrupted benchmark goes on.
    stems = {name: name for name in CLOSURES} | {"qmcl": f"qmcl_{zlib.crc32(model.read_bytes()):08x}"}
    paths = {
        (name, regime, seed): folder / f"{stems[name]}_{regime}_{seed}.npz"
        for name in reversed(CLOSURES)
        for regime in ocean.REGIMES
        for seed in COARSE_SEEDS
    }
    _side_by_side([(coarse_run, path, name, model, regime, seed) for (name, regime, seed), path in paths.items()])
    result, climates = {"speed": launch(speed, model, folder)}, {}
    for regime in ocean.REGIMES:
        fine = [dict(np.load(folder / f"{regime}_{seed}.npz")) for seed in FINE_SEEDS]
        coarse = {name: [dict(np.load(paths[name, regime, seed])) for seed in COARSE_SEEDS] for name in CLOSURES}
        truth, climates[regime] = [folder / f"{regime}_{seed}.nc" for seed in FINE_SEEDS], (fine, coarse)
        result[regime] = {
            "r2": launch(offline, model, truth, folder / regime, ranks=2),
            "scores": _scores(fine, coarse),
        }
    (fine, coarse), runs = climates["eddy"], [_coarsened(folder / f"eddy_{seed}.nc") for seed in FINE_SEEDS]
    perfect = [
        ocean.scores(other | run, coarse["none"], [other])[0] for run, other in zip(runs, fine[::-1], strict=True)
    ]
    result["eddy"]["distribution_score_of_a_coarsened_fine_run"] = perfect
    _picture(climates, out / "ocean.png")
    return result


if __name__ == "__main__":
    from benchmarks.accuracy import ocean as benchmark  # workers find their functions by this name

    parser = argparse.ArgumentParser("tools/qg", description=__doc__)
    parser.add_argument("--train", action="store_true", help="train the closure anew, and measure that one")
    parser.add_argument("--out", type=Path, default=Path("results/bench"), help="runs are reused from here")
    options = parser.parse_args()
    text = json.dumps({"machine": machine(), **benchmark.measure(options.out.resolve(), options.train)}, indent=1)
    (options.out / "ocean.json").write_text(text + "\n")
    print(text)
