"""Whether the symmetries that a system declares hold: transforming a state and stepping it must commute."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.symmetry import SymmetryTransform
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..parallel.communicator import Communicator
from .finite_volume import FiniteVolume
from .probe import as_window

EXACT = 1e-6  # of the change in a step
WINDOW_SIDES = {1: 256, 2: 32, 3: 10}  # by the number of dimensions


def transformed(states: Array, transform: SymmetryTransform, domain: Domain) -> Array:
    """The image of states (field, batch, *cells). A field on faces is moved to where its twin lies."""
    space_axes = tuple(range(2, states.ndim))
    image = np.tensordot(transform.inputs, states, axes=1)
    image = image.transpose(0, 1, *(2 + abs(transform.space).argmax(axis=1)))
    image = np.flip(image, [axis for axis, row in zip(space_axes, transform.space, strict=True) if row.sum() < 0])
    shifts = domain.shifts(domain.fields)
    cells_to_move: Any = (abs(transform.inputs) @ shifts @ transform.space.T - shifts) // 2
    for field, move in enumerate(cells_to_move.tolist()):
        image[field] = np.roll(image[field], move, range(1, states.ndim - 1))
    return image


def _refusal(system: System, declaration: str, finding: str) -> InputError:
    return InputError(
        f"{type(system).__name__}.{declaration} is no symmetry: {finding}. Correct or remove it. If it is there only "
        "to give the signs at a wall or a coast, set training.symmetries = false"
    )


def check_equation_symmetries(system: System, domain: Domain, states: Array) -> None:
    """On any part (field, batch, *cells) of some true states. Not collective.

    What the closure corrects must be exactly symmetric. For a closure of fluxes, a source term need not be.
    """
    side = min(*states.shape[2:], WINDOW_SIDES[domain.grid.ndim])
    if not side or not states.size:
        return
    window = as_window(domain, [side] * domain.grid.ndim)
    states = states[(..., *window.grid.whole)]
    solver = FiniteVolume(system, window, Communicator(), [window.grid.whole])

    def change(start: Array) -> Array:
        return np.nan_to_num(solver.increment(solver.resolved(start.copy()))) * window.may_change(start)

    def size(values: Array) -> Array:
        return np.sqrt(np.square(values).reshape(len(values), -1).sum(axis=1))

    for declaration, transform in window.declared_symmetries.items():
        image = transformed(states, transform, window)
        with np.errstate(all="ignore"):
            expected = transformed(change(states), transform, window)
            misfits = size(change(image) - expected)
        is_broken = misfits > EXACT * size(expected) + 1e-12 * size(image)
        if is_broken.any():
            field = domain.fields[int(is_broken.argmax())]
            raise _refusal(system, declaration, f"in the image of a true state, {field} changes in another way")


def _can_try(solver: Solver, domain: Domain, transform: SymmetryTransform, states: Array) -> bool:
    """A user's solver keeps its own ends, and perhaps its own bottom and coast, so the transform must keep those."""
    grid = domain.grid
    for axis, row in enumerate(transform.space):
        source = int(abs(row).argmax())
        ends = grid.ends(source)[:: row.sum()]
        if grid.cells[axis] != grid.cells[source] or ends != grid.ends(axis):
            return False
    if grid.lets_through:
        return False
    static = [i for i, field in enumerate(domain.fields) if field in (*solver.static_fields, solver.mask_field)]
    differ_by_state = np.ptp(states[static], axis=1).any()
    return bool(differ_by_state or np.allclose(transformed(states, transform, domain)[static], states[static]))


def check_solver_symmetries(
    solver: Solver, domain: Domain, states: Array, step: Callable[[Array], Array], excess: Callable[[Array], float]
) -> None:
    """On whole true states (field, batch, *cells). Not collective.

    A user's scheme may have a bias of its own. So a symmetry counts as false once a step breaks it by more than the
    error that the closure must learn. ``excess`` measures a misfit in that error.
    """
    stepped = step(states)
    for declaration, transform in domain.declared_symmetries.items():
        if not _can_try(solver, domain, transform, states):
            continue
        misfit = step(transformed(states, transform, domain)) - transformed(stepped, transform, domain)
        if (times := excess(misfit)) > 1:
            finding = f"a step from the image of a true state misses by {times:.2g} times the solver's own error"
            raise _refusal(solver, declaration, finding)
