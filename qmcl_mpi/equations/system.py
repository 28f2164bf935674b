"""What an equation declares."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import ConfigDict

from ..base import Array, Section
from ..domain.declared import with_balance, with_staggering
from ..domain.domain import OWN_SCHEME, Domain, SchemeName
from ..domain.grid import Grid
from ..domain.symmetry import Symmetry
from ..errors import InputError


class System(Section):
    """An equation du/dt = -div(flux) + tendency. Write either method, or both.

    States have the shape (field, batch, x[, y[, z]]). Annotated attributes are parameters, which [system] sets.
    Attributes without an annotation are plain constants.

    Attributes:
        fields: Their names.
        ndim: Space dimensions.
        halo: Ghost cells that `flux` and `tendency` get on every side.
        form: The closure term: a face "flux", which conserves, or a cell "tendency".
        positive: What must stay positive: fields, or methods that take a state and give one value per cell.
        mirror: For each axis that may be reflected, the fields that change sign. Walls and coasts need it.
        swap: What each field becomes when x and y swap.
        symmetries: Any others, as mappings with the keys mirror, swap, exchange and negate.
        static_fields: Those that never change, such as a bottom.
        mask_field: A static field that is 1 in the fluid, and 0 on land.
        staggering: For a `Solver`: ``{"u": {"x": -0.5}}`` puts u on each cell's lower face, and not at its centre.
        balance: What rests: ``{"h": {"bottom": 1}}`` says that h + bottom, and all other fields that change, are then
            uniform. The closure gives such a state no term, and a `ConservationLaw` gets the bottom's force.
        dimensions: For a family: the powers of length and of time in each field and parameter that has any.
        time_stepper: "heun" or "ssprk3". WENO5 always takes the second.
    """

    model_config = ConfigDict(ignored_types=(object,))

    fields: ClassVar[tuple[str, ...]] = ("u",)
    ndim: ClassVar[int] = 1
    halo: ClassVar[int] = 1
    form: ClassVar[str] = "flux"
    positive: ClassVar[tuple[str, ...]] = ()
    mirror: ClassVar[Mapping[int, tuple[str, ...]]] = {}
    swap: ClassVar[tuple[str, ...] | None] = None
    symmetries: ClassVar[Sequence[Mapping[str, Any]]] = ()
    static_fields: ClassVar[tuple[str, ...]] = ()
    mask_field: ClassVar[str | None] = None
    staggering: ClassVar[Mapping[str, Mapping[str, float]]] = {}
    balance: ClassVar[Mapping[str, Mapping[str, float]] | None] = None
    dimensions: ClassVar[Mapping[str, tuple[float, float]] | None] = None
    time_stepper: ClassVar[str] = "heun"

    def initial(self, value: float, *coordinates: Array) -> Sequence[Any]:
        """One array per field at the cell centres, for the trajectory labelled ``value``."""
        raise NotImplementedError

    def flux(self, u: Array, dx: float, axis: int) -> Array | None:
        """The flux at the n + 1 faces along ``axis``, the last axis of the padded ``u``. Others stay padded."""
        return None

    def tendency(self, u: Array, dx: tuple[float, ...]) -> Array | None:
        """Terms that are no flux, in the cells inside the halo of the padded ``u``."""
        return None

    def rate(self, u: Array, dx: tuple[float, ...]) -> Array | float:
        """In each cell, the inverse of the longest stable time step."""
        return 0.0

    def fine(self) -> "System":
        """The system that gives the truth. It may have more fields, which the closure never sees."""
        return self

    def _without_terms(self) -> tuple[str | None, ...]:
        """The fields that get no closure term."""
        return (*self.static_fields, self.mask_field)

    def _makes_its_own_ends(self) -> bool:
        """Whether a solver of the user's applies the boundary conditions, so that a wall needs no mirror."""
        return False


class ConservationLaw(System):
    """A hyperbolic system. Write `physical_flux` and `speed`; the config chooses among our finite-volume schemes."""

    def physical_flux(self, u: Array, axis: int) -> Array:
        """f(u) along ``axis``, with the shape of ``u``."""
        raise NotImplementedError

    def speed(self, u: Array, axis: int) -> Array:
        """The fastest wave speed along ``axis``, with shape ``u.shape[1:]``."""
        raise NotImplementedError

    def diffusivity(self) -> float:
        """The coefficient of a Laplacian on every field."""
        return 0.0

    def lax_friedrichs(self, u: Array, axis: int) -> Array:
        """F = (f(left) + f(right))/2 - max(speed) (right - left)/2 between neighbours on the last axis."""
        f, speed = self.physical_flux(u, axis), self.speed(u, axis)
        flux = u[..., :-1] - u[..., 1:]
        flux *= np.maximum(speed[..., :-1], speed[..., 1:])
        flux += f[..., :-1]
        flux += f[..., 1:]
        flux *= 0.5
        return flux

    def flux(self, u: Array, dx: float, axis: int) -> Array:
        if self.halo > 1:
            u = u[..., self.halo - 1 : 1 - self.halo]
        flux = self.lax_friedrichs(u, axis)
        if diffusivity := self.diffusivity():
            flux -= diffusivity / dx * np.diff(u)
        return flux

    def rate(self, u: Array, dx: tuple[float, ...]) -> Array | float:
        return sum(self.speed(u, a) / h + 2 * self.diffusivity() / h**2 for a, h in enumerate(dx))


def block_mean(values: Array, factor: int, axes: list[int]) -> Array:
    for axis in axes:
        shape = values.shape
        split = (*shape[:axis], shape[axis] // factor, factor, *shape[axis + 1 :])
        values = values.reshape(split).mean(axis=axis + 1)
    return values


def positive_values(system: System, u: Array) -> dict[str, Array]:
    """Each quantity that must stay positive, with the shape ``u.shape[1:]``."""
    found = {}
    for name in system.positive:
        found[name] = u[system.fields.index(name)] if name in system.fields else getattr(system, name)(u)
        if np.shape(found[name]) != u.shape[1:]:
            raise InputError(
                f"{type(system).__name__}.{name} returned the shape {np.shape(found[name])}, "
                f"not one value per cell, {u.shape[1:]}"
            )
    return found


def default_scheme(system: System, high_order: SchemeName) -> SchemeName:
    """The ``high_order`` scheme for a conservation law that leaves its numerical flux to us, and else its own."""
    kind = type(system)
    if not issubclass(kind, ConservationLaw):
        return OWN_SCHEME
    if kind.flux is not ConservationLaw.flux or kind.lax_friedrichs is not ConservationLaw.lax_friedrichs:
        return OWN_SCHEME
    return high_order


def check_scheme(system: System, scheme: str) -> None:
    name = type(system).__name__
    if scheme == OWN_SCHEME:
        return
    if not isinstance(system, ConservationLaw):
        raise InputError(f"the scheme {scheme!r} needs a ConservationLaw, and {name} brings a scheme of its own")
    if type(system).flux is not ConservationLaw.flux:
        raise InputError(
            f"the scheme {scheme!r} would replace {name}.flux; declare its terms in `physical_flux`, "
            "`diffusivity` and `tendency` instead"
        )


def domain_of(system: System, grid: Grid, time_step: float, scheme: str = OWN_SCHEME) -> Domain:
    """What a closure may know of ``system`` on this grid."""
    name = type(system).__name__
    check_scheme(system, scheme)
    if system.ndim != grid.ndim:
        raise InputError(f"{name} has {system.ndim} space dimension(s), but the grid has {grid.ndim}")
    odd = [system.mirror.get(axis, ()) for axis in range(grid.ndim)]
    parity = tuple(tuple(-1 if field in names else 1 for field in system.fields) for names in odd)
    square = grid.ndim >= 2 and math.isclose(*grid.spacing[:2]) and not (grid.is_stretched(0) or grid.is_stretched(1))
    swap = tuple(system.fields.index(field) for field in system.swap) if system.swap and square else ()
    fields, reflections = tuple(system.fields), tuple(sorted(system.mirror))
    symmetries, mask = tuple(Symmetry(**symmetry) for symmetry in system.symmetries), system.mask_field
    static = tuple(field for field in fields if field in system._without_terms())
    domain = Domain(grid, time_step, fields, system.form, parity, reflections, swap, symmetries, static, mask)
    domain.check_ends(f"{name} to declare", grid.boundary if system._makes_its_own_ends() else ())
    domain = with_staggering(
        replace(domain, has_coast=bool(mask), scheme=scheme), system.staggering, f"{name}.staggering"
    )
    return with_balance(domain, system.balance, f"{name}.balance")


def with_hidden_fields(system: System, domain: Domain, hidden: Sequence[str]) -> Domain:
    """The domain with more fields. Those that the truth does not declare are taken for scalars."""
    if not hidden:
        return domain
    truth, fields = system.fine(), (*domain.fields, *hidden)
    if len(set(fields)) < len(fields) or set(hidden) & set(domain.terms):
        raise InputError(f"basis.hidden must name distinct fields that {type(system).__name__} itself lacks")
    parity = tuple(
        (*seen, *(-1 if name in truth.mirror.get(axis, ()) else 1 for name in hidden))
        for axis, seen in enumerate(domain.parity)
    )
    partner = dict(zip(truth.fields, truth.swap or (), strict=False))
    swapped = [partner.get(name, name) for name in hidden] if domain.swap else []
    if missing := [name for name in swapped if name not in hidden]:
        raise InputError(f"basis.hidden must also name {missing[0]!r}, since x and y may swap")
    swap = (*domain.swap, *map(fields.index, swapped))
    return replace(domain, fields=fields, parity=parity, swap=swap)


def generator(value: float) -> np.random.Generator:
    """Random numbers that belong to the trajectory labelled ``value``."""
    return np.random.default_rng(int(np.float64(value).view(np.uint64)))


def random_waves(rng: np.random.Generator, modes: int, *coordinates: Array) -> Array:
    """A periodic field of unit variance and zero mean, with wavenumbers up to ``modes`` on each axis."""
    shape = coordinates[0].shape
    wavenumbers = np.stack(np.meshgrid(*[np.arange(-modes, modes + 1)] * len(shape), indexing="ij"))
    size = np.sqrt((wavenumbers**2).sum(axis=0))
    amplitude = (rng.normal(size=size.shape) + 1j * rng.normal(size=size.shape)) * (size > 0) / (1 + size)
    spectrum = np.zeros(shape, complex)
    # The phase shift to cell centres makes the field the same function on every grid.
    shift = np.exp(1j * np.pi * sum(k / n for k, n in zip(wavenumbers, shape, strict=True)))
    np.add.at(spectrum, tuple(k % n for k, n in zip(wavenumbers, shape, strict=True)), amplitude * shift)
    field = np.fft.ifftn(spectrum).real
    return field / field.std()
