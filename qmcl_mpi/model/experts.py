"""The paper's observables, which are functions on the samples (their table): from their expectations to an answer.

Learnt experts are stored as those of `Ridge` or as `RankOne`, and `mixture.forward` gives their answers.
"""

from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec

Reading = tuple[Array, Array, Array | None]  # mean, variance and draw, each (column, observable)
LARGEST_EXPONENT = 60.0  # of a scaled variance, within single precision


class Expectation:
    """The paper's tr(ρA), which keeps the sign of a flux that has one."""

    source = "term"  # the model array that the table is made from
    offset, unit = 0.0, np.ones(1)  # of the answers
    draws_a_sample = True  # in an ensemble `read` gets a drawn sample's table row, which begins with its flux

    def __init__(self, features: int, observables: int, regularisation: float) -> None:
        self.features, self.count, self.regularisation = features, observables, regularisation
        self.width = self.table(np.zeros((0, features)), np.zeros((0, self.source_width))).shape[1]

    @property
    def source_width(self) -> int:
        return self.count

    def table(self, stencils: Array, values: Array) -> Array:
        return np.hstack([values, values**2])

    def read(self, moments: Array, stencils: Array, draw: Array | None) -> Reading:
        return moments[:, : self.count], self.sample_variance(moments), None if draw is None else draw[:, : self.count]

    def sample_variance(self, moments: Array) -> Array:
        """Of the samples' own fluxes."""
        return np.maximum(moments[:, self._squares] - moments[:, : self.count] ** 2, 0.0)

    @property
    def _squares(self) -> Array:
        """The columns of the table that hold the squared fluxes."""
        return self.count + np.arange(self.count)


class LocalLinear(Expectation):
    """E[g] + Cov(g, z) (Cov(z) + λI)⁻¹ (z* - E[z]): the mean, corrected to the cell's own stencil z*."""

    def table(self, stencils: Array, values: Array) -> Array:
        both = np.hstack([values, stencils])
        rows, columns = np.triu_indices(both.shape[1])
        return np.hstack([both, both[:, rows] * both[:, columns]])

    @property
    def _squares(self) -> Array:
        size = self.count + self.features
        rows, columns = np.triu_indices(size)
        return size + np.flatnonzero(rows == columns)[: self.count]

    def read(self, moments: Array, stencils: Array, draw: Array | None) -> Reading:
        k, size = self.count, self.count + self.features
        mean, (rows, columns) = moments[:, :size], np.triu_indices(size)
        covariance = np.empty((len(moments), size, size))
        covariance[:, rows, columns] = covariance[:, columns, rows] = moments[:, size:]
        covariance -= mean[:, :, None] * mean[:, None, :]
        cross = covariance[:, k:, :k]
        slope = np.linalg.solve(covariance[:, k:, k:] + self.regularisation * np.eye(self.features), cross)

        def moved(start: Array) -> Array:
            return start[:, :k] + np.einsum("cf,cfk->ck", stencils - start[:, k:size], slope)

        explained = np.einsum("cfk,cfk->ck", cross + self.regularisation * slope, slope)
        left = np.einsum("ckk->ck", covariance[:, :k, :k]) - explained
        return moved(mean), np.maximum(left, 0.0), None if draw is None else moved(draw)


class Ridge(Expectation):
    """E[a] + E[b]·z*, with the variance exp(min(E[c], E[ceiling])); see `fit_observables`.

    Fitted observables are no fluxes at single samples, so a draw is Gaussian; see `Residual`.
    """

    source = "fitted"
    draws_a_sample = False

    @property
    def source_width(self) -> int:
        return (self.features + 3) * self.count

    def table(self, stencils: Array, values: Array) -> Array:
        return values

    def read(self, moments: Array, stencils: Array, draw: Array | None) -> Reading:
        parts = moments.reshape(len(moments), self.features + 3, self.count)
        mean = parts[:, 0] + (stencils[:, None, :] @ parts[:, 1:-2])[:, 0]
        variance = np.exp(np.minimum(parts[:, -2], parts[:, -1]))
        return mean, variance, None


@dataclass(frozen=True)
class RankOne:
    """A head's experts with patches, as in its `Mixture`, with what training leaves besides.

    An answer is ``offset + unit`` times that of the mixture. The logarithm of its variance is linear in the
    `variance_terms`.
    """

    table: Array  # (sample, query)
    patches: Array  # (observable × patch cell, sample)
    variance: Array
    growth: float
    unit: Array  # per observable
    offset: float
    groups: int
    width = 0  # it needs no expectation
    draws_a_sample = False


def variance_terms(weights: Array, size: Array, sharpness: Array) -> Array:
    """From (site, expert), (site, 1) and (site, 1) to (site, term)."""
    return np.concatenate([weights, np.log(size), np.log1p(sharpness)], axis=1)


def experts_for(spec: ModelSpec) -> Expectation:
    """Of a model without patches."""
    kind = {"expectation": Expectation, "local_linear": LocalLinear, "ridge": Ridge}[spec.measurement.kind]
    return kind(spec.features(), spec.stencil.observables, spec.measurement.regularisation)
