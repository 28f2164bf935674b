"""A state's ghost cells beyond the ends of a domain. Each is a linear function of one cell inside, plus a constant."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base import Array, slices
from ..parallel.partition import Box
from .boundary import WALL, End

if TYPE_CHECKING:
    from .domain import Domain


def _law(domain: "Domain", axis: int, end: End) -> tuple[Array, Array]:
    """The matrix and the constants that take the fields of a cell to those of its ghost.

    The value of a balanced field is that of its level, such as the height of the water's surface.
    """
    count, balance = len(domain.fields), domain.balance_matrix
    matrix, constants = np.diag(domain.parity[axis]) * 1.0 if end.kind == WALL else np.eye(count), np.zeros(count)
    for name, value in end.values:
        field = domain.fields.index(name)
        matrix[field] = np.eye(count)[field] - balance[field]
        if isinstance(value, str):
            matrix[field, domain.fields.index(value)] += 1
        else:
            constants[field] = value
        if end.is_mirror:  # the value lies halfway between the two
            matrix[field], constants[field] = 2 * matrix[field] - np.eye(count)[field], 2 * constants[field]
    return matrix, constants


@dataclass(frozen=True)
class _Fill:
    """Along an ``axis``, some ``fields`` at the places ``targets`` follow from all fields at the ``sources``."""

    axis: int
    fields: Array | slice
    targets: slice
    sources: Array
    matrix: Array
    constants: Array


def _fills(domain: "Domain", axis: int, side: int, depths: slice, span: slice) -> Iterator[_Fill]:
    """For ghost layers at some ``depths`` behind a ``side``, 0 or 1, of an array that holds the places in ``span``."""
    end, cells, shifts = domain.grid.ends(axis)[side], domain.grid.cells[axis], domain.shifts(domain.fields)[:, axis]
    matrix, constants = _law(domain, axis, end)

    def fill(fields: Array | slice, layers: slice, inward: Array, *law: Array) -> _Fill:
        """Sources lie so many cells ``inward`` of the last one."""
        places = np.arange(layers.start, layers.stop)
        targets, sources = (cells + places, cells - 1 - inward) if side else (-1 - places[::-1], inward[::-1])
        sources = np.clip(sources, span.start, span.stop - 1) - span.start
        return _Fill(axis, fields, slice(targets[0] - span.start, targets[-1] + 1 - span.start), sources, *law)

    for shift in np.unique(shifts):
        fields = np.flatnonzero(shifts == shift) if np.ptp(shifts) else slice(None)
        outward = shift if side else -shift  # with 1, the last value lies on the end; with -1, the first ghost does
        inward = np.maximum(np.arange(depths.start, depths.stop) + outward, 0) * end.is_mirror
        yield fill(fields, depths, inward, matrix[fields], constants[fields])
        if outward < 0 and depths.start == 0 and end.is_mirror:
            halfway = (matrix + np.eye(len(matrix)))[fields] / 2, constants[fields] / 2
            yield fill(fields, slice(0, 1), inward[:1], *halfway)


class Ghosts:
    """For arrays that hold a ``box``, which reaches beyond the grid, and takes in the mirror images of those places.

    Walls are left as they are, unless it is ``with_walls``.
    """

    def __init__(self, domain: "Domain", box: Box, with_walls: bool = True) -> None:
        self._ndim, self._fills = len(box), list[_Fill]()
        for axis, (span, cells) in enumerate(zip(box, domain.grid.cells, strict=True)):
            depths = -span.start, span.stop - cells
            ends = (
                ()
                if domain.grid.periodic[axis] or not domain.parity or span.stop <= span.start
                else domain.grid.ends(axis)
            )
            sides = [side for side, end in enumerate(ends) if with_walls or end.lets_through]
            # On a grid narrower than its ghosts, the outer ones follow from those behind the other end.
            for layers in slices(max(depths), cells - 1):
                for side in (side for side in sides if depths[side] > layers.start):
                    self._fills += _fills(domain, axis, side, slice(layers.start, min(layers.stop, depths[side])), span)

    def fill(self, padded: Array) -> Array:
        """In place, for (field, ..., *box)."""
        for own in self._fills:
            values = padded.swapaxes(own.axis - self._ndim, 1)
            sources = values.take(own.sources, axis=1)
            ghosts = own.matrix @ sources.reshape(len(sources), -1) + own.constants[:, None]
            values[own.fields, own.targets] = ghosts.reshape(len(ghosts), *sources.shape[1:])
        return padded

    def of_errors(self, axis: int, index: Array, fields: int) -> tuple[Array, Array]:
        """Each (field, place) along an axis: the cell whose error it has, and the factor on that.

        ``index`` holds the cell of each place that is no ghost. Static fields have no error.
        """
        cells, factors = np.tile(index, (fields, 1)), np.ones((fields, len(index)))
        for own in (own for own in self._fills if own.axis == axis):
            gains = np.diag(own.matrix[:, own.fields])[:, None]
            cells[own.fields, own.targets] = cells[own.fields][:, own.sources]
            factors[own.fields, own.targets] = gains * factors[own.fields][:, own.sources]
        return cells, factors


def with_mirror_images(box: Box, cells: Sequence[int], periodic: Sequence[bool]) -> Box:
    """The smallest box around this one for which there are `Ghosts`."""
    return tuple(
        span if wraps else slice(min(span.start, 2 * n - span.stop - 1, n - 1), max(span.stop, 1 - span.start))
        for span, n, wraps in zip(box, cells, periodic, strict=True)
    )
