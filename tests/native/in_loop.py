"""Small models that are trained in a running solver, whose fields merely decay where the truth has waves."""

import numpy as np
import xarray as xr

import qmcl_mpi
from qmcl_mpi.domain.grid import Grid

TIME_STEP = 0.05
DECAY = 0.5
SNAPSHOTS = 120
LEVELS = (-np.cos(np.linspace(0.3, np.pi - 0.3, 9))).tolist()
NO_SLIP = {"wall": {"u": 0.0}}
QUICK = {"training": {"steps": 1500}, "refinement": {"minibatches": [8]}, "forecast": {"precision": "double"}}
# The section [system], the faces, the boundary, and whether there is an island.
CASES = {
    "oblong cells between mirrors": (
        {"mirror": {"x": ["u"], "y": ["v"]}},
        [np.linspace(0, 2, 11), np.linspace(0, 3, 9)],
        ["wall", [NO_SLIP, "wall"]],
        False,
    ),
    "an island between mirrors": (
        {"mirror": {"x": ["u"], "y": ["v"]}},
        [np.linspace(0, 2, 11), np.linspace(0, 3, 9)],
        ["periodic", "wall"],
        True,
    ),
    "stretched cells with no mirror": ({}, [np.linspace(0, 2, 11), LEVELS], ["periodic", [NO_SLIP, "wall"]], True),
    "stretched cells in three dimensions": (
        {"mirror": {"x": ["u"]}},
        [[0.0, 0.3, 0.7, 1.2, 1.6, 2.0], np.linspace(0, 1, 5), LEVELS[:7]],
        ["wall", "periodic", ["wall", {"wall": {"v": 0.5}}]],
        False,
    ),
    "tendencies on stretched cells": ({"form": "tendency"}, [LEVELS], ["wall"], False),
}


def waves(grid, time):
    """(field, *cells)."""
    centres = np.meshgrid(*(grid.centres(axis) for axis in range(grid.ndim)), indexing="ij")
    phase = np.pi * sum(centres)
    return np.array([np.sin(phase - time), 0.5 * np.cos(2 * phase + 0.7 * time)])


def grid_of(name):
    _, faces, boundary, _ = CASES[name]
    return Grid.on_faces(faces, boundary)


def water_of(name):
    if not CASES[name][-1]:
        return None
    water = np.ones(grid_of(name).cells, bool)
    water[3:5, 2:4] = False
    return water


def train_in_loop(name, folder):
    """Up to folder/model.h5, without the verdict."""
    system, faces, boundary, _ = CASES[name]
    grid = grid_of(name)
    truth = np.stack([waves(grid, TIME_STEP * step) for step in range(SNAPSHOTS)], axis=1)
    variables = {field: (("time", *grid.axes), values) for field, values in zip("uv", truth, strict=True)}
    config = QUICK | {
        "system": {"fields": ["u", "v"], "check_time_step": False} | system,
        "grid": {"faces": faces, "boundary": boundary, "time_step": TIME_STEP},
        "training": QUICK["training"] | {"file": xr.Dataset(variables)},
    }
    state = truth[:, 0]
    with qmcl_mpi.Trainer(config, folder, mask=water_of(name), quiet=True) as trainer:
        while not (folder / "model.h5").exists():
            state = state + TIME_STEP * (trainer.tendency(state) - DECAY * state)
