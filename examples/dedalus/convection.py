"""Rayleigh-Bénard convection between no-slip plates, in Dedalus 3. The lines that end in `# qmcl` are all that was added.

mpirun -n 2 python convection.py record    # a fine run writes truth.h5
mpirun -n 2 python convection.py train     # the coarse run trains results/model.h5
mpirun -n 2 python convection.py run       # the coarse run with that closure
"""

import sys

import dedalus.public as d3
import numpy as np

import qmcl_mpi  # qmcl

RAYLEIGH = 1e7
WIDTH = 2.0
CELLS = (24, 16)
TIME_STEP = 0.02  # in free-fall times
REFINEMENT = 4  # of the fine run, in space and in time


class Convection:
    """On a grid that is ``finer`` times finer than `CELLS`. The Prandtl number is 1."""

    def __init__(self, finer=1, seed=0):
        self.time_step = TIME_STEP / finer
        self.kappa = kappa = RAYLEIGH**-0.5
        coords = d3.CartesianCoordinates("x", "z")
        self.dist = dist = d3.Distributor(coords, dtype=np.float64)
        x_basis = d3.RealFourier(coords["x"], round(finer * CELLS[0]), bounds=(0, WIDTH), dealias=3 / 2)
        z_basis = d3.ChebyshevT(coords["z"], round(finer * CELLS[1]), bounds=(0, 1), dealias=3 / 2)
        bases = (x_basis, z_basis)
        self.u = u = dist.VectorField(coords, bases=bases)
        self.b = b = dist.Field(bases=bases)
        p = dist.Field(bases=bases)
        self.force = force = dist.VectorField(coords, bases=bases)  # qmcl
        self.heating = heating = dist.Field(bases=bases)  # qmcl
        tau_p = dist.Field()
        tau_b1, tau_b2 = (dist.Field(bases=x_basis) for _ in range(2))
        tau_u1, tau_u2 = (dist.VectorField(coords, bases=x_basis) for _ in range(2))
        _, ez = coords.unit_vector_fields(dist)

        def lift(tau):
            return d3.Lift(tau, z_basis.derivative_basis(1), -1)

        grad_u = d3.grad(u) + ez * lift(tau_u1)
        grad_b = d3.grad(b) + ez * lift(tau_b1)
        problem = d3.IVP([p, b, u, tau_p, tau_b1, tau_b2, tau_u1, tau_u2])
        problem.add_equation((d3.trace(grad_u) + tau_p, 0))
        buoyancy = d3.dt(b) - kappa * d3.div(grad_b) + lift(tau_b2)
        momentum = d3.dt(u) - kappa * d3.div(grad_u) + d3.grad(p) - b * ez + lift(tau_u2)
        problem.add_equation((buoyancy, heating - u @ d3.grad(b)))  # qmcl
        problem.add_equation((momentum, force - u @ d3.grad(u)))  # qmcl
        for condition in ((b(z=0), 1), (b(z=1), 0), (u(z=0), 0), (u(z=1), 0), (d3.integ(p), 0)):
            problem.add_equation(condition)
        self.solver = problem.build_solver(d3.SBDF2)
        z = dist.local_grid(z_basis)
        b.fill_random("g", seed=seed, distribution="normal", scale=1e-2)
        b["g"] = 1 - z + z * (1 - z) * b["g"]

    def step(self):
        self.solver.step(self.time_step)

    def state(self):  # qmcl
        for field in (self.u, self.b):  # qmcl
            field.change_scales(1)  # qmcl
        return np.array([*self.u["g"], self.b["g"]])  # qmcl

    def force_with(self, tendency):  # qmcl
        for field, values in ((self.force, tendency[:2]), (self.heating, tendency[2])):  # qmcl
            field.preset_scales(1)  # qmcl
            field["g"] = values  # qmcl
