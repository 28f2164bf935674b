"""What training from data lowers: the squared error of the outputs, with a weight of its own on their long waves.

A subgrid forcing has nearly all its variance near the grid scale, but a closed run feels its long waves most. With L a
smoothing, y the closure and t the truth, each in units of the truth's spread, the loss is the mean of

    (y - t)² + long_weight (L y - long_gain L t)² / mean (L t)².
"""

import functools

import numpy as np

from ...base import Array
from ...data.tiles import Example, Examples
from ...evaluators.from_data.settings import RefinementSettings
from ...parallel.partition import share
from .learner import Learner
from .outlook import SAMPLE_TILES

PASSES = 4  # of the filter (1, 2, 1) / 4 along each axis, which halves a wave of 7.7 cells
LEAST_LONG_SHARE = 1e-3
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
    """Per output, the mean of (L t)². Collective."""
    sums = np.zeros(len(examples.units.mean) - examples.inputs + 1)
    for example in examples.own_share(SAMPLE_TILES):
        squares = [np.square(long_waves(target, example.counted)).sum() for target in example.targets]
        sums += [*squares, example.counted.sum()]
    examples.comm.sum(sums)
    return np.maximum(sums[:-1] / sums[-1], LEAST_LONG_SHARE)


class SupervisedLoss:
    """A minibatch's windows are tiles. Each pass takes every tile once, in a random order and a random view."""

    undisturbed = slice(None)
    remedy = "look for a few huge values among the inputs and outputs, or raise measurement.regularisation"

    def __init__(
        self, learner: Learner, examples: Examples, settings: RefinementSettings, shares: Array, seed: int
    ) -> None:
        self._learner, self._examples, self._seed = learner, examples, seed
        self._long_weights, self._gain = (settings.long_weight / shares).tolist(), settings.long_gain
        self.comm, self.slots = examples.comm, settings.windows
        self._order: tuple[tuple[int, ...], Array] = (), np.zeros(0, int)

    def example(self, key: tuple[int, int, int], window: int) -> Example:
        round_index, attempt, number = key
        passes, place = divmod(number * self.slots + window, self._examples.tiles.count)
        stream = (self._seed, ORDER, round_index, attempt, passes)
        if self._order[0] != stream:
            self._order = stream, np.random.default_rng(stream).permutation(self._examples.tiles.count)
        turn = np.random.default_rng([self._seed, TURNS, *key, window]).integers(len(self._examples.views))
        return self._examples.get(int(self._order[1][place]), int(turn))

    def _loss(self, output: int, closure: Array, example: Example) -> tuple[float, Array]:
        """A sum over the cells, and its gradient with respect to the closure."""
        target, counted = example.targets[output], example.counted
        error = (closure - target) * counted
        loss, gradient = float(np.square(error).sum()), 2 * error
        if weight := self._long_weights[output]:
            long_error = long_waves(closure - self._gain * target, counted)
            loss += weight * float(np.square(long_error).sum())
            gradient += 2 * weight * _along_space(long_error, [_smoothing(n).T for n in counted.shape[1:]])
        return loss, gradient

    def own_gradients(self, key: tuple[int, int, int], level: float) -> tuple[slice, Array, Array]:
        own, heads = share(self.slots, self.comm.size, self.comm.rank), self._learner.heads()
        losses, gradients = [], []
        for window in range(own.start, own.stop):
            example, total, parts = self.example(key, window), 0.0, []
            for output, head in enumerate(heads):
                reading = head.read(example.inputs, example.valid, example.ghosts)
                strengths = reading.strengths
                loss, by_output = self._loss(output, head.lay(strengths, reading.shape), example)
                parts += self._learner.gradients(output, head, reading, strengths, by_output / by_output.size)
                total += loss / by_output.size
            losses.append(total)
            gradients.append(np.concatenate([part.ravel() for part in parts]))
        return own, np.array(losses), np.array(gradients)
