"""Heun steps of a finite-volume scheme on one rank's box, with an optional closure term."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base import Array
from ..equations.system import ConservationLaw, System, muscl_flux, positive_values
from ..errors import InputError
from ..grid.estimate import Estimate
from ..grid.faces import Faces, along
from ..grid.geometry import Geometry
from ..parallel.halo import Halo
from ..parallel.partition import Box, box_shape
from ..parallel.team import Team
from .limiter import Limiter

Flux = Callable[[Array, float, int], Array | None]
DAMPING = 0.25  # the share of the shortest wave that goes in a step, where a closure has faded wholly


def _damping_flux(time_step: float, u: Array, dx: float, axis: int) -> Array:
    """A fourth-order filter; two ghost cells.

    A scheme without dissipation would keep the grid-scale waves that made the closure fade, and blow up on them.
    """
    return DAMPING / 16 * dx / time_step / (u.ndim - 2) * np.diff(u, 3)


class Fault(NamedTuple):
    """A value that is not finite, or not positive where it must be."""

    batch: int
    name: str
    cell: tuple[int, ...]  # global
    value: float


class Solver:
    """States are (field, batch, *box); closure terms are (term, batch, *box), with fluxes at lower faces.

    Methods that take a state exchange halos, so they are collective.
    """

    def __init__(self, system: System, geometry: Geometry, team: Team, boxes: list[Box], muscl: bool = False) -> None:
        self.system, self.geometry, self.team = system, geometry, team
        self.box = boxes[team.rank]
        self.shape = box_shape(self.box)
        grid = geometry.grid
        self._dx, self._dt = grid.spacing, geometry.time_step
        self._halo = geometry.halo(team, boxes, system.halo)
        self._near = geometry.halo(team, boxes, 1)
        self.faces = Faces(geometry, team, boxes)
        self._wide = geometry.halo(team, boxes, 2)
        self._muscl: Flux | None = partial(muscl_flux, system) if isinstance(system, ConservationLaw) else None
        self._flux_halo: Halo = self._halo
        self._flux: Flux = system.flux
        if muscl:
            assert self._muscl is not None
            self._flux_halo, self._flux = self._wide, self._muscl
        self._has_flux = type(system).flux is not System.flux
        self._has_tendency = type(system).tendency is not System.tendency
        self._limiter = Limiter(system, geometry)
        axes = range(grid.ndim)
        self._lower = [along(self.shape, axis, slice(0, -1)) for axis in axes]
        self._upper = [along(self.shape, axis, slice(1, None)) for axis in axes]

    def _checked(self, name: str, result: Array | None, shape: tuple[int, ...]) -> Array:
        if not isinstance(result, np.ndarray) or result.shape != shape:
            got = result.shape if isinstance(result, np.ndarray) else type(result).__name__
            raise InputError(f"{type(self.system).__name__}.{name} returned {got}, not an array {shape}")
        return result

    def _fluxes(self, padded: Array, flux_of: Flux) -> list[Array]:
        width, found = (padded.shape[2] - self.shape[0]) // 2, []
        for axis, dx in enumerate(self._dx):
            turned = padded.swapaxes(2 + axis, -1)
            shape = (*turned.shape[:-1], self.shape[axis] + 1)
            flux = self._checked("flux", flux_of(turned, dx, axis), shape).swapaxes(2 + axis, -1)
            found.append(flux[along(self.shape, axis, slice(None), slice(width, -width))])
        return found

    def _convergence(self, fluxes: list[Array], scale: float) -> Array:
        total = None
        for flux, lower, upper, dx in zip(fluxes, self._lower, self._upper, self._dx, strict=True):
            part = flux[lower] - flux[upper]
            part *= scale / dx
            total = part if total is None else np.add(total, part, out=total)
        assert total is not None
        return total

    def _euler(self, u: Array) -> tuple[Array, list[Array]]:
        """One unclosed forward step, and the fluxes that made it."""
        padded = self._flux_halo.pad(u)
        fluxes = self._fluxes(padded, self._flux) if self._has_flux else []
        stepped = self._convergence(fluxes, self._dt) if fluxes else np.zeros_like(u)
        if self._has_tendency:
            padded = padded if self._halo is self._flux_halo else self._halo.pad(u)
            stepped += self._dt * self._checked("tendency", self.system.tendency(padded, self._dx), u.shape)
        stepped += u
        return stepped, fluxes

    def _as_terms(self, u: Array, stepped: Array, fluxes: list[Array]) -> Array:
        if self.geometry.form == "tendency":
            return (stepped - u) / self._dt
        return np.concatenate([flux[lower] for flux, lower in zip(fluxes, self._lower, strict=True)])

    def resolved(self, u: Array) -> Array:
        """The scheme's own fluxes or tendencies, laid out like closure terms."""
        return self._as_terms(u, *self._euler(u))

    def increment(self, terms: Array) -> Array:
        """What closure terms add to the state over one time step."""
        if self.geometry.form == "tendency":
            return self._dt * terms
        return self._convergence(self.faces.start(terms)(), self._dt)

    def stage(self, u: Array) -> Array:
        """The first, unclosed stage of a step."""
        return self._euler(u)[0]

    def step(self, u: Array) -> Array:
        """One unclosed step."""
        second = self._euler(self._euler(u)[0])[0]
        second += u
        second *= 0.5
        return second

    def step_with_fluxes(self, u: Array) -> tuple[Array, list[list[Array]]]:
        """One unclosed step, and for each stage and axis the flux at all faces."""
        first, early = self._euler(u)
        second, late = self._euler(first)
        return 0.5 * (u + second), [early, late]

    def closed_step(self, u: Array, estimate: Estimate, limit: bool) -> tuple[Array, Array]:
        """One step with the estimate's terms frozen, and per cell the smallest share of them that was applied.

        Where it has doubt, that share of the difference between MUSCL and the coarse scheme joins the terms.
        A flux that has no MUSCL gets that share of a damping instead.
        """
        is_flux, doubt = self.geometry.form == "flux", estimate.doubt
        arriving = self.faces.start(estimate.terms, estimate.wall_terms) if is_flux else None
        low, fluxes = self._euler(u)
        # Fluxes are held per axis at all faces, and a tendency as a list of one.
        frozen, doubts = arriving() if arriving else [estimate.terms], []
        if doubt is not None and (is_flux or self._muscl is not None):
            in_doubt = any(values.any() for values in (doubt, *(estimate.wall_doubt or {}).values()))
            if self.team.max(int(in_doubt)):
                doubts = self.faces.start(doubt, estimate.wall_doubt)() if is_flux else [doubt]
        state, applied = u, np.ones(u.shape[1:])
        for second in (False, True):
            if second:
                low, fluxes = self._euler(state)
            used = self._with_fallback(state, fluxes, frozen, doubts) if doubts else frozen
            if limit and self._limiter.active:
                used = (self._limit_faces if is_flux else self._limit_cells)(low, used, applied)
            state = low
            state += self._convergence(used, self._dt) if is_flux else self._dt * used[0]
        return 0.5 * (u + state), applied

    def _with_fallback(self, u: Array, fluxes: list[Array], terms: list[Array], doubts: list[Array]) -> list[Array]:
        padded = self._wide.pad(u)
        if self._muscl is None:
            gains = self._fluxes(padded, partial(_damping_flux, self._dt))
        else:
            gains = [high - low for high, low in zip(self._fluxes(padded, self._muscl), fluxes, strict=True)]
        if self.geometry.form == "tendency":
            gains = [self._convergence(gains, 1.0)]
        parts = zip(terms, doubts, gains, strict=True)
        return [term + np.where(doubt > 0, doubt * gain, 0.0) for term, doubt, gain in parts]

    def _limit_cells(self, low: Array, tendencies: list[Array], applied: Array) -> list[Array]:
        (tendency,) = tendencies
        factor = self._limiter.factor(low[:, None], self._dt * tendency[:, None])
        if factor is None:
            return tendencies
        np.minimum(applied, factor, out=applied)
        return [np.where(factor > 0, factor * tendency, 0.0)]

    def _limit_faces(self, low: Array, faces: list[Array], applied: Array) -> list[Array]:
        """Scale each face's flux until the cells on both sides stay admissible.

        A cell's update is the mean of 2 ndim states, each changed by one face alone. The admissible
        set is convex, so the mean lies in it when each of them does.
        """
        padded, limited = self._near.pad(low), []
        for axis, flux in enumerate(faces):
            sides = np.empty((len(flux), 2, *flux.shape[1:]))
            push = np.empty_like(sides)
            sides[:, 0] = padded[along(self.shape, axis, slice(0, -1), slice(1, -1))]
            sides[:, 1] = padded[along(self.shape, axis, slice(1, None), slice(1, -1))]
            np.multiply(flux, 2 * len(faces) * self._dt / self._dx[axis], out=push[:, 1])
            np.negative(push[:, 1], out=push[:, 0])
            factor = self._limiter.factor(sides, push)
            if factor is not None:
                flux = np.where(factor > 0, factor * flux, 0.0)
                np.minimum(applied, factor[self._lower[axis]], out=applied)
            limited.append(flux)
        return limited

    def first_fault(self, u: Array) -> Fault | None:
        """Not collective."""
        positive = self.system.positive
        with np.errstate(all="ignore"):
            checked = dict(zip(self.system.fields, u, strict=True)) | positive_values(self.system, u)
        for name, values in checked.items():
            sound = np.isfinite(values) & (values > 0) if name in positive else np.isfinite(values)
            if not sound.all():
                batch, *cell = (int(i) for i in np.argwhere(~sound)[0])
                where = tuple(i + part.start for i, part in zip(cell, self.box, strict=True))
                return Fault(batch, name, where, float(values[(batch, *cell)]))
        return None

    def courant(self, u: Array) -> float:
        """The time step over the longest stable one, on this rank's cells. Not collective."""
        return float(np.max(self.system.rate(u, self._dx), initial=0.0)) * self._dt


def stage_seconds(values: float, ndim: int) -> float:
    """The modelled time of one stage on a rank that holds this many values of the state."""
    fixed, per_value_and_axis = 3e-5, 1.2e-8
    return fixed + per_value_and_axis * values * ndim


def exchange_widths(geometry: Geometry, limit: bool) -> list[int]:
    """The halos of `closed_step`: two stages, and for fluxes their own exchange and the limiter's two."""
    return [1, 1] + [1] * (geometry.form == "flux") * (1 + 2 * limit)
