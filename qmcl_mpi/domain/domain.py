"""The grid, the variables on it and their symmetries: all that a closure knows of a problem."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import cached_property
from typing import Any, Final, Literal

import numpy as np

from ..base import Array, suggestion
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.halo import Halo
from ..parallel.partition import Box, inner, widened
from .boundary import OPEN, WALL, Boundary
from .family import Family, Member
from .ghosts import Ghosts
from .grid import Grid
from .symmetry import Symmetry, SymmetryTransform, transform_of, whole_group

SchemeName = Literal["llf", "muscl", "weno5", "upwind5"]
OWN_SCHEME: Final = "llf"  # the system's `flux`, which for a conservation law is the first-order one
CLOSED_SCHEME: Final = "upwind5"  # the default under a closure
TRUE_SCHEME: Final = "weno5"  # the default for the truth
STORED_AS_THEY_ARE = (
    "time_step",
    "fields",
    "form",
    "parity",
    "reflections",
    "swap",
    "static",
    "mask",
    "has_coast",
    "scheme",
    "staggering",
    "balance",
)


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
    staggering: tuple[tuple[str, tuple[int, ...]], ...] = ()  # the variables that lie off the centre; see `shifts`
    # At rest the changing fields are uniform, once each (field, static field, factor) here is added. None if unknown.
    balance: tuple[tuple[str, str, float], ...] | None = None
    family: Family | None = None  # of which it is a member, if a closure serves several problems
    parameters: tuple[float, ...] = ()  # its values of the family's
    # The model's flux across a face is multiplied by the narrower width of the two cells there, over the `flux_width`.
    # One model then serves cells of any shape. Without this, all fluxes have one unit.
    flux_per_width: bool = False
    # Whether there are `coast_terms`. A stored model may have been trained without them, for the very same problem.
    flux_on_coasts: bool = dataclass_field(default=True, compare=False)

    @property
    def member(self) -> Member:
        names = self.family.parameters if self.family else ()
        return Member(self.grid.spacing, self.time_step, dict(zip(names, self.parameters, strict=True)))

    @cached_property
    def numbers(self) -> Array:
        """The inputs that tell a closure which member of its family this is."""
        return np.array([number.position(self.member) for number in (self.family.inputs if self.family else ())])

    def factors(self, widths: Array | None = None) -> Array:
        """`Family.factors` for this member, or for cells of these ``widths``, (axis, ...)."""
        assert self.family is not None
        member = self.member if widths is None else replace(self.member, widths=widths)
        return self.family.factors(member, "tendency" if self.flux_per_width else self.form)

    @property
    def flux_width(self) -> float:
        return self.family.width if self.family else min(self.grid.spacing)

    def face_gains(self, widths: Array) -> Array:
        """From the ``widths`` of some cells, (axis, *cells), to the factor on the flux at each one's lower face.

        The first layer along each axis has no cell below it, so its factors mean nothing.
        """
        lower = [np.roll(own, 1, axis - len(widths)) for axis, own in enumerate(widths)]
        return np.minimum(widths, lower) / self.flux_width

    def passes(self, axis: int, side: int) -> Array:
        """For each output, whether its closure flux may cross the lower end of an ``axis`` (side 0), or the upper (-1).

        A wall pushes on the fields that change sign in it, such as the normal momentum, and on those that it holds.
        """
        end = self.grid.ends(axis)[side]
        if end.kind != WALL:
            return np.ones(len(self.outputs), bool)
        return (np.array(self.parity[axis]) < 0) | np.isin(self.fields, [name for name, _ in end.values])

    @property
    def alone(self) -> "Domain":
        """The same problem, in no family."""
        return replace(self, family=None, parameters=())

    def shifts(self, names: Sequence[str]) -> Array:
        """(name, axis): where each variable lies, in half cells from the centre of the cell that holds it."""
        return np.array([dict(self.staggering).get(name, [0] * self.grid.ndim) for name in names])

    @property
    def balance_matrix(self) -> Array:
        """From the fields to their *levels*, which are uniform at rest."""
        matrix = np.eye(len(self.fields))
        for field, static, factor in self.balance or ():
            matrix[self.fields.index(field), self.fields.index(static)] = factor
        return matrix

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
        if self.swap:
            found += [self._swap().after(transform) for transform in found]
        return whole_group(found, list(self.declared_symmetries.values())) if self.symmetries else found

    @property
    def declared_symmetries(self) -> dict[str, SymmetryTransform]:
        """The transforms that generate the `group`, by the declaration that each one comes from."""
        found = {f"mirror along {self.grid.axes[axis]}": self._mirror(axis) for axis in self.reflections}
        if self.swap:
            found["swap"] = self._swap()
        for number, symmetry in enumerate(self.symmetries):
            found[f"symmetries[{number}]"] = transform_of(symmetry, self.grid, self.fields, self.outputs)
        return found

    def _swap(self) -> SymmetryTransform:
        of_fields = np.eye(len(self.fields), dtype=int)[list(self.swap)]
        space = np.eye(self.grid.ndim, dtype=int)[[1, 0, 2][: self.grid.ndim]]
        return SymmetryTransform(space, of_fields, of_fields)

    def _mirror(self, axis: int) -> SymmetryTransform:
        of_fields = np.diag(self.parity[axis])
        return SymmetryTransform(np.diag(1 - 2 * (np.arange(self.grid.ndim) == axis)), of_fields, of_fields)

    def on(self, grid: Grid, boundary: Any = None) -> "Domain":
        """The same physics on another grid. A closure sees only its stencil, so it holds there too."""
        moved = replace(self, grid=grid.with_boundary(boundary))
        moved.check_ends("a model whose system declares", self.grid.boundary)
        return moved

    def check_ends(self, declarer: str, trusted: Sequence[Boundary] = ()) -> None:
        """``declarer`` says who would have to declare what is missing.

        A wall needs the signs of a mirror, unless its axis has the ``trusted`` boundary, on which the closure trains.
        """
        changing = list(self.fields) if trusted else [self.fields[i] for i in self.changing]
        for axis, name in enumerate(self.grid.axes):
            is_trusted = bool(trusted) and trusted[axis] == self.grid.boundary[axis]
            for end in self.grid.ends(axis):
                if end.kind == WALL and axis not in self.reflections and not is_trusted:
                    raise InputError(f"a wall along {name} needs {declarer} `mirror` for that axis")
                for field, value in end.values:
                    where = f"the {end.kind} boundary along {name}"
                    if field not in changing:
                        raise InputError(
                            f"{where} sets {field!r}, which no step changes; {suggestion(field, changing)}"
                        )
                    if isinstance(value, str) and value not in self.static:
                        raise InputError(
                            f"{where} reads {value!r}, which is no static field; {suggestion(value, self.static)}"
                        )

    def halo(self, comm: Communicator, boxes: list[Box], width: int) -> Halo:
        ghosts = Ghosts(self, widened(boxes[comm.rank], width))
        return Halo(comm, boxes, self.grid.cells, self.grid.periodic, width, ghosts.fill)

    def valid_in(self, state: Array) -> Array | None:
        """Which cells of a state (field, ...) are no land, by its mask field; None if there is no such field."""
        return None if self.mask is None else state[self.fields.index(self.mask)] > 0.5

    def may_change(self, state: Array) -> Array:
        """It broadcasts against a state (field, ...): false in static fields, and on land."""
        changes = np.isin(self.fields, self.static, invert=True).reshape(-1, *[1] * (state.ndim - 1))
        valid = self.valid_in(state)
        return changes if valid is None else changes & valid

    def within_ends(self, box: Box) -> Array:
        """For a box that may reach beyond the grid: false behind any end but a wall."""
        within = np.ones([part.stop - part.start for part in box], bool)
        for axis, (part, cells) in enumerate(zip(box, self.grid.cells, strict=True)):
            index = np.arange(part.start, part.stop)
            for end, is_behind in zip(self.grid.ends(axis), (index < 0, index >= cells), strict=True):
                within[along(len(box), axis, is_behind & (end.kind == OPEN or end.lets_through))] = False
        return within

    @cached_property
    def term_cells(self) -> list[Array]:
        """For each term, the offsets (cell, axis) of the cells that must be no land, or else it is zero.

        They are those that touch its variable, and for a flux also that variable's neighbour across the face.
        """
        ndim, found = self.grid.ndim, []
        for across in np.eye(ndim, dtype=int) if self.form == "flux" else [np.zeros(ndim, int)]:
            for shifts in self.shifts(self.outputs):
                spans = (range(min(own, 0) - step, max(own, 0) + 1) for own, step in zip(shifts, across, strict=True))
                found.append(np.array(list(itertools.product(*spans))))
        return found

    @cached_property
    def coast_terms(self) -> Array:
        """(term,): true for the fluxes with which a coast pushes on the water beside it, as a wall does.

        They are those of the fields at cell centres that change sign in the mirror across the face.
        """
        if not (self.flux_on_coasts and self.has_coast and self.form == "flux") or self.given_outputs:
            return np.zeros(len(self.terms), bool)
        is_centred = ~self.shifts(self.fields).any(axis=1)
        return ((np.array(self.parity) < 0) & is_centred).ravel()

    def valid_terms(self, valid: Array, width: int, on_coasts: bool = False) -> Array:
        """(term, ...): where a term may differ from zero, inside the ``width`` ghost layers of ``valid``.

        With ``on_coasts``, the `coast_terms` need water on only one side. Training data hold no flux there, so only
        descent learns one.
        """
        ndim, space = self.grid.ndim, tuple(range(-self.grid.ndim, 0))
        offsets = {tuple(offset) for cells in self.term_cells for offset in cells}
        moved = {offset: inner(np.roll(valid, np.negative(offset), space), ndim, width) for offset in offsets}
        found = []
        for cells, is_one_sided in zip(self.term_cells, self.coast_terms & on_coasts, strict=True):
            in_water = np.array([moved[tuple(offset)] for offset in cells])
            found.append(in_water.any(axis=0) if is_one_sided else in_water.all(axis=0))
        return np.array(found)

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
        stored |= {name: getattr(self, name) for name in STORED_AS_THEY_ARE}
        stored["symmetries"] = [symmetry.model_dump() for symmetry in self.symmetries]
        if self.flux_per_width:
            stored["flux_per_width"] = True
        if self.coast_terms.any():
            stored["flux_on_coasts"] = True
        if self.family:
            stored |= {"family": self.family.to_json(), "parameters": self.parameters}
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Domain":
        def frozen(value: Any) -> Any:
            if isinstance(value, dict):
                return Symmetry(**value)
            return tuple(map(frozen, value)) if isinstance(value, (list, tuple)) else value

        plain = {key: frozen(value) for key, value in stored.items() if key not in ("grid", "family")}
        plain.setdefault("flux_on_coasts", False)
        return cls(
            Grid.from_json(stored), **plain, family=Family.from_json(stored["family"]) if "family" in stored else None
        )
