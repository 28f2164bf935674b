"""`Trainer` with its defaults in three kinds of solver. Each truth is that solver on a grid four times finer."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.parallel.communicator import Communicator

from ..common import launch, remembered, side_by_side

REFINEMENT = 4
TRAJECTORIES, SNAPSHOTS = 8, 200
STEPS = 20_000


def _waves(seed: int, shape: tuple[int, ...], wave: Any = np.sin) -> Array:
    """A smooth random field on the unit box, of about the size 1."""
    random = np.random.default_rng(seed)
    places = np.meshgrid(*((np.arange(count) + 0.5) / count for count in shape), indexing="ij")
    numbers = random.integers(-3, 4, (6, len(shape)))
    return sum(wave(2 * np.pi * (np.tensordot(k, places, 1) + random.random())) for k in numbers) / 2


class SemiLagrangian:
    """Burgers's equation: linear interpolation at the departure points, and then an implicit diffusion."""

    system = {"fields": ["u"], "mirror": {"x": ["u"]}, "form": "tendency"}  # noqa: RUF012
    grid = {"cells": [64], "domain": [0, 1], "time_step": 0.004}  # noqa: RUF012

    def __init__(self, finer: int, seed: int) -> None:
        self.time_step = self.grid["time_step"] / finer
        self.state = _waves(seed, (64 * finer,))[None]

    def step(self, tendency: Any) -> None:
        cells = self.state.shape[1]
        departures = np.arange(cells) - self.time_step * cells * self.state[0]
        moved = scipy.ndimage.map_coordinates(self.state[0], [departures], order=1, mode="grid-wrap")
        diffusion = 0.004 * (2 * cells * np.sin(np.pi * scipy.fft.rfftfreq(cells))) ** 2
        self.state = scipy.fft.irfft(
            scipy.fft.rfft(moved[None] + self.time_step * tendency) / (1 + self.time_step * diffusion)
        )


class SplitStep:
    """The complex Ginzburg-Landau equation in chaos: exact steps of the reaction, and of the differenced diffusion."""

    system = {"fields": ["re", "im"], "mirror": {"x": []}, "form": "tendency"}  # noqa: RUF012
    grid = {"cells": [64], "domain": [0, 100], "time_step": 0.1}  # noqa: RUF012

    def __init__(self, finer: int, seed: int) -> None:
        self.time_step = self.grid["time_step"] / finer
        self.state = np.array([_waves(2 * seed + part, (64 * finer,)) for part in (0, 1)])

    def step(self, tendency: Any) -> None:
        cells = self.state.shape[1]
        field = np.dot([1, 1j], self.state + self.time_step * tendency)
        field *= np.exp(self.time_step) * (1 + abs(field) ** 2 * np.expm1(2 * self.time_step)) ** (-(1 - 1.5j) / 2)
        laplacian = -((2 * cells / 100 * np.sin(np.pi * scipy.fft.fftfreq(cells))) ** 2)
        field = scipy.fft.ifft(scipy.fft.fft(field) * np.exp(self.time_step * (1 + 1.0j) * laplacian))
        self.state = np.array([field.real, field.imag])


class Leapfrog:
    """Shallow water on a staggered grid in two dimensions, with leapfrog steps and a Robert-Asselin filter."""

    system = {"fields": ["h", "u", "v"], "staggering": {"u": {"x": -0.5}, "v": {"y": -0.5}}}  # noqa: RUF012
    grid = {"cells": [16, 16], "domain": [0, 1], "time_step": 0.006}  # noqa: RUF012

    def __init__(self, finer: int, seed: int) -> None:
        self.time_step = self.grid["time_step"] / finer
        height = 1 + 0.05 * _waves(seed, (16 * finer,) * 2)
        self.state = self.earlier = np.array([height, 0 * height, 0 * height])

    def step(self, tendency: Any) -> None:
        height, *velocity = self.state
        cells = len(height)
        rate = np.zeros_like(self.state) + tendency
        energy = height + sum((speed + np.roll(speed, -1, axis)) ** 2 for axis, speed in enumerate(velocity)) / 8
        for axis, speed in enumerate(velocity):
            flux = speed * (height + np.roll(height, 1, axis)) / 2
            rate[0] += cells * (flux - np.roll(flux, -1, axis))
            rate[1 + axis] += cells * (np.roll(energy, 1, axis) - energy)
            rate[1 + axis] += 0.001 * cells**2 * scipy.ndimage.laplace(self.earlier[1 + axis], mode="wrap")
        later = self.earlier + 2 * self.time_step * rate
        self.earlier = self.state + 0.1 * (self.earlier - 2 * self.state + later)
        self.state = later


SOLVERS = {solver.__name__: solver for solver in (SemiLagrangian, SplitStep, Leapfrog)}


def train(_: Communicator, name: str, folder: str) -> dict[str, Any]:
    solver = SOLVERS[name]
    truth = f"{folder}/truth.h5"
    config = {"system": solver.system, "grid": solver.grid, "training": {"file": truth, "steps": STEPS}}
    fine_cells = [REFINEMENT * count for count in solver.grid["cells"]]
    with qmcl_mpi.Recorder(
        config, truth, SNAPSHOTS, trajectories=TRAJECTORIES, cells=fine_cells, overwrite=True
    ) as recorder:
        for seed in range(TRAJECTORIES):
            if seed:
                recorder.next_trajectory()
            fine = solver(REFINEMENT, seed)
            while not recorder.done:
                recorder.record(fine.state)
                for _ in range(REFINEMENT):
                    fine.step(0.0)
    coarse = solver(1, TRAJECTORIES)
    with qmcl_mpi.Trainer(config, folder, overwrite=True, quiet=True) as trainer:
        while not trainer.done:
            coarse.step(trainer.tendency(coarse.state))
    verdict = trainer.metrics["verdict"]
    return {"errors": verdict["errors"], "verdict": verdict["text"], "seconds": trainer.metrics["seconds"]}


def measure(out: Path) -> dict[str, Any]:
    folder = out / "running_solvers"
    return side_by_side(
        lambda name: remembered(folder / f"{name}.json", lambda: launch(train, name, folder / name)), list(SOLVERS)
    )
