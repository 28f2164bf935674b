"""A model that was trained on 96 cells, on a million."""

import math
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.machine import peak_memory
from qmcl_mpi.stages.predict import read_summary

from ..common import config, launch, prepare
from ..stepping import fields

CELLS, STEPS = 10**6, 10


def forecast(comm: Communicator, model: str, start: str, out: str) -> dict[str, Any]:
    qmcl_mpi.predict(model, start, out, steps=STEPS, overrides={"forecast.precision": "double"}, quiet=True)
    return {"seconds": read_summary(Path(out))["seconds"], "peak_mib": int(comm.max(peak_memory())) // 2**20}


def measure(out: Path) -> dict[str, Any]:
    settings, (model, truth) = config("swe_fast"), launch(prepare, out, "swe_fast", {}, ranks=2)
    state = fields(Path(truth), settings)[:, :1, :1]
    tiles, states, costs = math.ceil(CELLS / state.shape[-1]), [], []
    with tempfile.TemporaryDirectory(dir=out) as folder:
        for count in (1, tiles):
            start, path = Path(folder, f"start_{count}.h5"), Path(folder, f"forecast_{count}.h5")
            with h5py.File(start, "w") as file:
                file.update(zip(settings.system.load().fields, np.tile(state, count), strict=True))
            costs.append(launch(forecast, model, start, path, ranks=2))
            states.append(fields(path, settings))
    small, large = states
    return costs[1] | {"cells": large.shape[-1], "largest_difference": float(abs(large - np.tile(small, tiles)).max())}
