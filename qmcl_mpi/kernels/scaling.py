"""Affine maps that put the components of a stencil on one scale."""

from dataclasses import dataclass

import numpy as np

from ..base import Array, slices
from ..parallel.algebra import PANEL_ROWS
from ..parallel.communicator import Communicator


@dataclass(frozen=True)
class Scaling:
    """z = (raw - mean) @ matrix. Centring changes no distance, and saves digits in computing them."""

    mean: Array
    matrix: Array

    def __call__(self, raw: Array) -> Array:
        return (raw - self.mean) @ self.matrix


def whitening_matrix(covariance: Array, power: float) -> Array:
    """C^(-power/2), scaled to leave a mean variance of one; the identity where nothing varies."""
    values, vectors = np.linalg.eigh(covariance)
    if values[-1] <= 1e-24:
        return np.eye(len(values))
    # The floor keeps directions that hold only round-off from being blown up.
    values = np.maximum(values, 1e-8 * values[-1])
    gains = values ** (-power / 2) / np.sqrt(np.mean(values ** (1 - power)))
    return (vectors * gains) @ vectors.T


def fit_scaling(comm: Communicator, rows: Array, chosen: Array, field: Array, kind: str, power: float) -> Scaling:
    """Fit on ``rows[chosen]`` of every rank. Collective.

    "fields" gives each field unit variance. "whiten" then applies C^(-power/2), for the correlation
    matrix C, and restores a mean variance of one.
    """
    size = rows.shape[1]
    parts = list(slices(len(chosen), PANEL_ROWS))
    total = int(comm.sum(len(chosen)))
    mean = comm.sum(sum((rows[chosen[part]].sum(axis=0) for part in parts), np.zeros(size))) / total
    if kind == "none":
        return Scaling(mean, np.eye(size))
    covariance = np.zeros((size, size))
    for part in parts:
        centred = rows[chosen[part]] - mean
        covariance += centred.T @ centred
    covariance = comm.sum(covariance) / total
    spread = np.sqrt([np.diag(covariance)[field == name].mean() for name in field])
    spread[spread <= 1e-12 * abs(mean)] = 1.0  # a constant field has no scale
    matrix = np.diag(1 / spread)
    if kind == "whiten" and np.trace(matrix @ covariance @ matrix) > 1e-12:
        matrix = matrix @ whitening_matrix(matrix @ covariance @ matrix, power)
    return Scaling(mean, comm.fill_from(np.ascontiguousarray(matrix)))
