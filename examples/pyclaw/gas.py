"""Gas dynamics in PyClaw's classic solver, as a black box: Roe's waves, with the monotonised central limiter."""

from functools import cache

import numpy as np
from clawpack import pyclaw, riemann

import qmcl_mpi

GAMMA, GHOSTS = 1.4, 2


@cache
def line_of(cells, width):
    solver = pyclaw.ClawSolver1D(riemann.euler_with_efix_1D)
    solver.limiters, solver.all_bcs = pyclaw.limiters.tvd.MC, pyclaw.BC.extrap
    solution = pyclaw.Solution(solver.num_eqn, pyclaw.Domain([0.0], [cells * width], [cells]))
    solution.problem_data.update(gamma=GAMMA, gamma1=GAMMA - 1)
    solver.setup(solution)
    return solver, solution


class Gas(qmcl_mpi.Solver):
    fields = ("rho", "m", "E")
    mirror = {0: ("m",)}

    def advance(self, state, forcing):
        """The members lie end to end, each between its own periodic ghost cells, so one call steps them all."""
        padded = np.pad(state, [(0, 0), (0, 0), (GHOSTS, GHOSTS)], mode="wrap")
        solver, solution = line_of(padded[0].size, self.spacing[0])
        solver.dt, solution.state.q = self.time_step, np.asfortranarray(padded.reshape(len(state), -1))
        solver.step_hyperbolic(solution)
        return solution.state.q.reshape(padded.shape)[..., GHOSTS:-GHOSTS] + self.time_step * forcing

    def initial(self, value, x):
        rng = np.random.default_rng(int(value))

        def waves():
            return 0.3 * sum(rng.normal() / k * np.sin(2 * np.pi * (k * x + rng.random())) for k in (1, 2, 3))

        density, velocity, pressure = np.exp(waves()), waves(), np.exp(waves())
        return [density, density * velocity, pressure / (GAMMA - 1) + 0.5 * density * velocity**2]
