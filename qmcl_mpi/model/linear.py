"""Linear closures: the patterns that damp, and the stencils that they read."""

import numpy as np

from ..base import Array
from ..config.sections import BasisSettings, ConditioningSettings, MeasurementSettings, RefinementSettings
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..domain.stencil import Stencil

# Weights along an axis, from the lowest cell on. Each damps: by a tendency in a cell, or by a flux at its lower face.
DIFFERENCES = {"tendency": ([1, -2, 1], [-1, 4, -6, 4, -1]), "flux": ([1, -1], [-1, 3, -3, 1])}


def levels_of_values(stencil: Stencil, unit: Array) -> Array:
    """The domain's `balance_matrix`, for the values of a stencil whose fields each count in their ``unit``."""
    matrix, firsts = np.eye(stencil.values), dict(zip(stencil.inputs, stencil.window_starts, strict=True))
    for field, static, factor in stencil.domain.balance or ():
        row, column = map(stencil.domain.fields.index, (field, static))
        if row in firsts:
            cells = np.arange(stencil.window_sizes[stencil.inputs.index(row)])
            matrix[firsts[row] + cells, firsts[column] + cells] = factor * unit[column] / unit[row]
    return matrix


def damping_pattern(stencil: Stencil, field: int, order: int, unit: Array) -> Array:
    """Coefficients of the raw stencil for a field's diffusion, at ``order`` 1, or its hyperdiffusion, at 2.

    Each field counts in its ``unit``. The coefficients are zero if the stencil is too narrow for them.
    """
    domain = stencil.domain
    weights = DIFFERENCES[domain.form][order - 1]
    offsets = stencil.offsets[0, : stencil.values]
    is_of_field = stencil.field[: stencil.values] == field
    found = np.zeros(stencil.size)
    for axis in range(1 if domain.form == "flux" else domain.grid.ndim):
        along = np.eye(domain.grid.ndim, dtype=int)[axis]
        cells = [is_of_field & (offsets == (i - len(weights) // 2) * along).all(axis=1) for i in range(len(weights))]
        if all(cell.any() for cell in cells):
            found[: stencil.values] += np.dot(weights, cells)
    found[: stencil.values] = found[: stencil.values] @ levels_of_values(stencil, unit)
    return found


def linear_spec(domain: Domain, stencil: list[int], symmetric: bool) -> ModelSpec:
    conditioning = ConditioningSettings(stencil=stencil, variable_bandwidth=False, memory=0.0, samples=1)
    sections = BasisSettings(kind="none"), conditioning, MeasurementSettings(kind="ridge")
    return ModelSpec(domain, *sections, symmetric, 0, RefinementSettings())


def for_member(stencil: Stencil, coefficients: Array) -> Array:
    """From coefficients of (1, raw stencil) in a family to those that serve the stencil's own member alone."""
    domain = stencil.domain
    if domain.family is None:
        return coefficients
    scales, intercept, slopes = domain.family.scales(domain.member), coefficients[0], coefficients[1:]
    intercept = intercept + domain.numbers @ slopes[stencil.number_features]
    slopes = slopes / np.where(stencil.field >= 0, scales[stencil.field], 1.0)[:, None]
    gains = scales[domain.changing] * domain.family.term_gain(domain.member, domain.form)
    return np.vstack([intercept, np.delete(slopes, stencil.number_features, axis=0)]) * gains
