"""A trained closure: its small parts, and the way to its large ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import Array
from ..config.sections import ModelSpec
from ..domain.domain import Domain
from ..kernels.bandwidth import LocalBandwidth
from ..kernels.gaussian import keys, queries
from ..kernels.scaling import Scaling
from .jumps import JumpKernel
from .noise import Noise
from .novelty import Novelty


@dataclass(frozen=True)
class ConditioningKernel:
    """f(z, z') = exp(-‖z - z'‖² / (width b(z) b(z'))) on scaled stencils, where width = ε' J."""

    scaling: Scaling
    width: float
    local: LocalBandwidth | None

    def bandwidths(self, stencils: Array) -> Array:
        return np.ones(len(stencils)) if self.local is None else self.local(stencils)

    def queries(self, stencils: Array) -> Array:
        """``queries @ keys.T`` is log √f."""
        return queries(stencils, 1.0 if self.local is None else 1 / self.local(stencils))

    def keys(self, stencils: Array, bandwidths: Array) -> Array:
        return keys(stencils, 0.5 / (self.width * bandwidths))


@dataclass(frozen=True)
class Model:
    """``read(name, index)`` gives a part of a large array; docs/files.md lists them."""

    spec: ModelSpec
    kernel: ConditioningKernel | JumpKernel
    novelty: Novelty
    linear: Array  # (1 + feature, observable): least squares on the scaled stencil
    block_samples: tuple[int, ...]
    block_functions: tuple[int, ...]
    read: Callable[[str, Any], Array]
    noise: Noise | None = None  # of its ensembles, where training has calibrated them

    @property
    def domain(self) -> Domain:
        return self.spec.domain

    def moved(self, domain: Domain) -> "Model":
        """For a domain from `Domain.on`."""
        return replace(self, spec=replace(self.spec, domain=domain))

    def keys(self, samples: slice) -> Array:
        """The effect's keys: as training refined them, or else those of the samples themselves."""
        if isinstance(self.kernel, JumpKernel):
            return self.read("key", samples)
        return self.kernel.keys(self.read("stencil", samples), self.read("bandwidth", samples))


def model_from(read: Callable[[str, Any], Array], spec: ModelSpec, calibrated: bool = False) -> Model:
    """Load the small parts from a file's variables, or from arrays of the same names."""

    def whole(name: str) -> Array:
        return read(name, ())

    scaling = Scaling(whole("scaling_mean"), whole("scaling_matrix"))
    kernel: ConditioningKernel | JumpKernel
    if spec.refinement is not None:
        change_matrix = whole("change_matrix") if spec.conditioning.sees_change else None
        kernel = JumpKernel(scaling, whole("level_bend"), change_matrix)
    else:
        local = LocalBandwidth(whole("reference")) if spec.conditioning.variable_bandwidth else None
        kernel = ConditioningKernel(scaling, float(whole("kernel_width")[0]), local)
    return Model(
        spec,
        kernel,
        Novelty(whole("anchor"), whole("anchor_radius")),
        whole("linear"),
        tuple(int(n) for n in whole("block_samples")),
        tuple(int(n) for n in whole("block_functions")),
        read,
        Noise.of(whole) if calibrated else None,
    )


def linear_on_raw(model: Model) -> Array:
    """The linear fit, as coefficients of (1, raw stencil)."""
    slope = model.kernel.scaling.matrix @ model.linear[1:]
    return np.vstack([model.linear[0] - model.kernel.scaling.mean @ slope, slope])
