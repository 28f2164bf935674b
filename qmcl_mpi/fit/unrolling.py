"""The loss of refinement, and its gradient: the error of a closed run through a window of true steps.

With e the error of the state, δ the error of the closure terms at the state u + e, C the change that terms make
in a step, and J_k the Jacobian of stage k on the true trajectory, e takes the solver's own Runge-Kutta step, with
J_k in the place of its Euler step and the push C δ. The step's defect is then added.

The closure is evaluated in full, and only the scheme is linearised. Errors outside the patch are taken as zero,
or as periodic. A window's loss is the mean of e² over its steps, fields and cells.

Arrays are (window, feature, site). No operation mixes windows, so a window's numbers do not depend on which
others share its rank.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..base import Array
from ..data.linearised import LinearisedTrajectory
from ..data.windows import Windows
from ..domain.stencil import Stencil
from .learner import Learner


class _Operator:
    """A sparse matrix that acts on each window."""

    def __init__(self, matrix: Any, windows: int, dtype: Any) -> None:
        self._matrix = scipy.sparse.block_diag([matrix] * windows, "csr", dtype)
        self._matrix.eliminate_zeros()
        self._transposed = self._matrix.T.tocsr()

    def __call__(self, values: Array, features: int) -> Array:
        return (self._matrix @ values.ravel()).reshape(len(values), features, -1)

    def transposed(self, values: Array, features: int) -> Array:
        return (self._transposed @ values.ravel()).reshape(len(values), features, -1)


def _reaching(cells: Sequence[Array], shape: tuple[int, ...], wraps: bool) -> Any:
    """The matrix that picks the given ``cells`` along each axis; beyond the patch it wraps around, or gives zero."""
    matrix = scipy.sparse.identity(1)
    for wanted, count in zip(cells, shape, strict=True):
        picks = (wanted % count if wraps else wanted)[:, None] == np.arange(count)
        matrix = scipy.sparse.kron(matrix, scipy.sparse.csr_matrix(picks.astype(float)))
    return matrix


@dataclass(frozen=True)
class _Land:
    """Where a minibatch's windows have none. It stays as it is throughout a trajectory."""

    in_stencils: Array | None  # (window, cell of the stencil, site): false on land
    in_terms: Array | None  # (window, term, cell): false where a term must be zero


@dataclass(frozen=True)
class Tape:
    """What the forward pass leaves for the backward one."""

    memos: list[Any]
    errors: list[Array]  # after each step
    land: _Land
    losses: Array  # per window
    closed: bool


class Unrolling:
    """For a rank that has windows. Nothing here is collective."""

    def __init__(self, windows: Windows, stencil: Stencil, dtype: Any = np.float32) -> None:
        domain, shape = windows.domain, windows.shape
        self._windows, self._stencil, self._shape = windows, stencil, shape
        self._fields, self._terms = len(domain.fields), len(domain.terms)
        self._padded = tuple(n + 2 * stencil.reach for n in shape)
        self._averaging = np.ascontiguousarray(stencil.averaging_matrix(), dtype)
        self._tags = None if stencil.tags is None else np.repeat(stencil.tags, math.prod(shape))

        def per_field(matrix: Any) -> Any:
            return scipy.sparse.block_diag([matrix] * self._fields)

        def shift(offset: Array) -> Any:
            return _reaching([np.arange(n) + step for n, step in zip(shape, offset, strict=True)], shape, windows.wraps)

        with_ghosts = _reaching([np.arange(n) - stencil.reach for n in self._padded], shape, windows.wraps)
        same = scipy.sparse.identity(math.prod(shape))
        change = per_field(same)
        if domain.form == "flux":
            spacing, axes = domain.grid.spacing, np.eye(len(shape), dtype=int)
            inflows = [(same - shift(axis)) * min(spacing) / dx for axis, dx in zip(axes, spacing, strict=True)]
            change = scipy.sparse.hstack([per_field(inflow) for inflow in inflows])
        around = per_field(scipy.sparse.vstack([shift(offset) for offset in windows.offsets]))
        self._with_ghosts = _Operator(per_field(with_ghosts), windows.count, dtype)
        self._change = _Operator(change, windows.count, dtype)
        self._around = _Operator(around, windows.count, dtype)
        self._reading, self._reading_mask = (
            _Operator(own, windows.count, dtype) for own in stencil.reading_matrices(self._padded)
        )

    def _stage(self, jacobians: Array, stage: int, error: Array) -> Array:
        jacobian = jacobians[:, stage].reshape(len(error), self._fields, -1, error.shape[2])
        return np.einsum("wfnc,wnc->wfc", jacobian, self._around(error, jacobian.shape[2]))

    def _stage_transposed(self, jacobians: Array, stage: int, gradient: Array) -> Array:
        jacobian = jacobians[:, stage].reshape(len(gradient), self._fields, -1, gradient.shape[2])
        return self._around.transposed(np.einsum("wfnc,wfc->wnc", jacobian, gradient), self._fields)

    def _by_slot(self, values: Array) -> Array:
        """Put the windows of a slot side by side, as the sites of one."""
        copies, (_, features, sites) = self._windows.copies, values.shape
        return values.reshape(-1, copies, features, sites).swapaxes(1, 2).reshape(-1, features, copies * sites)

    def _by_window(self, values: Array) -> Array:
        copies, (slots, features, _) = self._windows.copies, values.shape
        return values.reshape(slots, features, copies, -1).swapaxes(1, 2).reshape(slots * copies, features, -1)

    def _land(self, true_state: Array) -> _Land:
        domain, stencil = self._windows.domain, self._stencil
        valid = domain.valid_in(self._windows.trim(true_state, stencil).swapaxes(0, 1))
        if valid is None:
            return _Land(None, None)
        in_terms = domain.valid_terms(valid, stencil.reach).swapaxes(0, 1).reshape(len(valid), self._terms, -1)
        return _Land(self._reading_mask(valid, stencil.offsets.shape[1]) > 0, in_terms)

    def stencils(self, true_state: Array, error: Array | None = None, land: _Land | None = None) -> Array:
        """What a learner gets for one step's states, with their ``error`` if they have one."""
        state = self._windows.trim(true_state, self._stencil).reshape(len(true_state), self._fields, -1)
        if error is not None:
            state = state + self._with_ghosts(error, self._fields)
        values, land = self._reading(state, self._stencil.values), land or self._land(true_state)
        return self._by_slot(self._stencil.complete(values, land.in_stencils, self._tags))

    def forward(self, learner: Learner, truth: LinearisedTrajectory, error: Array, closed: bool = True) -> Tape:
        """Run a learner that has begun through the windows, from the initial ``error``, (window, field, cell).

        Unless the run is ``closed``, every later step starts from the truth.
        """
        count, memos, errors, land = len(error), [], [], self._land(truth.state[0])
        if self._windows.domain.static:  # neither they nor land can err
            error = error * self._windows.may_change(truth.state[0])
        for step, true_state in enumerate(truth.state):
            observables, memo = learner.forward(self.stencils(true_state, error, land))
            terms = self._averaging @ self._by_window(observables).reshape(count, self._averaging.shape[1], -1)
            if land.in_terms is not None:
                terms *= land.in_terms
            push = self._change(terms - truth.terms[step], self._fields)
            error = self._windows.method.step(error, partial(self._stage, truth.jacobian[step]), push)
            error += truth.defect[step]
            memos.append(memo)
            errors.append(error)
            error = error if closed else np.zeros_like(error)
        squares = np.square(np.stack(errors, axis=1), dtype=float).reshape(count, -1)
        return Tape(memos, errors, land, squares.mean(axis=1), closed)

    def backward(self, learner: Learner, truth: LinearisedTrajectory, tape: Tape, weights: Array) -> None:
        """Add to the learner's gradients that of each window's loss times its weight."""
        count, grad_error = len(weights), np.zeros_like(tape.errors[0])
        factor = (2 * weights / (len(tape.errors) * grad_error[0].size)).astype(grad_error.dtype)[:, None, None]
        for step in reversed(range(len(tape.errors))):
            stages = partial(self._stage_transposed, truth.jacobian[step])
            grad_start, grad_push = self._windows.method.step_backward(grad_error + factor * tape.errors[step], stages)
            grad_terms = self._change.transposed(grad_push, self._terms)
            if tape.land.in_terms is not None:
                grad_terms *= tape.land.in_terms
            grad_answers = (self._averaging.T @ grad_terms).reshape(count, self._stencil.observables, -1)
            grad_raw = learner.backward(tape.memos[step], self._by_slot(grad_answers))
            if tape.closed:
                grad_values = self._stencil.complete_backward(self._by_window(grad_raw), tape.land.in_stencils)
                grad_state = self._reading.transposed(grad_values, self._fields)
                grad_error = grad_start + self._with_ghosts.transposed(grad_state, self._fields)
