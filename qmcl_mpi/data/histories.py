"""A sample of time series at single sites, from which a filter starts."""

from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..domain.reading import TrainingData, read_box, read_terms
from ..domain.stencil import Stencil
from ..paper.samples import basis_view
from ..parallel.communicator import Communicator
from ..parallel.partition import share, widened
from .normalisation import StateNormalisation

SERIES = 256
TIMES = 48  # of a series, after its first delay window
PLACES = 14  # the key of this random stream


@dataclass(frozen=True)
class Histories:
    """Arrays are (series, time, value), and the same on every rank."""

    raw: Array  # the closure's stencil, in `StateNormalisation`
    seen: Array  # its observables, likewise
    for_basis: Array  # the stencil of the basis, with any hidden fields, in the user's own units
    basis_stencil: Stencil


def sample_histories(comm: Communicator, data: TrainingData, spec: ModelSpec, units: StateNormalisation) -> Histories:
    """Collective."""
    domain, stencil = data.domain, spec.stencil
    whole, basis_stencil = basis_view(data, spec)
    times = min(TIMES + spec.skipped, *data.lengths)
    chances = np.array(data.lengths) / sum(data.lengths)
    own, series = share(SERIES, comm.size, comm.rank), []
    with comm.agreement():
        for number in range(own.start, own.stop):
            rng = np.random.default_rng((spec.seed, PLACES, number))
            trajectory, view = int(rng.choice(len(chances), p=chances)), int(rng.integers(stencil.views))
            first = int(rng.integers(data.lengths[trajectory] - times + 1))
            span = slice(first, first + times)
            cell = tuple(slice(int(i), int(i) + 1) for i in rng.integers(domain.grid.cells))

            states = read_box(data, domain.fields, trajectory, span, widened(cell, stencil.reach))
            raw = stencil.features(units(states))
            seen = stencil.observe(read_terms(data, trajectory, span, cell)) / units.term[domain.changing]
            states = read_box(whole, whole.domain.fields, trajectory, span, widened(cell, basis_stencil.reach))
            series.append(np.concatenate([raw, seen, basis_stencil.features(states)], axis=3)[:, 0, view])
    ends = np.cumsum([stencil.size, stencil.observables, basis_stencil.size])
    found = comm.stack(np.reshape(series, (-1, times, ends[-1])))
    raw, seen, for_basis = np.split(found, ends[:-1], axis=2)
    return Histories(raw, seen, for_basis, basis_stencil)
