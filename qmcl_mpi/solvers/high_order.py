"""The local Lax-Friedrichs flux between reconstructed states, limited so that positive quantities stay positive.

Face states are drawn toward their cell's mean (Zhang and Shu, 2010), and the flux toward the first-order one
(Hu, Adams and Shu, 2013). The limits are continuous, act only next to a vacuum, and need no more cells than the flux.
"""

import numpy as np

from ..base import Array
from ..equations.system import ConservationLaw, positive_values
from .reconstruction import Reconstruction

LEAST_SHARE = 0.01  # of its value in the cell, which a positive quantity keeps
TRUSTED_SPEED, REFUSED_SPEED = 1.25, 1.5  # of a face, over that of the faster cell beside it


class HighOrderFlux:
    """A flux like `System.flux`, with the ghost cells of the ``reconstruction``, and with or without ``limits``."""

    def __init__(self, law: ConservationLaw, reconstruction: Reconstruction, time_step: float, limits: bool) -> None:
        self._law, self._reconstruction, self._dt = law, reconstruction, time_step
        # A pressure is concave only where the density is positive, so fields come first.
        self._positive = sorted(law.positive, key=lambda name: name not in law.fields) if limits else []

    def __call__(self, u: Array, dx: float, axis: int) -> Array:
        law, spare = self._law, self._reconstruction.ghosts - 1
        cells, (lower, upper) = u[..., spare:-spare], self._reconstruction.in_cells(u)
        floors = {}
        if self._positive:
            floors = {name: LEAST_SHARE * values for name, values in positive_values(law, cells).items()}
            lower, upper = (self._toward_means(side, cells, floors) for side in (lower, upper))
        left, right = upper[..., :-1], lower[..., 1:]
        speed = np.maximum(law.speed(left, axis), law.speed(right, axis))
        flux = left - right
        flux *= speed
        flux += law.physical_flux(left, axis)
        flux += law.physical_flux(right, axis)
        flux *= 0.5
        if diffusivity := law.diffusivity():
            flux -= diffusivity / dx * self._reconstruction.jump(u)
        if floors and (too_fast := self._too_fast(speed, cells, axis)).any():
            flux += too_fast * (self._first_order(cells, dx, axis) - flux)
        return self._toward_first_order(flux, cells, floors, dx, axis) if floors else flux

    def _first_order(self, cells: Array, dx: float, axis: int) -> Array:
        return self._law.lax_friedrichs(cells, axis) - self._law.diffusivity() / dx * np.diff(cells)

    def _too_fast(self, speed: Array, cells: Array, axis: int) -> Array:
        """From 0 to 1. Fields are reconstructed apart, so a face may get much momentum and next to no mass."""
        in_cells = self._law.speed(cells, axis)
        ratio = speed / np.maximum(np.maximum(in_cells[..., :-1], in_cells[..., 1:]), np.finfo(float).tiny)
        return np.clip((ratio - TRUSTED_SPEED) / (REFUSED_SPEED - TRUSTED_SPEED), 0, 1)

    def _keeps(self, states: Array, floors: dict[str, Array]) -> bool:
        with np.errstate(all="ignore"):
            return all((own >= floors[name]).all() for name, own in positive_values(self._law, states).items())

    def _share(self, safe: Array, wanted: Array, floors: dict[str, Array]) -> Array:
        """How far one may go from ``safe`` to ``wanted``. A concave quantity lies above its chord on that way."""
        share, at_start = np.ones(safe.shape[1:]), positive_values(self._law, safe)
        for name in self._positive:
            with np.errstate(all="ignore"):
                at_end = positive_values(self._law, safe + share * (wanted - safe))[name]
                to_floor = np.nan_to_num((at_start[name] - floors[name]) / (at_start[name] - at_end))
            share *= np.where((at_end >= floors[name]) | (at_end >= at_start[name]), 1.0, np.clip(to_floor, 0, 1))
        return share

    def _toward_means(self, side: Array, cells: Array, floors: dict[str, Array]) -> Array:
        if self._keeps(side, floors):
            return side
        share = self._share(cells, side, floors)
        return np.where(share < 1, cells + share * (side - cells), side)

    def _toward_first_order(self, flux: Array, cells: Array, floors: dict[str, Array], dx: float, axis: int) -> Array:
        """A cell's forward step is the mean of 2 ndim states, each changed by one face's flux less the cell's own.

        With the first-order flux these are admissible, up to a Courant number of 1 / (2 ndim) along each axis.
        """
        law, own = self._law, self._law.physical_flux(cells, axis)
        reach = 2 * law.ndim * self._dt / dx
        sides = (slice(None, -1), -reach), (slice(1, None), reach)
        side_floors = [{name: floor[..., part] for name, floor in floors.items()} for part, _ in sides]

        def changed_by(at_faces: Array) -> list[Array]:
            return [cells[..., part] + factor * (at_faces - own[..., part]) for part, factor in sides]

        wanted = changed_by(flux)
        if all(map(self._keeps, wanted, side_floors)):
            return flux
        first_order = self._first_order(cells, dx, axis)
        share = np.minimum(*map(self._share, changed_by(first_order), wanted, side_floors))
        return np.where(share < 1, first_order + share * (flux - first_order), flux)
