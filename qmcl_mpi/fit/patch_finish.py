"""What the model of a trained head with patches needs besides: its ranges, and the variance of its error."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..base import Array
from ..data.steps import Steps
from ..domain.domain import Domain
from ..model.experts import LARGEST_EXPONENT, variance_terms
from ..model.novelty import magnitudes
from .learner import HeadLearner
from .patch_start import balanced
from .unrolling import Unrolling

VARIANCE_CELLS = 2**16  # on which the variance is fitted
RIDGE = 1e-4
LEAST_VARIANCE = 1e-14  # of a normalised output: round-off in single precision


class Observed(NamedTuple):
    """What a head computes at some cells. Each array is (cell, value), but for the last, which is (cell,)."""

    weights: Array
    queries: Array
    size: Array  # of the jumps
    squared_error: Array


def observe(head: HeadLearner, unrolling: Unrolling[Any], truth: Steps, scales: Array) -> Iterator[Observed]:
    """At each step from the true states, in the cells that have an error. Not collective.

    ``scales`` (output,) multiply the squared errors of the outputs, which are then added up.
    """
    head.begin(0)
    tape = unrolling.forward(head, truth)
    for (step, _, _), error in zip(tape.memos, tape.pulls, strict=True):
        squares = scales @ np.square(error, dtype=float)
        has_error = squares != 0
        at_cells = map(unrolling.at_cells, (step.weights, step.seen.queries, step.seen.size))
        yield Observed(*(values[has_error] for values in (*at_cells, squares)))


def ranges_of(head: HeadLearner, seen: Iterable[tuple[Array, Array]]) -> Array:
    """The largest value of each of the `magnitudes`, over some blocks of queries and their sizes."""
    features = head.features
    ranges = np.full(1 if features.query.scale_free else 2 + len(features.stencil.inputs), 1e-6)
    for queries, size in seen:
        found = magnitudes(features.stencil, features.query, queries, size, head.mixture.sharpness(queries))
        np.maximum(ranges, found.max(axis=0, initial=0.0), out=ranges)
    return ranges


def fit_variance(head: HeadLearner, domain: Domain, sample: Iterable[Observed]) -> Array:
    """The coefficients c under which normal errors of the variance exp(c · `variance_terms`) are likeliest."""
    from scipy.optimize import minimize

    observed = Observed(*map(np.concatenate, zip(*sample, strict=True)))
    observed = Observed(*(values[np.isfinite(observed.squared_error)] for values in observed))  # a solver may fail
    terms = variance_terms(observed.weights, observed.size, head.mixture.sharpness(observed.queries)).astype(float)
    squares = observed.squared_error + LEAST_VARIANCE
    count = max(1, len(squares))
    # The weights sum to one, so the fit starts from one variance for all cells.
    start = np.zeros(terms.shape[1])
    start[:-2] = math.log(squares.sum() / count + LEAST_VARIANCE)

    def misfit(trial: Array) -> tuple[float, Array]:
        """Twice the negative log-likelihood per cell, with a pull toward the start; and its gradient."""
        exponents = np.clip(terms @ trial, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        ratios = squares * np.exp(-exponents)
        pull = RIDGE * (trial - start)
        return (exponents + ratios).sum() / count + pull @ (trial - start) / 2, (1 - ratios) @ terms / count + pull

    best = minimize(misfit, start, jac=True, method="L-BFGS-B", options={"maxiter": 100}).x
    if domain.form == "flux":  # the errors of a cell's faces add up to that of its tendency
        best[:-2] -= math.log(sum(2 * (domain.term_length / (dx or 1.0)) ** 2 for dx in domain.grid.spacing))
    return best


def head_arrays(head: HeadLearner, number: int, ranges: Array, variance: Array, unit: Array) -> dict[str, Array]:
    """One head's variables of the model file. ``unit`` is that of each field."""
    features = head.features
    assert head.mixture.patches is not None and features.query.size_weights is not None
    arrays = {
        "size_weights": features.query.size_weights[: features.stencil.values],
        "keys": head.mixture.keys,
        "table": balanced(head.mixture.table, features.stencil, unit),
        "patches": head.mixture.patches,
        "reach": ranges,
        "variance": variance,
        **head.memory_arrays(),
    }
    return {f"{name}_{number}": values for name, values in arrays.items()}
