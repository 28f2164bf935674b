"""Kolmogorov flow in jax-cfd: the closed run against finer grids and a pseudo-spectral solver.

tools/jax -m benchmarks.accuracy.kolmogorov
"""

import argparse
import json
import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.config.problem import SPLITS
from qmcl_mpi.io.reader import Source
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.predict import read_summary

from ..common import ROOT, launch, machine, median, panels, remembered

sys.path.insert(0, str(ROOT / "examples" / "kolmogorov"))
import flow

CONFIG = ROOT / "examples" / "kolmogorov" / "flow.toml"
COARSE, FINE, TIME_STEP = 64, 256, qmcl_mpi.load_config(CONFIG).grid.time_step
CORRELATED, COMPARED_ON = 0.95, (COARSE, COARSE // 2)
LONG_STEPS, SAMPLE_EVERY = round(200 / TIME_STEP), 10
RUNS = {  # the solver, its cells, and whether it is closed
    "closed, 64²": (flow.Kolmogorov, 64, True),
    "64²": (flow.Kolmogorov, 64, False),
    "128²": (flow.Kolmogorov, 128, False),
    "256²": (flow.Kolmogorov, 256, False),
    "pseudo-spectral, 96²": (flow.Spectral, 96, False),  # free of aliasing, it holds the waves of 64²
}


def _states(path: Path) -> Array:
    """(field, trajectory, time, x, y)."""
    with Source(path) as source:
        return np.array([source.read(field) for field in flow.Kolmogorov.fields])


def _on_cells(state: Array, cells: int) -> Array:
    """By means over the faces, or where the grids do not divide by interpolating the stream function."""
    own = state.shape[-1]
    if own % cells == 0:
        return flow.Kolmogorov().coarsen(state, own // cells)
    on_grid = np.square(2 * np.sin(np.pi * np.fft.fftfreq(own)) * own / (2 * np.pi))
    spin = np.roll(flow.vorticity(state, 2 * np.pi / own), 1, (1, 2))  # from the corner at the origin on
    stream = np.fft.ifft2(np.fft.fft2(spin) / np.maximum(on_grid[:, None] + on_grid, 1e-3)).real
    common = math.lcm(own, cells)
    stream = scipy.signal.resample(scipy.signal.resample(stream, common, axis=1), common, axis=2)
    every = slice(common // cells - 1, None, common // cells)
    return flow.velocity(np.roll(stream, -1, (1, 2))[:, every, every], 2 * np.pi / cells)


def _stepper(name: str, folder: Path) -> Callable[[Array], Array]:
    """On this rank alone."""
    from mpi4py import MPI

    kind, cells, is_closed = RUNS[name]
    solver = kind()
    solver.time_step, solver.spacing = TIME_STEP, (2 * np.pi / cells,) * 2
    forcing = qmcl_mpi.Closure(folder / "model.h5", comm=MPI.COMM_SELF).tendency if is_closed else np.zeros_like
    return lambda state: np.asarray(solver.advance(state, forcing(state)))


def trained(_: Communicator, folder: str) -> None:
    """Also the test runs' starts on the fine grid."""
    paths = {split: qmcl_mpi.generate(CONFIG, f"{folder}/{split}.h5", split=split) for split in SPLITS}
    uncoarsened = qmcl_mpi.load_config(CONFIG, {"grid.cells": [FINE, FINE], "forecast.steps": 1})
    qmcl_mpi.generate(uncoarsened, f"{folder}/fine.h5", split="test")
    settings = qmcl_mpi.load_config(CONFIG, {"validation.file": str(paths["validation"])})
    qmcl_mpi.train(settings, paths["training"], f"{folder}/model.h5")


def correlations(comm: Communicator, name: str, folder: str) -> list[list[list[float]]]:
    """(start, step, grid): of the vorticity with the truth's, on each grid that is `COMPARED_ON`."""
    truth, step = _states(Path(folder) / "test.h5"), _stepper(name, Path(folder))
    fine = _states(Path(folder) / "fine.h5")[:, :, 0]
    np.testing.assert_allclose(_on_cells(fine, COARSE), truth[:, :, 0], atol=1e-6)
    found = np.zeros((*truth.shape[1:3], len(COMPARED_ON)))
    for start in range(comm.rank, len(found), comm.size):
        state = _on_cells(fine[:, [start]], RUNS[name][1])
        for number in range(truth.shape[2]):
            both = _on_cells(state, COARSE), truth[:, [start], number]
            for i, cells in enumerate(COMPARED_ON):
                spins = (flow.vorticity(_on_cells(own, cells), 1.0).ravel() for own in both)
                found[start, number, i] = np.corrcoef(*spins)[0, 1]
            state = step(state)
    return comm.sum(found).tolist()


def _spectrum(states: Array) -> Array:
    """The mean energy in each ring of wavenumbers, from 1 to 32."""
    rings = np.hypot(*np.meshgrid(*[np.fft.fftfreq(COARSE, 1 / COARSE)] * 2)).round().astype(int)
    power = np.square(abs(np.fft.fft2(states, norm="forward"))).sum(axis=0).reshape(-1, COARSE**2).mean(axis=0) / 2
    return np.bincount(rings.ravel(), power)[1 : COARSE // 2 + 1]


def long_spectra(comm: Communicator, name: str, folder: str, count: int) -> list[list[float]]:
    """(run, ring), from the first states of the test runs, and then from their last. NaN after a blow-up."""
    truth, step = _states(Path(folder) / "test.h5"), _stepper(name, Path(folder))
    starts, found = np.concatenate([truth[:, :, 0], truth[:, :, -1]], axis=1), np.zeros((count, COARSE // 2))
    for run in range(comm.rank, count, comm.size):
        state, spectra = starts[:, [run]], []
        for number in range(LONG_STEPS):
            if not np.isfinite(state := step(state)).all():
                spectra = [np.full(COARSE // 2, np.nan)]
                break
            if number % SAMPLE_EVERY == 0:
                spectra.append(_spectrum(state))
        found[run] = np.mean(spectra, axis=0)
    return comm.sum(found).tolist()


def speed(_: Communicator, folder: str) -> dict[str, Any]:
    """One run on one core. The solvers take turns."""
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    fine, steps = _states(Path(folder) / "fine.h5")[:, :1, 0], {name: _stepper(name, Path(folder)) for name in RUNS}
    seconds: dict[str, list[float]] = {name: [] for name in RUNS}
    for _turn in range(9):
        for name, step in steps.items():
            state, start = step(_on_cells(fine, RUNS[name][1])), time.perf_counter()
            for _step in range(20):
                state = step(state)
            seconds[name].append((time.perf_counter() - start) / (20 * TIME_STEP))
    return {
        name: {"seconds_per_time_unit": median(own), "over_128²": median(np.divide(own, seconds["128²"]))}
        for name, own in seconds.items()
    }


def _horizon(correlation: Array) -> float | None:
    """None if the test runs end first."""
    lost = np.flatnonzero(~(correlation > CORRELATED))
    return round(TIME_STEP * (lost[0] - 1), 2) if len(lost) else None


def _picture(curves: dict[str, Array], spectra: dict[str, Array], path: Path) -> None:
    figure, (left, right) = panels(2, width=5.2, height=3.6)
    colours = {name: f"C{i}" for i, name in enumerate(RUNS)}
    for name, own in curves.items():
        left.plot(TIME_STEP * np.arange(own.shape[1]), own[..., 0].mean(axis=0), color=colours[name], label=name)
    left.axhline(CORRELATED, color="grey", ls=":")
    left.set(xlabel="time", ylabel="correlation of the vorticity", ylim=(0.8, 1.005), title="Forecasts")
    left.legend(fontsize="small")
    for name, own in spectra.items():
        lines = right.plot(1 + np.arange(own.shape[1]), own.T, color=colours[name], lw=0.8)
        lines[0].set_label(name)
    right.axhspan(2 / 3, 4 / 3, color="grey", alpha=0.15)
    right.set(xlabel="wavenumber", ylabel="energy over the truth's", ylim=(0, 1.6), title="Runs of 200 time units")
    right.legend(fontsize="small")
    figure.savefig(path, dpi=90)


def measure(out: Path) -> dict[str, Any]:
    folder = out / "kolmogorov"
    launch(trained, folder, ranks=2)
    summary = read_summary(folder / "model.h5")

    def kept(work: Callable[..., Any], name: str, *arguments: Any) -> Array:
        path = folder / f"{work.__name__} {name}.json"
        return np.array(remembered(path, lambda: launch(work, name, folder, *arguments, ranks=2)))

    curves = {name: kept(correlations, name) for name in RUNS}
    true_runs = [run for split in SPLITS for run in _states(folder / f"{split}.h5").swapaxes(0, 1)]
    true = np.average([_spectrum(run) for run in true_runs], axis=0, weights=[run.shape[1] for run in true_runs])
    spectra = {name: kept(long_spectra, name, count) / true for name, count in (("closed, 64²", 16), ("64²", 2))}
    _picture(curves, spectra, out / "kolmogorov.png")
    return {
        "training": {key: summary[key] for key in ("seconds", "ranks", "chosen")},
        "compared_on": COMPARED_ON,
        "horizon_of_the_mean": {name: list(map(_horizon, own.mean(axis=0).T)) for name, own in curves.items()},
        "horizon_of_each_start": {name: list(map(_horizon, own[..., 0])) for name, own in curves.items()},
        "blow_ups": {name: int(np.isnan(own[:, 0]).sum()) for name, own in spectra.items()},
        "spectrum_over_truth": {name: [np.nanmin(own), np.nanmax(own)] for name, own in spectra.items()},
        "speed": launch(speed, folder),
    }


if __name__ == "__main__":
    from benchmarks.accuracy import kolmogorov as benchmark  # workers find their functions by this name

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/bench"), help="runs are reused from here")
    out = parser.parse_args().out.resolve()
    text = json.dumps({"machine": machine(), **benchmark.measure(out)}, indent=1, ensure_ascii=False)
    (out / "kolmogorov.json").write_text(text + "\n")
    print(text)
