"""Small jobs for the solvers of user_solvers.py."""

import numpy as np
from support import FIXED, config
from user_solvers import NAME

SMALL = FIXED | {
    "grid.domain": [0.0, 2 * np.pi],
    "grid.cells": 24,
    "grid.fine_cells": 96,
    "grid.dt_over_dx": 0.25,
    "training.initial": [1, 2, 3, 4],
    "training.samples": 30,
    "validation.initial": [51],
    "test.initial": [101, 102],
    "forecast.steps": 20,
    "refinement.windows": 6,
    "refinement.unroll": 4,
    "refinement.minibatches": [60],
}
PLANAR = {
    "grid.cells": [8, 10],
    "grid.fine_cells": [16, 20],
    "grid.dt_over_dx": 0.05,
    "training.samples": 8,
    "conditioning.stencil": [2, 3],
}
# In the place of the keys that only linear experts have.
PATCHES = {"conditioning.bandwidth_factor": None, "conditioning.stencil": 3, "measurement.patch": 3}


def inside(name, *changes):
    keys = {key: value for own in (SMALL, *changes) for key, value in own.items()}
    return config(
        {key: value for key, value in keys.items() if value is not None}, {"system.name": NAME + name}, name="euler"
    )
