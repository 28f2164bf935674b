"""Heun steps of a finite-volume scheme on one rank's box, with an optional closure term."""

from typing import NamedTuple

import numpy as np

from ..base import Array
from ..equations.system import System, positive_values
from ..grid.estimate import Estimate
from ..grid.faces import Faces
from ..grid.geometry import Geometry
from ..parallel.halo import Halo
from ..parallel.partition import Box, box_shape
from ..parallel.team import Team
from .closed import ClosedStep, closed_ghosts
from .scheme import Scheme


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
        self.box, self._boxes = boxes[team.rank], boxes
        self.shape = box_shape(self.box)
        grid = geometry.grid
        self._dx, self._dt = grid.spacing, geometry.time_step
        self.faces = Faces(geometry, team, boxes)
        self._scheme = scheme = Scheme(system, geometry, muscl)
        self._halo = geometry.halo(team, boxes, scheme.ghosts)
        closed_halo = geometry.halo(team, boxes, closed_ghosts(scheme.ghosts))
        self._closed = ClosedStep(system, geometry, scheme, self.faces, closed_halo)

    def _euler(self, u: Array) -> tuple[Array, list[Array]]:
        return self._scheme.forward(u, self._halo.pad(u))

    def _as_terms(self, u: Array, stepped: Array, fluxes: list[Array]) -> Array:
        if self.geometry.form == "tendency":
            return (stepped - u) / self._dt
        return np.concatenate([flux[lower] for flux, lower in zip(fluxes, self._scheme.lower, strict=True)])

    def resolved(self, u: Array) -> Array:
        """The scheme's own fluxes or tendencies, laid out like closure terms."""
        return self._as_terms(u, *self._euler(u))

    def increment(self, terms: Array) -> Array:
        """What closure terms add to the state over one time step."""
        if self.geometry.form == "tendency":
            return self._dt * terms
        return self._scheme.convergence(self.faces.start(terms)(), self._dt)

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
        return self._closed(u, estimate, limit)

    def halo_for_closure(self, reach: int) -> Halo:
        """With this halo, the exchange of a closure also serves the first stage of `closed_step`."""
        is_enough = self._closed.halo.width >= reach
        return self._closed.halo if is_enough else self.geometry.halo(self.team, self._boxes, reach)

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
