"""The error of a closed run through a window of true steps, and its gradient.

A window's loss is the mean of a `StateLoss` over its steps, fields and cells. A subclass takes the solver's step.

Arrays are (window, feature, site). No operation mixes windows, so a window's numbers do not depend on which
others share its rank. A large window is cut into the same blocks of cells on any number of ranks, and the learner
takes each block as a window. A team of ranks shares out those, while each of its members takes the solver's step.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
import scipy.sparse

from ..base import Array
from ..data.steps import AnySteps
from ..data.windows import Windows
from ..domain.stencil import Stencil
from ..parallel.partition import extent
from .learner import Learner
from .minibatches import Share
from .state_loss import StateLoss


class Operator:
    """A sparse matrix that acts on each window. Its transpose may work in another precision."""

    def __init__(self, matrix: Any, windows: int, dtype: Any, of_transpose: Any = None) -> None:
        self._windows, self._matrix = windows, scipy.sparse.block_diag([matrix] * windows, "csr", dtype)
        self._matrix.eliminate_zeros()
        self._transposed = self._matrix.T.tocsr().astype(of_transpose or dtype)

    def __call__(self, values: Array, features: int) -> Array:
        return (self._matrix @ values.ravel()).reshape(self._windows, features, -1)

    def transposed(self, values: Array, features: int) -> Array:
        return (self._transposed @ values.ravel()).reshape(self._windows, features, -1)


def _own_sites(share: Share, sites: int, values: int, repeats_last: bool) -> Any:
    """The matrix from (value, site) to (own block, value, site in the block).

    Where the last block overhangs, it ``repeats_last`` or else takes nothing.
    """
    size, blocks = math.ceil(sites / share.blocks), np.arange(share.blocks)[share.own_blocks]
    site = blocks[:, None, None] * size + np.arange(size)
    columns = np.arange(values)[:, None] * sites + np.minimum(site, sites - 1)
    entries = np.broadcast_to(repeats_last | (site < sites), columns.shape).ravel().astype(float)
    rows = np.arange(columns.size)
    return scipy.sparse.csr_matrix((entries, (rows, columns.ravel())), (columns.size, values * sites))


@dataclass(frozen=True)
class Land:
    """Where the windows of a minibatch have none, at one step."""

    in_stencils: Array | None  # (window, cell of the stencil, site): false on land
    in_terms: Array | None  # (window, term, cell): false where a term must be zero
    in_sites: Array | None  # (window, 1, site): false on land, where a site gives no answer


@dataclass(frozen=True)
class Tape:
    """What the forward pass leaves for the backward one."""

    memos: list[tuple[Any, Any, Land]]  # for each step: of the learner, of the solver, and the land
    pulls: list[Array]  # after each step: half the gradient of its own cost
    losses: Array  # per window
    closed: bool


class Unrolling(ABC, Generic[AnySteps]):
    """For a rank that has windows. Both passes are collective on its team.

    Two sparse matrices act on a window: ``with_ghosts`` takes an error to the padded box that the closure reads, and
    ``change`` takes closure terms to the *push*, which is what they add to the state over a step.
    """

    def __init__(
        self,
        windows: Windows,
        share: Share,
        stencil: Stencil,
        loss: StateLoss[AnySteps],
        with_ghosts: Any,
        change: Any,
        dtype: Any,
    ) -> None:
        domain, padded = windows.domain, tuple(n + 2 * stencil.reach for n in windows.shape)
        self._windows, self._share, self._stencil, self.loss = windows, share, stencil, loss
        self._fields, self._terms = len(domain.fields), len(domain.terms)
        self._count, self._dtype = extent(share.own) * windows.copies, dtype
        self._averaging = np.ascontiguousarray(stencil.averaging_matrix(), dtype)
        reading, reading_mask = stencil.reading_matrices(padded, stencil.reach)
        sites = reading.shape[0] // (stencil.values * stencil.views)
        self._block_sites = stencil.views * math.ceil(sites / share.blocks)
        self.sites = windows.copies * self._block_sites  # in each of the learner's rows
        self._tags = None if stencil.tags is None else np.repeat(stencil.tags, self._block_sites // stencil.views)
        laying = stencil.patch_matrix(windows.shape) if stencil.patch_reach else None
        if share.blocks > 1:
            reading, reading_mask = (
                _own_sites(share, sites, own.shape[0] // sites, True) @ own for own in (reading, reading_mask)
            )
            answers = _own_sites(share, sites, stencil.observables * stencil.patch_cells * stencil.views, False).T
            laying = answers if laying is None else laying @ answers
        self._change = Operator(change, self._count, dtype)
        if with_ghosts is not None:  # which only closed runs need
            self._with_ghosts = Operator(with_ghosts, self._count, dtype)
        if domain.mask:
            self._reading_mask = Operator(reading_mask, self._count, dtype)
        # Sums of a few single-precision numbers are all but exact in double precision, in any order.
        of_sums = float if share.blocks > 1 else dtype
        self._reading = Operator(reading, self._count, dtype, of_sums)
        self._laying = None if laying is None else Operator(laying.T, self._count, dtype, of_sums)

    @abstractmethod
    def _step(self, truth: AnySteps, step: int, error: Array | None, terms: Array) -> tuple[Array, Any]:
        """The ``error`` one step later, and what `_step_backward` will need. At a true state it is None."""

    @abstractmethod
    def _step_backward(
        self, truth: AnySteps, step: int, memo: Any, gradient: Array, factor: Array
    ) -> tuple[Array, Array]:
        """From the gradient of the later error to those of the earlier one and of the push.

        ``factor`` times an error is the gradient of its square's part in the loss.
        """

    def _by_slot(self, values: Array) -> Array:
        """Put the windows of a slot side by side, as the sites of one."""
        copies, (_, features, sites) = self._windows.copies, values.shape
        return values.reshape(-1, copies, features, sites).swapaxes(1, 2).reshape(-1, features, copies * sites)

    def _by_window(self, values: Array) -> Array:
        copies, (slots, features, _) = self._windows.copies, values.shape
        return values.reshape(slots, features, copies, -1).swapaxes(1, 2).reshape(slots * copies, features, -1)

    def _by_block(self, operator: Operator, values: Array, features: int) -> Array:
        """From whole windows to (window × own block, feature, site)."""
        return operator(values, 1).reshape(-1, features, self._block_sites)

    def _from_blocks(self, operator: Operator, values: Array, features: int) -> Array:
        """The way back, summed over the team."""
        return self._share.team.sum(operator.transposed(values, features)).astype(self._dtype, copy=False)

    def land(self, true_state: Array) -> Land:
        domain, stencil = self._windows.domain, self._stencil
        valid = domain.valid_in(self._windows.trim(true_state, stencil).swapaxes(0, 1))
        if valid is None:
            return Land(None, None, None)
        in_terms = domain.valid_terms(valid, stencil.reach, on_coasts=True)
        in_terms = in_terms.swapaxes(0, 1).reshape(len(valid), self._terms, -1)
        in_stencils = self._by_block(self._reading_mask, valid, stencil.offsets.shape[1]) > 0
        return Land(in_stencils, in_terms, in_stencils[:, stencil.anchors[:1]])

    def _on_water(self, push: Array, true_state: Array) -> Array:
        """A push (window, field, cell), or its gradient, without the part that a flux on a coast gives to the land."""
        if not self._windows.domain.coast_terms.any():
            return push
        return push * self._windows.may_change(true_state)

    def stencils(self, true_state: Array, error: Array | None, land: Land) -> Array:
        """What a learner gets for one step's states, with their ``error`` if they have one."""
        state = self._windows.trim(true_state, self._stencil).reshape(len(true_state), self._fields, -1)
        if error is not None:
            state = state + self._with_ghosts(error, self._fields)
        values = self._by_block(self._reading, state, self._stencil.values)
        return self._by_slot(self._stencil.complete(values, land.in_stencils, self._tags))

    def _terms_of(self, answers: Array, land: Land) -> Array:
        """(window, term, place), from a learner's answers."""
        answers = self._by_window(answers)
        if land.in_sites is not None:
            answers = answers * land.in_sites
        if self._laying is not None:
            answers = self._from_blocks(self._laying, answers, 1)
        terms = self._averaging @ answers.reshape(len(answers), self._averaging.shape[1], -1)
        return terms if land.in_terms is None else terms * land.in_terms

    def _terms_backward(self, grad_terms: Array, land: Land) -> Array:
        grad_answers = self._averaging.T @ (grad_terms if land.in_terms is None else grad_terms * land.in_terms)
        grad_answers = grad_answers.reshape(len(grad_terms), self._stencil.observables, -1)
        if self._laying is not None:
            answers = self._stencil.observables * self._stencil.patch_cells
            grad_answers = self._by_block(self._laying, grad_answers, answers)
        if land.in_sites is not None:
            grad_answers *= land.in_sites
        return self._by_slot(grad_answers)

    def at_cells(self, values: Array) -> Array:
        """From a learner's (window, value, site) to (window, cell, value), in the first view. For uncut windows."""
        rim = self._stencil.rim
        in_space = values.reshape(*values.shape[:2], self._stencil.views, *np.add(self._windows.shape, 2 * rim))
        cells = (slice(first, first + count) for first, count in zip(rim, self._windows.cells, strict=True))
        return in_space[(slice(None), slice(None), 0, *cells)].reshape(*values.shape[:2], -1).swapaxes(1, 2)

    def forward(self, learner: Learner, truth: AnySteps, error: Array | None = None) -> Tape:
        """Run a learner that has begun through the windows, from the initial ``error``, (window, field, cell).

        Without that error the run is not closed, and every step starts from the truth.
        """
        is_closed = error is not None
        if error is not None and self._windows.domain.static:  # neither static fields nor land start with an error
            error = error * self._windows.may_change(truth.state[0])
        costs = np.zeros(self._count)
        memos = []
        pulls = []
        land = self.land(truth.state[0])
        for step, true_state in enumerate(truth.state):
            if step and not is_closed:  # the mask of files may change in time
                land = self.land(true_state)
            answers, of_learner = learner.forward(self.stencils(true_state, error, land))
            later, of_solver = self._step(truth, step, error, self._terms_of(answers, land))
            cost, pull = self.loss(later, truth, step)
            costs += cost
            memos.append((of_learner, of_solver, land))
            pulls.append(pull)
            error = later if is_closed else None
        return Tape(memos, pulls, costs / (len(pulls) * pulls[0][0].size), is_closed)

    def backward(self, learner: Learner, truth: AnySteps, tape: Tape, weights: Array) -> None:
        """Add to the learner's gradients that of each window's loss times its weight."""
        grad_error = np.zeros_like(tape.pulls[0])
        factor = (2 * weights / (len(tape.pulls) * grad_error[0].size)).astype(grad_error.dtype)[:, None, None]
        for step in reversed(range(len(tape.pulls))):
            of_learner, of_solver, land = tape.memos[step]
            gradient = grad_error + factor * tape.pulls[step]
            grad_start, grad_push = self._step_backward(truth, step, of_solver, gradient, factor)
            grad_push = self._on_water(grad_push, truth.state[step])
            grad_answers = self._terms_backward(self._change.transposed(grad_push, self._terms), land)
            if not tape.closed:
                learner.add_gradients(of_learner, grad_answers)
                continue
            grad_raw = learner.backward(of_learner, grad_answers)
            grad_values = self._stencil.complete_backward(self._by_window(grad_raw), land.in_stencils)
            grad_state = self._from_blocks(self._reading, grad_values, self._fields)
            grad_error = grad_start + self._with_ghosts.transposed(grad_state, self._fields)
