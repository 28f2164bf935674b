"""A PETSc shallow-water solver on its own DMDA, closed by a trained model.

mpirun -n 3 python examples/petsc_dmda.py MODEL INITIAL STEPS OUT.npy
"""

import sys

import h5py
import numpy as np
from petsc4py import PETSc

import qmcl_mpi

model, initial, steps, out = sys.argv[1:]
with h5py.File(initial) as file:
    first = np.array([file["h"][0, 0], file["q"][0, 0]])
cells, gravity = first.shape[1], 9.81
dx = 50.0 / cells

da = PETSc.DMDA().create([cells], dof=2, boundary_type=["periodic"], stencil_width=1)
((start, stop),) = da.getRanges()
owned, ghosted = da.createGlobalVec(), da.createLocalVec()


def rate(u, subgrid):
    """The solver's own local Lax-Friedrichs scheme; the closure is one more flux."""
    owned.array[:] = u.T.ravel()
    da.globalToLocal(owned, ghosted)
    h, q = padded = ghosted.array.reshape(-1, 2).T
    f, speed = np.array([q, q**2 / h + gravity * h**2]), abs(q / h) + np.sqrt(2 * gravity * h)
    flux = 0.5 * (f[:, :-1] + f[:, 1:] - np.maximum(speed[:-1], speed[1:]) * np.diff(padded))
    return -np.diff(flux + subgrid) / dx


u = first[:, start:stop]
with qmcl_mpi.Closure(model, comm=da.comm.tompi4py(), start=[start], shape=[stop - start]) as closure:
    dt = closure.time_step
    for _ in range(int(steps)):
        (subgrid,) = closure.fluxes(u)  # once per step, frozen over both stages
        slope = rate(u, subgrid)
        u = u + 0.5 * dt * (slope + rate(u + dt * slope, subgrid))

parts = da.comm.tompi4py().gather(u)
if da.comm.rank == 0:
    np.save(out, np.hstack(parts))
for made in (owned, ghosted, da):
    made.destroy()
