"""The solver in examples/fortran, closed against its own fine run: both sides are compiled."""

import subprocess
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.equations.shallow_water import ShallowWater
from qmcl_mpi.grid.geometry import Geometry

from .common import ROOT, config, launch, median, prepare
from .stepping import fields

REPEATS = 5
FLAGS = "FFLAGS=-O3 -march=native -fstack-arrays"


def write_state(path: Path, state: Array, geometry: Geometry, refinement: int = 1) -> None:
    """``state`` is (field, member, cell), on cells that are ``refinement`` times finer than the geometry's."""
    dx, dt = geometry.grid.spacing[0] / refinement, geometry.time_step / refinement
    np.concatenate([[state.shape[2], state.shape[1], dx, dt, ShallowWater().gravity], state.ravel()]).tofile(path)


def read_state(path: Path) -> Array:
    values = np.fromfile(path)
    return values[5:].reshape(2, int(values[1]), int(values[0]))
