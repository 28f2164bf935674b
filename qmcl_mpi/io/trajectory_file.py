"""A file of ours or a user's, with its variables seen as (trajectory, time, x, ...)."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.grid import AXES, Grid
from ..errors import InputError
from .foreign.coordinates import Coordinate
from .foreign.names import MEMBER, TIME, TRAJECTORY
from .foreign.options import Hints
from .foreign.values import parsing, plain
from .quantity import Quantity
from .reader import Source

if TYPE_CHECKING:
    from .foreign.axes import Axes


def stored_domain(source: "Source | TrajectoryFile") -> Domain | None:
    with parsing(source.path):
        stored = source.json("geometry")
        return Domain.from_json(stored) if "grid" in stored else None


def roles_for(ndim: int, has_members: bool = False) -> tuple[str, ...]:
    leading = (TRAJECTORY, MEMBER, TIME) if has_members else (TRAJECTORY, TIME)
    return (*leading, *AXES[:ndim])


@dataclass(frozen=True)
class Variable:
    """One array of a trajectory file.

    Attributes:
        sizes: Along all axes, by their roles, in the order of `roles_for`.
        coordinates: By role, or None where the file has none.
        read: Gives the values for numbers or slices along the first of the axes.
        is_static: Whether the file gives it no axis of time, so that it is the same at all times.
    """

    sizes: dict[str, int]
    coordinates: dict[str, Coordinate | None]
    quantity: Quantity
    read: Callable[[tuple], Array]
    is_static: bool = False


class TrajectoryFile:
    """Nothing here is collective.

    Attributes:
        kind: None if qmcl did not write the file.
        is_as_written: Whether it is a file of ours that no library has saved anew. Such a file needs no xarray.
        warnings: What was done to the fields, for the user.
    """

    def __init__(self, path: Path, kind: str | None = None) -> None:
        self.path = path
        with ExitStack() as stack, parsing(path):
            is_hdf5 = kind is not None or (path.is_file() and h5py.is_hdf5(path))
            self._own: Any = None
            if is_hdf5:
                self._own = stack.enter_context(Source(path, kind))
            self.kind: str | None = self._own and self._own.kind
            if self.kind not in (None, "trajectories", "prediction"):
                raise InputError(f"{path} is not a trajectory file: it is a {self.kind} file")
            attributes = self._own.file.attrs if self.kind else {}
            self.is_as_written = isinstance(attributes.get("qmcl_format"), bytes) and "_NCProperties" not in attributes
            self._stack = stack.pop_all()
        self.warnings: list[str] = []
        self._names: list[str] = []  # of the variables that were asked for, which must share one grid
        self._boundaries_and_cells: tuple[Sequence, Sequence] = (), ()  # of the model
        self._fields: Any = None

    def __enter__(self) -> "TrajectoryFile":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @cached_property
    def _axes(self) -> "Axes":
        from .foreign.checked import open_axes

        with parsing(self.path):
            return open_axes(self.path, self._stack, Hints())

    def json(self, name: str) -> dict[str, Any]:
        """One of qmcl's own attributes; empty in a file that qmcl did not write."""
        return self._own.json(name) if self._own else {}

    def has(self, name: str) -> bool:
        if self.is_as_written:
            return self._own.has(name)
        from .foreign.finding import path_of

        return path_of(self._axes.contents, name) is not None

    def vector(self, name: str) -> Array | None:
        if self.is_as_written:
            return np.ravel(self._own.read(name)) if self.has(name) else None
        return self._axes.contents.vector(name)

    def _own_quantity(self, name: str) -> Quantity:
        attributes = self._own.dataset(name).attrs
        return Quantity.of({key: plain(attributes.get(key)) for key in vars(Quantity())})

    def survey(self, names: Sequence[str], like: Grid) -> None:
        """Name the fields of a system on a grid ``like`` a model's. From then on, `variable` checks them all."""
        if not self._names:
            self._names = list(names)
            self._boundaries_and_cells = like.periodic, like.cells

    def variable(self, name: str, cells: Sequence[int]) -> Variable:
        """For a model whose grid has these ``cells``. The variable may have other numbers of them."""
        roles = roles_for(len(cells), name.startswith("member_"))
        with parsing(self.path):
            if not (self.is_as_written and self.has(name) and self._own.dataset(name).ndim == len(roles)):
                return self._foreign(name, len(cells))
            coordinates: dict[str, Coordinate | None] = {
                role: Coordinate(role, self._own.read(role), self._own_quantity(role)) for role in roles
            }
            sizes = dict(zip(roles, self._own.dataset(name).shape, strict=True))
            return Variable(sizes, coordinates, self._own_quantity(name), partial(self._own.read, name))

    def _foreign(self, name: str, ndim: int) -> Variable:
        """A variable of a user's file, which is checked together with all that were asked for before."""
        from .foreign.checked import as_variable, states_in

        if name not in self._names or self._fields is None:
            self._names = [*self._names, name]
            self._fields = states_in(self._axes, self._names, ndim, *self._boundaries_and_cells)
            self.warnings = self._fields.notes
        fields = self._fields
        space = [role for role in AXES if any(role in array.dims for array in fields.arrays.values())]
        if len(space) != ndim:  # an axis of length one is no axis, and a state of one cell may have none
            space = fields.space or list(AXES[:ndim])
        array = fields.arrays[name]
        ours = roles_for(ndim, MEMBER in array.dims)
        if len(space) != ndim:
            raise InputError(f"{name} has shape {dict(array.sizes)}, but its axes must be ({', '.join(ours)})")
        roles = [*ours[:-ndim], *space]
        values = as_variable(fields, name, roles)
        return Variable(
            sizes=dict(zip(ours, values.shape, strict=True)),
            coordinates={our: Coordinate.of(array, role) for our, role in zip(ours, roles, strict=True)},
            quantity=fields.quantities[name],
            read=lambda index: values[index].values,
            is_static=TIME not in array.dims,
        )
