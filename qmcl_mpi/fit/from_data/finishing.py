"""What a trained head still needs, and how well it does: its error, its reach and the variance of its error."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...base import Array
from ...data.tiles import Example, Examples
from ...evaluators.from_data.head import Head
from ...evaluators.from_data.model import LARGEST_EXPONENT

ERROR_TILES, REACH_TILES, VARIANCE_TILES = 384, 1536, 128
NEWTON_STEPS, RIDGE = 25, 1e-4
LEAST_VARIANCE = 1e-14  # of a scaled output: round-off in single precision

Predictor = Callable[[Example], Array]


def predictor(head: Head) -> Predictor:
    def predict(example: Example) -> Array:
        reading = head.read(example.inputs, example.valid, example.ghosts)
        return head.lay(reading.strengths, reading.shape)

    return predict


def relative_errors(examples: Examples, predictors: Sequence[Predictor]) -> Array:
    """Per output, the RMS error over that of giving the training data's mean. Collective."""
    sums = np.zeros((2, len(predictors)))
    with np.errstate(all="ignore"):
        for example in examples.own_share(ERROR_TILES):
            for output, predict in enumerate(predictors):
                target = example.targets[output][example.counted]
                error = predict(example)[example.counted] - target
                sums[:, output] += np.square(error).sum(), np.square(target).sum()
        examples.comm.sum(sums)
        return np.sqrt(sums[0] / np.maximum(sums[1], LEAST_VARIANCE))


def reach_of(examples: Examples, head: Head) -> Array:
    """The largest value of each sign of novelty. Collective."""
    reach = np.full(1 if head.sight.scale_free else 2 + len(head.sight.levels), 1e-6)
    for example in examples.own_share(REACH_TILES):
        reading = head.read(example.inputs, example.valid, example.ghosts)
        signs = head.at_cells(head.signs_of_novelty(reading), reading.shape)[:, example.counted]
        np.maximum(reach, signs.max(axis=1), out=reach)
    return examples.comm.max(reach)


def fit_variance(examples: Examples, head: Head, output: int) -> Array:
    """The c under which normal errors of variance exp(c · terms) are likeliest, by Fisher scoring. Collective."""
    comm, count = examples.comm, len(head.keys) + 2
    own_terms, own_squares = [np.zeros((count, 0))], [np.zeros(0)]
    for example in examples.own_share(VARIANCE_TILES):
        reading = head.read(example.inputs, example.valid, example.ghosts)
        error = head.lay(reading.strengths, reading.shape) - example.targets[output]
        own_terms.append(head.at_cells(head.variance_terms(reading), reading.shape)[:, example.counted])
        own_squares.append(np.square(error[example.counted]) + LEAST_VARIANCE)
    terms, squares = np.hstack(own_terms), np.concatenate(own_squares)
    cells = float(comm.sum(len(squares)))
    information = comm.sum(terms @ terms.T) / cells + RIDGE * np.eye(count)
    # The weights sum to one, so this is one variance for all cells.
    start = np.append(np.full(count - 2, math.log(float(comm.sum(squares.sum())) / cells)), [0.0, 0.0])

    def misfit(trial: Array) -> tuple[float, Array]:
        """Twice the negative log-likelihood per cell, with a pull toward the start; and its gradient."""
        exponents = np.clip(trial @ terms, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        ratios = squares * np.exp(-exponents)
        sums = comm.sum(np.append(terms @ (1 - ratios), (exponents + ratios).sum())) / cells
        return sums[-1] + RIDGE * float(np.square(trial - start).sum()) / 2, sums[:-1] + RIDGE * (trial - start)

    best, pace = start, 1.0
    least, gradient = misfit(best)
    for _ in range(NEWTON_STEPS):
        trial = best - pace * np.linalg.solve(information, gradient)
        value, own_gradient = misfit(trial)
        if value < least:
            best, least, gradient, pace = trial, value, own_gradient, min(1.0, 2 * pace)
        else:
            pace /= 4
    return best
