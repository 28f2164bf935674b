"""A step with held closure terms, which are handed over where they fade, and limited."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..base import Array
from ..domain.domain import Domain, along
from ..domain.estimate import Estimate
from ..domain.faces import Faces
from ..equations.system import System
from ..parallel.halo import Halo
from .limiter import Limiter
from .runge_kutta import RungeKutta
from .scheme import MUSCL_GHOSTS, Scheme

DAMPING = 0.25  # the share of the shortest wave that goes in a step, where a closure has faded wholly


def _damping_flux(time_step: float, u: Array, dx: float, axis: int) -> Array:
    """A fourth-order filter; two ghost cells.

    A scheme without dissipation would keep the grid-scale waves that made the closure fade, and blow up on them.
    """
    return DAMPING / 16 * dx / time_step / (u.ndim - 2) * np.diff(u, 3)


def closed_ghosts(scheme_ghosts: int) -> int:
    """The layers that a closed stage exchanges. With one more than the scheme, the limiter needs no exchange."""
    return max(scheme_ghosts + 1, MUSCL_GHOSTS)


class ClosedStep:
    """It exchanges the state for each stage, and fluxes once. It needs no reduction. See `Stepper.closed_step`."""

    def __init__(
        self, system: System, domain: Domain, scheme: Scheme, method: RungeKutta, faces: Faces, halo: Halo
    ) -> None:
        self._scheme, self._faces, self.halo = scheme, faces, halo
        self._dx, self._dt, self._is_flux = domain.grid.spacing, domain.time_step, domain.form == "flux"
        self._method, self._limiter = method, Limiter(system, domain)
        self._domain = domain

    def __call__(self, u: Array, estimate: Estimate, limit: bool) -> tuple[Array, Array]:
        scheme, limits = self._scheme, limit and self._limiter.active
        rim = int(self._is_flux and limits)  # a face is limited for the cells on both of its sides
        arriving = self._start_terms(estimate)
        first_padded = self._padded(u, estimate.padded)
        first_stage = self._forward(first_padded, rim)  # needs no term, so it hides their exchange
        held, distrusts = arriving()
        applied = np.ones(u.shape[1:])
        in_water = self._domain.valid_in(u)

        def euler(stage: int, state: Array) -> Array:
            padded = self.halo.pad(state) if stage else first_padded
            unclosed, fluxes = self._forward(padded, rim) if stage else first_stage
            terms = held
            if distrusts:
                terms = self._with_fallback(padded, [scheme.trimmed(flux, rim) for flux in fluxes], held, distrusts)
            if limits:
                terms = (self._limit_faces if self._is_flux else self._limit_cells)(unclosed, terms, applied)
            stepped = scheme.convergence(terms, self._dt) if self._is_flux else self._dt * terms[0]
            if in_water is not None:  # a flux on a coast acts on the water alone
                stepped *= in_water
            stepped += scheme.trimmed(unclosed, rim)
            return stepped

        return self._method.step(u, euler), applied

    def _padded(self, u: Array, by_closure: Array | None) -> Array:
        spare = -1 if by_closure is None else (by_closure.shape[2] - self.halo.padded_shape[0]) // 2
        return self.halo.pad(u) if by_closure is None or spare < 0 else self._scheme.trimmed(by_closure, spare)

    def _forward(self, padded: Array, rim: int) -> tuple[Array, list[Array]]:
        """The unclosed stage, on the box and ``rim`` layers around it."""
        scheme, layers = self._scheme, self.halo.width - rim
        return scheme.forward(scheme.trimmed(padded, layers), scheme.trimmed(padded, layers - scheme.ghosts).copy())

    def _start_terms(self, estimate: Estimate) -> Callable[[], tuple[list[Array], list[Array]]]:
        """Begin their exchange. The returned call gives the terms, and the distrust if this box has any.

        Fluxes are held per axis at all faces, and a tendency as a list of one.
        """
        terms = estimate.terms
        distrust = None if self._scheme.is_own_fallback else estimate.distrust
        if not self._is_flux:
            return lambda: (
                [terms],
                [distrust] if distrust is not None and self._scheme.fallback and distrust.any() else [],
            )
        if distrust is None:
            arriving = self._faces.start(terms, estimate.wall_terms)
            return lambda: (arriving(), [])
        # The distrust travel in the same messages, as if they were more members of the batch.
        batch, wall_distrust = terms.shape[1], estimate.wall_distrust or {}
        walls = {
            wall: np.concatenate([values, wall_distrust[wall]], axis=1)
            for wall, values in (estimate.wall_terms or {}).items()
        }
        arriving = self._faces.start(np.concatenate([terms, distrust], axis=1), walls)

        def finish() -> tuple[list[Array], list[Array]]:
            both = arriving()
            distrusts = [values[:, batch:] for values in both]
            return [values[:, :batch] for values in both], distrusts if any(own.any() for own in distrusts) else []

        return finish

    def _with_fallback(
        self, padded: Array, own: list[Array], terms: list[Array], distrusts: list[Array]
    ) -> list[Array]:
        """``own`` holds the coarse scheme's fluxes."""
        scheme = self._scheme
        wide = scheme.trimmed(padded, self.halo.width - scheme.fallback_ghosts)
        if scheme.fallback is None and scheme.balance:
            wide = scheme.balance.levels(wide)
        gains = scheme.fluxes(wide, scheme.fallback_ghosts, scheme.fallback or partial(_damping_flux, self._dt))
        if scheme.fallback is not None:
            gains = [high - low for high, low in zip(gains, own, strict=True)]
        if not self._is_flux:
            gains = [scheme.convergence(gains, 1.0)]
        parts = zip(terms, distrusts, gains, strict=True)
        return [term + np.where(distrust > 0, distrust * gain, 0.0) for term, distrust, gain in parts]

    def _limit_cells(self, low: Array, tendencies: list[Array], applied: Array) -> list[Array]:
        (tendency,) = tendencies
        factor = self._limiter.factor(low[:, None], self._dt * tendency[:, None])
        if factor is None:
            return tendencies
        np.minimum(applied, factor, out=applied)
        return [np.where(factor > 0, factor * tendency, 0.0)]

    def _limit_faces(self, padded: Array, faces: list[Array], applied: Array) -> list[Array]:
        """Scale each face's flux until the cells on both sides stay admissible. ``padded`` is the unclosed stage.

        A cell's update is the mean of 2 ndim states, each changed by one face alone. The admissible
        set is convex, so the mean lies in it when each of them does.
        """
        limited = []
        for axis, flux in enumerate(faces):
            sides = np.empty((len(flux), 2, *flux.shape[1:]))
            push = np.empty_like(sides)
            sides[:, 0] = padded[along(len(faces), axis, slice(0, -1), slice(1, -1))]
            sides[:, 1] = padded[along(len(faces), axis, slice(1, None), slice(1, -1))]
            np.multiply(flux, 2 * len(faces) * self._dt / self._dx[axis], out=push[:, 1])
            np.negative(push[:, 1], out=push[:, 0])
            in_water = self._domain.valid_in(sides)
            if in_water is not None:
                push *= in_water
            factor = self._limiter.factor(sides, push)
            if factor is not None:
                flux = np.where(factor > 0, factor * flux, 0.0)
                np.minimum(applied, factor[self._scheme.lower[axis]], out=applied)
            limited.append(flux)
        return limited
