"""Closed runs of a user's own solver. The way forward is the solver itself, and the way back an `Adjoint`."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from ..base import Array
from ..data.whole_windows import WholeSteps, WholeWindows
from ..domain.domain import Domain
from ..domain.ghosts import Ghosts
from ..domain.stencil import Stencil
from ..solvers.black_box import BlackBox
from .adjoints import Adjoint
from .jacobian import advance_windows
from .minibatches import Share
from .state_loss import StateLoss
from .unrolling import Unrolling

# A solver may remove a part of any push, as a pressure solve does, and nothing else would keep that part from growing.
# So a push counts as an error too. Its weight is this times the error's share in the squares of both.
PUSH_PENALTY = 0.1


def _picking(index: Array, factors: Array | float, count: int) -> Any:
    """The matrix whose row i takes place ``index[i]`` out of ``count``, times its factor."""
    rows = np.arange(len(index))
    return scipy.sparse.csr_matrix((np.broadcast_to(factors, rows.shape), (rows, index)), (len(index), count), float)


def _on_all_axes(matrices: list[Any]) -> Any:
    return functools.reduce(scipy.sparse.kron, matrices)


def _with_ghosts(domain: Domain, shape: tuple[int, ...], reach: int) -> Any:
    grid, box = domain.grid, tuple(slice(-reach, n + reach) for n in shape)
    ghosts, by_axis = Ghosts(domain, box), []
    for axis, (span, cells) in enumerate(zip(box, grid.cells, strict=True)):
        index, factors = ghosts.of_errors(axis, np.arange(span.start, span.stop) % cells, len(domain.fields))
        by_axis.append([_picking(*own, cells) for own in zip(index, factors, strict=True)])
    return scipy.sparse.block_diag([_on_all_axes(list(matrices)) for matrices in zip(*by_axis, strict=True)])


def _inflow(domain: Domain, shape: tuple[int, ...], axis: int, field: int) -> Any:
    """From the flux of a field at the lower faces along one axis to its push."""
    grid = domain.grid
    matrices = [_picking(np.arange(cells), 1.0, sites) for cells, sites in zip(grid.cells, shape, strict=True)]
    is_open = np.ones(shape[axis])
    is_open[[0, -1]] = [domain.passes(axis, side)[field] for side in (0, -1)]
    upper = _picking(np.arange(1, grid.cells[axis] + 1) % shape[axis], 1.0, shape[axis])
    matrices[axis] = (matrices[axis] - upper) @ scipy.sparse.diags(
        is_open * domain.term_length / (grid.spacing[axis] or 1.0)
    )
    return _on_all_axes(matrices)


def push_matrix(domain: Domain, shape: tuple[int, ...]) -> Any:
    """From closure terms on a box of this ``shape`` to what they add to the outputs in the cells of the grid."""
    fields = range(len(domain.outputs))
    if domain.form == "tendency":
        return scipy.sparse.identity(len(fields) * domain.grid.size)
    by_axis = ([_inflow(domain, shape, axis, field) for field in fields] for axis in range(len(shape)))
    return scipy.sparse.hstack([scipy.sparse.block_diag(matrices) for matrices in by_axis])


class SolverUnrolling(Unrolling[WholeSteps]):
    """A window in which the solver fails has NaN for its loss, and so drops out of its minibatch."""

    def __init__(
        self,
        windows: WholeWindows,
        share: Share,
        stencil: Stencil,
        solver: BlackBox,
        adjoint: Adjoint,
        loss: StateLoss[Any],
        dtype: Any = np.float32,
    ) -> None:
        domain = windows.domain
        with_ghosts, change = _with_ghosts(domain, windows.shape, stencil.reach), push_matrix(domain, windows.shape)
        super().__init__(windows, share, stencil, loss, with_ghosts, change, dtype)
        self._solver = solver
        self._adjoint = adjoint
        self._unit = windows.unit

    def _step(self, truth: WholeSteps, step: int, error: Array | None, terms: Array) -> tuple[Array, Any]:
        now = truth.now[step]
        push = self._on_water(self._change(terms, self._fields), truth.state[step])
        state = now if error is None else now + self._unit * error.reshape(now.shape)
        forcing = self._unit / self._windows.domain.time_step * push.reshape(now.shape)
        later = (advance_windows(self._solver, state, forcing) - truth.later[step]) / self._unit
        later = later.reshape(push.shape).astype(self._dtype)
        return later, (state, forcing, push, later)

    def _step_backward(
        self, truth: WholeSteps, step: int, memo: Any, gradient: Array, factor: Array
    ) -> tuple[Array, Array]:
        state, forcing, push, later = memo
        found = self._adjoint(state, forcing, gradient.reshape(state.shape))
        grad_start, grad_push = (values.reshape(gradient.shape).astype(self._dtype, copy=False) for values in found)
        squares = [np.square(values).sum(axis=(1, 2), keepdims=True) for values in (later, push)]
        pull = self.loss.weighed(push)
        return grad_start, grad_push + factor * PUSH_PENALTY * squares[0] / (squares[0] + squares[1] + 1e-30) * pull
