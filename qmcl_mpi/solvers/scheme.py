"""A finite-volume scheme on states that have their ghost cells. Nothing here talks to another rank."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from ..base import Array
from ..domain.domain import OWN_SCHEME, Domain, along
from ..equations.system import ConservationLaw, System
from ..errors import InputError
from ..parallel.partition import inner
from . import balance
from .balance import Balance
from .coasts import CoastalFaces
from .high_order import HighOrderFlux
from .reconstruction import FIRST_ORDER, RECONSTRUCTIONS, Reconstruction
from .runge_kutta import METHODS, RungeKutta

Flux = Callable[[Array, float, int], Array | None]
MUSCL_GHOSTS = RECONSTRUCTIONS["muscl"].ghosts


def method_of(system: System, scheme: str) -> RungeKutta:
    """The system's, unless the ``scheme`` needs more stages."""
    needed = system.time_stepper if scheme == OWN_SCHEME else RECONSTRUCTIONS[scheme].time_stepper
    return max(METHODS[system.time_stepper], METHODS[needed], key=lambda method: method.stages)


def _is_linear(scheme: str) -> bool:
    return scheme != OWN_SCHEME and RECONSTRUCTIONS[scheme].is_linear


def rivals_of(scheme: str) -> list[str]:
    """What one might run without a closure, the safest first.

    A linear reconstruction is there to be closed. Alone it rings at shocks, and would be too easily beaten.
    """
    return ["weno5", scheme, "muscl"] if _is_linear(scheme) else [scheme]


def baseline_schemes(system: System, scheme: str, of_truth: str = OWN_SCHEME) -> list[str]:
    """The others that run on the coarse grid. Against a smeared truth, WENO5 would be marked down for being sharper."""
    if not isinstance(system, ConservationLaw):
        return []
    if _is_linear(scheme):
        return ["weno5"]
    return ["muscl", "weno5"] if of_truth == "weno5" != scheme else ["muscl"]


def courant_limit(system: System, scheme: str) -> float:
    """The longest stable step, times the system's `rate`. Diffusion and stiff sources gain nothing from a scheme."""
    if scheme == OWN_SCHEME or not isinstance(system, ConservationLaw):
        return 1.0
    only_waves = type(system).rate is ConservationLaw.rate and not system.diffusivity()
    return RECONSTRUCTIONS[scheme].courant if only_waves else 1.0


def cells_read(system: System, scheme: str) -> Array:
    """(neighbour, axis): the offsets of the cells that a stage may read."""
    in_line = 0 if scheme == OWN_SCHEME else RECONSTRUCTIONS[scheme].ghosts
    around = system.halo if scheme == OWN_SCHEME or type(system).tendency is not System.tendency else 0
    reach = max(in_line, around)
    offsets = np.array(list(itertools.product(range(-reach, reach + 1), repeat=system.ndim)))
    is_in_line = np.count_nonzero(offsets, axis=1) <= 1
    return offsets[is_in_line | (abs(offsets).max(axis=1) <= around)]


class Scheme:
    """The system's own fluxes, or those of a reconstruction, by its ``name``. It needs ``ghosts`` layers."""

    def __init__(self, system: System, domain: Domain, name: str) -> None:
        self._domain, self._static = domain, [domain.fields.index(field) for field in domain.static]
        self._system, self._dx, self._dt = system, domain.grid.spacing, domain.time_step
        # What a fading closure hands over to. It joins the closure terms, and is limited with them.
        fallback = "muscl" if name == OWN_SCHEME else rivals_of(name)[0]
        self.is_own_fallback, self.fallback_ghosts = fallback == name, RECONSTRUCTIONS[fallback].ghosts
        self.fallback: Flux | None = None
        self._flux: Flux = system.flux
        self._flux_ghosts = system.halo
        self.balance = None if domain.balance is None else Balance(domain)
        self._has_force = self.balance is not None and type(system).flux is ConservationLaw.flux
        if isinstance(system, ConservationLaw) and (self._has_force or self.balance is None):
            self.fallback = self._reconstructed(system, RECONSTRUCTIONS[fallback], limits=False)
            if name != OWN_SCHEME or self._has_force:
                reconstruction = RECONSTRUCTIONS.get(name, FIRST_ORDER)
                self._flux = self._reconstructed(system, reconstruction, limits=True)
                self._flux_ghosts = reconstruction.ghosts
        self.ghosts = max(system.halo, self._flux_ghosts)
        self._has_flux = type(system).flux is not System.flux
        self._has_tendency = type(system).tendency is not System.tendency
        axes = range(domain.grid.ndim)
        self.lower = [along(len(axes), axis, slice(0, -1)) for axis in axes]  # of all faces, each cell's lower one
        self._upper = [along(len(axes), axis, slice(1, None)) for axis in axes]

    def _reconstructed(self, law: ConservationLaw, plain: Reconstruction, limits: bool) -> HighOrderFlux:
        return HighOrderFlux(law, self.balance.reconstruction(plain) if self.balance else plain, self._dt, limits)

    def trimmed(self, values: Array, layers: int) -> Array:
        return inner(values, len(self._dx), layers)

    def _checked(self, name: str, result: Array | None, shape: tuple[int, ...]) -> Array:
        if not isinstance(result, np.ndarray) or result.shape != shape:
            got = result.shape if isinstance(result, np.ndarray) else type(result).__name__
            raise InputError(f"{type(self._system).__name__}.{name} returned {got}, not an array {shape}")
        return result

    def _across_last_axis(self, turned: Array, ghosts: int, flux_of: Flux, axis: int) -> Array:
        shape = (*turned.shape[:-1], turned.shape[-1] - 2 * ghosts + 1)
        return self._checked("flux", flux_of(turned, self._dx[axis], axis), shape)

    def _at_faces(self, padded: Array, ghosts: int, flux_of: Flux, reads_one_line: bool) -> list[Array]:
        found = []
        for axis in range(len(self._dx)):
            own_lines = along(len(self._dx), axis, slice(None), slice(ghosts, -ghosts))
            turned = (padded[own_lines] if reads_one_line else padded).swapaxes(2 + axis, -1)
            flux_on = partial(self._across_last_axis, ghosts=ghosts, flux_of=flux_of, axis=axis)
            valid = self._domain.valid_in(turned)
            coasts = None if valid is None else CoastalFaces(turned, valid, np.array(self._domain.parity[axis]), ghosts)
            flux = flux_on(turned)
            if self._static:
                flux = flux.copy()  # it is about to be changed
            if coasts:
                coasts.mend(flux, flux_on, reads_one_line)
            flux = flux.swapaxes(2 + axis, -1)
            found.append(flux if reads_one_line else flux[own_lines])
        return found

    def fluxes(self, padded: Array, ghosts: int, flux_of: Flux) -> list[Array]:
        """At all faces of the cells inside the ``ghosts``."""
        found = self._at_faces(padded, ghosts, flux_of, isinstance(flux_of, HighOrderFlux))
        for flux in found if self._static else ():
            flux[self._static] = 0.0
        return found

    def force(self, u: Array, padded: Array) -> Array:
        """Of the static fields of a `balance`, in a conservation law whose flux is ours; and else zero."""
        total = np.zeros_like(u)
        if self._has_force:
            assert self.balance is not None and isinstance(self._system, ConservationLaw)
            near = self.trimmed(padded, self.ghosts - balance.GHOSTS)
            faces = self._at_faces(near, balance.GHOSTS, lambda cells, *_: balance.on_faces(cells), True)
            for axis, (own, lower, upper) in enumerate(zip(faces, self.lower, self._upper, strict=True)):
                total += self.balance.force(self._system, u, own[lower], own[upper], axis) / self._dx[axis]
        return total

    def convergence(self, fluxes: list[Array], scale: float) -> Array:
        total = None
        for flux, lower, upper, dx in zip(fluxes, self.lower, self._upper, self._dx, strict=True):
            part = flux[lower] - flux[upper]
            part *= scale / dx
            total = part if total is None else np.add(total, part, out=total)
        assert total is not None
        return total

    def forward(self, u: Array, padded: Array) -> tuple[Array, list[Array]]:
        """One unclosed forward step from ``u``, and the fluxes that made it. The system may spoil ``padded``."""
        fluxes = []
        if self._has_flux:
            fluxes = self.fluxes(self.trimmed(padded, self.ghosts - self._flux_ghosts), self._flux_ghosts, self._flux)
        stepped = self.convergence(fluxes, self._dt) if fluxes else np.zeros_like(u)
        if self._has_force:
            stepped += self._dt * self.force(u, padded)
        if self._has_tendency:
            tendency = self._system.tendency(self.trimmed(padded, self.ghosts - self._system.halo), self._dx)
            stepped += self._dt * self._checked("tendency", tendency, u.shape)
        if self._static:
            stepped = np.where(self._domain.may_change(u), stepped, 0.0)
        stepped += u
        return stepped, fluxes
