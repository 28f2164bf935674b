"""One rank's share of the training samples.

Samples are ordered by trajectory, cell, view and then time. So a rank reads only a strip of cells, a delay
window is a run of consecutive values, and the shift in time crosses at most one rank boundary.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base import Array, slices
from ..config.spec import ModelSpec
from ..domain.reading import READ_VALUES, TrainingData, read_box
from ..domain.stencil import Stencil
from ..domain.stencils import local_stencil
from ..kernels.gaussian import Points
from ..kernels.scaling import Scaling
from ..parallel.algebra import PANEL_ROWS
from ..parallel.communicator import Communicator
from ..parallel.partition import extent, share, widened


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
