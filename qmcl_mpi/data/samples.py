"""One rank's share of the training samples.

Samples are ordered by trajectory, cell, view and then time. So a rank reads only a strip of cells, a delay
window is a run of consecutive values, and the shift in time crosses at most one rank boundary.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base import Array, slices
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..domain.ghosts import Ghosts, with_mirror_images
from ..domain.grid import Grid
from ..domain.stencil import Stencil
from ..domain.stencils import local_stencil
from ..kernels.gaussian import Points
from ..kernels.scaling import Scaling
from ..parallel.algebra import PANEL_ROWS
from ..parallel.communicator import Communicator
from ..parallel.halo import fold
from ..parallel.partition import Box, box_shape, extent, share, widened

READ_VALUES = 2**19


class TrainingData(Protocol):
    domain: Domain
    lengths: Sequence[int]

    def read(self, names: Sequence[str], trajectory: int, times: slice, rows: Array) -> Array:
        """(name, time, row, ...) at the given indices along the first space axis."""

    def with_hidden(self) -> "TrainingData":
        """The same data, whose domain also has the hidden fields that the basis may see."""


def basis_view(data: TrainingData, spec: ModelSpec) -> tuple[TrainingData, Stencil]:
    """The data as the basis sees them, and its stencil on them."""
    if not spec.basis.hidden:
        return data, spec.basis_stencil
    whole = data.with_hidden()
    return whole, local_stencil(whole.domain, spec.basis.stencil, spec.symmetric)


@dataclass(frozen=True)
class Segment:
    """The whole time series of some sites (cell × view) of one trajectory."""

    trajectory: int
    sites: slice
    length: int
    positions: slice  # where they lie in `Samples.series`


class Samples:
    """Stencil series and, if ``observed``, observables of the samples ``own``, out of ``total`` in the trajectories."""

    def __init__(
        self,
        comm: Communicator,
        data: TrainingData,
        trajectories: Sequence[int],
        stencil: Stencil,
        skipped: int,
        observed: bool = True,
    ) -> None:
        sites = data.domain.grid.size * stencil.views
        usable = [data.lengths[i] - skipped for i in trajectories]
        self.total = sites * sum(usable)
        self.own = share(self.total, comm.size, comm.rank)
        self.segments: list[Segment] = []
        positions, weights, continues = [np.zeros(0, np.int64)], [np.zeros(0)], [np.zeros(0, bool)]
        offset = held = 0
        for trajectory, times in zip(trajectories, usable, strict=True):
            first, last = max(self.own.start - offset, 0), min(self.own.stop - offset, sites * times)
            offset += sites * times
            if first < last:
                span, length = slice(first // times, (last - 1) // times + 1), times + skipped
                self.segments.append(Segment(trajectory, span, length, slice(held, held + extent(span) * length)))
                site, time = np.divmod(np.arange(first, last), times)
                positions.append(held + (site - span.start) * length + time + skipped)
                weights.append(np.full(last - first, 1 / (len(usable) * sites * times)))
                continues.append(time > 0)
                held += extent(span) * length
        self.position = np.concatenate(positions)
        self.weight = np.concatenate(weights)  # every trajectory counts alike, whatever its length
        self.continues = np.concatenate(continues)  # the sample before is this one's past
        self.series = np.empty((held, stencil.size))
        self.observables = np.empty((held, stencil.observables if observed else 0))
        for segment in self.segments:
            self._load(data, stencil, segment)

    def _load(self, data: TrainingData, stencil: Stencil, segment: Segment) -> None:
        domain, sites = data.domain, segment.sites
        per_row = math.prod(domain.grid.cells[1:]) * stencil.views
        rows = slice(sites.start // per_row, (sites.stop - 1) // per_row + 1)
        inside = slice(sites.start - rows.start * per_row, sites.stop - rows.start * per_row)
        with_ghosts = widened((rows, *domain.grid.whole[1:]), stencil.reach)
        for times in slices(segment.length, READ_VALUES // (extent(rows) * per_row * stencil.size)):
            padded = read_box(data, domain.fields, segment.trajectory, times, with_ghosts)
            found = [(self.series, stencil.features(padded))]
            if self.observables.size:
                terms = data.read(domain.terms, segment.trajectory, times, np.arange(rows.start, rows.stop))
                found.append((self.observables, stencil.observe(terms)))
            for target, values in found:
                by_site = values.reshape(extent(times), -1, target.shape[1])[:, inside].swapaxes(0, 1)
                self.of(segment, target)[:, times] = by_site

    @staticmethod
    def of(segment: Segment, values: Array) -> Array:
        """A segment's part of `series`, or of an array laid out like it, as (site, time, ...)."""
        return values[segment.positions].reshape(extent(segment.sites), segment.length, *values.shape[1:])

    def rescale(self, scaling: Scaling) -> "Samples":
        for part in slices(len(self.series), PANEL_ROWS):
            self.series[part] = scaling(self.series[part])
        return self

    def points(self, delays: int = 1) -> Points:
        """Each sample's stencil at its last ``delays`` times, built only when asked for."""
        size = self.series.shape[1]
        windows = np.zeros((0, delays * size))
        if len(self.series):
            windows = sliding_window_view(self.series.reshape(-1), delays * size)[::size]
        position = self.position
        return Points(self.total, self.own, lambda index: windows[position[index] - (delays - 1)])

    def targets(self, index: Array | slice) -> Array:
        return self.observables[self.position[index]]


def series_values(rows: float, stencil: Stencil) -> float:
    """Numbers that `Samples` holds for ``rows`` samples."""
    return rows * (stencil.size + stencil.observables + 3)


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
