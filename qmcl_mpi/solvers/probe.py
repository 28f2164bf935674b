"""A system is identified by what it computes, and not by its text.

Its text tells too little, since it may import modules and read files, and too much, since it has comments. A **probe**
lets the system take a step from some states, and keeps a **sketch** of the result: a few random projections of each
field, with the round-off that another processor or another number of ranks may add.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import SolverError
from ..parallel.communicator import Communicator
from ..parallel.sampling import mix
from .user_stepper import stepper_for

Sketch = dict[str, list[float]]  # "projections", and the "tolerance" of each
Probe = dict[str, Any]  # sketches, by the name of what they show

PROJECTIONS = 3
EQUATION_ROUND_OFF = 1e-10
SOLVER_ROUND_OFF = 2e-6  # a user's solver may compute in single precision
WINDOW_CELLS = 1024


def project(values: Array, places: Sequence[Sequence[int]] | None = None) -> Array:
    """From (field, batch, *cells) to (field, PROJECTIONS + 1): the projections, and last the sum of squares.

    ``places`` gives the global indices along the batch and each space axis, if the values are one rank's part. The
    parts of all ranks then add up to the result for the whole.
    """
    values = np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)
    projected = values[..., None]
    for axis in reversed(range(1, values.ndim)):
        indices = np.array(places[axis - 1] if places else range(values.shape[axis]), np.int64)
        weights = mix(indices[:, None], np.arange(PROJECTIONS), axis) / 2.0**63 - 1
        projected = np.einsum("...ip,ip->...p", projected, weights)
    squares = np.square(values).sum(axis=tuple(range(1, values.ndim)))
    return np.column_stack([projected, squares])


def sketch_of(system: System, projected: Array, repeated: Array | None = None) -> Sketch:
    """From the result of `project`. If the same work was ``repeated``, the difference counts as round-off too."""
    round_off = SOLVER_ROUND_OFF if isinstance(system, Solver) else EQUATION_ROUND_OFF
    tolerance = round_off * np.sqrt(projected[:, -1])
    if repeated is not None:
        tolerance += 10 * abs(repeated - projected)[:, :-1].max(axis=1)
    return {"projections": projected[:, :-1].ravel().tolist(), "tolerance": tolerance.repeat(PROJECTIONS).tolist()}


def is_sketch(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {"projections", "tolerance"}


def sketches_agree(first: Sketch, second: Sketch) -> bool:
    if len(first["projections"]) != len(second["projections"]):
        return False
    gaps = abs(np.subtract(first["projections"], second["projections"]))
    return bool((gaps <= np.maximum(first["tolerance"], second["tolerance"])).all())


def probed_cells(system: System, domain: Domain) -> tuple[int, ...]:
    """A user's solver needs its whole grid. An equation is local, so a window of a large grid serves."""
    grid = domain.grid
    if isinstance(system, Solver) or grid.size <= WINDOW_CELLS:
        return grid.cells
    side = math.floor(WINDOW_CELLS ** (1 / grid.ndim))
    return tuple(min(cells, side) for cells in grid.cells)


def as_window(domain: Domain, cells: Sequence[int]) -> Domain:
    """The same cells and physics, on a periodic grid of this size."""
    return replace(domain, grid=domain.grid.resized(cells).with_boundary("periodic"))


def probe(system: System, domain: Domain, states: Array) -> Probe:
    """What the unclosed system makes of ``states`` (field, batch, *probed_cells). Not collective."""
    if states.shape[2:] != domain.grid.cells:
        domain = as_window(domain, states.shape[2:])
    stepper = stepper_for(system, domain, Communicator(), [domain.grid.whole])
    with np.errstate(all="ignore"):
        later = stepper.step(states.copy())
        again = stepper.step(states.copy())
    stepper.check_alive(Communicator())
    fault = stepper.first_fault(later)
    if fault and fault.cause and np.isnan(later).all():
        raise SolverError(f"on true states of the shape {states.shape}, {fault.cause}")
    return {"step": sketch_of(system, project(later), project(again)), "positive": list(system.positive)}
