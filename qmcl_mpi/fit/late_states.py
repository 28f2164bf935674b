"""The quiet states that a decaying flow reaches long after its training data end; see `data.continued`."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..verdict.forecasts import ValidationRollouts
from ..verdict.long_run import LongRuns

LATE_SHARES = (1 / 8, 1 / 4, 1 / 2, 1.0)  # of a long run, at which pieces end
QUIETER = (1 / 4, 1 / 16)  # further pieces start from its last state, shrunk by these


def _shrunk(domain: Domain, states: Array, factor: float) -> Array:
    """States (field, batch, *cells), nearer to rest by this factor."""
    means = states.mean(axis=tuple(range(2, states.ndim)), keepdims=True)
    return np.where(domain.may_change(states), means + factor * (states - means), states)


def find_late_pieces(
    long_runs: LongRuns, from_training: ValidationRollouts, times: int, keep: Callable[[Array], None]
) -> None:
    """Run the unclosed solver on, ``from_training``. Collective.

    ``keep`` gets those pieces of the runs, each (field, time, *cells) with so many ``times``, that are quieter than
    every true state. Others might look like the truth, where the closure has work to do.
    """
    recent: deque[Array] = deque(maxlen=times)

    def run(ends: list[int], start: Array | None = None) -> None:
        def visit(step: int, states: Array) -> None:
            recent.append(states)
            if step in ends:
                for piece in np.stack(recent, axis=2).swapaxes(0, 1):
                    if long_runs.is_quieter_than_truth(piece):
                        keep(piece)

        from_training.free_run(None, {end - back for end in ends for back in range(times)}, visit, start)

    run([max(times, round(share * long_runs.steps)) for share in LATE_SHARES])
    last = recent[-1]
    if np.isfinite(last).all():
        for factor in QUIETER:
            run([2 * times], _shrunk(from_training.data.domain, last, factor))
