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


def inside(name, *changes):
    return config(SMALL, {"system.name": NAME + name}, *changes, name="euler")
