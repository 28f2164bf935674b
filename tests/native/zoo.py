"""Small trained models that take, between them, every branch of the compiled evaluator."""

from collections.abc import Callable
from dataclasses import dataclass, field

from families import OBLONG, family
from inside import PLANAR, inside
from support import FIXED, MEMORY, PLANE, RIDGE, SQUARE, TINY, config, gas, island, lorenz

CUBE = """
import numpy as np, qmcl_mpi
class Cube(qmcl_mpi.ConservationLaw):
    ndim = 3
    def initial(self, value, x, y, z): return [np.sin(2 * np.pi * (x + value / 7.3)) * np.cos(2 * np.pi * (y - z))]
    def physical_flux(self, u, axis): return (1 + axis) * u * u / 2
    def speed(self, u, axis): return (1 + axis) * abs(u[0])
"""
BRIEF = {"refinement.minibatches": [8], "forecast.steps": 4}
DRAWS = {"forecast.ensemble": 1, "forecast.seed": 2**35 + 5}
ROUGH = {"forecast.roughness": 0.1}
BASIN = BRIEF | {"grid.cells": [8, 8], "grid.fine_cells": 16, "grid.boundary": "wall"}
LEAN = {"refinement.symmetry": "learnt", "conditioning.anchors": 5}


def _cube(folder):
    (folder / "cube.py").write_text(CUBE)
    grid = {"grid.cells": [6, 6, 6], "grid.fine_cells": [12, 12, 12], "grid.dt_over_dx": 0.03}
    few = {"training.samples": 4, "refinement.unroll": 2, "refinement.windows": 2, "conditioning.stencil": [2, 1, 3]}
    return gas(FIXED, BRIEF, {"system.name": f"{folder}/cube.py:Cube"}, grid, few)


@dataclass(frozen=True)
class Case:
    """Cases with the same ``trained`` share their model."""

    trained: Callable  # from a folder to the config
    ndim: int = 1
    forecast: dict = field(default_factory=dict)


def _paper(_):
    return config(TINY, {"conditioning.every": 2})


def _ridge(_):
    return config(TINY, RIDGE)


def _gas(_):
    return gas(FIXED, BRIEF)


def _memory(_):
    return gas(FIXED, MEMORY)


def _square(_):
    return gas(FIXED, SQUARE, BRIEF)


def _oblong(_):
    """Its own time step lies a little outside its range."""
    return family(OBLONG, {"grid.dt_over_dx": 0.055})


def _island(_):
    return island()


LOCAL = {"measurement.kind": "local_linear", "measurement.regularisation": 1e-2, "conditioning.samples": "all"}
ODE = {key: value for key, value in (FIXED | MEMORY | BRIEF).items() if key != "conditioning.stencil"}
EQUATIONS = {
    "paper": Case(_paper, forecast={"forecast.uncertainty": True}),
    "paper by matrix": Case(_paper, forecast={"forecast.uncertainty": False}),
    "paper with draws": Case(_paper, forecast=DRAWS),
    "local linear": Case(lambda _: config(TINY, RIDGE, LOCAL)),
    "ridge": Case(_ridge),
    "ridge with draws": Case(_ridge, forecast=DRAWS),
    "plane": Case(lambda _: config(PLANE, name="swe2d"), 2),
    "gas": Case(_gas),
    "gas, held and unlimited": Case(_gas, forecast={"forecast.hold": 2, "forecast.limiter": False}),
    "gas, where it is rough": Case(_gas, forecast=ROUGH),
    "memory": Case(_memory),
    "memory with draws": Case(_memory, forecast=DRAWS),
    "square": Case(_square, 2),
    "square with draws": Case(_square, 2, DRAWS),
    "square with learnt symmetry": Case(lambda _: gas(FIXED, SQUARE, BRIEF, LEAN), 2, ROUGH),
    "island with draws": Case(_island, 2, DRAWS),
    "island, where it is rough": Case(_island, 2, DRAWS | ROUGH),
    "family with draws": Case(_oblong, 2, DRAWS),
    "family, where it is rough": Case(_oblong, 2, ROUGH),
    "staggered": Case(lambda _: inside("Basin", PLANAR, BASIN), 2, ROUGH),
    "cube with draws": Case(_cube, 3, DRAWS),
    "ode": Case(lambda _: lorenz(ODE, {"training.samples": 60, "training.spin_up": 50})),
}
