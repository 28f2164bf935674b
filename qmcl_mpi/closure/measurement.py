"""From expectations under a state to a flux, its variance and a random draw of it.

A measurement names functions on the samples (its table), whose expectations the density operators supply.
"""

from dataclasses import dataclass

import numpy as np

from ..base import Array
from .settings import MeasurementSettings


@dataclass(frozen=True)
class Draw:
    """Per column, the table row of a sample drawn from the state, and standard normal numbers."""

    row: Array
    normal: Array


Reading = tuple[Array, Array, Array | None]  # mean, variance and draw, each (column, observable)


class Expectation:
    """The paper's tr(ρA), which keeps the sign of a flux that has one."""

    source = "term"  # the model array that the table is made from

    def __init__(self, features: int, observables: int, regularisation: float) -> None:
        self.features, self.count, self.regularisation = features, observables, regularisation
        self.width = self.table(np.zeros((0, features)), np.zeros((0, self.source_width))).shape[1]

    @property
    def source_width(self) -> int:
        return self.count

    def table(self, stencils: Array, values: Array) -> Array:
        return np.hstack([values, values**2])

    def read(self, moments: Array, stencils: Array, draw: Draw | None) -> Reading:
        mean, square = moments[:, : self.count], moments[:, self.count :]
        return mean, np.maximum(square - mean**2, 0.0), draw.row[:, : self.count] if draw else None


class LocalLinear(Expectation):
    """E[g] + Cov(g, z) (Cov(z) + λI)⁻¹ (z* - E[z]): the mean, corrected to the cell's own stencil z*."""

    def table(self, stencils: Array, values: Array) -> Array:
        both = np.hstack([values, stencils])
        rows, columns = np.triu_indices(both.shape[1])
        return np.hstack([both, both[:, rows] * both[:, columns]])

    def read(self, moments: Array, stencils: Array, draw: Draw | None) -> Reading:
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
        return moved(mean), np.maximum(left, 0.0), moved(draw.row) if draw else None


class Ridge(Expectation):
    """E[a] + E[b]·z*, with observables a and b fitted by ridge regression; see `fit_observables`."""

    source = "fitted"

    @property
    def source_width(self) -> int:
        return (self.features + 2) * self.count

    def table(self, stencils: Array, values: Array) -> Array:
        return values

    def read(self, moments: Array, stencils: Array, draw: Draw | None) -> Reading:
        parts = moments.reshape(len(moments), self.features + 2, self.count)
        mean = parts[:, 0] + (stencils[:, None, :] @ parts[:, 1:-1])[:, 0]
        return mean, parts[:, -1], mean + np.sqrt(draw.row[:, -self.count :]) * draw.normal if draw else None


def measurement_for(settings: MeasurementSettings, features: int, observables: int) -> Expectation:
    kind = {"expectation": Expectation, "local_linear": LocalLinear, "ridge": Ridge}[settings.kind]
    return kind(features, observables, settings.regularisation)
