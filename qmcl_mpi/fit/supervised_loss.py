"""What training from data lowers: the squared error of the outputs, with a weight of its own on their long waves.

A subgrid forcing has nearly all its variance near the grid scale, but a closed run feels its long waves most. With L a
smoothing, y the closure and t the truth, each in units of the truth's spread, the loss is the mean of

    (y - t)² + long_weight (L y - long_gain L t)² / mean (L t)².
"""

import functools
from functools import partial

import numpy as np

from ..base import Array, slices
from ..config.sections import RefinementSettings
from ..data.read_ahead import Key, ReadAhead
from ..data.tiles import Example, Examples
from .descent import LATER_ROUNDS
from .learner import Heads
from .minibatches import Share, Totals
from .patch_start import SAMPLE_TILES
from .tile_pass import TilePass

PASSES = 4  # of the filter (1, 2, 1) / 4 along each axis, which halves a wave of 7.7 cells
LEAST_LONG_SHARE = 1e-3
TOGETHER = 64  # tiles with memory, in one pass
ORDER, TURNS = 31, 32  # the keys of these random streams


@functools.cache
def _smoothing(cells: int) -> Array:
    """The matrix of L along one axis, with a row for each cell whose whole neighbourhood is there."""
    matrix = np.eye(cells, dtype=np.float32)
    for _ in range(min(PASSES, (cells - 1) // 2)):
        matrix = (matrix[:-2] + 2 * matrix[1:-1] + matrix[2:]) / 4
    return matrix


def _along_space(values: Array, matrices: list[Array]) -> Array:
    for axis, matrix in enumerate(matrices, start=1):
        values = (values.swapaxes(axis, -1) @ matrix.T).swapaxes(axis, -1)
    return values


def long_waves(values: Array, counted: Array) -> Array:
    """L, for (time, *cells). It is zero wherever it would take in a cell that is not counted."""
    matrices = [_smoothing(n) for n in counted.shape[1:]]
    return _along_space(values, matrices) * (_along_space((~counted).astype(np.float32), matrices) == 0)


def long_shares(examples: Examples) -> Array:
    """Per output, the mean of (L t)² over all views. Collective."""
    sums = np.zeros(len(examples.domain.outputs) + 1)
    for example in examples.own_share(SAMPLE_TILES):
        squares = [np.square(long_waves(target, example.counted)).sum() for target in example.targets]
        sums += [*squares, example.counted.sum()]
    examples.comm.sum(sums)
    shares = np.mean([abs(transform.outputs) @ sums[:-1] for transform in examples.domain.group], axis=0) / sums[-1]
    return np.maximum(shares, LEAST_LONG_SHARE)


class SupervisedLoss:
    """A minibatch's windows are tiles. Each pass takes every tile once, in a random order and a random view."""

    undisturbed = slice(None)
    remedy = "look for a few huge values among the inputs and outputs, or raise measurement.regularisation"

    def __init__(
        self, learner: Heads, examples: Examples, slots: int, settings: RefinementSettings, shares: Array, seed: int
    ) -> None:
        self._heads, self._examples, self._seed = learner.heads, examples, seed
        self._long_weights, self._gain = (
            ((settings.long_weight or 0.0) / shares).tolist(),
            1.0 if settings.long_gain is None else settings.long_gain,
        )
        self.comm, self._share = examples.comm, Share.of(examples.comm, slots)
        self._values = sum(values.size for values in learner.parameters)
        self._reader = ReadAhead(lambda keys: [self._own_examples(key) for key in keys])
        self.arrays: dict[str, Array] = {}
        self._order: tuple[tuple[int, ...], Array] = (), np.zeros(0, int)

    def highest_rate(self, index: int) -> float:
        return LATER_ROUNDS if index else 1.0

    def example(self, key: Key, window: int) -> Example:
        round_index, attempt, number = key
        passes, place = divmod(number * self._share.slots + window, self._examples.tiles.count)
        stream = (self._seed, ORDER, round_index, attempt, passes)
        if self._order[0] != stream:
            self._order = stream, np.random.default_rng(stream).permutation(self._examples.tiles.count)
        turn = np.random.default_rng([self._seed, TURNS, *key, window]).integers(len(self._examples.domain.group))
        return self._examples.get(int(self._order[1][place]), int(turn))

    def _loss(self, output: int, closure: Array, example: Example) -> tuple[float, Array]:
        """A sum over the cells, and its gradient with respect to the closure."""
        target, counted = example.target(self._heads[output].features.features.stencil), example.counted
        error = (closure - target) * counted
        loss, gradient = float(np.square(error).sum()), 2 * error
        if weight := self._long_weights[output]:
            long_error = long_waves(closure - self._gain * target, counted)
            loss += weight * float(np.square(long_error).sum())
            gradient += 2 * weight * _along_space(long_error, [_smoothing(n).T for n in counted.shape[1:]])
        return loss, gradient

    def _there_and_back(self, examples: list[Example]) -> tuple[Array, Array]:
        """Each example's loss per cell, and its flat gradient."""
        losses, gradients, cells = np.zeros(len(examples)), [], examples[0].counted.size
        for output, head in enumerate(self._heads):
            done = TilePass(head, examples)
            own, grad_outputs = zip(*map(partial(self._loss, output), done.outputs, examples), strict=True)
            losses += np.divide(own, cells)
            gradients += [part.reshape(len(examples), -1) for part in done.backward([g / cells for g in grad_outputs])]
        return losses, np.hstack(gradients)

    def _own_examples(self, key: Key) -> list[Example]:
        return [self.example(key, window) for window in range(self._share.slots)[self._share.own]]

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        totals = Totals(self._share, self._values)
        if self._share.rows:
            examples, own = self._reader[key], self._share.own
            # A whole tile fills the cache. One time of it is too small for a call of its own.
            for slots in slices(own.stop, TOGETHER if self._heads[0].memory else 1, own.start):
                totals.add(slots, *self._there_and_back(examples[slots.start - own.start : slots.stop - own.start]))
        return totals.of_all_ranks()
