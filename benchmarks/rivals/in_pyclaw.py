"""PyClaw's classic and SharpClaw solvers, for those of the gallery's laws whose Riemann problems it solves."""

import time
import warnings

import numpy as np
from clawpack import pyclaw, riemann

from qmcl_mpi.base import Array

GAS = {"gamma": 1.4, "gamma1": 0.4}
LAWS = {  # the Riemann solver, and its parameters
    "gas": (riemann.euler_with_efix_1D, GAS),
    "euler2d": (riemann.euler_4wave_2D, GAS),
    "kpp": (riemann.kpp_2D, {}),
}
SOLVERS = {
    "classic": (pyclaw.ClawSolver1D, pyclaw.ClawSolver2D),
    "sharpclaw": (pyclaw.SharpClawSolver1D, pyclaw.SharpClawSolver2D),
}


class PyClawScheme:
    """Like `CompiledScheme`. Classic has the monotonised central limiter, and SharpClaw WENO5 with ten stages.

    Classic runs unsplit wherever its Riemann solver has transverse waves, which that of `kpp` lacks.
    """

    def __init__(self, law: str, scheme: str, shape: tuple[int, ...], width: float) -> None:
        waves, parameters = LAWS[law]
        self._solver = solver = SOLVERS[scheme][len(shape) - 1](waves)
        solver.all_bcs, solver.dt_variable, solver.cfl_max = pyclaw.BC.periodic, False, np.inf
        if scheme == "classic":
            solver.limiters = pyclaw.limiters.tvd.MC
        if scheme == "classic" and law == "euler2d":  # its default splits the dimensions, which is of first order
            solver.dimensional_split = False
            solver.transverse_waves = 2
        domain = pyclaw.Domain([0.0] * len(shape), [cells * width for cells in shape], shape)
        self._solution = pyclaw.Solution(solver.num_eqn, domain)
        self._solution.problem_data.update(parameters)
        self._solution.state.q[...] = 1.0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of cfl_max, though the caller sets the steps
            solver.setup(self._solution)

    def advance(self, state: Array, duration: float, steps: int) -> tuple[Array, float]:
        self._solution.state.q, self._solver.dt = np.array(state, order="F"), duration / steps
        before = time.thread_time()
        for _ in range(steps):
            self._solver.evolve_to_time(self._solution)
        return np.array(self._solution.state.q), time.thread_time() - before
