"""From fine solutions to coarse states and the closure terms that they miss."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.fft

from ..base import Array
from ..domain.domain import OWN_SCHEME, Domain
from ..equations.solver import Solver
from ..equations.system import System, block_mean, domain_of
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.machine import keep_freed_memory
from ..parallel.partition import Box, share
from .finite_volume import FiniteVolume
from .stepper import Stepper
from .user_stepper import stepper_for

CACHED_CELLS = 16384  # a batch of trajectories this large keeps its temporaries in the cache
ITERATIONS, SWITCHING_ITERATIONS = 2000, 100  # toward a step-exact term
CONVERGED, NEAR_ENOUGH = 1e-13, 1e-2  # its last change, over the largest value or flux

AnyStepper = TypeVar("AnyStepper", bound=Stepper)


def scaled_boxes(boxes: list[Box], factors: Sequence[int]) -> list[Box]:
    """The same boxes, on a grid that is finer by these ``factors`` along each axis."""
    return [
        tuple(slice(part.start * factor, part.stop * factor) for part, factor in zip(box, factors, strict=True))
        for box in boxes
    ]


class TwoGrids(Generic[AnyStepper]):
    """A fine and a coarse solver on the same boxes. Methods that step are collective."""

    coarse: AnyStepper
    fine: AnyStepper

    def __init__(
        self,
        system: System,
        truth: System,
        domain: Domain,
        comm: Communicator,
        boxes: list[Box],
        refinement: int,
        substeps: int,
        fine_scheme: str = OWN_SCHEME,
    ) -> None:
        keep_freed_memory()
        self.refinement, self.substeps = refinement, substeps
        fine = domain_of(truth, domain.grid.refined(refinement), domain.time_step / substeps, fine_scheme)
        scaled = scaled_boxes(boxes, [refinement] * domain.grid.ndim)
        steppers: Any = stepper_for(system, domain, comm, boxes), stepper_for(truth, fine, comm, scaled)
        self.coarse, self.fine = steppers
        self._seen = [truth.fields.index(field) for field in system.fields]
        self._axes = list(range(2, 2 + domain.grid.ndim))
        self._cached = max(1.0, CACHED_CELLS * comm.size / (fine.grid.size * len(truth.fields)))  # trajectories

    def batches(self, count: int) -> list[slice]:
        """Of so many trajectories, which step together. They are even, since a small rest costs as many calls."""
        parts = max(1, round(count / self._cached))
        return [share(count, parts, index) for index in range(parts)] if count else []

    def coarsen(self, u: Array, fields: Sequence[str] | None = None) -> Array:
        """The coarse fields of a fine state, or others of its ``fields``. A `Solver` needs the whole grid for it."""
        system = self.coarse.system
        chosen = self._seen if fields is None else [self.fine.system.fields.index(field) for field in fields]
        if fields is not None or not isinstance(system, Solver) or not u.size:
            return block_mean(u[chosen], self.refinement, self._axes)
        coarse = np.asarray(system.coarsen(u[chosen], self.refinement), float)
        if coarse.shape != (shape := (len(self._seen), u.shape[1], *self.coarse.shape)):
            raise InputError(f"{type(system).__name__}.coarsen returned the shape {coarse.shape}, not {shape}")
        return coarse

    def align_coasts(self, u: Array) -> None:
        """In place: give a fine state the coarse grid's coast. A coarse cell is land if at least half of it is."""
        if (mask := self.fine.domain.mask) is not None:
            valid = self.coarsen(u > 0.5, [mask])[0] > 0.5
            for axis in self._axes:
                valid = valid.repeat(self.refinement, axis - 1)
            u[self.fine.domain.fields.index(mask)] = valid

    def _at_coarse_faces(self, flux: Array, axis: int, cells: int) -> Array:
        faces = flux.take(np.arange(cells) * self.refinement, axis=2 + axis)[self._seen]
        return block_mean(faces, self.refinement, [other for other in self._axes if other != 2 + axis])

    def _restrict(self, fluxes: list[Array]) -> Array:
        cells = self.coarse.shape
        return np.concatenate([self._at_coarse_faces(flux, a, cells[a]) for a, flux in enumerate(fluxes)])

    def instantaneous(self: "TwoGrids[FiniteVolume]", u: Array) -> Array:
        """The paper's subgrid term: the fine scheme's flux or tendency now, less the coarse scheme's."""
        fine = self.fine.resolved(u)
        if self.coarse.domain.form == "tendency":
            seen = self.coarsen(fine)
        else:
            seen = self._restrict(np.split(fine, len(self._axes)))
        coarse = self.coarsen(u)
        return self.coarse.faces.mask_walls(seen - self.coarse.resolved(coarse)) * self.coarse.open_places(coarse)

    def advance(self, u: Array, steps: int) -> Array:
        for _ in range(steps):
            u = self.fine.step(u)
        return u

    def advance_with_work(self: "TwoGrids[FiniteVolume]", u: Array, steps: int) -> tuple[Array, list[Array]]:
        """Some fine steps, and their *work*: the sums of their fluxes along each axis, or else their change."""
        if self.coarse.domain.form == "tendency":
            later = self.advance(u, steps)
            return later, [later - u]
        totals: list[Array] = []
        for _ in range(steps):
            u = self.fine.step_adding_fluxes(u, totals)
        return u, totals

    def part_of_mean(self, work: list[Array]) -> Array:
        """What some ``work`` adds to the mean flux or tendency of the coarse step in which it lies."""
        if self.coarse.domain.form == "tendency":
            return self.coarsen(work[0]) / self.coarse.domain.time_step
        return self._restrict(work) / self.substeps


def _size(comm: Communicator, *arrays: Array) -> Array:
    """The largest magnitude in each state of a batch; infinite for NaN. Collective."""
    sizes = [np.abs(values).max(axis=(0, *range(2, values.ndim)), initial=0.0) for values in arrays]
    return comm.max(np.nan_to_num(np.max(sizes, axis=0), nan=np.inf, posinf=np.inf))


def _fixed_point(solver: FiniteVolume, update: Callable[[Array], Array], start: Array, scale: Array) -> Array:
    """Each state stops on its own, so its bits do not depend on its batch, and so not on ranks or checkpoints.

    A reconstruction switches between its candidates at a shock, where the iteration may circle or crawl. Its best
    try then serves, if that is near enough: descent sees what is left as a defect.
    """
    switches = solver.domain.scheme != OWN_SCHEME
    terms, best, least = start.copy(), start.copy(), np.full(len(scale), np.inf)
    is_open = np.ones(len(scale), bool)
    for _ in range(SWITCHING_ITERATIONS if switches else ITERATIONS):
        with np.errstate(all="ignore"):
            change = update(terms) - terms
        terms[:, is_open] += 0.5 * change[:, is_open]
        size = _size(solver.comm, change)
        gains = is_open & (size < least)
        best[:, gains], least[gains] = terms[:, gains], size[gains]
        is_open &= (size > CONVERGED * scale) & (size < 1e30 * scale)
        if not is_open.any():
            break
    if (least > (NEAR_ENOUGH if switches else CONVERGED) * scale).any():
        raise InputError("the step-exact closure term does not converge: the time step is too long for the coarse grid")
    return best


def step_exact(solver: FiniteVolume, u: Array, mean: Array) -> Array:
    """The held G with which one coarse step has the fine run's mean flux or tendency. Collective.

    Solves G = mean - (the coarse scheme's mean over the stages of a step with G), by a fixed point damped by one half.
    """
    first_stage, now = solver.stage_and_resolved(u)
    weights, is_open = solver.method.weights, solver.open_places(u)

    def update(terms: Array) -> Array:
        resolved = weights[0] * now

        def euler(stage: int, state: Array) -> Array:
            if stage == 0:
                return first_stage.copy()
            stepped, own = solver.stage_and_resolved(state)
            resolved[...] += weights[stage] * own
            return stepped

        solver.method.step(u, euler, solver.increment(terms))
        return solver.faces.mask_walls(mean - resolved) * is_open

    scale = _size(solver.comm, mean, now, u)
    return _fixed_point(solver, update, solver.faces.mask_walls(mean - now) * is_open, scale)


def from_snapshots(grids: TwoGrids[FiniteVolume], fine: Array) -> tuple[Array, Array, float]:
    """States and step-exact terms from consecutive fine snapshots along the batch axis, on one rank.

    Snapshots fix only the divergence of a flux. Of the fluxes with that divergence this takes the one
    nearest the trapezoidal mean of the instantaneous flux. The third result is the largest change
    per step in a field's mean, which no flux can carry.
    """
    solver, coarse = grids.coarse, grids.coarsen(fine)
    if solver.domain.mask and solver.domain.form == "flux":
        raise InputError(
            "a flux between coasts cannot be derived from snapshots; use `qmcl generate`, or form = 'tendency'"
        )
    u, later, dt = coarse[:, :-1], coarse[:, 1:], solver.domain.time_step

    def update(tendency: Array) -> Array:
        return tendency + (later - solver.step(u, dt * tendency)) / dt

    tendency = _fixed_point(solver, update, np.zeros_like(u), _size(solver.comm, u) / dt)
    if solver.domain.form == "tendency":
        return u, tendency, 0.0
    instant = grids.instantaneous(fine)
    guess = 0.5 * (instant[:, :-1] + instant[:, 1:])
    missing = tendency - solver.increment(guess) / dt
    defect = np.abs(missing.mean(axis=tuple(range(2, u.ndim)))).max(initial=0.0) * dt
    return u, solver.faces.mask_walls(guess + gradient_flux(solver.domain, missing)), float(defect)


def gradient_flux(domain: Domain, source: Array) -> Array:
    """The flux -grad(p) whose convergence is ``source`` less its mean."""
    grid = domain.grid
    periodic = [2 + axis for axis in range(grid.ndim) if grid.periodic[axis]]
    walled = [2 + axis for axis in range(grid.ndim) if not grid.periodic[axis]]
    per_axis = [
        -((2 / dx * np.sin(np.pi * np.arange(n) / (n if wraps else 2 * n))) ** 2)
        for n, dx, wraps in zip(grid.cells, grid.spacing, grid.periodic, strict=True)
    ]
    laplacian = np.sum(np.meshgrid(*per_axis, indexing="ij"), axis=0)
    laplacian.flat[0] = np.inf
    spectrum = scipy.fft.fftn(scipy.fft.dctn(source, axes=walled), axes=periodic) / laplacian
    p = scipy.fft.idctn(scipy.fft.ifftn(spectrum, axes=periodic).real, axes=walled)
    return np.concatenate([(np.roll(p, 1, 2 + axis) - p) / dx for axis, dx in enumerate(grid.spacing)])
