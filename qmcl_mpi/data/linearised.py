"""How the coarse scheme carries a small error along a true trajectory.

The scheme is the user's plain NumPy, so its Jacobians come from finite differences. Cells that no cell reads
together are nudged together, so a few stages per field are enough (Curtis, Powell and Reid, 1974). One Jacobian, at
the middle of a step, serves all its stages: it carries only errors, and one for each stage trains no better.
The user's code only ever sees states next to the true ones, however bad the closure in training is.

A wall is a mirror, so a tile simply goes on into the mirror image. The data hold no closure flux on the wall
itself; what that leaves out is in the defect, from which the closure learns it. So it is at any other end, whose ghost
cells follow the state in every stage, and have no error of their own.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..base import Array, slices
from ..domain.domain import Domain
from ..domain.ghosts import Ghosts
from ..domain.grid import Grid
from ..domain.reading import TrainingData, read_box, read_terms
from ..equations.system import System
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, box_shape, widened
from ..solvers.finite_volume import FiniteVolume
from ..solvers.scheme import Scheme, method_of
from .normalisation import StateNormalisation
from .patches import Tile
from .steps import TileSteps, by_step, read_states

NUDGE = 1e-6  # in units of the field
CACHED_VALUES = 2**15  # of the states in one call of the scheme


@dataclass(frozen=True)
class LinearisedTrajectory(TileSteps):
    jacobian: Array  # (..., changing field, changing field, neighbour, cell): of a stage's Euler step
    defect: Array  # (..., field, cell): the error that a step makes even with the true terms
    within: Array  # (..., cell): 0 behind an end, and else 1. It is empty unless the grid `lets_through`


@cache
def _colouring(offsets: tuple[tuple[int, ...], ...]) -> tuple[Array, int]:
    """Strides and a count, for which the colours (strides · cell) mod count of all ``offsets`` differ."""
    count = len(offsets)
    while True:
        strides = np.array([(1, *others) for others in itertools.product(range(count), repeat=len(offsets[0]) - 1)])
        colours = np.sort(strides @ np.transpose(offsets) % count, axis=1)
        if (all_differ := np.diff(colours).all(axis=1)).any():
            return strides[all_differ.argmax()], count
        count += 1


def _surroundings(system: System, domain: Domain, box: Box) -> tuple[FiniteVolume, Box, int]:
    """A solver on a region whose false edges a step cannot carry into ``box``; the region; its margin."""
    margin = method_of(system, domain.scheme).stages * Scheme(system, domain, domain.scheme).ghosts + 1
    region = widened(box, margin)
    shape, ndim = box_shape(region), len(box)
    upper = tuple(n * dx for n, dx in zip(shape, domain.grid.spacing, strict=True))
    small = Grid.on_box(shape, (0.0,) * ndim, upper, (True,) * ndim)
    return FiniteVolume(system, replace(domain, grid=small), Communicator(), [small.whole]), region, margin


def _jacobian(scheme: Scheme, ends: Ghosts, offsets: Array, padded: Array, changing: list[int], unit: Array) -> Array:
    """That of a `LinearisedTrajectory`. The batch axis of the ``padded`` state is time."""

    def stage(state: Array) -> Array:
        return scheme.forward(scheme.trimmed(ends.fill(state), scheme.ghosts).copy(), state)[0][changing]

    base, (strides, colours) = stage(padded.copy()), _colouring(tuple(map(tuple, offsets)))
    count, times, *shape = base.shape
    colour_of = np.tensordot(strides, np.indices(shape), 1) % colours
    found = np.zeros((times, count, count, len(offsets), colour_of.size), np.float32)
    for colour in np.unique(colour_of):
        # A cell has at most one neighbour of this colour, which is the cause of its change.
        cause, cell = np.nonzero((colour_of.ravel() + (offsets @ strides)[:, None]) % colours == colour)
        for column, field in enumerate(changing):
            nudged = padded.copy()
            scheme.trimmed(nudged[field], scheme.ghosts)[:, colour_of == colour] += NUDGE * unit[field]
            change = (stage(nudged) - base).reshape(count, times, -1).swapaxes(0, 1)
            found[:, :, column, cause, cell] = change[..., cell] / (NUDGE * unit[changing, None])
    return found


def linearise(
    system: System, data: TrainingData, tile: Tile, units: StateNormalisation, reach: int, offsets: Array
) -> LinearisedTrajectory:
    """Read a tile, with ``reach`` ghost cells on its states, and Jacobians for the neighbours at ``offsets``."""
    domain, trajectory = data.domain, tile.trajectory
    (solver, region, margin), scheme = _surroundings(system, domain, tile.box), Scheme(system, domain, domain.scheme)
    inside = (..., *[slice(margin, -margin)] * domain.grid.ndim)
    states = read_box(data, domain.fields, trajectory, slice(tile.steps.start, tile.steps.stop + 1), region)
    terms, defects, jacobians = read_terms(data, trajectory, tile.steps, region), [], []
    at_ends, near_ends = (Ghosts(domain, box, with_walls=False) for box in (region, widened(tile.box, scheme.ghosts)))

    def euler(_: int, state: Array) -> Array:
        return solver.stage(at_ends.fill(state))

    for steps in slices(terms.shape[1], CACHED_VALUES // states[:, 0].size):
        now, later = states[:, :-1][:, steps], states[:, 1:][:, steps]
        midway = scheme.trimmed(0.5 * (now + later), margin - scheme.ghosts)
        with np.errstate(all="ignore"):  # the false edges of the region may hold anything
            defects.append((solver.method.step(now, euler, solver.increment(terms[:, steps])) - later)[inside])
            jacobians.append(_jacobian(scheme, near_ends, offsets, midway, domain.changing, units.unit))
    defect, jacobian = np.concatenate(defects, axis=1), np.concatenate(jacobians)
    if not (np.isfinite(jacobian).all() and np.isfinite(defect).all()):
        raise InputError(
            f"the scheme of {type(system).__name__} is not finite next to the states of training trajectory "
            f"{trajectory}, times {tile.steps.start} to {tile.steps.stop}; check its formulas there, "
            "or lower the time step"
        )
    return LinearisedTrajectory(
        state=read_states(data, tile, units, reach),
        terms=by_step(terms[inside], units.term),
        jacobian=jacobian,
        defect=by_step(defect, units.unit),
        within=np.tile(domain.within_ends(tile.box).ravel(), (len(jacobian), int(domain.grid.lets_through))).astype(
            np.float32
        ),
    )
