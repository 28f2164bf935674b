"""Small families, and small problems with a bottom, open ends or a staggered grid."""

from support import FIXED, ROOT, config

import qmcl_mpi

BRIEF = FIXED | {"refinement.minibatches": [18], "refinement.windows": 4, "refinement.unroll": 3}
# Burgers' equation on two grids and with two viscosities. Its test lies between them.
VISCOUS = BRIEF | {
    "system.name": "burgers",
    "grid.scheme": "llf",
    "grid.fine_scheme": "llf",
    "system.viscosity": 0.003,
    "grid.cells": 24,
    "grid.fine_cells": 96,
    "grid.dt_over_dx": 0.2,
    "training.initial": [1, 2],
    "training.samples": 9,
    "training.cells": [16, 32],
    "training.parameters": {"viscosity": [0.002, 0.004]},
    "validation.initial": [51],
    "test.initial": [101],
    "forecast.steps": 6,
}
# Shallow water on cells of two shapes, with two time steps.
OBLONG = VISCOUS | {
    "system.name": "shallow_water_2d",
    "system.viscosity": None,
    "grid.domain": [0.0, 20.0],
    "grid.cells": [10, 8],
    "grid.fine_cells": [20, 16],
    "grid.dt_over_dx": 0.04,
    "training.samples": 5,
    "training.cells": [[8, 8], [12, 6]],
    "training.dt_over_dx": [0.03, 0.05],
    "training.parameters": None,
    "conditioning.stencil": [4, 3],
    "forecast.steps": 4,
}
CHANNEL = BRIEF | {
    "grid.cells": [16, 8],
    "grid.fine_cells": [32, 16],
    "grid.dt_over_dx": 0.08,
    "training.initial": [1, 2],
    "training.samples": 6,
    "validation.initial": [51],
    "test.initial": [101],
    "conditioning.stencil": [4, 1],
    "forecast.roughness": 0,
    "forecast.hold": 1,
    "forecast.steps": 4,
}


def _merged(changes):
    keys = {key: value for own in changes for key, value in own.items()}
    return {key: value for key, value in keys.items() if value is not None}


def family(*changes):
    return config(_merged([VISCOUS, *changes]), name="euler")


def channel(*changes):
    return qmcl_mpi.load_config(ROOT / "examples" / "gallery" / "channel.toml", _merged([CHANNEL, *changes]))
