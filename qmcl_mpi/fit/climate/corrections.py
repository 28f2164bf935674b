"""The few parameters that calibration moves. They fold into the experts, so they cost a forecast nothing.

With linear experts, each field has a gain on its closure term, a diffusion, and a hyperdiffusion. A negative diffusion
beside a positive hyperdiffusion is backscatter. One unit of any of them changes the term by `STEP` of its RMS.

With patches, each output has three gains: on its tendency's moments up to the first, on the second ones, and on the
rest. The lower a moment, the longer the waves that it acts on. One unit changes a gain by `STEP`.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ...base import Array
from ...config.spec import CORRECTIONS_PER_FIELD, ModelSpec
from ...data.normalisation import StateNormalisation
from ...model.linear import damping_pattern
from ..local_head import FeatureStatistics

STEP = 0.15

# From a model's arrays and some corrections to the corrected arrays. Calling one is not collective.
Corrector = Callable[[dict[str, Array], Sequence[float]], dict[str, Array]]


def _by_field(corrections: Sequence[float]) -> Array:
    return STEP * np.reshape(corrections, (-1, CORRECTIONS_PER_FIELD))


def _up_to_degree(places: Array, degree: int) -> Array:
    """The projection of a patch on the polynomials of its ``places`` (cell, axis), which keeps their moments."""
    powers = [own for own in itertools.product(range(degree + 1), repeat=places.shape[1]) if sum(own) <= degree]
    polynomials = np.prod(places[:, None].astype(float) ** np.array(powers), axis=2)
    return polynomials @ np.linalg.pinv(polynomials)


def corrected_patches(by_head: Sequence[Array], corrections: Sequence[float], spec: ModelSpec) -> list[Array]:
    """Each head's patches with their ``corrections``: three numbers for one output after another."""
    assert spec.patches is not None
    outputs, found = [output for own in spec.patches.outputs for output in own], []
    gains = dict(zip(outputs, 1 + _by_field(corrections), strict=True))
    lowest = 0 if spec.domain.form == "flux" else 1  # a divergence raises the order of each moment
    for whole, stencil in zip(by_head, spec.stencils, strict=True):
        patches = np.split(whole, stencil.observables)
        for i, (places, target) in enumerate(zip(stencil.origins[0], stencil.targets[0], strict=True)):
            low, middle = (_up_to_degree(places, degree) @ patches[i] for degree in (lowest, lowest + 1))
            parts = [low, middle - low, patches[i] - middle]
            patches[i] = np.tensordot(gains[target % len(spec.domain.outputs)], parts, 1)
        found.append(np.concatenate(patches))
    return found


def with_corrected_patches(arrays: dict[str, Array], corrections: Sequence[float], spec: ModelSpec) -> dict[str, Array]:
    names = [f"patches_{head}" for head in range(len(spec.stencils))]
    patches = corrected_patches([arrays[name] for name in names], corrections, spec)
    return arrays | dict(zip(names, patches, strict=True))


def corrected(
    arrays: dict[str, Array], corrections: Sequence[float], statistics: FeatureStatistics, units: StateNormalisation
) -> dict[str, Array]:
    """A model's arrays with its ``corrections``: three numbers for one field after another."""
    stencil, domain = statistics.features.stencil, statistics.features.stencil.domain
    fitted = arrays["fitted"].reshape(len(arrays["fitted"]), -1, stencil.observables).copy()
    for observable, (gain, *amounts) in enumerate(_by_field(corrections)):
        field, size = domain.changing[observable], np.linalg.norm(statistics.seen[:, observable])
        fitted[:, :-2, observable] *= 1 + gain
        for order, amount in enumerate(amounts, start=1):
            pattern = damping_pattern(stencil, field, order, units.unit)
            if own_size := np.linalg.norm(statistics.raw @ pattern):
                on_scaled = np.linalg.lstsq(statistics.features.matrix.T, pattern, rcond=None)[0]
                fitted[:, 1 : 1 + stencil.size, observable] += amount * size / own_size * units.term[field] * on_scaled
    return arrays | {"fitted": fitted.reshape(len(fitted), -1)}
