"""How the coarse scheme carries a small error along a true trajectory.

The scheme is the user's plain NumPy, so its Jacobians come from finite differences. A stage reaches `System.halo`
cells, so cells further apart than twice that are nudged together: (2 halo + 1)^ndim stages per field are enough.
The user's code only ever sees states next to the true ones, however bad the closure in training is.

A wall is a mirror, so a tile simply goes on into the mirror image. The data hold no closure flux on the wall
itself; what that leaves out is in the defect, from which the closure learns it.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.grid import Grid
from ..equations.system import System
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, box_shape, widened
from ..solvers.finite_volume import FiniteVolume
from ..solvers.runge_kutta import METHODS
from .normalisation import StateNormalisation
from .patches import Tile
from .samples import TrainingData, read_box, read_terms
from .steps import TileSteps, by_step, read_states

NUDGE = 1e-6  # in units of the field


@dataclass(frozen=True)
class LinearisedTrajectory(TileSteps):
    jacobian: Array  # (..., stage, field, field, neighbour, cell): of each stage's Euler step
    defect: Array  # (..., field, cell): the error that a step makes even with the true terms


def neighbours(halo: int, ndim: int) -> Array:
    """(neighbour, axis): the offsets of the cells that a stage may read."""
    return np.array(list(itertools.product(range(-halo, halo + 1), repeat=ndim)))


def _surroundings(system: System, domain: Domain, box: Box) -> tuple[FiniteVolume, Box, tuple]:
    """A solver on a region whose false edges a step cannot carry into ``box``; the region; the box in it."""
    margin = METHODS[system.time_stepper].stages * system.halo + 1
    region = widened(box, margin)
    shape, ndim = box_shape(region), len(box)
    upper = tuple(n * dx for n, dx in zip(shape, domain.grid.spacing, strict=True))
    small = Grid.on_box(shape, (0.0,) * ndim, upper, (True,) * ndim)
    inside = (..., *[slice(margin, -margin)] * ndim)
    return FiniteVolume(system, replace(domain, grid=small), Communicator(), [small.whole]), region, inside


def _jacobian(solver: FiniteVolume, u: Array, inside: tuple, unit: Array) -> Array:
    """(time, field, field, neighbour, cell) of one stage from ``u``, whose batch axis is time."""
    count, times, shape = len(u), u.shape[1], u[inside].shape[2:]
    period = 2 * solver.system.halo + 1
    offsets, cells = neighbours(solver.system.halo, len(shape)), np.indices(shape).reshape(len(shape), -1).T
    base = solver.stage(u)[inside]
    found = np.zeros((times, count, count, len(offsets), len(cells)), np.float32)
    for colour in itertools.product(range(period), repeat=len(shape)):
        nudged_cells = (..., *(slice(first, None, period) for first in colour))
        # Each cell has exactly one neighbour of this colour, which is the cause of its change.
        cause = ((cells + offsets[:, None]) % period == colour).all(axis=2).argmax(axis=0)
        for field in range(count):
            nudged = u.copy()
            nudged[field][inside][nudged_cells] += NUDGE * unit[field]
            change = (solver.stage(nudged)[inside] - base).reshape(count, times, -1).swapaxes(0, 1)
            found[:, :, field, cause, np.arange(len(cells))] = change / (NUDGE * unit[:, None])
    return found


def linearise(
    system: System, data: TrainingData, tile: Tile, units: StateNormalisation, reach: int
) -> LinearisedTrajectory:
    """Read a tile, with ``reach`` ghost cells on its states. Not collective."""
    domain, trajectory = data.domain, tile.trajectory
    solver, region, inside = _surroundings(system, domain, tile.box)
    states = read_box(data, domain.fields, trajectory, slice(tile.steps.start, tile.steps.stop + 1), region)
    terms = read_terms(data, trajectory, tile.steps, region)
    now, later = states[:, :-1], states[:, 1:]
    jacobians = []

    def euler(_: int, state: Array) -> Array:
        jacobians.append(_jacobian(solver, state, inside, units.unit))
        return solver.stage(state)

    with np.errstate(all="ignore"):  # the false edges of the region may hold anything
        defect = solver.method.step(now, euler, solver.increment(terms)) - later
    jacobian = np.stack(jacobians, axis=1)
    if not (np.isfinite(jacobian).all() and np.isfinite(defect[inside]).all()):
        raise InputError(
            f"the scheme of {type(system).__name__} is not finite next to the states of training trajectory "
            f"{trajectory}, times {tile.steps.start} to {tile.steps.stop}; check its formulas there, "
            "or lower the time step"
        )
    return LinearisedTrajectory(
        state=read_states(data, tile, units, reach),
        terms=by_step(terms[inside], units.term),
        jacobian=jacobian,
        defect=by_step(defect[inside], units.unit),
    )


def truth_values(domain: Domain, shape: tuple[int, ...], system: System, reach: int) -> int:
    """Single-precision numbers in one step of a `LinearisedTrajectory`, before unused neighbours are dropped."""
    count, cells = len(domain.fields), math.prod(shape)
    jacobians = METHODS[system.time_stepper].stages * count**2 * (2 * system.halo + 1) ** len(shape)
    return count * math.prod(n + 2 * reach for n in shape) + cells * (len(domain.terms) + jacobians + count)
