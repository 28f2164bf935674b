"""Leading eigenpairs of a symmetric matrix that is spread over a team by rows."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ..base import Array
from ..errors import InputError, QmclError
from ..parallel.team import Team

TOLERANCE = 1e-13  # absolute: the spectra here lie in [0, 2]


def start_slepc(team: Team) -> Any:
    """(PETSc, SLEPc), or None where they are not installed. The first call is collective."""
    try:
        import petsc4py
        import slepc4py

        if "slepc4py.SLEPc" not in sys.modules:
            # An explicit list keeps PETSc off our command line and signals; it still reads PETSC_OPTIONS.
            arguments = ["qmcl", "-no_signal_handler"]
            petsc4py.init(arguments, comm=team.comm)
            slepc4py.init(arguments)
        from petsc4py import PETSc
        from slepc4py import SLEPc
    except ImportError:
        return None
    return PETSc, SLEPc


@dataclass(frozen=True)
class RowMatrix:
    """This rank's rows of a symmetric matrix or, with ``squared``, of A in the matrix A Aᵀ."""

    rows: Array
    squared: bool = False


class _Shell:
    """The matrix as a PETSc operator."""

    def __init__(self, team: Team, matrix: RowMatrix, counts: list[int]) -> None:
        self.team, self.matrix, self.counts = team, matrix, counts

    def mult(self, _: Any, x: Any, y: Any) -> None:
        own, rows = np.array(x.array_r.real, float), self.matrix.rows
        whole = self.team.sum(own @ rows) if self.matrix.squared else self.team.stack(own, self.counts)
        y.array[:] = rows @ whole


def _slepc(team: Team, matrix: RowMatrix, count: int, subspace: int = 0) -> tuple[Array, Array]:
    petsc, slepc = start_slepc(team)
    counts = team.gather(len(matrix.rows))
    size = sum(counts)
    subspace = min(size, max(2 * count, count + 32, subspace))
    if max(counts) * (subspace + 1) > np.iinfo(petsc.IntType).max:
        raise InputError("the eigenproblem overflows this PETSc build's indices; use more ranks")
    comm = petsc.COMM_SELF if team.size == 1 else team.comm
    sizes = (len(matrix.rows), size)
    operator = petsc.Mat().createPython((sizes, sizes), _Shell(team, matrix, counts), comm=comm)
    operator.setUp()
    vector = operator.createVecRight()
    solver = slepc.EPS().create(comm=comm)
    try:
        solver.setOperators(operator)
        solver.setProblemType(slepc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(slepc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(count, subspace, subspace)
        solver.setConvergenceTest(slepc.EPS.Conv.ABS)
        solver.setTolerances(TOLERANCE, 100)
        solver.getDS().setMethod(2)  # divide and conquer: the default QR iteration crawls at this size
        solver.setFromOptions()
        solver.solve()
        if solver.getConverged() < count and subspace < size:
            solver.reset()
            return _slepc(team, matrix, count, 4 * subspace)  # clustered eigenvalues need room to part
        if solver.getConverged() < count:
            raise QmclError(
                f"SLEPc converged {solver.getConverged()} of {count} eigenpairs; try basis.solver = 'lapack'"
            )
        checked = np.unique(np.linspace(0, count - 1, 16).astype(int))
        worst = max(solver.computeError(int(i), slepc.EPS.ErrorType.ABSOLUTE) for i in checked)
        if not worst < 1e-8:
            raise QmclError(f"SLEPc left a residual of {worst:.1e}; try basis.solver = 'lapack'")
        values, vectors = np.empty(count), np.empty((count, len(matrix.rows)))
        for i in range(count):
            values[i] = solver.getEigenpair(i, vector).real
            vectors[i] = _real_part(team, vector.array_r)
        return values, np.ascontiguousarray(vectors.T)
    finally:
        # In one order on all ranks: left to the garbage collector, these can deadlock.
        for made in (solver, vector, operator):
            made.destroy()
        if hasattr(petsc, "garbage_cleanup"):
            petsc.garbage_cleanup(comm)


def _real_part(team: Team, vector: Array) -> Array:
    """A complex PETSc build returns a real eigenvector times some phase."""
    if not np.iscomplexobj(vector):
        return vector
    square = complex(team.sum(np.sum(vector * vector)))
    return (vector * np.exp(-0.5j * np.angle(square))).real


def _lapack(team: Team, matrix: RowMatrix, count: int) -> tuple[Array, Array]:
    counts = team.gather(len(matrix.rows))
    size, first = sum(counts), sum(counts[: team.rank])
    whole = team.stack(matrix.rows, counts)
    values, vectors = np.empty(count), np.empty((size, count))
    if team.is_root:
        dense = whole @ whole.T if matrix.squared else whole
        few = {"subset_by_index": (size - count, size - 1)} if 4 * count < size else {"driver": "evd"}
        found, directions = scipy.linalg.eigh(dense, **few)
        values[:], vectors[:] = found[::-1][:count], directions[:, ::-1][:, :count]
    return team.fill_from(values), team.fill_from(vectors)[first : first + len(matrix.rows)]


def leading_eigenpairs(team: Team, matrix: RowMatrix, count: int, solver: str) -> tuple[Array, Array]:
    """The ``count`` largest eigenvalues, descending, and this rank's rows of their vectors. Collective."""
    busy = team.gather(len(matrix.rows) > 0)
    workers = team.split(busy)
    values, vectors = np.empty(count), np.zeros((0, count))
    with team.agreement():
        if busy[team.rank]:
            values, vectors = (_slepc if solver == "slepc" else _lapack)(workers, matrix, count)
    return team.fill_from(values, busy.index(True)), vectors


def eigensolver_flops(size: int, wanted: int, ranks: int) -> float:
    """Krylov-Schur's memory-bound products, and its replicated projected problem."""
    subspace = min(size, 2 * wanted)
    return 30 * size**2 * subspace / ranks + 3 * subspace**3
