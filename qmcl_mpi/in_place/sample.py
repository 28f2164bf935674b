"""A sample of the true states, whose size does not grow with the truth. It gives the units and the bounds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base import Array
from ..data.survey import state_units
from ..domain.stencil import Stencil
from ..fit.minibatches import alike_on_any_ranks
from ..parallel.communicator import Communicator
from ..parallel.sampling import uniform
from ..verdict.forecasts import Span
from ..verdict.statistics import evenly
from .cells import Cells
from .truth import NODES, Stretch, Truth

SAMPLE_CELLS, FEWEST_STATES, MOST_STATES = 2**19, 8, 512  # in the states of the sample, on all ranks together
INTERPOLATIONS = 4  # places at which the error of interpolating in time is estimated


class TrueSample:
    """From some ``stretches`` of the truth. Building it is collective on all ranks that train, which are ``comm``.

    Attributes:
        states: (field, sample, *box), at these ``times`` of their trajectories.
        units: Of a family's reference member. ``own_units`` are those of this simulation.
        lowest: (field,): the least normalised value of each field. ``highest`` has the greatest.
        interpolation_error: The normalised RMS error of a state midway between two snapshots.
    """

    def __init__(self, comm: Communicator, truth: Truth, stretches: Sequence[Stretch], cells: Cells) -> None:
        self._comm = comm
        self._cells = cells
        domain = cells.domain
        spans = [
            Span(own.trajectory, 0, int(np.searchsorted(truth.times[own.trajectory], own.last)) + 1)
            for own in stretches
        ]
        places = evenly(spans, int(np.clip(SAMPLE_CELLS // domain.grid.size, FEWEST_STATES, MOST_STATES)))
        self.times = np.array([truth.times[place.trajectory][place.first] for place in places])
        with comm.agreement():
            self.states = np.stack([truth.snapshot(place.trajectory, place.first) for place in places], axis=1)
            rows = [
                [truth.snapshot(place.trajectory, place.first + later) for later in range(NODES)]
                for place in (
                    evenly(spans, INTERPOLATIONS, NODES) if max(span.times for span in spans) >= NODES else ()
                )
            ]
        self._find_units()
        normalised = self.own_units(self.states)[:, :, cells.is_water]
        self.highest = comm.max(normalised.max(axis=(1, 2), initial=-np.inf))
        self.lowest = -comm.max(-normalised.min(axis=(1, 2), initial=np.inf))
        # A parabola through three snapshots errs by a sixteenth of their third difference.
        errors = [
            cells.averages.mean(np.square(np.diff(own, 3, axis=0)[0] / 16)) / self.own_units.unit**2 for own in rows
        ]
        self.interpolation_error = float(
            np.sqrt(cells.boxes.comm.sum(np.sum(errors))) / np.sqrt(max(1, np.size(errors)))
        )

    def _find_units(self) -> None:
        cells = self._cells
        domain = cells.domain
        own_ranks = cells.boxes.comm
        water = float(own_ranks.sum(cells.averages.mean(cells.is_water)))
        means = own_ranks.sum(cells.averages.mean(self.states * cells.is_water)) / water
        departures = (self.states - means.reshape(*means.shape, *[1] * domain.grid.ndim)) * cells.is_water
        variances = own_ranks.sum(cells.averages.mean(np.square(departures))) / water
        scales = domain.family.scales(domain.member)[:, None] if domain.family else 1.0
        moments = np.hstack([(means / scales).T, (variances / scales**2).T])
        means, variances = np.hsplit(self._comm.stack(moments if own_ranks.is_root else moments[:0]), 2)
        units = state_units(domain, means, np.zeros_like(means), variances)
        unit = np.array([alike_on_any_ranks(own) for own in units.unit])
        mean = unit * np.round(units.mean / unit, 3)
        self.units = self.own_units = replace(units, mean=mean, unit=unit, spread=np.round(units.spread, 3))
        if domain.family:
            self.own_units = self.units.for_member(domain)

    def stencils(self, stencil: Stencil, count: int) -> Array:
        """About so many raw stencils (row, feature) in water, in a random order that the ranks do not change."""
        cells = self._cells
        simulations = int(self._comm.sum(int(cells.boxes.comm.is_root)))
        share = count / (simulations * self.states.shape[1] * cells.domain.grid.size * stencil.views)
        rows = []
        for number, state in enumerate(self.states.swapaxes(0, 1)):
            sites = cells.sites(number, share)
            raw, in_water = cells.stencils(stencil, self.own_units(cells.padded(state[:, None])), sites)
            order = uniform(cells.keys(sites)[:, None], number, np.arange(stencil.views))
            rows.append(np.column_stack([order[in_water], raw[in_water]]))
        found = self._comm.stack(np.concatenate(rows))
        return found[np.argsort(found[:, 0]), 1:]
