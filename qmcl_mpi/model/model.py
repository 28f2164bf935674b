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
from .mixture import Mixture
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
    """Features, weights on some samples, and an expert for each. ``read`` gives the arrays that may be large.

    A learnt head is small, and has its whole ``mixture``. With linear experts, the logarithm of the variance is the
    lesser of the two rows of ``log_variance @ weights``, from (2, observable, expert).
    """

    kernel: GaussianKernel | JumpKernel
    novelty: AnchorNovelty | RangeNovelty
    experts: Expectation | RankOne
    block_samples: tuple[int, ...]
    block_functions: tuple[int, ...]
    read: Reader
    mixture: Mixture | None = None
    log_variance: Array | None = None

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


def _memory(read: Reader, spec: ModelSpec) -> dict[str, Any]:
    """The arguments of a `Mixture` that give it memory."""
    if spec.conditioning.memoryless:
        return {}
    return {
        "basis": read("basis", ()),
        "transfer": read("transfer", 0),
        "uninformative": read("uninformative", 0),
        "fading": spec.conditioning.memory,
    }


def _local_head(read: Reader, spec: ModelSpec) -> Head:
    def whole(name: str) -> Array:
        return read(name, ())

    scaling = Scaling(whole("scaling_mean"), whole("scaling_matrix"))
    novelty = AnchorNovelty(whole("anchor"), whole("anchor_radius"))
    samples, functions = (tuple(whole(name).tolist()) for name in ("block_samples", "block_functions"))
    if spec.refinement is None:
        local = LocalBandwidth(whole("reference")) if spec.conditioning.variable_bandwidth else None
        gaussian = GaussianKernel(scaling, float(whole("kernel_width")[0]), local)
        return Head(gaussian, novelty, experts_for(spec), samples, functions, read)
    change_matrix = whole("change_matrix") if spec.conditioning.sees_change else None
    query = JumpQuery.of_whitened(spec.stencil.size, whole("level_bend"))
    kernel = JumpKernel(query, change_matrix, offset=True, scaling=scaling)
    # For each expert the file has a constant, the slopes, and the two logarithms of the variance.
    fitted = whole("fitted").T.reshape(spec.features() + 3, spec.stencil.observables, -1)
    table = np.ascontiguousarray(np.roll(fitted[:-2], -1, axis=0).swapaxes(0, 1))
    mixture = Mixture(kernel, 2 * whole("key"), table, **_memory(read, spec))
    return Head(kernel, novelty, experts_for(spec), samples, functions, read, mixture, fitted[-2:])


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
    kernel = JumpKernel(query, change_matrix, scaling=plain_scaling(stencil, spec.patches, mean, spread))
    outputs = inputs + stencil.targets[0] % len(spec.domain.outputs)  # of each observable, among the variables
    unit, offset = spread[outputs] * spec.domain.term_length, mean[outputs[0]]  # only a lone output has a mean
    experts = RankOne(
        whole("table"), whole("patches"), whole("variance"), spec.patches.growth, unit, offset, spec.patches.groups
    )
    arrays = {"key": 0.5 * keys, "weight": np.full(len(keys), 1 / len(keys))}  # weights are squares of amplitudes
    if not spec.conditioning.memoryless:
        arrays |= {name: whole(name) for name in ("basis", "transfer", "uninformative")}
    held = InMemory(arrays)
    memory = _memory(held, spec)
    mixture = Mixture(kernel, keys, experts.table, experts.patches, experts.growth, experts.groups, **memory)
    return Head(kernel, RangeNovelty(whole("reach")), experts, (len(keys),), (mixture.functions,), held, mixture)


def model_from(read: Reader, spec: ModelSpec, calibrated: bool = False) -> Model:
    """Load the small parts from a file's variables, or from arrays of the same names."""
    if spec.patches is None:
        heads = [_local_head(read, spec)]
    else:
        heads = [_patch_head(read, spec, number) for number in range(len(spec.stencils))]
    return Model(spec, heads, read, Noise.of(lambda name: read(name, ())) if calibrated else None)
