"""Algebra on tall matrices whose rows are spread over a communicator and visited in panels."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from ..base import Array, slices
from ..errors import QmclError
from .communicator import Communicator
from .ledger import ledger
from .squares import SquareMatrices, is_shared, slab_height

PANEL_ROWS = 2048
DEFICIENT = "the kernel factor is numerically rank deficient; lower basis.rank or the bandwidth"


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """``left @ right``, entered in the ledger."""
    ledger["flops"] += 2 * left.size * right.shape[-1]
    return np.matmul(left, right, out=out)


def _fortran(matrix: Array) -> tuple[Array, bool]:
    return (matrix, False) if matrix.flags.f_contiguous else (matrix.T, True)


def add_product(total: Array, left: Array, right: Array) -> None:
    """``total += left @ right`` with no temporary; ``total`` is C-contiguous."""
    if total.size and left.size:
        ledger["flops"] += 2 * left.size * right.shape[1]
        gemm = blas.sgemm if total.dtype == np.float32 else blas.dgemm
        (a, flip_a), (b, flip_b) = _fortran(right.T), _fortran(left.T)
        gemm(1.0, a, b, 1.0, total.T, trans_a=flip_a, trans_b=flip_b, overwrite_c=True)


def mirror_lower(matrix: Array) -> Array:
    """Complete a symmetric matrix from its lower triangle, in place."""
    for part in slices(len(matrix), 128):
        tile = matrix[part, part]
        tile[...] = np.tril(tile) + np.tril(tile, -1).T
        matrix[part, part.stop :] = matrix[part.stop :, part].T
    return matrix


def times_upper(panel: Array, upper: Array) -> Array:
    """``panel @ upper`` for an upper triangle; overwrites a C-contiguous panel."""
    if not panel.size:
        return panel
    ledger["flops"] += panel.size * len(upper)
    return blas.dtrmm(1.0, upper.T, panel.T, lower=True, overwrite_b=True).T


class Tall(Protocol):
    """This rank's rows of a tall matrix."""

    columns: int
    held_rows: int | None  # None if a pass makes them anew

    def panels(self) -> Iterator[tuple[slice, Array]]:
        """Consecutive row ranges with their values, which the caller must not change."""

    def transform(self, change: Callable[[slice, Array], Array], columns: int) -> None:
        """Replace each panel by ``change(rows, panel)``, which may overwrite it."""


class StoredTall:
    """Rows held in memory and changed in place."""

    def __init__(self, values: Array) -> None:
        self._values = values
        self.columns: int = values.shape[1]
        self.held_rows: int | None = len(values)

    def panels(self) -> Iterator[tuple[slice, Array]]:
        for rows in slices(len(self._values), PANEL_ROWS):
            yield rows, self._values[rows, : self.columns]

    def transform(self, change: Callable[[slice, Array], Array], columns: int) -> None:
        for rows, panel in self.panels():
            changed = change(rows, panel)
            if not np.may_share_memory(changed, panel):
                self._values[rows, :columns] = changed
        self.columns = columns


class StreamedTall:
    """Rows made anew on each pass, so that only one panel is ever in memory."""

    def __init__(self, count: int, columns: int, make: Callable[[slice], Array]) -> None:
        self._count, self.columns, self._make = count, columns, make
        self.held_rows: int | None = None
        # The changes are replayed one by one: merged into one matrix, they would lose orthogonality.
        self._changes: list[Callable[[slice, Array], Array]] = []

    def panels(self) -> Iterator[tuple[slice, Array]]:
        for rows in slices(self._count, PANEL_ROWS):
            panel = self._make(rows)
            for change in self._changes:
                panel = change(rows, panel)
            yield rows, panel

    def transform(self, change: Callable[[slice, Array], Array], columns: int) -> None:
        self._changes.append(change)
        self.columns = columns


def height_for(comm: Communicator, tall: Tall) -> int:
    """The rows of a product AᵀB that one pass over ``tall`` gives. Collective."""
    if tall.held_rows is None or comm.size == 1 or not is_shared(tall.columns):
        return tall.columns
    return slab_height(tall.columns, int(comm.max(tall.held_rows)))


def gram(squares: SquareMatrices, tall: Tall, scale: Array | None = None, zeros: Array | None = None) -> Array:
    """The lower triangle of AᵀA, in ``zeros`` if that is given. Collective.

    A is ``tall``, with each row times its ``scale``. The result is not yet published.
    """
    size = tall.columns

    def add(part: slice, slab: Array) -> None:
        for rows, panel in tall.panels():
            own = panel[:, part] if scale is None else panel[:, part] * scale[rows, None]
            if len(slab) == size:
                ledger["flops"] += own.size * size
                blas.dsyrk(1.0, own.T, 1.0, slab.T, overwrite_c=True)
            else:
                slab[:, : part.stop] += product(
                    (own if scale is None else own * scale[rows, None]).T, panel[:, : part.stop]
                )
        if len(slab) < size:
            slab[:, part] = np.tril(slab[:, part])

    total = squares.zeros(size, size) if zeros is None else zeros
    squares.add_up(total, height_for(squares.comm, tall), add)
    return total


def symmetric(squares: SquareMatrices, lower: Array, shift: float = 0.0) -> Array:
    """Complete and publish what `gram` gave, with ``shift`` added to the diagonal. Collective."""
    if squares.fills:
        mirror_lower(lower).flat[:: len(lower) + 1] += shift
    squares.publish()
    return lower


def invert_upper(upper: Array) -> Array:
    return lapack.dtrtri(upper.T, lower=True)[0].T


def orthogonalise(squares: SquareMatrices, tall: Tall) -> tuple[Array, Array]:
    """QR by repeated, if need be shifted, Cholesky factorisation of the Gram matrix. Collective.

    Returns (R, T) and leaves in ``tall`` a matrix B such that Q = B T is orthonormal and the input
    is Q R. The caller folds the last triangle T into its own next product, which saves a pass.
    """
    size = tall.columns
    upper = np.zeros((0, size))  # only the first rank builds R, so that the others hold few square matrices

    def invert(lower: Array) -> bool:
        """Replace a Gram matrix by its inverse Cholesky triangle; true if that is the last step needed."""
        nonlocal upper
        trace = np.trace(lower)
        # One more step reaches round-off once the Gram matrix is near the identity.
        is_last = np.linalg.norm(lower) ** 2 - 2 * trace + size < 0.1
        for shift in (0.0, 1e-15 * size * trace):
            lower.flat[:: size + 1] += shift
            factor, has_failed = lapack.dpotrf(lower.T, clean=True)
            if not has_failed:
                factor = np.ascontiguousarray(factor)
                lower[...] = invert_upper(factor)
                upper = times_upper(factor, upper) if len(upper) else factor
                return bool(is_last)
        raise QmclError(DEFICIENT)

    for _ in range(6):
        matrix = gram(squares, tall)
        is_last = squares.comm.on_root(partial(invert, matrix))
        squares.spread(matrix)
        if is_last:
            return squares.stacked(upper), matrix
        tall.transform(partial(_times_triangle, matrix), size)
        if tall.held_rows is not None:  # else each pass needs it again
            squares.release(matrix)
        del matrix
    raise QmclError(DEFICIENT)


def _times_triangle(upper: Array, _: slice, panel: Array) -> Array:
    return times_upper(panel, upper)
