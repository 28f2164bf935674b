"""Operators projected on an orthonormal basis Φ whose rows are spread over a communicator. All collective."""

import numpy as np

from ..base import Array
from ..parallel.algebra import Tall, add_product, gram, height_for, symmetric
from ..parallel.communicator import Communicator
from ..parallel.sampling import collect
from ..parallel.squares import SquareMatrices


def transfer_matrix(squares: SquareMatrices, basis: Tall, continues: Array) -> Array:
    """Φᵀ S Φ, where S moves each sample one time on, and gives zero where a series begins."""
    comm, size = squares.comm, basis.columns

    def add(part: slice, slab: Array) -> None:
        first, last = None, np.zeros(size)
        for rows, panel in basis.panels():
            later = panel[:, part] * continues[rows, None]
            add_product(slab, later[1:].T, panel[:-1])
            add_product(slab, later[:1].T, last[None])
            first, last = later[0].copy() if first is None else first, panel[-1].copy()
        # Ranks without samples come last, so the row before this rank's first is the previous rank's last.
        lasts = comm.stack(last[None], [1] * comm.size)
        if first is not None and continues[0]:
            add_product(slab, first[:, None], lasts[comm.rank - 1 : comm.rank])

    matrix = squares.zeros(size, size)
    squares.add_up(matrix, height_for(comm, basis), add)
    squares.publish()
    return matrix


def observable_matrices(squares: SquareMatrices, basis: Tall, targets: Array) -> Array:
    """Φᵀ diag(g) Φ for each column g of ``targets``.

    Shifted to be non-negative, g has a square root, which makes the product symmetric and half the work.
    """
    matrices = squares.zeros(targets.shape[1], basis.columns, basis.columns)
    for matrix, values in zip(matrices, targets.T, strict=True):
        lowest = -float(squares.comm.max(-values.min(initial=0.0)))
        symmetric(squares, gram(squares, basis, np.sqrt(values - lowest), matrix), lowest)
    return matrices


def rows_at(comm: Communicator, basis: Tall, own: slice, chosen: Array, columns: int) -> Array:
    """The first ``columns`` entries of the rows with ascending global indices ``chosen``."""

    def pick(local: Array) -> Array:
        found = np.empty((len(local), columns))
        for rows, panel in basis.panels():
            first, last = np.searchsorted(local, [rows.start, rows.stop])
            found[first:last] = panel[local[first:last] - rows.start, :columns]
        return found

    return collect(comm, chosen, own, pick)


def restrict(comm: Communicator, values: Array, transfer: Array) -> tuple[Array, Array]:
    """An orthonormal basis for the eigenfunctions' ``values`` on a subset, and the transfer operator in it.

    With values = U Σ Vᵀ, the operator is Σ Vᵀ P V Σ⁻¹. The inverse is damped: the subset cannot tell how
    large a function is that nearly vanishes on it.
    """
    left, moved = np.empty_like(values), np.empty_like(transfer)
    if comm.is_root:
        left[:], sigma, right = np.linalg.svd(values / np.sqrt(len(values)), full_matrices=False)
        moved[:] = sigma[:, None] * (right @ transfer @ right.T) * (sigma / (sigma**2 + 1e-2))
    return comm.fill_from(left), comm.fill_from(moved)
