"""A trained closure, and how it is put together from the arrays of its file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..errors import InputError
from ..kernels.bandwidth import LocalBandwidth
from ..kernels.scaling import Scaling
from .experts import Expectation, RankOne, experts_for
from .features import GaussianKernel, JumpKernel, JumpQuery, plain_scaling
from .noise import Noise
from .novelty import AnchorNovelty, RangeNovelty

Reader = Callable[[str, Any], Array]  # from the name of an array and an index to that part of it


@dataclass(frozen=True)
class InMemory:
    """A `Reader` of arrays that are held whole."""

    arrays: dict[str, Array]

    def __call__(self, name: str, index: Any) -> Array:
        return self.arrays[name][index]


@dataclass(frozen=True)
class Head:
    """Features, weights on some samples, and an expert for each. ``read`` gives the arrays that may be large."""

    kernel: GaussianKernel | JumpKernel
    novelty: AnchorNovelty | RangeNovelty
    experts: Expectation | RankOne
    block_samples: tuple[int, ...]
    block_functions: tuple[int, ...]
    read: Reader

    def keys(self, samples: slice) -> Array:
        """As training refined them, or else those of the samples themselves."""
        if isinstance(self.kernel, JumpKernel):
            return self.read("key", samples)
        return self.kernel.keys(self.read("stencil", samples), self.read("bandwidth", samples))


@dataclass(frozen=True)
class Model:
    """The heads follow ``spec.stencils``. docs/reference/files.md lists the arrays."""

    spec: ModelSpec
    heads: list[Head]
    read: Reader
    noise: Noise | None = None  # of its ensembles, where training has calibrated them

    @property
    def domain(self) -> Domain:
        return self.spec.domain

    def moved(self, domain: Domain) -> "Model":
        """For a domain from `Domain.on`, or another member of its family."""
        return self if domain == self.domain else replace(self, spec=replace(self.spec, domain=domain))

    def linear_on_raw(self) -> Array:
        """The least-squares fit of a model of an equation or a solver, as coefficients of (1, raw stencil).

        In a family, they are those of its reference member.
        """
        if self.spec.patches is not None:
            return self.read("linear_on_raw", ())
        scaling, linear = self.heads[0].kernel.scaling, self.read("linear", ())
        slope = scaling.matrix @ linear[1:]
        return np.vstack([linear[0] - scaling.mean @ slope, slope])


def _local_head(read: Reader, spec: ModelSpec) -> Head:
    def whole(name: str) -> Array:
        return read(name, ())

    scaling = Scaling(whole("scaling_mean"), whole("scaling_matrix"))
    kernel: GaussianKernel | JumpKernel
    if spec.refinement is not None:
        change_matrix = whole("change_matrix") if spec.conditioning.sees_change else None
        kernel = JumpKernel(scaling, JumpQuery.of_whitened(spec.stencil.size, whole("level_bend")), change_matrix)
    else:
        local = LocalBandwidth(whole("reference")) if spec.conditioning.variable_bandwidth else None
        kernel = GaussianKernel(scaling, float(whole("kernel_width")[0]), local)
    samples, functions = (tuple(whole(name).tolist()) for name in ("block_samples", "block_functions"))
    return Head(
        kernel, AnchorNovelty(whole("anchor"), whole("anchor_radius")), experts_for(spec), samples, functions, read
    )


def _patch_head(read: Reader, spec: ModelSpec, number: int) -> Head:
    """Its arrays are small, and have its number after their names."""

    def whole(name: str) -> Array:
        return read(f"{name}_{number}", ()).astype(float)

    assert spec.patches is not None
    stencil, inputs, keys = spec.stencils[number], len(spec.domain.fields), whole("keys")
    if keys.shape[1:] != (spec.features(number) + 2,):
        raise InputError("the model is damaged: its keys do not fit its stencils")
    mean, spread = read("mean", ()), read("spread", ())
    query = JumpQuery.of_plain(stencil, spec.patches.scale_free, whole("size_weights"))
    change_matrix = whole("change_matrix") if spec.conditioning.sees_change else None
    kernel = JumpKernel(plain_scaling(stencil, spec.patches, mean, spread), query, change_matrix)
    outputs = inputs + stencil.targets[0] % len(spec.domain.outputs)  # of each observable, among the variables
    unit, offset = spread[outputs] * spec.domain.term_length, mean[outputs[0]]  # only a lone output has a mean
    experts = RankOne(
        whole("table"), whole("patches"), whole("variance"), spec.patches.growth, unit, offset, spec.patches.groups
    )
    arrays = {"key": 0.5 * keys, "weight": np.full(len(keys), 1 / len(keys))}  # weights are squares of amplitudes
    if not spec.conditioning.memoryless:
        arrays |= {name: whole(name) for name in ("basis", "transfer", "uninformative")}
    functions = arrays["basis"].shape[1] if "basis" in arrays else 0
    return Head(kernel, RangeNovelty(whole("reach")), experts, (len(keys),), (functions,), InMemory(arrays))


def model_from(read: Reader, spec: ModelSpec, calibrated: bool = False) -> Model:
    """Load the small parts from a file's variables, or from arrays of the same names."""
    if spec.patches is None:
        heads = [_local_head(read, spec)]
    else:
        heads = [_patch_head(read, spec, number) for number in range(len(spec.stencils))]
    return Model(spec, heads, read, Noise.of(lambda name: read(name, ())) if calibrated else None)
