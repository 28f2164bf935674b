"""The closure in NumPy. It is the reference for the compiled evaluator, and serves the models that ranks share."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..base import Array, slices
from ..domain.estimate import Estimate
from ..model.jumps import JumpKernel
from ..model.noise import Noise, Residual
from ..model.novelty import trust
from ..native.library import NUMPY
from ..parallel.partition import Box, box_shape
from ..parallel.sampling import mix
from .density import DensityField
from .layout import COLUMNS
from .shards import ModelPart


class NumpyEngine:
    """An `Engine`, with a row of its arrays per member, site and view."""

    path = NUMPY

    def __init__(self, part: ModelPart, box: Box, members: Sequence[int]) -> None:
        self._part, self._work = part, part.workload
        work, grid, stencil = self._work, self._work.domain.grid, self._work.stencil
        self._shape = (work.batch, *box_shape(box))
        rows = math.prod(self._shape) * stencil.views
        self._spans = list(slices(rows, math.ceil(rows / max(1, math.ceil(rows / COLUMNS)))))
        self._fields = [DensityField(part, span.stop - span.start) for span in self._spans]
        places = [np.arange(own.start, own.stop) for own in box]
        places = [at % n if wraps else at for at, n, wraps in zip(places, grid.cells, grid.periodic, strict=True)]
        self._keys = mix(work.options.seed, *np.meshgrid(members, *places, range(stencil.views), indexing="ij")).ravel()
        self._residual = None
        if work.draws_residual:
            noise = part.model.noise or Noise.white(work.domain)
            self._residual = Residual(noise, grid, box, members, work.options.seed)
        self._earlier = np.zeros((rows, stencil.size)) if work.spec.conditioning.sees_change else None

    @property
    def restarts(self) -> int:
        return sum(field.restarts for field in self._fields)

    def measure(self, arriving: Callable[[], Array], step: int, warmed: int, draws: bool) -> Estimate:
        work, model, stencil = self._work, self._part.model, self._work.stencil
        for field in self._fields:
            field.prepare(step)  # needs no neighbour, so it hides the exchange
        raw = stencil.features(arriving()).reshape(-1, stencil.size)
        values, variance = np.zeros((2, len(raw), stencil.observables))
        novelty = np.empty((len(raw), 1))
        for span, field in zip(self._spans, self._fields, strict=True):
            stencils = model.kernel.scaling(raw[span])
            novelty[span, 0] = model.novelty(stencils)
            stencils = self._with_change(stencils, span, step)
            field.observe(step, stencils)
            if work.by_matrix:
                values[span] = field.quadratic_forms()
                continue
            moments, sample = field.moments(mix(self._keys[span], step) if draws and work.draws_samples else None)
            mean, variance[span], drawn = work.measurement.read(moments, stencils, sample)
            values[span] = mean if drawn is None else drawn
            if sample is not None and work.transfers:
                field.collapse(sample[:, : stencil.observables], work.measurement.sample_variance(moments))
        residual = self._residual if draws else None
        if residual is not None:
            residual.draw(step, work.hold, afresh=step == warmed)
        return self._by_site(values, variance, novelty, residual)

    def _with_change(self, stencils: Array, span: slice, step: int) -> Array:
        kernel = self._part.model.kernel
        if self._earlier is None or not isinstance(kernel, JumpKernel):
            return stencils
        seen = kernel.with_change(stencils, self._earlier[span] if step else stencils)
        self._earlier[span] = stencils
        return seen

    def _by_site(self, values: Array, variance: Array, novelty: Array, residual: Residual | None) -> Estimate:
        """Fade the views' answers, and gather them."""
        work, stencil, shape = self._work, self._work.stencil, self._shape
        trusted = trust(novelty, work.options) if work.options.limiter else np.ones(1)
        terms = (stencil.first if work.draws_samples else stencil.mean)(trusted * values, shape)
        if residual is not None:
            terms += residual.scaled * stencil.mean_variance(trusted * np.sqrt(variance), shape)
        return Estimate(
            terms=terms,
            variance=stencil.mean_variance(variance, shape) if work.options.uncertainty else None,
            novelty=novelty.reshape(*shape, stencil.views).max(axis=-1),
            distrust=stencil.mean_variance(np.broadcast_to(1 - trusted, values.shape), shape)
            if work.hands_over
            else None,
        )

    def density(self) -> dict[int, Array]:
        shape = (*self._shape, self._work.stencil.views)
        found = {}
        for i, shard in enumerate(self._part.shards):
            none = np.zeros((0, len(shard.uninformative)))
            states = np.concatenate([none, *(field.states[i] for field in self._fields)])
            found[shard.block] = states.reshape(*shape, len(shard.uninformative))
        return found

    def traces(self) -> dict[str, Array]:
        stencil, found = self._work.stencil, {}
        if self._earlier is not None:
            found["last_stencil"] = self._earlier.reshape(*self._shape, stencil.views * stencil.size).copy()
        if self._residual is not None:
            found["residual"] = np.moveaxis(self._residual.values, 0, -1)
        return found

    def restore(self, density: dict[int, Array], traces: dict[str, Array]) -> None:
        for i, shard in enumerate(self._part.shards):
            if shard.block in density:
                states = density[shard.block].reshape(-1, len(shard.uninformative))
                for span, field in zip(self._spans, self._fields, strict=True):
                    field.states[i] = states[span].astype(self._work.dtype)
        if self._earlier is not None and "last_stencil" in traces:
            self._earlier[...] = traces["last_stencil"].reshape(self._earlier.shape)
        if self._residual is not None and "residual" in traces:
            self._residual.values = np.moveaxis(traces["residual"], -1, 0)
