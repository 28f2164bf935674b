"""Reading boxes of states and closure terms from training data, with the ghost cells beyond the grid."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..base import Array, slices
from ..parallel.halo import fold
from ..parallel.partition import Box, box_shape, extent
from .domain import Domain
from .ghosts import Ghosts, with_mirror_images
from .grid import Grid

READ_VALUES = 2**19


class TrainingData(Protocol):
    domain: Domain
    lengths: Sequence[int]
    count: int  # of the true trajectories; any others come after them

    def read(self, names: Sequence[str], trajectory: int, times: slice, rows: Array) -> Array:
        """(name, time, row, ...) at the given indices along the first space axis."""

    def with_hidden(self) -> "TrainingData":
        """The same data, whose domain also has the hidden fields that the basis may see."""


def _read_folded(data: TrainingData, names: Sequence[str], trajectory: int, times: slice, cells: list[Array]) -> Array:
    """(name, time, ...) at some ``cells`` along each axis."""
    if not all(map(len, cells)):
        return np.zeros((len(names), extent(times), *map(len, cells)))
    # Whole rows are read, which may hold far more than is wanted.
    at_once = max(1, 8 * READ_VALUES // (len(names) * len(cells[0]) * math.prod(data.domain.grid.cells[1:])))
    if extent(times) > at_once:
        parts = slices(times.stop, at_once, times.start)
        return np.concatenate([_read_folded(data, names, trajectory, own, cells) for own in parts], axis=1)
    values = data.read(names, trajectory, times, cells[0])
    for axis, index in enumerate(cells[1:], start=3):
        values = values.take(index, axis)
    return values


def _folded(grid: Grid, box: Box) -> list[tuple[Array, Array]]:
    places = (np.arange(part.start, part.stop) for part in box)
    return list(map(fold, places, grid.cells, grid.periodic))


def read_box(data: TrainingData, names: Sequence[str], trajectory: int, times: slice, box: Box) -> Array:
    """(name, time, *box), with one name per field. The box may reach past the ends of the grid."""
    grid = data.domain.grid
    whole = with_mirror_images(box, grid.cells, grid.periodic) if all(box_shape(box)) else box
    values = _read_folded(data, names, trajectory, times, [index for index, _ in _folded(grid, whole)])
    if values.size:
        Ghosts(data.domain, whole).fill(values)
    within = (slice(part.start - outer.start, part.stop - outer.start) for part, outer in zip(box, whole, strict=True))
    return np.ascontiguousarray(values[(..., *within)])


def _read_terms(
    data: TrainingData, names: Sequence[str], trajectory: int, times: slice, box: Box, face_axis: int | None
) -> Array:
    """With ``face_axis`` they are fluxes at the cells' lower faces along that axis, and zero on its ends."""
    domain, cells, factors = data.domain, [], np.ones((len(names), 1, *box_shape(box)))
    for axis, (index, mirrored) in enumerate(_folded(domain.grid, box)):
        signs = np.where(mirrored, np.array(domain.parity[axis])[:, None], 1.0)
        if axis == face_axis and not domain.grid.periodic[axis]:
            # In the mirror a lower face is an upper one, and the flux runs the other way.
            index = (index + mirrored) % domain.grid.cells[axis]
            signs *= np.where(mirrored, -1, 1) * (index > 0)
        cells.append(index)
        factors *= signs.reshape(len(names), *[1] * (1 + axis), len(index), *[1] * (len(box) - 1 - axis))
    return _read_folded(data, names, trajectory, times, cells) * (factors * domain.within_ends(box))


def read_terms(data: TrainingData, trajectory: int, times: slice, box: Box) -> Array:
    """Like `read_box`, for all the closure terms. They are zero behind an end that lets anything through."""
    domain, count = data.domain, len(data.domain.fields)
    if domain.form == "tendency":
        return _read_terms(data, domain.terms, trajectory, times, box, None)
    by_axis = enumerate(slices(len(domain.terms), count))
    return np.concatenate([_read_terms(data, domain.terms[own], trajectory, times, box, axis) for axis, own in by_axis])
