"""Leading eigenpairs of a symmetric matrix that is spread over a communicator by rows."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ..base import Array
from ..errors import InputError, QmclError, out_of_memory
from ..parallel.communicator import Communicator

TOLERANCE = 1e-13  # absolute: the spectra here lie in [0, 2]
SAME = 1e-11  # eigenvalues that differ by less may take each other's place
SUNK = 0.1  # eigenvalues that are known move so far below zero
FEWEST_ROWS = 32  # on a rank that takes part
PROJECTED_MATRICES, REPLICATED_VALUES = 4, 2**25  # what SLEPc copies to each rank; and how much of it may be, in all
_Pairs = tuple[Array, Array]  # eigenvalues, descending, and this rank's rows of their vectors


def start_slepc(comm: Communicator) -> Any:
    """(PETSc, SLEPc), or None where they are not installed. The first call is collective."""
    try:
        import petsc4py
        import slepc4py

        if "slepc4py.SLEPc" not in sys.modules:
            # An explicit list keeps PETSc off our command line and signals; it still reads PETSC_OPTIONS.
            arguments = ["qmcl", "-no_signal_handler"]
            petsc4py.init(arguments, comm=comm.mpi_comm)
            slepc4py.init(arguments)
        from petsc4py import PETSc
        from slepc4py import SLEPc
    except ImportError as error:
        if shortage := out_of_memory(error):
            raise shortage from None
        return None
    return PETSc, SLEPc


def subspace_for(count: int) -> int:
    return max(2 * count, count + 32)


def solver_ranks(size: int, count: int, ranks: int) -> int:
    """How many take part. Each holds, and solves, the whole projected problem, so a large one is left to few."""
    projected = min(size, subspace_for(count)) ** 2
    affordable = max(2, REPLICATED_VALUES // (PROJECTED_MATRICES * projected), size**2 // projected)
    return max(1, min(ranks, size // FEWEST_ROWS, affordable))


@dataclass(frozen=True)
class RowMatrix:
    """This rank's rows of a symmetric matrix or, with ``squared``, of A in the matrix A Aᵀ."""

    rows: Array
    squared: bool = False


class _Shell:
    """The matrix as a PETSc operator, with the eigenvalues of the pairs that are already ``found`` moved below zero."""

    def __init__(self, comm: Communicator, matrix: RowMatrix, counts: list[int], found: _Pairs) -> None:
        self.comm, self.matrix, self.counts, self.found = comm, matrix, counts, found

    def times(self, own: Array) -> Array:
        rows, (values, vectors) = self.matrix.rows, self.found
        result = rows @ (self.comm.sum(own @ rows) if self.matrix.squared else self.comm.stack(own, self.counts))
        if len(values):
            result = result - vectors @ ((values + SUNK) * self.comm.sum(own @ vectors))
        return np.asarray(result)

    def mult(self, _: Any, x: Any, y: Any) -> None:
        own = x.array_r
        y.array[:] = self.times(np.array(own.real, float))
        if np.iscomplexobj(own):
            y.array[:] += 1j * self.times(np.array(own.imag, float))


def _real_pairs(comm: Communicator, values: Array, vectors: Array) -> _Pairs:
    """A complex build of PETSc mixes the eigenvectors of a repeated eigenvalue with complex factors.

    Their real and imaginary parts are eigenvectors too. In the Gram matrix of those parts, at least as many
    eigenvalues as there were vectors reach a half, and these give an orthonormal basis.
    """
    parts, of_parts = np.hstack([vectors.real, vectors.imag]), np.tile(values, 2)
    gram, count = comm.sum(parts.T @ parts), len(values)
    rotation = np.empty((2 * count, count))
    if comm.is_root:
        weights, directions = np.linalg.eigh(gram)
        basis = directions[:, weights > 0.25] / np.sqrt(weights[weights > 0.25])
        found, mixing = np.linalg.eigh(basis.T @ (gram * of_parts) @ basis)
        values, rotation[:] = found[::-1][:count].copy(), basis @ mixing[:, ::-1][:, :count]
    return comm.fill_from(values), parts @ comm.fill_from(rotation)


def _krylov(shell: _Shell, count: int, subspace: int) -> _Pairs:
    """The leading eigenpairs that one starting vector reveals."""
    comm, counts, size = shell.comm, shell.counts, sum(shell.counts)
    petsc, slepc = start_slepc(comm)
    subspace, first, rows = min(size, subspace), sum(counts[: comm.rank]), counts[comm.rank]
    if max(counts) * (subspace + 1) > np.iinfo(petsc.IntType).max:
        raise InputError("the eigenproblem overflows this PETSc build's indices; use more ranks")
    petsc_comm = petsc.COMM_SELF if comm.size == 1 else comm.mpi_comm
    operator = petsc.Mat().createPython(((rows, size), (rows, size)), shell, comm=petsc_comm)
    operator.setUp()
    vector = operator.createVecRight()
    solver = slepc.EPS().create(comm=petsc_comm)
    try:
        solver.setOperators(operator)
        solver.setProblemType(slepc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(slepc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(count, subspace, subspace)
        solver.setConvergenceTest(slepc.EPS.Conv.ABS)
        solver.setTolerances(TOLERANCE, 100)
        solver.getDS().setMethod(2)  # divide and conquer: the default QR iteration crawls at this size
        # A search for what is missing needs a new start: the old one has no part in those directions.
        vector.array[:] = np.random.default_rng(len(shell.found[0])).standard_normal(size)[first : first + rows]
        solver.setInitialSpace(vector)
        solver.setFromOptions()
        solver.solve()
        if solver.getConverged() < count and subspace < size:
            solver.reset()
            return _krylov(shell, count, 4 * subspace)  # clustered eigenvalues need room to part
        if solver.getConverged() < count:
            raise QmclError(
                f"SLEPc converged {solver.getConverged()} of {count} eigenpairs; try basis.solver = 'lapack'"
            )
        checked = np.unique(np.linspace(0, count - 1, 16).astype(int))
        worst = max(solver.computeError(int(i), slepc.EPS.ErrorType.ABSOLUTE) for i in checked)
        if not worst < 1e-8:
            raise QmclError(f"SLEPc left a residual of {worst:.1e}; try basis.solver = 'lapack'")
        values, vectors = np.empty(count), np.empty((rows, count), petsc.ScalarType)
        for i in range(count):
            values[i] = solver.getEigenpair(i, vector).real
            vectors[:, i] = vector.array_r
    finally:
        # In one order on all ranks: left to the garbage collector, these can deadlock.
        for made in (solver, vector, operator):
            made.destroy()
        if hasattr(petsc, "garbage_cleanup"):
            petsc.garbage_cleanup(petsc_comm)
    comm.fill_from(values)  # so that all ranks decide alike
    return _real_pairs(comm, values, vectors) if np.iscomplexobj(vectors) else (values, vectors)


def _slepc(comm: Communicator, matrix: RowMatrix, counts: list[int], count: int) -> _Pairs:
    """A Krylov space holds one vector of each eigenspace, but for round-off. So the rest is searched too."""
    nothing = np.zeros(0), matrix.rows[:, :0]
    values, vectors = _krylov(_Shell(comm, matrix, counts, nothing), count, subspace_for(count))
    wanted = 1
    while (left := sum(counts) - len(values)) and values[0] > (least := values[count - 1] + SAME):
        wanted = min(wanted, left)
        more, directions = _krylov(_Shell(comm, matrix, counts, (values, vectors)), wanted, subspace_for(wanted))
        if more[0] <= least:
            break
        values = np.append(values, more)
        order = np.argsort(-values, kind="stable")
        values = values[order]
        vectors = np.hstack([vectors, directions])[:, order]
        wanted = min(4 * wanted, count)
    return values[:count], np.ascontiguousarray(vectors[:, :count])


def _lapack(comm: Communicator, matrix: RowMatrix, counts: list[int], count: int) -> _Pairs:
    """The first rank solves the whole problem."""
    whole = comm.stack(matrix.rows, counts)
    size = len(whole)
    values = np.empty(count)
    vectors = np.empty((size, count))
    if comm.is_root:
        few = {"subset_by_index": (size - count, size - 1)} if 4 * count < size else {"driver": "evd"}
        found, directions = scipy.linalg.eigh(whole @ whole.T if matrix.squared else whole, **few)
        values[:] = found[: -count - 1 : -1]
        vectors[:] = directions[:, : -count - 1 : -1]
    return values, np.split(comm.fill_from(vectors), np.cumsum(counts))[comm.rank]


def leading_eigenpairs(comm: Communicator, matrix: RowMatrix, count: int, solver: str) -> tuple[Array, Array]:
    """The ``count`` largest eigenvalues, descending, and this rank's rows of their vectors. Collective."""
    counts = comm.gather(len(matrix.rows))
    busy = list(map(bool, counts))
    workers = comm.split(busy)
    values = np.empty(count)
    vectors = np.zeros((0, count))
    with comm.agreement():
        if len(matrix.rows):
            solve = _slepc if solver == "slepc" else _lapack
            values, vectors = solve(workers, matrix, list(filter(None, counts)), count)
    return comm.fill_from(values, busy.index(True)), vectors
