"""The online stage: one call per time step turns a local coarse state into closure terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..base import Array, slices
from ..grid.estimate import Estimate
from ..grid.sites import Sites
from ..grid.stencil import Stencil
from ..parallel.halo import GivenGhosts, Halo
from ..parallel.partition import box_shape
from ..parallel.sampling import mix
from .field import DensityField
from .jumps import JumpKernel
from .layout import COLUMNS
from .noise import Noise, Residual
from .novelty import trust
from .shards import ModelPart

TRACES = ("last_stencil", "held_value", "held_variance", "held_novelty", "residual")  # see `traces`


@dataclass(frozen=True)
class Answers:
    """What the last measurement gave: a row per member, site and view."""

    value: Array  # (row, observable)
    variance: Array
    novelty: Array  # (row, 1)


class OnlineClosure:
    """One density operator per batch member, cell and view of this rank's box.

    ``members`` numbers the batch for its random draws. Attributes: ``box`` holds the sites, ``step`` counts all
    calls, and ``warmed`` is its value at the end of the last warm-up.
    """

    def __init__(self, part: ModelPart, halo: Halo | GivenGhosts, members: Sequence[int] | None = None) -> None:
        self.part, self._halo, self._work = part, halo, part.workload
        work, views = self._work, self._work.stencil.views
        # Only refinement learns a flux on walls: the training data hold none.
        self._sites = Sites(work.geometry, halo.box, on_walls=work.recipe.refinement is not None)
        self.box, self._shape = self._sites.box, (work.batch, *box_shape(self._sites.box))
        self._rows = math.prod(self._shape) * views
        self._parts = list(slices(self._rows, math.ceil(self._rows / max(1, math.ceil(self._rows / COLUMNS)))))
        self._fields = [DensityField(part, span.stop - span.start) for span in self._parts]
        members = range(work.batch) if members is None else members
        spans = [members, *(range(p.start, p.stop) for p in self.box), range(views)]
        self._keys = mix(work.options.seed, *np.meshgrid(*spans, indexing="ij")).ravel()
        self._draws_samples = work.options.ensemble > 0 and work.measurement.draws_a_sample
        self._residual = None
        if work.options.ensemble and not self._draws_samples:
            noise = part.model.noise or Noise.white(work.geometry)
            self._residual = Residual(noise, work.geometry.grid, self.box, members, work.options.seed)
        self.step = self.warmed = 0
        self._earlier: Array | None = None  # the raw stencils of the last step, for a model that sees their change
        self._answers: Answers | None = None
        self._held: Estimate | None = None

    @property
    def restarts(self) -> int:
        """How often a density operator of this box has collapsed and begun anew."""
        return sum(field.restarts for field in self._fields)

    @property
    def remembers(self) -> bool:
        return self._work.transfers

    @property
    def _is_holding(self) -> bool:
        return (self.step - self.warmed) % self._work.hold > 0

    def warm_up(self, state: Array) -> Estimate:
        """Condition on a true ``state``. Its estimate is the mean: nothing is drawn or held. Collective."""
        answers = self._measure(state, draws=False)
        self.step = self.warmed = self.step + 1
        if self._residual is not None:
            self._residual.values = None
        return self._estimate(answers, None)

    def evaluate(self, state: Array) -> Estimate:
        """The terms for the step from ``state``, (field, batch, *box): new ones, or those being held. Collective."""
        if not self._is_holding:
            self._answers, self._held = self._measure(state, self._draws_samples), None
            if self._residual is not None:
                self._residual.draw(self.step, self._work.hold)
        if self._held is None:
            assert self._answers is not None
            self._held = self._estimate(self._answers, self._residual)
        self.step += 1
        return self._held

    def _measure(self, state: Array, draws: bool) -> Answers:
        work, model, stencil = self._work, self.part.model, self._work.stencil
        arriving = self._halo.start(state)
        for field in self._fields:
            field.prepare(self.step)  # needs no neighbour, so it hides the exchange
        raw = stencil.features(self._sites.extend(arriving())).reshape(-1, stencil.size)
        values, variance = np.empty((2, len(raw), stencil.observables))
        novelty, earlier = np.empty((len(raw), 1)), raw if self._earlier is None else self._earlier
        for span, field in zip(self._parts, self._fields, strict=True):
            stencils = model.kernel.scaling(raw[span])
            novelty[span, 0] = model.novelty(stencils)
            if isinstance(model.kernel, JumpKernel) and work.recipe.conditioning.sees_change:
                stencils = model.kernel.with_change(stencils, model.kernel.scaling(earlier[span]))
                self._earlier = raw
            field.observe(self.step, stencils)
            if work.by_matrix:
                values[span] = field.quadratic_forms()
                continue
            moments, sample = field.moments(mix(self._keys[span], self.step) if draws else None)
            mean, variance[span], drawn = work.measurement.read(moments, stencils, sample)
            values[span] = mean if drawn is None else drawn
            if sample is not None and work.transfers:
                field.collapse(sample[:, : stencil.observables], work.measurement.sample_variance(moments))
        return Answers(values, variance, novelty)

    def _estimate(self, answers: Answers, residual: Residual | None) -> Estimate:
        """Fade the views' answers, and gather them by cell."""
        stencil, options, sites, shape = self._work.stencil, self._work.options, self._sites, self._shape
        trusted = trust(answers.novelty, options) if options.limiter else np.ones(1)
        terms = (stencil.first if self._draws_samples else stencil.mean)(trusted * answers.value, shape)
        if residual is not None:
            terms += residual.scaled * stencil.mean_variance(trusted * np.sqrt(answers.variance), shape)
        doubt = None
        if options.limiter and options.fallback == "best":
            doubt = stencil.mean_variance(np.broadcast_to(1 - trusted, answers.value.shape), shape)
        return Estimate(
            terms=sites.in_cells(terms),
            variance=sites.in_cells(stencil.mean_variance(answers.variance, shape)) if options.uncertainty else None,
            novelty=sites.in_cells(answers.novelty.reshape(*shape, stencil.views).max(axis=-1)),
            doubt=None if doubt is None else sites.in_cells(doubt),
            wall_terms=sites.on_walls(terms),
            wall_doubt=None if doubt is None else sites.on_walls(doubt),
        )

    def density(self) -> dict[int, Array]:
        """Per block of this rank, the states as (batch, *box, view, function)."""
        shape = (*self._shape, self._work.stencil.views)
        found = {}
        for i, shard in enumerate(self.part.shards if self._work.transfers else ()):
            none = np.zeros((0, len(shard.uninformative)))
            states = np.concatenate([none, *(field.states[i] for field in self._fields)])
            found[shard.block] = states.reshape(*shape, len(shard.uninformative))
        return found

    def traces(self) -> dict[str, Array]:
        """All else that the next steps take from earlier ones, each as (batch, *box, value).

        Ranks have the same names, and the same numbers of values.
        """
        stencil, by_row = self._work.stencil, {}
        if self._work.recipe.conditioning.sees_change and self.step:
            by_row["last_stencil"] = np.zeros((0, stencil.size)) if self._earlier is None else self._earlier
        if self._is_holding and self._answers is not None:
            by_row |= {f"held_{name}": values for name, values in vars(self._answers).items()}
        found = {name: rows.reshape(*self._shape, stencil.views * rows.shape[1]) for name, rows in by_row.items()}
        if self._residual is not None and self._residual.values is not None:
            found["residual"] = np.moveaxis(self._residual.values, 0, -1)
        return found

    def restore(self, step: int, warmed: int, density: dict[int, Array], traces: dict[str, Array]) -> None:
        """Go on from what `density` and `traces` gave."""
        self.step, self.warmed, views = step, warmed, self._work.stencil.views
        for i, shard in enumerate(self.part.shards):
            if shard.block in density:
                states = density[shard.block].reshape(-1, len(shard.uninformative))
                for span, field in zip(self._parts, self._fields, strict=True):
                    field.states[i] = states[span].astype(self._work.dtype)

        def rows(name: str) -> Array:
            return traces[name].reshape(self._rows, traces[name].shape[-1] // views)

        self._earlier = rows("last_stencil") if "last_stencil" in traces else None
        self._answers = Answers(*(rows(f"held_{item.name}") for item in fields(Answers))) if self._is_holding else None
        self._held = None
        if self._residual is not None:
            self._residual.values = np.moveaxis(traces["residual"], -1, 0) if "residual" in traces else None


class LinearClosure:
    """The baseline that regresses the closure terms on the raw stencil."""

    def __init__(self, stencil: Stencil, coefficients: Array, halo: Halo) -> None:
        self._stencil, self._coefficients, self._halo = stencil, coefficients, halo

    def evaluate(self, state: Array) -> Estimate:
        raw = self._stencil.features(self._halo.pad(state))
        return Estimate(self._stencil.mean(self._coefficients[0] + raw @ self._coefficients[1:], state.shape[1:]))
