"""The candidates with patches that are trained inside a user's solver."""

from ...config.choices import (
    BANDWIDTH,
    MINIBATCHES,
    NOISE,
    PATCH,
    REGULARISATION,
    SAMPLES,
    STENCIL,
    SYMMETRY,
    WHITENING,
    WINDOWS,
    Choice,
)
from ...config.patches import GROUP_SIZE
from ...domain.domain import Domain
from .rollout_space import RolloutSpace
from .space import MOST_AVERAGED, Ladders

# By the number of dimensions or the form: the width at the start, and a wider one. A flux reaches one cell further.
STENCILS = {1: [9, 13], 2: [5, 7], 3: [3, 5]}
PATCHES = {"flux": [3, 5], "tendency": [5, 7]}
PATCHES_IN_3D = {"flux": [1, 3], "tendency": [3]}
FLOPS = 40_000  # of a cell, in all its views; closure.cost scales this and the next two
FEWEST_EXPERTS, MOST_EXPERTS = 24, 128
# As for linear experts. The windows double in length in each of the first four rounds.
ROUNDS = [(6.0, 300, 600), (15.0, 400, 1000), (30.0, 400, 1000), (25.0, 200, 500), (30.0, 300, 600)]
# In three dimensions one window has as many cells as a whole minibatch in two.
ROUNDS_IN_3D = [(6.0, 200, 600), (15.0, 200, 1000), (30.0, 150, 1000), (25.0, 80, 500), (30.0, 150, 600)]
WINDOWS_IN_3D, LARGE_WINDOW = 2, 2**14  # from so many cells on
CHALLENGERS = [(STENCIL, 1), (PATCH, 1)]
UNROLL = 12  # shorter windows leave too much in the shortest waves


class PatchSpace(RolloutSpace):
    """Many cheap experts of wide reach, which suit turbulence. All candidates have the same arithmetic.

    A fit on windows of two steps says little of a long run, so wider ones are tried in the second round. That
    doubles the training's time, so only a closure.cost above 1 affords it.
    """

    title, late_keys = "with patches", (NOISE, STENCIL, PATCH)
    rounds, neighbours = ROUNDS, CHALLENGERS
    # The longest windows may gain less in a forecast than validation can tell, but they set a long run's spectrum.
    worth_keeping = worth_another_round = 1.1

    def _lay_out(self, domain: Domain, cost: float) -> tuple[Choice, Ladders]:
        (start, ladders), ndim = super()._lay_out(domain, cost), domain.grid.ndim
        stencils = [[width] for width in STENCILS[ndim]]
        patches = (PATCHES_IN_3D if ndim == 3 else PATCHES)[domain.form]
        start |= {STENCIL: stencils[0], PATCH: patches[0], WHITENING: 0.75, NOISE: 1.0, REGULARISATION: 0.01}
        start["refinement.unroll"] = UNROLL
        del start[BANDWIDTH]
        if ndim == 3 and domain.grid.size >= LARGE_WINDOW:
            self.rounds, start[WINDOWS] = ROUNDS_IN_3D, WINDOWS_IN_3D
        if len(domain.group) > MOST_AVERAGED:  # which leaves more of the budget to the experts
            start[SYMMETRY] = "learnt"
        return self._within_budget(start | self._given), {NOISE: ladders[NOISE], STENCIL: stencils, PATCH: patches}

    def _within_budget(self, choice: Choice) -> Choice:
        if SAMPLES in self._given:
            return choice
        group = self.spec_of(choice | {SAMPLES: GROUP_SIZE})
        experts = min(max(GROUP_SIZE * FLOPS / (group.site_flops * group.stencil.views), FEWEST_EXPERTS), MOST_EXPERTS)
        return choice | {SAMPLES: GROUP_SIZE * max(1, round(self._cost * experts / GROUP_SIZE))}

    def moved(self, choice: Choice, key: str, rungs: int) -> Choice | None:
        other = super().moved(choice, key, rungs)
        return other and self._within_budget(other)

    def entrants(self, ranked: list[Choice]) -> list[Choice]:
        """After the second round, only the best goes on."""
        return super().entrants(ranked) if self._cost > 1 and len(ranked[0][MINIBATCHES]) == 1 else ranked[:1]

    def largest(self) -> list[Choice]:
        return self.entrants([self.start])

    @property
    def open_keys(self) -> list[str]:
        return [*super().open_keys, *([] if SAMPLES in self._given else [SAMPLES])]
