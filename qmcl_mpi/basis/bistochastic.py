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
from ..parallel.algebra import PANEL_ROWS, StoredTall, Tall, gram, mirror_lower, orthogonalise, product
from ..parallel.cost import Cost, reductions
from ..parallel.partition import share
from ..parallel.sampling import collect
from ..parallel.team import Team
from .eigensolvers import RowMatrix, leading_eigenpairs

FEWEST_ROWS = 32  # of the reduced problem, on a rank that takes part in it


@dataclass(frozen=True)
class Eigenbasis:
    values: Array
    vectors: Tall  # orthonormal columns


def _apply(team: Team, factor: Tall, vector: Array, name: str) -> tuple[Array, Array]:
    """F Fᵀ v, which must be positive, and Fᵀ v."""
    inner = team.sum(sum((vector[rows] @ panel for rows, panel in factor.panels()), np.zeros(factor.columns)))
    result = np.concatenate([np.zeros(0), *(panel @ inner for _, panel in factor.panels())])
    if bad := int(team.sum(np.count_nonzero(~(result > 0)))):
        raise InputError(
            f"a kernel rank of {factor.columns} per block is too low for this bandwidth: the normalisation "
            f"{name} is not positive at {bad} sample(s). Raise basis.rank, basis.bandwidth_factor or basis.floor"
        )
    return result, inner


def low_rank_basis(team: Team, factor: Tall, weights: Array, count: int, solver: str) -> Eigenbasis:
    """The route of Vales and Giannakis (arXiv:2510.26574) for K = F Fᵀ; overwrites F. Collective.

    With W^½ D⁻¹ F = Q R, the eigenvectors are Q times those of R (Fᵀ W Q⁻¹ F) Rᵀ.
    """
    rank = factor.columns
    d, _ = _apply(team, factor, weights, "d")
    q, projected = _apply(team, factor, weights / d, "q")
    inner_scale, outer_scale = np.sqrt(weights / q)[:, None], (np.sqrt(weights) / d)[:, None]
    middle = mirror_lower(gram(team, (panel * inner_scale[rows] for rows, panel in factor.panels()), rank))
    factor.transform(lambda rows, panel: np.multiply(panel, outer_scale[rows], out=panel), rank)
    upper, pending = orthogonalise(team, factor)
    constant = scipy.linalg.solve_triangular(upper, projected, trans="T")
    workers = min(team.size, max(1, rank // FEWEST_ROWS))
    own = share(rank, workers, team.rank) if team.rank < workers else slice(0, 0)
    reduced = product(product(upper[own], middle), upper.T) + np.outer(constant[own], constant)
    del middle, upper
    values, vectors = leading_eigenpairs(team, RowMatrix(reduced), count, solver)
    vectors = team.stack(vectors)
    vectors[:, 0] *= np.sign(constant @ vectors[:, 0])
    values[0] -= 1
    rotation = product(pending[own], vectors)
    del pending, vectors
    rotation = team.stack(rotation)
    factor.transform(lambda _, panel: product(panel, rotation), count)
    return Eigenbasis(values, factor)


def exact_basis(team: Team, points: Points, kernel: Gaussian, weights: Array, count: int, solver: str) -> Eigenbasis:
    """P = A Aᵀ, with each rank holding its rows of A = W^½ D⁻¹ K W^½ Q^-½. Collective."""
    rows = np.empty((points.count, points.total + 1))
    dense = rows[:, :-1]
    for columns in slices(points.total, PANEL_ROWS):
        others = kernel.keys(collect(team, np.arange(columns.start, columns.stop), points.own, points.at))
        for part in slices(points.count, PANEL_ROWS):
            dense[part, columns] = kernel.block(points.at(part), others)
    d = dense @ team.stack(weights)
    q = dense @ team.stack(weights / d)
    dense *= (np.sqrt(weights) / d)[:, None]
    dense *= team.stack(np.sqrt(weights / q))
    rows[:, -1] = np.sqrt(weights)
    values, vectors = leading_eigenpairs(team, RowMatrix(rows, squared=True), count, solver)
    vectors[:, 0] *= np.sign(team.sum(vectors[:, 0].sum()))
    values[0] -= 1
    return Eigenbasis(values, StoredTall(vectors))


def low_rank_cost(rows: int, rank: int, functions: int, ranks: int) -> Cost:
    """Of `low_rank_basis`, without its eigensolver."""
    orthogonalisation, rotation = 4 * rows * rank**2, 2 * rows * rank * functions
    square_products = (1 + 6 / ranks) * rank**3
    sent = reductions(22, 5 * rank**2 + 2 * rank * functions)
    return Cost(orthogonalisation + rotation + square_products) + sent


def low_rank_values(rows: int, rank: int, ranks: int) -> float:
    """Numbers that `low_rank_basis` holds besides the factor: vectors, and square matrices."""
    return 5 * rows + (4 + 3 / ranks) * rank**2


def exact_cost(rows: int, samples: int, features: int, functions: int) -> Cost:
    """Of `exact_basis`."""
    products, slowdown = 3 * functions, 20  # products with one vector are bound by memory
    return Cost(rows * samples * (2 * (features + 2) + 4 * slowdown * products))


def exact_values(rows: int, samples: int, functions: int, solver: str) -> float:
    """Numbers that `exact_basis` holds: its rows of the kernel and the Krylov space, or LAPACK's copies."""
    return rows * (samples + 4 * functions) + 3 * samples**2 * (solver == "lapack")
