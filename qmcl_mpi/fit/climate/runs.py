"""Long closed runs, and how far their statistics lie from the truth's."""

from collections.abc import Callable, Sequence

import numpy as np

from ...base import Array
from ...config.sections import ForecastSettings
from ...domain.reading import TrainingData
from ...equations.system import System
from ...parallel.communicator import Communicator
from ...verdict.forecasts import ClosureMaker, Span, ValidationRollouts
from ...verdict.statistics import SPIN_UP, Statistics, starts_in, true_states

STARTS, SAMPLES = 8, 400  # the most runs of one closure, and the states that are taken from them
TRUE_VALUES = 2**23  # in the sample of true states


class ClimateRuns:
    """Runs of ``options.steps`` from the held-out data. The truth is that of the training data. Methods are collective.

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
        starts = starts_in(data, spans, STARTS, options, sets=2)
        with comm.agreement():
            self._statistics = Statistics(names, system, data.domain, true_states(*training, TRUE_VALUES)[1])
            self._rollouts = [
                ValidationRollouts(Communicator(), system, data, starts[which::2] or starts, 1, options, effort=STARTS)
                for which in range(2)
            ]

    def _residuals_of(self, rollouts: ValidationRollouts, maker: ClosureMaker | None) -> Array:
        first = int(SPIN_UP * self._steps)
        sampled = range(self._steps, first, -max(1, (self._steps - first) // SAMPLES))
        found = []
        rollouts.free_run(maker, sampled, lambda _, states: found.append(self._statistics.mean_of(states)))
        return self._statistics.residuals([np.mean(own, axis=0) for own in zip(*found, strict=True)])

    def residuals(self, makers: Sequence[Callable[[], ClosureMaker | None]], to_check: bool = False) -> Array:
        """(closure, value); NaN after a blow-up. The ranks share out the closures."""
        found = np.zeros((len(makers), self._statistics.size))
        with self._comm.agreement():
            for i in range(self._comm.rank, len(makers), self._comm.size):
                found[i] = self._residuals_of(self._rollouts[to_check], makers[i]())
        return self._comm.sum(found)
