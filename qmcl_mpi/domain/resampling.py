"""Means over cells or faces on one grid from those on another, which covers the same box."""

from collections.abc import Sequence

import numpy as np

from ..base import Array
from ..errors import InputError
from ..parallel.partition import Box
from .grid import Grid

SMOOTH, STEPWISE = 5, 1  # degrees of the spline through the running sum
NEAR = 1e-3  # of a cell: the rounding of a coordinate


def resampled(means: Array, cells: tuple[int, ...], degree: int = SMOOTH) -> Array:
    """With these ``cells`` on the last axes. Sums are kept between any two faces that both grids have."""
    from scipy.interpolate import make_interp_spline

    for axis, count in enumerate(cells, -len(cells)):
        own = means.shape[axis]
        level = means.mean(axis=axis, keepdims=True)  # without it, the sum would cost digits
        running = np.cumsum(np.insert(means - level, 0, 0.0, axis), axis=axis) / own
        fitting = min(degree, own if own % 2 else own - 1)  # older SciPy has only odd degrees
        spline = make_interp_spline(np.linspace(0, 1, own + 1), running, fitting, axis=axis)
        means = level + count * np.diff(spline(np.linspace(0, 1, count + 1)), axis=axis)
    return means


def on_coarse_grid(values: Array, factor: int, places: Sequence[float]) -> Array:
    """Along each of the last axes they lie at a place in the cell: 0 for its mean, and ±0.5 for a face."""
    for axis, place in enumerate(places, -len(places)):
        blocks = np.moveaxis(values, axis, -1)
        blocks = blocks.reshape(*blocks.shape[:-1], -1, factor)
        values = np.moveaxis(blocks[..., 0 if place < 0 else -1] if place else blocks.mean(axis=-1), -1, axis)
    return values


def on_fine_grid(values: Array, factor: int, places: Sequence[float]) -> Array:
    """The way back. Between faces it interpolates."""
    from scipy.interpolate import make_interp_spline

    for axis, place in enumerate(places, -len(places)):
        own = values.shape[axis]
        if place and own > 1:
            coarse, fine = ((np.arange(count) + 0.5 + place) / count for count in (own, factor * own))
            values = make_interp_spline(coarse, values, 3 if own > 3 else 1, axis=axis)(fine)
        else:
            values = np.moveaxis(resampled(np.moveaxis(values, axis, -1), (factor * own,)), -1, axis)
    return values


def _axis_weights(edges: Array, fine_edges: Array, shift: int) -> Array:
    """(cell, fine cell) along one axis. A value at the ``shift`` -1 or 1 lies on the lower or the upper face."""
    if not shift:
        overlaps = np.minimum(edges[1:, None], fine_edges[1:]) - np.maximum(edges[:-1, None], fine_edges[:-1])
        overlaps[overlaps < NEAR * np.diff(fine_edges)] = 0.0
        return overlaps / overlaps.sum(axis=1, keepdims=True)
    faces = slice(1, None) if shift > 0 else slice(-1)
    places = np.interp(edges[faces], fine_edges[faces], np.arange(len(fine_edges) - 1)).round(6)
    return np.maximum(1 - abs(places[:, None] - np.arange(len(fine_edges) - 1)), 0.0)


def _edges_around(grid: Grid, axis: int, points: Array | int, shift: int) -> Array:
    """Of the cells that hold some ``points`` along an axis, which may be only a count."""
    edges = grid.edges(axis)
    cells = grid.cells[axis]
    count = points if isinstance(points, int) else len(points)
    if count < cells:
        raise InputError(f"has {count} points along {grid.axes[axis]}, which is fewer than the grid's {cells} cells")
    if isinstance(points, int):
        return grid.subdivided(axis, count)
    found = np.concatenate([edges[:1], (points[1:] + points[:-1]) / 2, edges[-1:]])
    if count == cells:
        found = edges
    elif np.ptp(np.diff(points)) < NEAR * np.diff(points).mean():
        found = np.linspace(edges[0], edges[-1], count + 1)
    elif shift:
        found = np.append(points, edges[-1]) if shift < 0 else np.append(edges[0], points)
    # A variable on faces may come with the coordinates of those, or of its cells.
    slack = NEAR * np.diff(found)
    is_inside = (points >= found[:-1] - slack) & (points <= found[1:] + slack)
    leaves_an_end = count > cells and (points[0] > edges[1] or points[-1] < edges[-2])
    if not is_inside.all() or leaves_an_end:
        raise InputError(
            f"has coordinates along {grid.axes[axis]} that do not fit the grid: they run from {points[0]:g} to "
            f"{points[-1]:g}, and each must lie in its cell, between {edges[0]:g} and {edges[-1]:g}"
        )
    return found


class Coarsening:
    """From a variable on a finer grid to its means over the cells of a grid, or over their faces if it is staggered.

    ``weights`` has a matrix (cell, fine cell) for each axis. It acts between a ``box`` and a ``fine_box``.
    """

    def __init__(self, weights: Sequence[Array], box: Box, fine_box: Box) -> None:
        self.box = box
        self.fine_box = fine_box
        self._weights = [own[span, fine_span] for own, span, fine_span in zip(weights, box, fine_box, strict=True)]

    @classmethod
    def onto(cls, weights: Sequence[Array], box: Box) -> "Coarsening":
        """From all the fine cells that this ``box`` needs."""
        return cls(weights, box, tuple(_used(own[span]) for own, span in zip(weights, box, strict=True)))

    @classmethod
    def out_of(cls, weights: Sequence[Array], fine_box: Box) -> "Coarsening":
        """To all the cells that this ``fine_box`` has a part in."""
        return cls(weights, tuple(_used(own.T[span]) for own, span in zip(weights, fine_box, strict=True)), fine_box)

    def sums(self, values: Array) -> Array:
        """From (..., *fine box) to (..., *box)."""
        for axis, weights in enumerate(self._weights, start=-len(self._weights)):
            if weights.shape[0] != weights.shape[1] or weights.trace() < len(weights):
                values = (values.swapaxes(axis, -1) @ weights.T).swapaxes(axis, -1)
        return values

    def __call__(self, values: Array) -> Array:
        """The same, where NaN stands for land. A mean leaves that out, and is NaN only where there is nothing else."""
        is_known = np.isfinite(values)
        if is_known.all():
            return self.sums(values)
        with np.errstate(invalid="ignore"):
            return self.sums(np.where(is_known, values, 0.0)) / self.sums(is_known * 1.0)


def _used(rows: Array) -> slice:
    """The columns in which these ``rows`` of a banded matrix have entries."""
    columns = np.flatnonzero(rows.any(axis=0))
    return slice(int(columns[0]), int(columns[-1]) + 1) if len(columns) else slice(0, 0)


def coarsening_weights(grid: Grid, points: Sequence[Array | int], shifts: Sequence[int]) -> list[Array]:
    """Those of a `Coarsening`, for a variable with these coordinates, or so many ``points``, along each axis.

    A single point holds for the whole axis.
    """
    found = []
    for axis, (own, shift) in enumerate(zip(points, shifts, strict=True)):
        if np.size(own) == 1 and (not isinstance(own, int) or own == 1):
            found.append(np.ones((grid.cells[axis], 1)))
        else:
            found.append(_axis_weights(grid.edges(axis), _edges_around(grid, axis, own, shift), shift))
    return found


def weights_between(grid: Grid, fine: Grid, shifts: Sequence[int]) -> list[Array]:
    """The same, for a variable on a ``fine`` grid."""
    return [_axis_weights(grid.edges(axis), fine.edges(axis), shift) for axis, shift in enumerate(shifts)]
