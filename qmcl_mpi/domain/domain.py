"""The grid, the variables on it and their symmetries: all that a closure knows of a problem."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final, Literal

import numpy as np

from ..base import Array
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.halo import Halo
from ..parallel.partition import Box, inner
from .family import Family, Member
from .grid import OPEN, WALL, Grid
from .symmetry import Symmetry, SymmetryTransform, transform_of, whole_group

SchemeName = Literal["llf", "muscl", "weno5", "upwind5"]
OWN_SCHEME: Final = "llf"  # the system's `flux`, which for a conservation law is the first-order one


def along(ndim: int, axis: int, part: slice | int | Array, others: slice = slice(None)) -> tuple:
    """An index that takes ``part`` on one of the last ``ndim`` axes, and ``others`` on the rest of them."""
    return (..., *(part if a == axis else others for a in range(ndim)))


@dataclass(frozen=True)
class Domain:
    """The closure reads the ``fields``. It gives a flux or a tendency to each, or else to the ``given_outputs``."""

    grid: Grid
    time_step: float  # zero if it is unknown
    fields: tuple[str, ...]
    form: str
    parity: tuple[tuple[int, ...], ...] = ()  # [axis][field]: the sign in a wall's mirror
    reflections: tuple[int, ...] = ()  # axes whose reflection is a symmetry
    swap: tuple[int, ...] = ()  # the field that each field becomes when x and y swap; empty if that is no symmetry
    symmetries: tuple[Symmetry, ...] = ()  # all others
    static: tuple[str, ...] = ()  # fields that never change
    mask: str | None = None  # the static field that is 1 on valid cells, and 0 on land
    has_coast: bool = False  # training meets land, so the closure sees where it lies
    given_outputs: tuple[str, ...] = ()
    scheme: str = OWN_SCHEME  # that to which the closure terms are added
    family: Family | None = None  # of which it is a member, if a closure serves several problems
    parameters: tuple[float, ...] = ()  # its values of the family's

    @property
    def member(self) -> Member:
        names = self.family.parameters if self.family else ()
        return Member(self.grid.spacing, self.time_step, dict(zip(names, self.parameters, strict=True)))

    @cached_property
    def numbers(self) -> Array:
        """The inputs that tell a closure which member of its family this is."""
        return np.array([number.position(self.member) for number in (self.family.inputs if self.family else ())])

    @property
    def alone(self) -> "Domain":
        """The same problem, in no family."""
        return replace(self, family=None, parameters=())

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.given_outputs or self.fields

    @property
    def terms(self) -> tuple[str, ...]:
        """Names of the closure terms: per output, and for fluxes per axis first."""
        if self.form == "tendency":
            return self.given_outputs or tuple(f"tendency_{field}" for field in self.fields)
        if self.grid.ndim == 1:
            return tuple(f"flux_{output}" for output in self.outputs)
        return tuple(f"flux_{axis}_{output}" for axis in self.grid.axes for output in self.outputs)

    @property
    def term_length(self) -> float:
        """A term of this size gives a tendency of about 1."""
        return min(abs(width) or 1.0 for width in self.grid.spacing) if self.form == "flux" else 1.0

    @property
    def changing(self) -> list[int]:
        """The numbers of the fields that are not static."""
        return [i for i, field in enumerate(self.fields) if field not in self.static]

    @cached_property
    def group(self) -> list[SymmetryTransform]:
        """Every symmetry, with the identity first. Stored density operators follow this order."""
        identity = transform_of(Symmetry(), self.grid, self.fields, self.outputs)
        mirrors = [self._mirror(axis) for axis in self.reflections]
        found = []
        for count in range(len(mirrors) + 1):
            for chosen in itertools.combinations(mirrors, count):
                found.append(identity)
                for mirror in chosen:
                    found[-1] = found[-1].after(mirror)
        swaps = []
        if self.swap:
            of_fields = identity.inputs[list(self.swap)]
            swaps = [SymmetryTransform(identity.space[[1, 0, 2][: self.grid.ndim]], of_fields, of_fields)]
            found += [swaps[0].after(transform) for transform in found]
        others = [transform_of(symmetry, self.grid, self.fields, self.outputs) for symmetry in self.symmetries]
        return whole_group(found, [*mirrors, *swaps, *others]) if others else found

    def _mirror(self, axis: int) -> SymmetryTransform:
        of_fields = np.diag(self.parity[axis])
        return SymmetryTransform(np.diag(1 - 2 * (np.arange(self.grid.ndim) == axis)), of_fields, of_fields)

    def on(self, grid: Grid, boundary: str | Sequence[str] | None = None) -> "Domain":
        """The same physics on another grid. A closure sees only its stencil, so it holds there too."""
        grid = grid.with_boundary(boundary)
        for axis, kind in enumerate(grid.boundary):
            if kind == WALL and axis not in self.reflections:
                name = grid.axes[axis]
                raise InputError(f"a wall along {name} needs a model whose system declares `mirror` for that axis")
        return replace(self, grid=grid)

    def halo(self, comm: Communicator, boxes: list[Box], width: int) -> Halo:
        parity = np.array(self.parity, float) if self.parity else None
        return Halo(comm, boxes, self.grid.cells, self.grid.periodic, width, parity)

    def valid_in(self, state: Array) -> Array | None:
        """Which cells of a state (field, ...) are no land, by its mask field; None if there is no such field."""
        return None if self.mask is None else state[self.fields.index(self.mask)] > 0.5

    def may_change(self, state: Array) -> Array:
        """It broadcasts against a state (field, ...): false in static fields, and on land."""
        changes = np.isin(self.fields, self.static, invert=True).reshape(-1, *[1] * (state.ndim - 1))
        valid = self.valid_in(state)
        return changes if valid is None else changes & valid

    def within_ends(self, box: Box, width: int) -> Array:
        """For a box with ``width`` ghost layers: false beyond an open end."""
        within = np.ones([part.stop - part.start + 2 * width for part in box], bool)
        for axis, (part, cells) in enumerate(zip(box, self.grid.cells, strict=True)):
            if self.grid.boundary[axis] == OPEN:
                index = np.arange(part.start - width, part.stop + width)
                within[along(len(box), axis, (index < 0) | (index >= cells))] = False
        return within

    def valid_terms(self, valid: Array, width: int) -> Array:
        """(term, ...): where a term may differ from zero, inside the ``width`` ghost layers of ``valid``.

        That is in a valid cell, or on a face between two.
        """
        ndim = self.grid.ndim
        places = [inner(valid, ndim, width)]
        if self.form == "flux":
            places = [places[0] & inner(np.roll(valid, 1, axis - ndim), ndim, width) for axis in range(ndim)]
        return np.repeat(places, len(self.outputs), axis=0)

    def convergence(self, fluxes: Sequence[Array]) -> Array:
        """Minus the divergence of the fluxes at all faces of each axis. An unknown spacing counts as 1."""
        ndim = self.grid.ndim
        parts = [-np.diff(fluxes[axis], axis=axis - ndim) / (self.grid.spacing[axis] or 1.0) for axis in range(ndim)]
        return np.sum(parts, axis=0)

    def to_json(self) -> dict[str, Any]:
        """With given outputs, all but the grid stands in the config."""
        stored = self.grid.to_json()
        if self.given_outputs:
            return stored
        stored |= {
            name: getattr(self, name) for name in ("time_step", "fields", "form", "parity", "reflections", "swap")
        }
        symmetries = [symmetry.model_dump() for symmetry in self.symmetries]
        optional = {"symmetries": symmetries, "static": self.static, "mask": self.mask, "has_coast": self.has_coast}
        if self.scheme != OWN_SCHEME:
            stored["scheme"] = self.scheme
        if self.family:
            stored |= {"family": self.family.to_json(), "parameters": self.parameters}
        return stored | {name: value for name, value in optional.items() if value}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Domain":
        def frozen(value: Any) -> Any:
            if isinstance(value, dict):
                return Symmetry(**value)
            return tuple(map(frozen, value)) if isinstance(value, (list, tuple)) else value

        plain = {key: frozen(value) for key, value in stored.items() if key not in ("grid", "family")}
        return cls(
            Grid.from_json(stored), **plain, family=Family.from_json(stored["family"]) if "family" in stored else None
        )
