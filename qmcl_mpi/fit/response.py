"""How a solver carries a small change through one step, fitted to changes that it has been seen to carry.

Let d be a small change of the state, and p one of the *push*, which is the forcing times the time step. They change
the next state by

    Σₐ Aₐ ∗ (lₐ d) + B ∗ p.

The *levels* lₐ are 1, the fields, and whatever else tells the cells apart. Each Aₐ and B is a short convolution,
found by least squares. That is right to first order in the time step for a quadratic flux. Whatever else the solver
does is averaged, which only damps the answer. Behind an end of the grid, and on land, lie zeros.

Arrays are normalised, and (field, window, *box). An error in the response bends a gradient, and never a loss.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..base import Array
from ..domain.grid import Grid
from ..parallel.communicator import Communicator
from ..parallel.halo import Halo
from ..parallel.partition import Box, widened
from .minibatches import alike_on_any_ranks

REACH = {1: 4, 2: 2, 3: 1}  # of a convolution, in steps from cell to cell, by the number of dimensions
MOST_UNKNOWNS = 1024  # for one field; with more, the levels are left out
RIDGE = 1e-6


class Response:
    """For states of so many ``fields``, with so many ``levels`` besides 1, on the ``boxes`` of a ``grid``.

    `add` and `transposed` are collective on ``comm``. ``misfit`` is the share of the answers' RMS that the fit leaves
    unexplained.
    """

    def __init__(self, grid: Grid, comm: Communicator, boxes: Sequence[Box], fields: int, levels: int) -> None:
        reach = REACH[grid.ndim]
        self._halo = Halo(comm, boxes, grid.cells, grid.periodic, reach)
        self._inside = grid.holds(widened(self._halo.box, reach))
        offsets = [
            own for own in itertools.product(range(-reach, reach + 1), repeat=grid.ndim) if np.abs(own).sum() <= reach
        ]
        self._shifts = [
            (
                ...,
                *(
                    slice(reach + step, reach + step + count)
                    for step, count in zip(own, self._halo.own_shape, strict=True)
                ),
            )
            for own in offsets
        ]
        self._fields = fields
        self._levels = levels if len(offsets) * (levels + 2) * fields <= MOST_UNKNOWNS else 0
        self.unknowns = len(offsets) * (self._levels + 2) * fields
        self._products = np.zeros([self.unknowns + fields] * 2)

    def _neighbours(self, values: Array) -> list[Array]:
        """The ``values`` at each offset."""
        padded = self._halo.pad(values, is_state=False) * self._inside
        return [padded[shift] for shift in self._shifts]

    def _causes(self, levels: Array, change: Array, push: Array) -> list[Array]:
        return self._neighbours(np.concatenate([push, change, *(level * change for level in levels[: self._levels])]))

    def add(self, levels: Array, change: Array, push: Array, answer: Array, counted: Array) -> None:
        """One observation: a ``change`` and a ``push`` gave this ``answer``. It counts at the ``counted`` cells."""
        rows = np.concatenate([values[:, counted] for values in (*self._causes(levels, change, push), answer)])
        self._products += rows @ rows.T

    def fit(self, comm: Communicator) -> None:
        """To the observations of all these ranks."""
        products = alike_on_any_ranks(comm.sum(self._products), bits=32)
        normal = products[: self.unknowns, : self.unknowns]
        cross = products[: self.unknowns, self.unknowns :]
        self._fitted = fitted = np.linalg.solve(
            normal + (RIDGE * np.diag(normal).mean() + 1e-30) * np.eye(len(normal)), cross
        )
        total = np.trace(products[self.unknowns :, self.unknowns :]) + 1e-30
        self.misfit = math.sqrt(max(0.0, 1 - np.vdot(cross, fitted) / total))
        # The offsets are symmetric, so the transpose of a convolution takes them in reverse.
        by_offset = fitted.reshape(len(self._shifts), -1, self._fields)[::-1]
        self._transpose = by_offset.swapaxes(0, 1).reshape(by_offset.shape[1], -1)

    @property
    def push_gains(self) -> Array:
        """(pushed field, field): what the solver makes of a push that is the same in all cells."""
        return self._transpose[: self._fields].reshape(self._fields, -1, self._fields).sum(axis=1)

    def times(self, levels: Array, change: Array, push: Array) -> Array:
        """The change of the next state."""
        return np.tensordot(self._fitted, np.concatenate(self._causes(levels, change, push)), (0, 0))

    def transposed(self, levels: Array, gradient: Array) -> tuple[Array, Array]:
        """From the ``gradient`` of the next state to those of the state and of the push."""
        of_causes = np.tensordot(self._transpose, np.concatenate(self._neighbours(gradient)), 1)
        of_push, of_change, *of_products = np.split(of_causes, self._levels + 2)
        for level, of_product in zip(levels, of_products, strict=False):
            of_change += level * of_product
        return of_change, of_push
