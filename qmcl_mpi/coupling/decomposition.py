"""The caller's grid, and its boxes of cells."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.grid import Grid
from ..errors import InputError, NotFiniteError
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, inner

LabelCheck = Callable[[Any, str], None]  # for an array of the caller's, and its name


def check_tiling(boxes: list[Box], cells: tuple[int, ...]) -> None:
    for rank, box in enumerate(boxes):
        if not all(0 <= part.start <= part.stop <= n for part, n in zip(box, cells, strict=True)):
            raise InputError(f"the cells of rank {rank} do not lie within the grid {cells}; `cells` sets another one")
    # Between two edges of boxes all cells are alike, so one stands for them.
    edges = [
        sorted({0, n, *(end for box in boxes for end in (box[a].start, box[a].stop))}) for a, n in enumerate(cells)
    ]
    covered = np.zeros([len(own) - 1 for own in edges], np.int32)
    for box in boxes:
        covered[tuple(slice(own.index(p.start), own.index(p.stop)) for own, p in zip(edges, box, strict=True))] += 1
    if (covered != 1).any():
        place = tuple(np.argwhere(covered != 1)[0])
        cell = tuple(own[i] for own, i in zip(edges, place, strict=True))
        raise InputError(
            f"cell {cell} of the grid {cells} belongs to {covered[place]} ranks, not to one; `cells` sets another grid"
        )


@dataclass(frozen=True)
class Request:
    """The arguments of `Closure` that describe the domain, as the caller gave them."""

    start: Sequence[int] | None = None
    shape: Sequence[int] | None = None
    cells: Sequence[int] | None = None
    boundary: str | Sequence[Any] | None = None
    spacing: Any = None
    ghosts: int | None = None
    mask: Any = None
    time_step: float | None = None
    parameters: Mapping[str, float] | None = None


def _per_axis(name: str, given: Any, ndim: int) -> tuple[int, ...]:
    values = np.atleast_1d(given)
    if values.shape != (ndim,) or values.dtype.kind not in "iuf" or (values % 1 != 0).any():
        raise InputError(f"{name} must hold a whole number for each of the model's {ndim} axes, not {given}")
    return tuple(int(value) for value in values)


class Decomposition:
    """Building it is collective. ``ghosts`` is the width of the caller's own ghost cells, or None if it has none."""

    def __init__(self, comm: Communicator, request: Request, trained: Grid, reach: int) -> None:
        """The last two describe the model."""
        cells = trained.cells
        self.comm, ndim = comm, len(cells)
        self.ghosts = reach if request.ghosts is True else request.ghosts or None
        with comm.agreement():
            self.cells = cells if request.cells is None else _per_axis("cells", request.cells, ndim)
            start = itertools.repeat(0) if request.start is None else _per_axis("start", request.start, ndim)
            self.shape = self.cells if request.shape is None else _per_axis("shape", request.shape, ndim)
            if min(self.cells) < 1 or min(self.shape) < 0:
                raise InputError(f"a box of {self.shape} cells in a grid of {self.cells} is impossible")
            if self.ghosts is not None and self.ghosts < reach:
                raise InputError(f"this model needs {reach} layer(s) of ghost cells, not {self.ghosts}")
            if self.ghosts is not None and request.boundary is not None:
                raise InputError("ghost cells of your own are the boundary, so leave out `boundary`")
        self.box = tuple(slice(first, first + n) for first, n in zip(start, self.shape, strict=False))
        self.boxes = comm.gather(self.box)
        if len(set(comm.gather((self.cells, self.ghosts is None, str(request.boundary), request.mask is None)))) > 1:
            raise InputError("the ranks differ in cells or boundary, or in whether they give ghosts or a mask")
        if self.ghosts is None:
            check_tiling(self.boxes, self.cells)
        self._reach = reach

    @property
    def is_empty(self) -> bool:
        return math.prod(self.shape) == 0

    def has_upper_neighbour(self, periodic: Sequence[bool]) -> list[bool]:
        """Along each axis: whether the cells just above this box are another rank's."""
        sides = zip(self.box, self.cells, periodic, strict=True)
        return [not self.is_empty and (part.stop < n or (wraps and part.start > 0)) for part, n, wraps in sides]

    @property
    def given_shape(self) -> tuple[int, ...]:
        """Of the arrays that the caller passes."""
        return tuple(n + 2 * (self.ghosts or 0) for n in self.shape)

    def needed(self, values: Array) -> Array:
        """One of the caller's arrays, without the ghost cells that the model does not reach."""
        return values if self.ghosts is None else inner(values, len(self.cells), self.ghosts - self._reach)

    def without_ghosts(self, values: Array) -> Array:
        """From an array that is as `needed` leaves it."""
        return values if self.ghosts is None else inner(values, len(self.cells), self._reach)

    def mask(self, given: Any, domain: Domain) -> Array:
        """The caller's mask, checked, and as `needed` leaves it."""
        mask = np.asarray(given)
        if domain.mask:
            raise InputError(f"this model takes its mask from the field {domain.mask!r}, so leave out `mask`")
        if mask.shape != self.given_shape:
            raise InputError(f"the mask has shape {mask.shape}, but each input has {self.given_shape}")
        if not np.isin(mask, (0, 1)).all():
            raise InputError("the mask must be true or 1 on valid cells, and false or 0 on the others")
        return self.needed(mask.astype(bool))

    def _on_all_cells(self, field: Any) -> Any:
        """A field of fewer dimensions, such as a streamfunction, lacks the last axes or has one cell along some."""
        shape = (*np.shape(field), 1, 1, 1)[: len(self.cells)]
        is_smaller = 0 < np.ndim(field) <= len(shape) and shape != self.given_shape
        if is_smaller and all(own in (1, whole) for own, whole in zip(shape, self.given_shape, strict=True)):
            return np.broadcast_to(np.reshape(np.asarray(field), shape), self.given_shape)
        return field

    def checked(
        self, given: Any, fields: Sequence[str], valid: Array | None, check_labels: LabelCheck
    ) -> tuple[Array, bool]:
        """Check an array (field, [batch,] *cells), or a mapping of names to arrays. Not collective.

        The result is what `needed` leaves, with a batch axis, and zero where it is not ``valid``; and whether the
        caller gave that axis.
        """
        if hasattr(given, "keys"):
            if missing := [name for name in fields if name not in given]:
                raise InputError(f"the state lacks {', '.join(missing)}")
            given = [given[name] for name in fields]
        if isinstance(given, (list, tuple)):
            for name, field in zip(fields, given, strict=False):
                check_labels(field, name)
            given = list(map(self._on_all_cells, given))
        else:
            check_labels(given, "the state")
        expected, layout = (len(fields), *self.given_shape), "*shape" + (" with its ghosts" if self.ghosts else "")
        try:
            state = np.asarray(given, float)
        except (TypeError, ValueError):
            raise InputError(f"the state is not an array of numbers of shape {expected}") from None
        if state.shape == expected[:1] and math.prod(self.given_shape) == 1:  # an ODE's, with no axis for its cell
            state = state.reshape(expected)
        has_batch = (*state.shape[:1], *state.shape[2:]) == expected and state.shape[1] > 0
        if state.shape != expected and not has_batch:
            raise InputError(f"the state has shape {state.shape}, but (field, {layout}) is {expected}")
        state = self.needed(state if has_batch else state[:, None])
        state = state if valid is None else np.where(valid, state, 0.0)
        if not np.isfinite(state).all():
            name = fields[int(np.argwhere(~np.isfinite(state))[0, 0])]
            where = "" if valid is None else ", outside the mask"
            raise NotFiniteError(f"the state holds NaN or infinity on rank {self.comm.rank}, in {name}{where}")
        return state, has_batch

    def state(
        self, given: Any, fields: Sequence[str], valid: Array | None, check_labels: LabelCheck
    ) -> tuple[Array, bool]:
        """As `checked`, but collective: every rank raises the error of any."""
        failure = None
        batch = 0
        try:
            state, has_batch = self.checked(given, fields, valid, check_labels)
            batch = state.shape[1]
        except InputError as error:
            failure = error
        largest, least = self.comm.max(np.array([batch, -batch]))
        if largest != -least or failure:
            with self.comm.agreement():
                if failure:
                    raise failure
            raise InputError(f"the ranks give batches of different sizes: {self.comm.gather(batch)}")
        return state, has_batch
