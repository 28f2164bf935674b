"""Long closed runs, and how far their statistics lie from the truth's."""

from collections.abc import Callable, Sequence

import numpy as np

from ...base import Array
from ...config.sections import ForecastSettings
from ...data.samples import TrainingData, read_box
from ...equations.system import System
from ...parallel.communicator import Communicator
from ..validation import LONGEST_WARM_UP, ClosureMaker, Span, ValidationRollouts
from .statistics import Statistics

TRUE_VALUES, TRUE_STATES = 2**23, 4096  # the most from which the truth's statistics are taken
STARTS, START_CELLS = 8, 2048  # the most runs of one member, and the cells from which fewer will do
SPIN_UP, SAMPLES = 1 / 3, 400  # the share of a run that is left out, and the states that are taken from the rest


def _evenly(spans: Sequence[Span], count: int, times: int = 1) -> list[Span]:
    """Up to ``count`` pieces of so many ``times``, spread over the spans."""
    ends = np.cumsum([0, *(max(0, span.times - times + 1) for span in spans)])
    places = np.unique(((np.arange(count) + 0.5) / count * ends[-1]).astype(int))
    owners = np.searchsorted(ends, places, side="right") - 1
    return [
        Span(spans[i].trajectory, spans[i].first + int(at - ends[i]), times)
        for i, at in zip(owners, places, strict=True)
    ]


def _true_states(sources: Sequence[tuple[TrainingData, Sequence[Span]]]) -> Array:
    domain, total = sources[0][0].domain, sum(span.times for _, spans in sources for span in spans)
    count, found = min(TRUE_STATES, max(2, TRUE_VALUES // (domain.grid.size * len(domain.fields)))), []
    for data, spans in sources:
        for own in _evenly(spans, max(1, count * sum(span.times for span in spans) // total)):
            found.append(
                read_box(data, domain.fields, own.trajectory, slice(own.first, own.first + 1), domain.grid.whole)
            )
    return np.concatenate(found, axis=1)


class ClimateRuns:
    """Runs of ``options.steps`` from the held-out data. The truth is that of all the data. Methods are collective.

    There are two sets of starts: one to fit on, and one to check the result on.
    """

    def __init__(
        self,
        comm: Communicator,
        system: System,
        names: Sequence[str],
        training: tuple[TrainingData, Sequence[Span]],
        held_out: tuple[TrainingData, Sequence[Span]],
        options: ForecastSettings,
    ) -> None:
        self._comm, self._steps, (data, spans) = comm, options.steps, held_out
        times = min(2 + min(options.history, LONGEST_WARM_UP), max(span.times for span in spans))
        starts = _evenly(spans, 2 * min(STARTS, max(1, START_CELLS // data.domain.grid.size)), times)
        with comm.agreement():
            self._statistics = Statistics(names, system, data.domain, _true_states([training, held_out]))
            self._rollouts = [
                ValidationRollouts(Communicator(), system, data, starts[which::2] or starts, 1, options, effort=STARTS)
                for which in range(2)
            ]

    def _residuals_of(self, rollouts: ValidationRollouts, maker: ClosureMaker | None) -> Array:
        first = int(SPIN_UP * self._steps)
        sampled, found = range(self._steps - 1, first - 1, -max(1, (self._steps - first) // SAMPLES)), []

        def visit(step: int, states: Array) -> None:
            if step in sampled:
                found.append([values.mean(axis=1) for values in self._statistics.of(states)])

        if not rollouts.is_stable(maker, self._steps, visit):
            return np.full(self._statistics.size, np.nan)
        return self._statistics.residuals([np.mean(own, axis=0) for own in zip(*found, strict=True)])

    def residuals(self, makers: Sequence[Callable[[], ClosureMaker | None]], to_check: bool = False) -> Array:
        """(closure, value); NaN after a blow-up. The ranks share out the closures."""
        found = np.zeros((len(makers), self._statistics.size))
        with self._comm.agreement():
            for i in range(self._comm.rank, len(makers), self._comm.size):
                found[i] = self._residuals_of(self._rollouts[to_check], makers[i]())
        return self._comm.sum(found)
