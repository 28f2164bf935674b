"""Writes the archives beside this file with real Dedalus, 2 or 3: mpiexec -n 2 python write.py FOLDER.

Then pack the folder with tar. memory.npz holds what the solver had in memory when it wrote each snapshot.
"""

import sys
from pathlib import Path

import dedalus
import dedalus.public as dd
import numpy as np
from mpi4py import MPI

STEPS, STEP = 5, 0.1


def start(x, z):
    return np.sin(np.pi * x + 0.3) * (2 + np.cos(2 * np.pi * z / 3 + 0.2))


def run(solver, fields):
    """The ranks share the last axis."""
    seen = {name: [] for name in fields}
    for _ in range(STEPS):
        for name, values in fields.items():
            seen[name].append(np.concatenate(MPI.COMM_WORLD.allgather(values().copy()), axis=-1))
        solver.step(STEP)
    return seen


def version_3(folder, basis, mode):
    coordinates = dd.CartesianCoordinates("x", "z")
    ranks = dd.Distributor(coordinates, dtype=np.float64)
    bases = dd.RealFourier(coordinates["x"], 16, bounds=(0, 2)), basis(coordinates["z"], 12, bounds=(0, 3))
    b = ranks.Field(name="b", bases=bases)
    b["g"] = start(*ranks.local_grids(*bases))
    problem = dd.IVP([b])
    problem.add_equation((dd.TimeDerivative(b) + dd.Differentiate(b, coordinates["x"]), 0))
    solver = problem.build_solver(dd.RK222)
    handler = solver.evaluator.add_file_handler(folder, iter=1, max_writes=3, parallel=mode)
    handler.add_task(b)
    handler.add_task(dd.grad(b), name="slope")
    handler.add_task(b, name="fine", scales=1.5)
    handler.add_task(b, name="modes", layout="c")
    handler.add_task(dd.Integrate(b, "x"), name="profile")
    return run(solver, {"b": lambda: b["g"], "slope": lambda: dd.grad(b).evaluate()["g"]})


def version_2(folder):
    from dedalus.tools import post

    domain = dd.Domain([dd.Fourier("x", 16, interval=(0, 2)), dd.Fourier("z", 12, interval=(0, 3))], np.float64)
    problem = dd.IVP(domain, variables=["b"])
    problem.add_equation("dt(b) + dx(b) = 0")
    solver = problem.build_solver(dd.timesteppers.RK222)
    solver.state["b"]["g"] = start(domain.grid(0), domain.grid(1))
    handler = solver.evaluator.add_file_handler(str(folder), iter=1, max_writes=3)
    handler.add_task("b")
    handler.add_task("b", name="fine", scales=1.5)
    handler.add_task("b", name="modes", layout="c")
    seen = run(solver, {"b": lambda: solver.state["b"]["g"]})
    post.merge_process_files(str(folder))
    return seen


if __name__ == "__main__":
    out = Path(sys.argv[1])
    out.mkdir(exist_ok=True)
    if dedalus.__version__.startswith("2"):
        memory = version_2(out / "merged")
    else:
        version_3(out / "chebyshev", dd.ChebyshevT, "gather")
        for parallel in ("gather", "mpio", "virtual"):
            memory = version_3(out / parallel, dd.RealFourier, parallel)
    if MPI.COMM_WORLD.rank == 0:
        np.savez(out / "memory.npz", **memory)
