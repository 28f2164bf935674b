"""Starting the program, alone or under mpiexec, and making small inputs for it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np

import qmcl_mpi
from qmcl_mpi.native.library import INSTRUCTIONS, load

ROOT = Path(__file__).resolve().parents[1]
OCEAN_FROM_DATA = ROOT / "tests" / "stored" / "ocean" / "from_data.h5"  # of benchmarks/scale/ocean_snapshots.toml
CONFIGS = ROOT / "configs"
BIN = Path(sys.executable).parent
TIMEOUT = 180
# Taken before any test starts MPI in this process, which would leave its own variables behind.
ENVIRONMENT = os.environ | {
    "QMCL_TEST_PART": "",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
MPIEXEC = shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")

# Small enough for dense matrices: 3 trajectories of unequal length on 12 cells.
TINY = {
    "grid.cells": 12,
    "grid.fine_cells": 48,
    "training.spin_up": 40,
    "training.samples": [14, 12, 9],
    "basis.delays": 3,
    "basis.size": 60,
    "basis.rank": 3000,
    "basis.bandwidth_factor": 1.0,
    "forecast.steps": 8,
}
RIDGE = {
    "training.target": "step_exact",
    "basis.kind": "joint",
    "basis.size": 16,
    "conditioning.stencil": 4,
    "conditioning.scaling": "whiten",
    "conditioning.bandwidth": 2.0,
    "conditioning.samples": 30,
    "conditioning.every": 1,
    "conditioning.memory": 0.5,
    "measurement.kind": "ridge",
}
PLANE = {
    "grid.cells": [6, 6],
    "grid.fine_cells": [12, 12],
    "training.initial": [1, 2],
    "training.samples": 6,
    "test.initial": [9],
    "basis.size": 8,
    "basis.rank": 16,
    "conditioning.samples": 12,
    "measurement.regularisation": 1e-2,
    "forecast.steps": 4,
}
# For euler.toml: a fit of a second or so. FIXED also gives the keys of its model.
QUICK = {
    "grid.scheme": "llf",
    "grid.fine_scheme": "llf",
    "grid.cells": 24,
    "grid.fine_cells": 96,
    "training.initial": [1, 2, 3, 4],
    "training.samples": 30,
    "test.initial": [101, 102],
    "forecast.steps": 20,
    "refinement.windows": 6,
    "refinement.unroll": 4,
    "refinement.minibatches": [30, 60],
}
FIXED = {
    "conditioning.stencil": 4,
    "conditioning.samples": 12,
    "conditioning.whitening": 0.5,
    "conditioning.bandwidth_factor": 1.0,
    "measurement.regularisation": 0.1,
    "refinement.noise": 16.0,
}
# With QUICK and FIXED: shallow water on a small square.
SQUARE = {
    "system.name": "shallow_water_2d",
    "grid.domain": [0.0, 20.0],
    "grid.cells": [10, 10],
    "grid.fine_cells": [20, 20],
    "grid.dt_over_dx": 0.05,
    "training.samples": 6,
    "conditioning.stencil": [4, 3],
    "refinement.minibatches": [20],
    "forecast.steps": 4,
}
# With QUICK and FIXED: a closure with memory that leaves nothing to choose.
MEMORY = {
    "closure.memory": True,
    "basis.size": 5,
    "basis.delays": 2,
    "conditioning.memory": 0.9,
    "conditioning.delays": 2,
    "refinement.warm_up": 4,
    "refinement.minibatches": [12, 6],
    "forecast.warm_up": 5,
    "forecast.steps": 8,
}
# For examples/gallery/island.toml.
ISLAND = FIXED | {
    "grid.scheme": "llf",
    "grid.fine_scheme": "llf",
    "grid.dt_over_dx": 0.08,
    "grid.cells": [12, 12],
    "grid.fine_cells": [24, 24],
    "training.initial": [1, 2],
    "training.samples": 6,
    "validation.initial": [51],
    "test.initial": [101],
    "conditioning.stencil": [4, 1],
    "refinement.minibatches": [8],
    "refinement.windows": 4,
    "forecast.steps": 4,
}
# For lorenz63.toml, likewise.
LORENZ = {
    "training.initial": [1, 2, 3, 4],
    "training.samples": 400,
    "training.spin_up": 400,
    "grid.substeps": 2,
    "validation.initial": [51, 52],
    "test.initial": [101, 102, 103],
    "forecast.steps": 60,
    "forecast.warm_up": 20,
}


def config(*changes, name="swe_small"):
    return qmcl_mpi.load_config(CONFIGS / f"{name}.toml", {k: v for some in changes for k, v in some.items()})


def gas(*changes):
    return config(QUICK, *changes, name="euler")


def lorenz(*changes):
    return config(LORENZ, *changes, name="lorenz63")


def island(*changes):
    changes = {key: value for some in (ISLAND, *changes) for key, value in some.items()}
    return qmcl_mpi.load_config(ROOT / "examples" / "gallery" / "island.toml", changes)


def flags(*changes):
    def text(value):
        return str(value).lower() if isinstance(value, bool) else str(value)

    return [word for some in changes for key, value in some.items() for word in ("--set", f"{key}={text(value)}")]


def launch(command, ranks=None, env=None, **options):
    prefix = [MPIEXEC, "-n", ranks] if ranks else []
    return subprocess.Popen(
        [str(word) for word in (*prefix, *command)],
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def finish(process, status=0, timeout=TIMEOUT):
    """Wait, never for ever, and check the exit status unless ``status`` is None."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()
        try:
            process.wait(10)
        finally:
            process.kill()
        raise AssertionError(f"no end within {timeout} s: {process.args}") from None
    assert status in (None, process.returncode), f"status {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def qmcl(*arguments, ranks=None, status=0, **options):
    return finish(launch([BIN / "qmcl", *arguments], ranks, **options), status)


def read(path, *names):
    with h5py.File(path, "r") as file:
        return np.array([file[name][()] for name in names]) if len(names) > 1 else file[names[0]][()]


def without_attributes(dataset):
    bare = dataset.copy()
    for part in (bare, *bare.variables.values()):
        part.attrs = {}
    return bare


def write(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values
    return path


def forecast(settings, folder):
    """Generate, train and predict in this process; returns the prediction's path."""
    qmcl_mpi.generate(settings, folder / "training.h5", quiet=True)
    qmcl_mpi.generate(settings, folder / "truth.h5", split="test", quiet=True)
    qmcl_mpi.train(settings, folder / "training.h5", folder / "model.h5", quiet=True)
    files = folder / "model.h5", folder / "truth.h5", folder / "prediction.h5"
    return qmcl_mpi.predict(*files, system=settings.system.name, quiet=True)


def evaluators():
    """Every set of instructions that this processor has."""
    return [name for code, name in enumerate(INSTRUCTIONS) if code and load().qmcl_instructions_name(code)]
