"""One rank's share of the training samples.

Samples are ordered by trajectory, cell, view and then time. So a rank reads only a strip of cells, a delay
window is a run of consecutive values, and the shift in time crosses at most one rank boundary.
"""

import math
from collections.abc import Sequence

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


class Samples:
    """The samples ``own``, out of ``total`` in the trajectories. Their first ``skipped`` times give no sample.

    Attributes:
        series: (position, stencil value): the whole time series of this rank's sites, which are cells in a view.
        observables: (position, observable), if they are ``observed``.
        segments: for each of this rank's trajectories, the positions (site, time).
        position: (own sample,): where each sample lies in the series.
        weight: (own sample,): every trajectory counts alike, whatever its length.
        continues: (own sample,): whether the sample before is this one's past.
    """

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
        usable = np.take(data.lengths, trajectories) - skipped
        ends = np.cumsum(sites * usable)
        self.total = int(ends[-1])
        self.own = share(self.total, comm.size, comm.rank)
        self.position = np.empty(extent(self.own), int)
        self.weight = np.empty(extent(self.own))
        self.continues = np.empty(extent(self.own), bool)
        self.segments: list[Array] = []
        reads = []
        held = taken = 0
        for trajectory, times, start in zip(trajectories, usable, ends - sites * usable, strict=True):
            site, time = np.divmod(
                np.arange(max(self.own.start - start, 0), min(self.own.stop - start, sites * times)), times
            )
            if len(site):
                own = slice(taken, taken + len(site))
                segment = held + np.arange((site[-1] + 1 - site[0]) * (times + skipped)).reshape(-1, times + skipped)
                self.segments.append(segment)
                self.position[own] = segment[site - site[0], time + skipped]
                self.weight[own] = 1 / (len(usable) * sites * times)
                self.continues[own] = time > 0
                reads.append((trajectory, int(site[0]), segment))
                held += segment.size
                taken = own.stop
        self.series = np.empty((held, stencil.size))
        self.observables = np.empty((held, stencil.observables * observed))
        for read in reads:
            self._load(data, stencil, *read)

    def _load(self, data: TrainingData, stencil: Stencil, trajectory: int, first_site: int, segment: Array) -> None:
        """Read the whole rows of cells in which the segment's sites lie."""
        domain = data.domain
        sites, length = segment.shape
        per_row = math.prod(domain.grid.cells[1:]) * stencil.views
        first_row, before = divmod(first_site, per_row)
        rows = slice(first_row, first_row + math.ceil((before + sites) / per_row))
        with_ghosts = widened((rows, *domain.grid.whole[1:]), stencil.reach)
        for times in slices(length, READ_VALUES // (extent(rows) * per_row * stencil.size)):
            found = [stencil.features(read_box(data, domain.fields, trajectory, times, with_ghosts))]
            if self.observables.size:
                found.append(stencil.observe(data.read(domain.terms, trajectory, times, np.r_[rows])))
            for target, values in zip((self.series, self.observables), found, strict=False):
                target[segment[:, times].T] = values.reshape(extent(times), -1, target.shape[1])[
                    :, before : before + sites
                ]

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
