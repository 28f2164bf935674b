"""How well trained heads with patches do, and what else their model needs: their ranges, and their error's variance."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..base import Array
from ..data.tiles import Example, Examples
from ..domain.domain import Domain
from ..domain.stencil import Stencil
from ..model.experts import LARGEST_EXPONENT, sharpness_of, variance_terms
from ..model.novelty import magnitudes
from ..parallel.communicator import Communicator
from .experts import RankOneWeights
from .learner import HeadLearner
from .patch_start import SAMPLE_TILES, balanced
from .tile_pass import TilePass

ERROR_TILES, RANGE_TILES, VARIANCE_TILES = 384, 1536, 128
NEWTON_STEPS, RIDGE = 25, 1e-4
LEAST_VARIANCE = 1e-14  # of a normalised output: round-off in single precision

Predictor = Callable[[Example], Array]


def predictor(head: HeadLearner) -> Predictor:
    return lambda example: TilePass(head, [example]).outputs[0]


def linear_predictor(examples: Examples, stencil: Stencil) -> Predictor:
    """The baseline that regresses one output on its stencil. Collective."""

    def rows_of(example: Example) -> Array:
        """Times the sign that the view gives the output."""
        rows = example.stencils(stencil).astype(float)
        sign = stencil.domain.group[example.view].outputs[stencil.targets[0, 0]].sum()
        return sign * np.concatenate([rows, np.ones_like(rows[:1])])

    products = np.zeros((stencil.size + 1, stencil.size + 2))
    for example in examples.own_share(SAMPLE_TILES):
        rows = rows_of(example)[:, example.counted]
        products += rows @ np.vstack([rows, example.target(stencil)[example.counted]]).T
    lengths = np.sqrt(np.diag(examples.comm.sum(products)))
    lengths[lengths == 0] = 1.0
    normal = products[:, :-1] / np.outer(lengths, lengths)
    slopes = np.linalg.lstsq(normal, products[:, -1] / lengths, rcond=1e-12)[0] / lengths
    return lambda example: np.tensordot(slopes, rows_of(example), 1)


def relative_errors(examples: Examples, stencils: Sequence[Stencil], predictors: Sequence[Predictor]) -> Array:
    """Per output, the RMS error over that of giving the training data's mean. Collective."""
    sums = np.zeros((2, len(predictors)))
    with np.errstate(all="ignore"):
        for example in examples.own_share(ERROR_TILES):
            for output, (stencil, predict) in enumerate(zip(stencils, predictors, strict=True)):
                target = example.target(stencil)[example.counted]
                error = predict(example)[example.counted] - target
                sums[:, output] += np.square(error).sum(), np.square(target).sum()
        examples.comm.sum(sums)
        return np.sqrt(sums[0] / np.maximum(sums[1], LEAST_VARIANCE))


def _ranges(examples: Examples, head: HeadLearner) -> Array:
    """The largest value of each of the `magnitudes`. Collective."""
    features = head.features.features
    ranges = np.full(1 if features.query.scale_free else 2 + len(features.stencil.inputs), 1e-6)
    for example in examples.own_share(RANGE_TILES):
        _, queries, size = TilePass(head, [example]).at_cells(example.counted)
        seen = magnitudes(features.stencil, features.query, queries, size, sharpness_of(queries @ head.keys.T))
        np.maximum(ranges, seen.max(axis=0), out=ranges)
    return examples.comm.max(ranges)


def _errors(examples: Examples, head: HeadLearner) -> tuple[Array, Array]:
    """For some of this rank's cells: the `variance_terms` as (term, cell), and the squared errors."""
    own_terms, own_squares = [np.zeros((0, len(head.keys) + 2))], [np.zeros(0)]
    for example in examples.own_share(VARIANCE_TILES):
        done = TilePass(head, [example])
        weights, queries, size = done.at_cells(example.counted)
        error = done.outputs[0] - example.target(head.features.features.stencil)
        own_terms.append(variance_terms(weights, size, sharpness_of(queries @ head.keys.T)))
        own_squares.append(np.square(error[example.counted]))
    return np.vstack(own_terms).T, np.concatenate(own_squares)


def fit_variance(comm: Communicator, domain: Domain, terms: Array, squares: Array) -> Array:
    """The c under which normal errors of variance exp(c · terms) are likeliest, by Fisher scoring. Collective.

    The ``squares`` are those of the tendency's errors.
    """
    count, squares = len(terms), squares + LEAST_VARIANCE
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
    if domain.form == "flux":  # the errors of a cell's faces add up to that of its tendency
        best[:-2] -= math.log(sum(2 * (domain.term_length / (dx or 1.0)) ** 2 for dx in domain.grid.spacing))
    return best


def head_arrays(head: HeadLearner, number: int, ranges: Array, variance: Array, unit: Array) -> dict[str, Array]:
    """One head's variables of the model file. ``unit`` is that of each field."""
    features = head.features.features
    assert isinstance(head.experts, RankOneWeights) and features.query.size_weights is not None
    own = {"size_weights": features.query.size_weights[: features.stencil.values], "keys": head.keys}
    own |= {
        "table": balanced(head.experts.table, features.stencil, unit),
        "patches": head.experts.patches,
        **head.memory_arrays(),
    }
    return {f"{name}_{number}": values for name, values in (own | {"reach": ranges, "variance": variance}).items()}


def patch_arrays(heads: Sequence[HeadLearner], training: Examples, validation: Examples) -> dict[str, Array]:
    """The variables of the model file. The variance is fitted on data that training has not seen."""
    found = {"mean": training.units.mean, "spread": training.units.unit}
    for output, head in enumerate(heads):
        variance = fit_variance(validation.comm, validation.domain, *_errors(validation, head))
        found |= head_arrays(head, output, _ranges(training, head), variance, training.units.unit)
    return found
