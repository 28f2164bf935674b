"""The speed of this machine, and of a system's solvers on it, measured in about a tenth of a second."""

import timeit
from collections.abc import Callable

import numpy as np

from ..config.schema import Config
from ..domain.domain import Domain
from ..equations.solver import Solver
from ..equations.system import System, domain_of
from ..parallel.communicator import Communicator
from ..parallel.cost import Rates
from ..parallel.machine import keep_freed_memory, one_blas_thread
from ..solvers.coarsening import CACHED_CELLS
from ..solvers.finite_volume import FiniteVolume
from ..solvers.probe import as_window, probed_cells

SIDE = 384  # of the matrices that are multiplied


def _seconds(work: Callable[[], object], calls: int = 1) -> float:
    """The time of one call, at the best of a few tries."""
    with one_blas_thread(), np.errstate(all="ignore"):
        return min(timeit.repeat(work, repeat=5, number=calls)) / calls


def _step_seconds(system: System, domain: Domain) -> tuple[float, float]:
    """The fixed time of a step and the time for each cell, from a small batch and a large one."""
    window = as_window(domain, probed_cells(system, domain))
    solver = FiniteVolume(system, window, Communicator(), [window.grid.whole])
    one_state = np.ones((len(system.fields), 1, *window.grid.cells))
    batch = 2 + CACHED_CELLS // one_state.size
    many_states = one_state.repeat(batch, axis=1)
    of_one = _seconds(lambda: solver.step(one_state))
    per_state = max(0.0, _seconds(lambda: solver.step(many_states)) - of_one) / (batch - 1)
    return max(0.0, of_one - per_state), per_state / window.grid.size


def measure_rates(config: Config, domain: Domain) -> Rates:
    """A user's own solver is not started, so its steps count as free."""
    keep_freed_memory()
    square = np.ones((SIDE, SIDE))
    tiny = np.ones(8)
    rates = [2 * SIDE**3 / _seconds(lambda: square @ square), _seconds(lambda: tiny[1:] + tiny[:-1], 1000)]
    if config.is_from_data or isinstance(system := config.system.load(), Solver):
        return Rates(*rates)
    rates += _step_seconds(system, domain)
    if config.grid is not None:
        grid = domain.grid.refined(config.grid.refinement)
        fine = domain_of(system.fine(), grid, domain.time_step, config.grid.true_scheme(system))
        rates += _step_seconds(system.fine(), fine)
    return Rates(*rates)
