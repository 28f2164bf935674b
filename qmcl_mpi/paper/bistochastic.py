"""Eigenfunctions of the bistochastic kernel of Coifman and Hirn (2013).

With the sampling weights W, d = K w and q = K (w/d), the symmetric matrix is
P = W^½ D⁻¹ K W Q⁻¹ K D⁻¹ W^½. Its eigenvectors are √w times the eigenfunctions. The first is √w itself,
with eigenvalue 1; both routes lift that eigenvalue to 2 while they solve, so that the constant function
stays apart from the others even where the kernel splits the data into islands.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..base import Array, slices
from ..errors import InputError
from ..kernels.gaussian import Gaussian, Points
from ..parallel.algebra import PANEL_ROWS, StoredTall, Tall, gram, orthogonalise, product, symmetric
from ..parallel.communicator import Communicator
from ..parallel.partition import share
from ..parallel.sampling import collect
from ..parallel.squares import SquareMatrices
from .eigensolvers import RowMatrix, leading_eigenpairs, solver_ranks


@dataclass(frozen=True)
class Eigenbasis:
    values: Array
    vectors: Tall  # orthonormal columns


def _apply(comm: Communicator, factor: Tall, vector: Array, name: str) -> tuple[Array, Array]:
    """F Fᵀ v, which must be positive, and Fᵀ v."""
    inner = comm.sum(sum((vector[rows] @ panel for rows, panel in factor.panels()), np.zeros(factor.columns)))
    result = np.concatenate([np.zeros(0), *(panel @ inner for _, panel in factor.panels())])
    if bad := int(comm.sum(np.count_nonzero(~(result > 0)))):
        raise InputError(
            f"a kernel rank of {factor.columns} per block is too low for this bandwidth: the normalisation "
            f"{name} is not positive at {bad} sample(s). Raise basis.rank, basis.bandwidth_factor or basis.floor"
        )
    return result, inner


def low_rank_basis(squares: SquareMatrices, factor: Tall, weights: Array, count: int, solver: str) -> Eigenbasis:
    """The route of Vales and Giannakis (arXiv:2510.26574) for K = F Fᵀ; overwrites F. Collective.

    With W^½ D⁻¹ F = Q R, the eigenvectors are Q times those of R (Fᵀ W Q⁻¹ F) Rᵀ.
    """
    comm, rank = squares.comm, factor.columns
    d, _ = _apply(comm, factor, weights, "d")
    q, projected = _apply(comm, factor, weights / d, "q")
    middle, outer_scale = symmetric(squares, gram(squares, factor, np.sqrt(weights / q))), np.sqrt(weights) / d
    factor.transform(lambda rows, panel: np.multiply(panel, outer_scale[rows, None], out=panel), rank)
    upper, pending = orthogonalise(squares, factor)
    constant = scipy.linalg.solve_triangular(upper.T, projected, lower=True, check_finite=False)
    workers = solver_ranks(rank, count, comm.size)
    own = share(rank, workers, comm.rank) if comm.rank < workers else slice(0, 0)
    reduced = product(product(upper[own], middle), upper.T)
    reduced += np.outer(constant[own], constant)
    squares.release(middle, upper)
    del middle, upper
    values, vectors = leading_eigenpairs(comm, RowMatrix(reduced), count, solver)
    del reduced
    vectors[:, 0] *= np.sign(comm.sum(constant[own] @ vectors[:, 0]))
    values[0] -= 1
    vectors = squares.stacked(vectors)
    rotation = product(pending[share(rank, comm.size, comm.rank)], vectors)
    squares.release(pending, vectors)
    del pending, vectors
    rotation = squares.stacked(rotation)
    factor.transform(lambda _, panel: product(panel, rotation), count)
    if factor.held_rows is not None:
        squares.release(rotation)
    return Eigenbasis(values, factor)


def exact_basis(
    comm: Communicator, points: Points, kernel: Gaussian, weights: Array, count: int, solver: str
) -> Eigenbasis:
    """P = A Aᵀ, with each rank holding its rows of A = W^½ D⁻¹ K W^½ Q^-½. Collective."""
    rows = np.empty((points.count, points.total + 1))
    dense = rows[:, :-1]
    for columns in slices(points.total, PANEL_ROWS):
        others = kernel.keys(collect(comm, np.arange(columns.start, columns.stop), points.own, points.at))
        for part in slices(points.count, PANEL_ROWS):
            dense[part, columns] = kernel.block(points.at(part), others)
    d = dense @ comm.stack(weights)
    q = dense @ comm.stack(weights / d)
    dense *= (np.sqrt(weights) / d)[:, None]
    dense *= comm.stack(np.sqrt(weights / q))
    rows[:, -1] = np.sqrt(weights)
    values, vectors = leading_eigenpairs(comm, RowMatrix(rows, squared=True), count, solver)
    vectors[:, 0] *= np.sign(comm.sum(vectors[:, 0].sum()))
    values[0] -= 1
    return Eigenbasis(values, StoredTall(vectors))
