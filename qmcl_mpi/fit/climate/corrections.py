"""The few parameters that calibration moves. They fold into the experts, so they cost a forecast nothing.

Each field has a gain on its closure term, a diffusion, and a hyperdiffusion. A negative diffusion beside a positive
hyperdiffusion is backscatter. One unit of any of them changes the term by `STEP` of its RMS.
"""

from collections.abc import Sequence

import numpy as np

from ...base import Array
from ...data.normalisation import StateNormalisation
from ...domain.stencil import Stencil
from ...errors import InputError
from ..local_head import FeatureStatistics

STEP = 0.15
# Weights along an axis, from the lowest cell on. Each damps: by a tendency in a cell, or by a flux at its lower face.
DIFFERENCES = {"tendency": ([1, -2, 1], [-1, 4, -6, 4, -1]), "flux": ([1, -1], [-1, 3, -3, 1])}
PER_FIELD = 3


def _pattern(stencil: Stencil, field: int, weights: list[int]) -> Array:
    """Coefficients of the raw stencil; zero if it is too narrow for them."""
    domain, found = stencil.domain, np.zeros(stencil.size)
    offsets, is_own = stencil.offsets[0, : stencil.values], stencil.field[: stencil.values] == field
    for axis in range(1 if domain.form == "flux" else domain.grid.ndim):
        along = np.eye(domain.grid.ndim, dtype=int)[axis]
        cells = [is_own & (offsets == (i - len(weights) // 2) * along).all(axis=1) for i in range(len(weights))]
        if all(own.any() for own in cells):
            found[: stencil.values] += np.dot(weights, cells)
    return found


def corrected(
    arrays: dict[str, Array], corrections: Sequence[float], statistics: FeatureStatistics, units: StateNormalisation
) -> dict[str, Array]:
    """A model's arrays with its ``corrections``: `PER_FIELD` numbers for one field after another."""
    stencil, domain = statistics.features.stencil, statistics.features.stencil.domain
    if len(corrections) != PER_FIELD * stencil.observables:
        raise InputError(f"refinement.corrections needs {PER_FIELD} numbers for each of {stencil.observables} field(s)")
    fitted = arrays["fitted"].reshape(len(arrays["fitted"]), -1, stencil.observables).copy()
    for observable, (gain, *amounts) in enumerate(STEP * np.reshape(corrections, (-1, PER_FIELD))):
        field, size = domain.changing[observable], np.linalg.norm(statistics.seen[:, observable])
        fitted[:, :-2, observable] *= 1 + gain
        for amount, weights in zip(amounts, DIFFERENCES[domain.form], strict=True):
            pattern = _pattern(stencil, field, weights)
            if own_size := np.linalg.norm(statistics.raw @ pattern):
                on_scaled = np.linalg.lstsq(statistics.features.matrix.T, pattern, rcond=None)[0]
                fitted[:, 1 : 1 + stencil.size, observable] += amount * size / own_size * units.term[field] * on_scaled
    return arrays | {"fitted": fitted.reshape(len(fitted), -1)}
