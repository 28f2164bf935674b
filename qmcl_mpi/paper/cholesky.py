"""K ≈ F Fᵀ by accelerated randomly pivoted Cholesky (Epperly, Tropp and Webber), distributed by rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from ..base import Array, slices
from ..kernels.gaussian import Gaussian, Points
from ..parallel.algebra import PANEL_ROWS, StoredTall, StreamedTall, Tall, invert_upper, product, times_upper
from ..parallel.communicator import Communicator
from ..parallel.sampling import collect, draw_weighted

EXHAUSTED = 1e-8  # a mean residual below this leaves nothing but round-off to pivot on


@dataclass(frozen=True)
class Pivots:
    """All that is needed to go on with a factorisation, on any number of ranks."""

    indices: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    rounds: int = 0


@dataclass(frozen=True)
class Factor:
    rows: Tall
    pivots: Array
    trace_error: float  # trace(K - F Fᵀ) / trace(K)


def proposals_per_round(rank: int) -> int:
    return min(256, max(16, rank // 4))


def _accept(residual: Array, uniforms: Array, most: int) -> tuple[list[int], Array]:
    """Thin proposals to the law of one-at-a-time pivoting; also the Cholesky triangle of those kept."""
    thresholds = np.maximum(uniforms * np.diag(residual), 0.01 * EXHAUSTED)
    remaining = np.diag(residual).copy()
    upper = np.zeros((min(most, len(residual)), len(residual)))
    kept: list[int] = []
    for j in range(len(residual)):
        if remaining[j] > thresholds[j]:
            k = len(kept)
            upper[k, j:] = (residual[j, j:] - upper[:k, j] @ upper[:k, j:]) / np.sqrt(remaining[j])
            remaining[j:] -= upper[k, j:] ** 2
            kept.append(j)
            if len(kept) == most:
                break
    return kept, np.ascontiguousarray(upper[: len(kept), kept])


class _Factorisation:
    """F = K(·, S) U⁻¹ for pivots S with K(S, S) = UᵀU: stored, or regenerated from S and U⁻¹."""

    def __init__(self, comm: Communicator, points: Points, kernel: Gaussian, rank: int, store: bool) -> None:
        self.comm, self.points, self.kernel = comm, points, kernel
        self.stored = np.empty((points.count, rank)) if store else None
        self.keys = kernel.keys(points.at(slice(0, 0)))
        self.inverse = np.zeros((0, 0))
        self.residual = np.ones(points.count)
        self.done = 0

    def _regenerate(self, coordinates: Array) -> Array:
        return times_upper(self.kernel.block(coordinates, self.keys), self.inverse)

    def restore(self, pivots: Array, per_round: int) -> None:
        for part in slices(len(pivots), per_round):
            coordinates, rows = self.fetch(pivots[part])
            upper = scipy.linalg.cholesky(self.residual_block(coordinates, rows))
            self.extend(coordinates, rows, np.ascontiguousarray(upper))

    def residual_block(self, coordinates: Array, rows_of_f: Array) -> Array:
        """Among some points, with the first rank's rounding."""
        block: Array = self.kernel.block(coordinates, self.kernel.keys(coordinates)) - rows_of_f @ rows_of_f.T
        return self.comm.fill_from(block)

    def _record(self, rows: slice, columns: slice, values: Array) -> None:
        self.residual[rows] = np.maximum(self.residual[rows] - np.einsum("ij,ij->i", values, values), 0.0)
        if self.stored is not None:
            self.stored[rows, columns] = values

    def fetch(self, indices: Array) -> tuple[Array, Array]:
        """Coordinates and rows of F at global indices, on every rank."""

        def both(local: Array) -> Array:
            coordinates = self.points.at(local)
            rows = self._regenerate(coordinates) if self.stored is None else self.stored[local, : self.done]
            return np.hstack([coordinates, rows])

        found = collect(self.comm, indices, self.points.own, both)
        split = found.shape[1] - self.done
        return found[:, :split], np.ascontiguousarray(found[:, split:])

    def extend(self, coordinates: Array, rows_of_f: Array, upper: Array) -> None:
        """Append the columns of new pivots, whose residual block is ``upper.T @ upper``."""
        old, new = self.done, slice(self.done, self.done + len(upper))
        keys, inverse = self.kernel.keys(coordinates), invert_upper(upper)
        self.keys = np.vstack([self.keys, keys])
        if self.stored is None:
            corner = -self.inverse @ rows_of_f.T @ inverse
            self.inverse = np.block([[self.inverse, corner], [np.zeros((len(upper), old)), inverse]])
        for rows in slices(self.points.count, PANEL_ROWS):
            if self.stored is None:
                values = product(self.kernel.block(self.points.at(rows), self.keys), self.inverse[:, new])
            else:
                values = self.kernel.block(self.points.at(rows), keys)
                if old:
                    values -= product(self.stored[rows, :old], rows_of_f.T)
                values = times_upper(values, inverse)
            self._record(rows, new, values)
        self.done = new.stop

    def tall(self) -> Tall:
        if self.stored is not None:
            return StoredTall(self.stored[:, : self.done])
        return StreamedTall(self.points.count, self.done, lambda rows: self._regenerate(self.points.at(rows)))


def pivoted_cholesky(
    comm: Communicator,
    points: Points,
    kernel: Gaussian,
    rank: int,
    seed: Sequence[int],
    store: bool = True,
    start: Pivots | None = None,
    after_round: Callable[[Pivots], None] | None = None,
) -> Factor:
    """Factor to ``rank`` columns, or fewer once the residual is exhausted. Collective.

    The pivots depend on ``seed`` but not on the communicator. With ``store`` false, F is never held.
    """
    work = _Factorisation(comm, points, kernel, rank, store)
    state = start or Pivots()
    work.restore(state.indices, proposals_per_round(rank))
    while work.done < rank:
        uniforms = np.random.default_rng([*seed, state.rounds]).random((2, proposals_per_round(rank)))
        proposed, trace = draw_weighted(comm, work.residual, points.own.start, uniforms[0])
        if trace <= EXHAUSTED * points.total:
            break
        coordinates, rows = work.fetch(proposed)
        kept, upper = _accept(work.residual_block(coordinates, rows), uniforms[1], rank - work.done)
        if not kept:
            break
        work.extend(coordinates[kept], rows[kept], upper)
        state = Pivots(np.concatenate([state.indices, proposed[kept]]), state.rounds + 1)
        if after_round is not None:
            after_round(state)
    return Factor(work.tall(), state.indices, float(comm.sum(work.residual.sum())) / points.total)
