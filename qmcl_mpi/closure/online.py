"""The online stage: one call per time step turns a local coarse state into closure terms."""

import math

import numpy as np

from ..base import Array, slices
from ..grid.estimate import Estimate
from ..grid.sites import Sites
from ..grid.stencil import Stencil
from ..parallel.halo import GivenGhosts, Halo
from ..parallel.partition import box_shape
from ..parallel.sampling import mix, uniform
from .field import DensityField
from .layout import COLUMNS
from .novelty import trust
from .shards import ModelPart


class OnlineClosure:
    """One density operator per batch member, cell and view of this rank's box."""

    def __init__(self, part: ModelPart, halo: Halo | GivenGhosts) -> None:
        self.part, self._halo, self._work = part, halo, part.workload
        # Only refinement learns a flux on walls: the training data hold none.
        self._sites = Sites(self._work.geometry, halo.box, on_walls=self._work.recipe.refinement is not None)
        self._shape = (self._work.batch, *box_shape(self._sites.box))
        views = self._work.stencil.views
        columns = math.prod(self._shape) * views
        self._parts = list(slices(columns, math.ceil(columns / max(1, math.ceil(columns / COLUMNS)))))
        self._fields = [DensityField(part, span.stop - span.start) for span in self._parts]
        spans = [range(self._work.batch), *(range(p.start, p.stop) for p in self._sites.box), range(views)]
        self._keys = mix(self._work.options.seed, *np.meshgrid(*spans, indexing="ij")).ravel()
        self._held: Estimate | None = None
        self.step = 0

    @property
    def restarts(self) -> int:
        """How often a density operator of this box has collapsed and begun anew."""
        return sum(field.restarts for field in self._fields)

    def evaluate(self, state: Array) -> Estimate:
        """The terms for the step from ``state``, (field, batch, *box): new ones, or those being held. Collective."""
        if self._held is None or self.step % self._work.hold == 0:
            self._held = self._measure(state)
        self.step += 1
        return self._held

    def _measure(self, state: Array) -> Estimate:
        work, model, stencil = self._work, self.part.model, self._work.stencil
        arriving = self._halo.start(state)
        for field in self._fields:
            field.prepare(self.step)  # needs no neighbour, so it hides the exchange
        raw = stencil.features(self._sites.extend(arriving())).reshape(-1, stencil.size)
        values, variance = np.empty((2, len(raw), stencil.observables))
        novelty = np.empty(len(raw))
        for span, field in zip(self._parts, self._fields, strict=True):
            stencils = model.kernel.scaling(raw[span])
            field.observe(self.step, stencils)
            novelty[span] = model.novelty(stencils)
            if work.by_matrix:
                values[span] = field.quadratic_forms()
                continue
            keys = mix(self._keys[span], self.step) if work.options.ensemble else None
            moments, draw = field.moments(keys if work.measurement.draws_a_sample else None)
            if keys is not None and draw is None:
                draw = _normal(keys, stencil.observables)
            mean, variance[span], drawn = work.measurement.read(moments, stencils, draw)
            values[span] = mean if drawn is None else drawn
        return self._estimate(values, variance, novelty)

    def _estimate(self, values: Array, variance: Array, novelty: Array) -> Estimate:
        """Fade the views' answers, and gather them by cell."""
        stencil, options, sites, shape = self._work.stencil, self._work.options, self._sites, self._shape
        doubt = None
        if options.limiter:
            trusted = trust(novelty, options)[:, None]
            values *= trusted
            if options.fallback == "best":
                doubt = stencil.mean_variance(np.broadcast_to(1 - trusted, values.shape), shape)
        terms = (stencil.first if options.ensemble else stencil.mean)(values, shape)
        return Estimate(
            terms=sites.in_cells(terms),
            variance=sites.in_cells(stencil.mean_variance(variance, shape)) if options.uncertainty else None,
            novelty=sites.in_cells(novelty.reshape(*shape, stencil.views).max(axis=-1)),
            doubt=None if doubt is None else sites.in_cells(doubt),
            wall_terms=sites.on_walls(terms),
            wall_doubt=None if doubt is None else sites.on_walls(doubt),
        )

    def density(self) -> dict[int, Array]:
        """Per block of this rank, the states as (batch, *box, view, function)."""
        shape = (*self._shape, self._work.stencil.views)
        return {
            shard.block: np.concatenate([field.states[i] for field in self._fields]).reshape(*shape, -1)
            for i, shard in enumerate(self.part.shards)
            if self._fields and self._work.transfers
        }

    def restore(self, step: int, density: dict[int, Array]) -> None:
        """Go on from what `density` gave after ``step`` evaluations."""
        self.step = step
        for i, shard in enumerate(self.part.shards):
            if shard.block in density:
                states = density[shard.block].reshape(-1, len(shard.uninformative))
                for span, field in zip(self._parts, self._fields, strict=True):
                    field.states[i] = states[span].astype(self._work.dtype)


def _normal(keys: Array, count: int) -> Array:
    from scipy.special import ndtri

    return ndtri(uniform(keys[:, None], 0, np.arange(count)))


class LinearClosure:
    """The baseline that regresses the closure terms on the raw stencil."""

    def __init__(self, stencil: Stencil, coefficients: Array, halo: Halo) -> None:
        self._stencil, self._coefficients, self._halo = stencil, coefficients, halo

    def evaluate(self, state: Array) -> Estimate:
        raw = self._stencil.features(self._halo.pad(state))
        return Estimate(self._stencil.mean(self._coefficients[0] + raw @ self._coefficients[1:], state.shape[1:]))
