"""Closed runs of our own solver on patches, with its scheme linearised about the truth.

With e the error of the state, δ the error of the closure terms at the state u + e, C the change that terms make
in a step, and J the Jacobian of a stage on the true trajectory, e takes the solver's own Runge-Kutta step, with
J in the place of its Euler step and the push C δ. The step's defect is then added.

The closure is evaluated in full. Errors outside the patch are taken as zero, or as periodic.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..base import Array
from ..data.linearised import LinearisedTrajectory
from ..data.linearised_windows import LinearisedWindows
from ..domain.stencil import Stencil
from .minibatches import Share
from .state_loss import StateLoss
from .unrolling import Operator, Unrolling


def _reaching(cells: Sequence[Array], shape: tuple[int, ...], wraps: bool) -> Any:
    """The matrix that picks the given ``cells`` along each axis; beyond the patch it wraps around, or gives zero."""
    matrix = scipy.sparse.identity(1)
    for wanted, count in zip(cells, shape, strict=True):
        picks = (wanted % count if wraps else wanted)[:, None] == np.arange(count)
        matrix = scipy.sparse.kron(matrix, scipy.sparse.csr_matrix(picks.astype(float)))
    return matrix


def _shift(windows: LinearisedWindows, offset: Array) -> Any:
    shape = windows.shape
    return _reaching([np.arange(n) + step for n, step in zip(shape, offset, strict=True)], shape, windows.wraps)


def _per_field(windows: LinearisedWindows, matrix: Any) -> Any:
    return scipy.sparse.block_diag([matrix] * len(windows.domain.fields))


def ghost_matrix(windows: LinearisedWindows, reach: int) -> Any:
    """From an error to the same with ghost cells."""
    cells = [np.arange(-reach, n + reach) for n in windows.shape]
    return _per_field(windows, _reaching(cells, windows.shape, windows.wraps))


def change_matrix(windows: LinearisedWindows) -> Any:
    """From closure terms to their push."""
    same, spacing = scipy.sparse.identity(math.prod(windows.shape)), windows.domain.grid.spacing
    if windows.domain.form != "flux":
        return _per_field(windows, same)
    axes = np.eye(len(spacing), dtype=int)
    inflows = [(same - _shift(windows, axis)) * min(spacing) / dx for axis, dx in zip(axes, spacing, strict=True)]
    return scipy.sparse.hstack([_per_field(windows, inflow) for inflow in inflows])


def _within_ends(values: Array, truth: LinearisedTrajectory) -> Array:
    return values * truth.within[0][:, None] if truth.within.size else values


class LinearisedUnrolling(Unrolling[LinearisedTrajectory]):
    def __init__(self, windows: LinearisedWindows, share: Share, stencil: Stencil, dtype: Any = np.float32) -> None:
        matrices = ghost_matrix(windows, stencil.reach), change_matrix(windows)
        super().__init__(windows, share, stencil, StateLoss(windows.domain), *matrices, dtype)
        self._changing = windows.domain.changing
        picked = scipy.sparse.identity(self._fields, format="csr")[self._changing]
        around = scipy.sparse.kron(picked, scipy.sparse.vstack([_shift(windows, offset) for offset in windows.offsets]))
        self._method, self._around = windows.method, Operator(around, self._count, dtype)

    def _stage(self, jacobian: Array, error: Array) -> Array:
        jacobian, stepped = jacobian.reshape(len(error), len(self._changing), -1, error.shape[2]), np.zeros_like(error)
        stepped[:, self._changing] = np.einsum("wfnc,wnc->wfc", jacobian, self._around(error, jacobian.shape[2]))
        return stepped

    def _stage_transposed(self, jacobian: Array, gradient: Array) -> Array:
        jacobian = jacobian.reshape(len(gradient), len(self._changing), -1, gradient.shape[2])
        return self._around.transposed(np.einsum("wfnc,wfc->wnc", jacobian, gradient[:, self._changing]), self._fields)

    def _step(self, truth: LinearisedTrajectory, step: int, error: Array | None, terms: Array) -> tuple[Array, None]:
        push = self._on_water(self._change(terms - truth.terms[step], self._fields), truth.state[step])
        start = np.zeros_like(push) if error is None else error
        error = self._method.step(start, lambda _, own: self._stage(truth.jacobian[step], own), push)
        return _within_ends(error + truth.defect[step], truth), None

    def _step_backward(
        self, truth: LinearisedTrajectory, step: int, memo: None, gradient: Array, factor: Array
    ) -> tuple[Array, Array]:
        gradient = _within_ends(gradient, truth)
        return self._method.step_backward(gradient, lambda _, own: self._stage_transposed(truth.jacobian[step], own))
