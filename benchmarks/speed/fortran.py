"""The solver in examples/fortran, closed against its own fine run: both sides are compiled."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.domain.domain import Domain
from qmcl_mpi.equations.shallow_water import ShallowWater

from ..common import ROOT, config, launch, median, prepare
from ..stepping import fields

EXAMPLE = ROOT / "examples" / "fortran"
REPEATS = 5
FLAGS = "FFLAGS=-O3 -march=native -fstack-arrays"


def write_state(path: Path, state: Array, domain: Domain, refinement: int = 1) -> None:
    """``state`` is (field, member, cell), on cells that are ``refinement`` times finer than the domain's."""
    dx, dt = domain.grid.spacing[0] / refinement, domain.time_step / refinement
    np.concatenate([[state.shape[2], state.shape[1], dx, dt, ShallowWater().gravity], state.ravel()]).tofile(path)


def read_states(path: Path) -> Array:
    """(time, field, member, cell)."""
    values = np.fromfile(path)
    return values[5:].reshape(-1, 2, int(values[1]), int(values[0]))


def build_solver(kit: Path) -> Path:
    """Compile it against an exported folder, for training by this Python."""
    variables = f"KIT={kit}", f"PYTHON={sys.executable}", FLAGS
    subprocess.run(["make", "-s", "-C", EXAMPLE, *variables], stdout=subprocess.DEVNULL, check=True)
    return kit / "build" / "shallow_water"


def measure(out: Path) -> dict[str, Any]:
    """The test trajectories of swe_auto.toml, on one rank and on two. The runs take turns."""
    model, truth = launch(prepare, out, "swe_auto", {}, ranks=2)
    settings, folder = config("swe_auto"), out / "fortran"
    domain, grid, steps = settings.domain(settings.system.load()), settings.grid, settings.forecast.steps
    qmcl_mpi.export(model, folder, overwrite=True)
    qmcl_mpi.export(model, folder / "single", overrides={"forecast.precision": "single"}, overwrite=True)
    solver = build_solver(folder)
    start = fields(truth, settings)[:, :, 0]
    write_state(folder / "closed.bin", start, domain)
    write_state(folder / "fine.bin", start.repeat(grid.refinement, axis=2), domain, grid.refinement)

    def seconds(ranks: int, name: str, count: int, *weights: str) -> float:
        command = ["mpiexec", "-n", ranks, solver, "run", f"{name}.bin", "final.bin", count, count, *weights]
        return float(subprocess.run(list(map(str, command)), cwd=folder, stdout=subprocess.PIPE, check=True).stdout)

    runs = [
        ("fine", steps * grid.fine_steps),
        ("closed", steps, "weights.qmcl"),
        ("closed", steps, "single/weights.qmcl"),
    ]
    result = {}
    for ranks in (1, 2):
        fine, double, single = np.transpose([[seconds(ranks, *run) for run in runs] for _ in range(REPEATS)])
        result[f"{ranks} rank(s)"] = {
            "fine_s": median(fine),
            "times_as_fast": median(fine / double),
            "in_single_precision": median(fine / single),
        }
    return result
