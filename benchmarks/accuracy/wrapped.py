"""Equations of the gallery behind the one method of a `Solver`, so that training knows nothing of their schemes."""

import functools
from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.equations.registry import load_system
from qmcl_mpi.equations.system import domain_of
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.solvers.finite_volume import FiniteVolume

GALLERY = Path(__file__).resolve().parents[2] / "examples" / "gallery"
DECLARATIONS = ("fields", "ndim", "form", "mirror", "swap")


def black_box(name: str) -> Any:
    equation = load_system(name, {})

    class Wrapped(qmcl_mpi.Solver):
        @functools.cached_property
        def schemes(self) -> dict[tuple[int, ...], FiniteVolume]:
            return {}

        def advance(self, state: Array, forcing: Array) -> Array:
            if (cells := state.shape[2:]) not in self.schemes:
                upper = [n * width for n, width in zip(cells, self.spacing, strict=True)]
                grid = Grid.on_box(cells, [0.0] * self.ndim, upper, [True] * self.ndim)
                domain = domain_of(equation, grid, self.time_step)
                self.schemes[cells] = FiniteVolume(equation, domain, Communicator(), [grid.whole])
            return self.schemes[cells].step(state, self.time_step * forcing)

    declared = {key: getattr(equation, key) for key in DECLARATIONS}
    return type(type(equation).__name__, (Wrapped,), declared | {"__module__": __name__})


euler = black_box("euler")
traffic = black_box(f"{GALLERY}/traffic.py:Traffic")
combustion = black_box(f"{GALLERY}/combustion.py:Combustion")
