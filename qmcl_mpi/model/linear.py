"""A linear closure as a model of one expert, so that it can be exported."""

import numpy as np

from ..base import Array
from ..config.sections import BasisSettings, ConditioningSettings, MeasurementSettings, RefinementSettings
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..domain.stencil import Stencil
from .model import InMemory, Model, model_from

BOUNDLESS = 1e30  # the reach of its data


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


def linear_model(spec: ModelSpec, coefficients: Array, variance: Array | float = 1.0) -> Model:
    """``coefficients`` are those of (1, raw stencil) for each observable, which has some ``variance``."""
    size, log_variance = spec.stencil.size, np.broadcast_to(np.log(variance), (2, spec.stencil.observables))
    arrays = {
        "stencil": np.zeros((1, size)),
        "key": np.zeros((1, size + 2)),
        "weight": np.ones(1),
        "fitted": np.vstack([coefficients, log_variance]).reshape(1, -1),
        "scaling_mean": np.zeros(size),
        "scaling_matrix": np.eye(size),
        "level_bend": np.zeros(size),
        "anchor": np.zeros((1, size)),
        "anchor_radius": np.array([BOUNDLESS]),
        "block_samples": np.array([1]),
        "block_functions": np.array([0]),
    }
    return model_from(InMemory(arrays), spec)
