"""The online stage: one call per time step turns a local coarse state into closure terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..domain.boundary import OPEN
from ..domain.estimate import Estimate
from ..domain.sites import Sites
from ..model.linear import for_member
from ..model.shards import ModelPart
from ..native.library import NUMPY, chosen_path
from ..parallel.halo import GivenGhosts, Halo, Overlap
from ..parallel.partition import inner, widened
from .compiled import CompiledEngine
from .engine import Engine
from .reference import NumpyEngine

# The names that `traces` may give.
TRACES = ("last_stencil", "residual", "held_terms", "held_variance", "held_doubt", "held_novelty")


class OnlineClosure:
    """One density operator per batch member, cell and view of this rank's box.

    The ``halo`` may be wider than the stencil needs. ``members`` numbers the batch for its random draws.
    ``path`` names an evaluator in the place of the user's choice.
    Attributes: ``box`` holds the places, ``step`` counts all calls, and ``warmed`` is its value at the end of the
    last warm-up.
    """

    def __init__(
        self,
        part: ModelPart,
        halo: Halo | Overlap | GivenGhosts,
        members: Sequence[int] | None = None,
        path: str | None = None,
    ) -> None:
        self.part, self._halo, self._work = part, halo, part.workload
        work, spec = self._work, part.model.spec
        # Only refinement learns a flux on walls: the training data hold none.
        self._sites = Sites(spec.domain, halo.box, on_walls=spec.refinement is not None, reach=spec.reach)
        self.box = self._sites.box
        members, path = range(work.batch) if members is None else members, path or chosen_path()
        is_compiled = path != NUMPY and part.grid.samples.size == 1 and work.suits_compiled
        if spec.centred:  # the two engines take their means in different ways
            is_compiled = not part.grid.cells.max(int(not is_compiled))
        self._engine: Engine
        if is_compiled:
            self._engine = CompiledEngine(part, self.box, members, path, wraps=not isinstance(halo, GivenGhosts))
        else:
            self._engine = NumpyEngine(part, self.box, members)
        self.step = 0
        self.warmed = 0
        self._held = Estimate(np.zeros(0))  # the last measurement, by site
        self._valid: Array | None = None
        self._gains: Array | None = None
        if spec.domain.flux_per_width:
            self._set_gains(
                np.reshape(spec.domain.grid.spacing, (-1, *[1] * (1 + len(self.box)))) / spec.domain.flux_width
            )
        if OPEN in spec.domain.grid.boundary and not isinstance(halo, GivenGhosts):
            self.set_mask(np.ones((len(members), *halo.own_shape), bool))

    def _around_sites(self, padded: Array, is_state: bool = True) -> Array:
        spare = self._halo.width - self._work.spec.reach
        return self._sites.extend(inner(padded, len(self.box), spare), is_state)

    def set_mask(self, valid: Array) -> None:
        """Which cells of the later states are no land, (batch, *cells). States must be finite on land. Collective."""
        padded = valid[None]
        if not isinstance(self._halo, GivenGhosts):
            padded = self._halo.pad(padded, is_state=False) > 0
            if OPEN in self._work.domain.grid.boundary:
                padded &= self._work.domain.within_ends(widened(self._halo.box, self._halo.width))
        self._valid = self._around_sites(padded, is_state=False)[0]
        self._engine.set_mask(self._valid)

    def set_widths(self, padded: Array) -> None:
        """For a family: the widths (axis, *cells) of cells that vary, with the ghost cells of the halo."""
        domain = self._work.domain
        widths = self._around_sites(padded[:, None], is_state=False)
        self._engine.set_factors(domain.factors(widths))
        self._set_gains(inner(domain.face_gains(widths), len(self.box), self._work.spec.reach))

    def _set_gains(self, by_axis: Array) -> None:
        """From the `Domain.face_gains` of the sites, (axis, 1, *sites)."""
        domain = self._work.domain
        if domain.flux_per_width and domain.form == "flux":
            self._gains = np.repeat(by_axis, len(domain.outputs), axis=0)

    @property
    def path(self) -> str:
        """Which evaluator runs: "numpy", or the compiled one's instructions."""
        return self._engine.path

    @property
    def restarts(self) -> int:
        """How often a density operator of this box has collapsed and begun anew."""
        return self._engine.restarts

    @property
    def remembers(self) -> bool:
        return self._work.transfers

    @property
    def _is_holding(self) -> bool:
        return (self.step - self.warmed) % self._work.hold > 0

    def warm_up(self, state: Array) -> Estimate:
        """Condition on a true ``state``. Its estimate is the mean: nothing is drawn or held. Collective."""
        padded = self._measure(state, draws=False)
        self.step = self.warmed = self.step + 1
        return self._by_cell(padded)

    def evaluate(self, state: Array) -> Estimate:
        """The terms for the step from ``state``, (field, batch, *box): new ones, or those being held. Collective."""
        padded = None if self._is_holding else self._measure(state, draws=True)
        self.step += 1
        return self._by_cell(padded)

    def _measure(self, state: Array, draws: bool) -> Array:
        """Returns the padded state."""
        arriving, padded = self._halo.start(state), state

        def around_sites() -> Array:
            nonlocal padded
            padded = arriving()
            around = self._around_sites(padded)
            # A staggered value on a coast may be held by the cell on its far side, and is read all the same.
            return around * self._valid if self._valid is not None and self._work.domain.staggering else around

        self._held = self._engine.measure(around_sites, self.step, self.warmed, draws)
        if self._gains is not None:
            self._held.terms[...] *= self._gains
            if self._held.variance is not None:
                self._held.variance[...] *= self._gains**2
        return padded

    def _by_cell(self, padded: Array | None) -> Estimate:
        sites, held = self._sites, self._held
        if not sites.has_walls:
            return replace(held, padded=padded)
        return Estimate(
            **{name: sites.in_cells(values).copy() for name, values in held.arrays().items()},
            wall_terms=sites.on_walls(held.terms),
            wall_distrust=None if held.distrust is None else sites.on_walls(held.distrust),
            padded=padded,
        )

    def density(self) -> dict[int, Array]:
        """Per block of this rank, the states as (batch, *box, view, function)."""
        return self._engine.density() if self.remembers else {}

    def traces(self) -> dict[str, Array]:
        """All else that the next steps take from earlier ones, each as (batch, *box, value).

        Ranks have the same names, and the same numbers of values.
        """
        held = self._held.stored() if self._is_holding else {}
        return self._engine.traces() | {f"held_{name}": values for name, values in held.items()}

    def restore(self, step: int, warmed: int, density: dict[int, Array], traces: dict[str, Array]) -> None:
        """Go on from what `density` and `traces` gave."""
        self.step, self.warmed = step, warmed
        self._engine.restore(density if self.remembers else {}, traces)
        if self._is_holding:
            held = {name.removeprefix("held_"): values for name, values in traces.items() if name.startswith("held_")}
            self._held = Estimate.restored(held)


class LinearClosure:
    """The baseline that regresses the closure terms on the raw stencil."""

    def __init__(self, spec: ModelSpec, coefficients: Array, halo: Halo) -> None:
        self._coefficients, self._halo = for_member(spec.of_linear_baseline.stencil, coefficients), halo
        self._spec = replace(spec.of_linear_baseline, domain=spec.domain.alone)
        self._stencil = self._spec.stencil.in_place()

    def evaluate(self, state: Array) -> Estimate:
        stencil, padded = self._stencil, self._halo.pad(state, self._stencil.reach)
        terms = stencil.mean(self._coefficients[0] + stencil.features(padded) @ self._coefficients[1:], state.shape[1:])
        valid = stencil.domain.valid_in(padded)
        return Estimate(terms if valid is None else terms * stencil.domain.valid_terms(valid, stencil.reach))
