"""Everything that shapes a model, apart from its data."""

from dataclasses import dataclass, replace
from functools import cached_property

from ..domain.domain import Domain
from ..domain.stencil import Stencil
from ..domain.stencils import local_stencil, patch_stencil
from ..errors import InputError
from .sections import BasisSettings, ConditioningSettings, MeasurementSettings, RefinementSettings

CORRECTIONS_PER_FIELD = 3


@dataclass(frozen=True)
class PatchSpec:
    """For a model whose experts have rank one and answer for a patch."""

    outputs: list[tuple[int, ...]]  # per head: those that it answers for
    windows: list[dict[int, tuple[int, ...]]]  # per head: the widths of each input that it sees
    width: int
    growth: float  # the answers grow with the size of the jumps to this power
    conserving: bool  # the patches of the outputs of zero mean sum to zero
    relative: tuple[int, ...]  # inputs whose level is hidden
    scale_free: bool  # levels count as jumps, and the size of the jumps is hidden
    groups: int = 1  # of experts, which compete only with their own group


@dataclass(frozen=True)
class ModelSpec:
    """Without ``patches`` the model has one head, which answers for all fields at its own face or cell."""

    domain: Domain
    basis: BasisSettings
    conditioning: ConditioningSettings
    measurement: MeasurementSettings
    symmetric: bool
    seed: int
    refinement: RefinementSettings | None = None
    patches: PatchSpec | None = None
    centred: tuple[int, ...] = ()  # the outputs of zero mean
    whole_windows: bool = False  # training runs it on the whole grid, and not on patches
    all_views: bool = False  # a forecast averages them even where the symmetry is learnt

    def __post_init__(self) -> None:
        corrections = self.refinement.corrections if self.refinement else None
        if corrections is not None and len(corrections) != self.correction_count:
            raise InputError(
                f"refinement.corrections needs {self.correction_count} numbers, {CORRECTIONS_PER_FIELD} for each field "
                f"or output, but has {len(corrections)}"
            )

        if self.domain.balance is not None:
            self._check_balance()

    def _check_balance(self) -> None:
        if self.refinement is None:
            raise InputError("the paper's construction cannot keep a `balance`; set closure.method = 'auto'")
        for own in (
            self.patches.windows if self.patches else [dict.fromkeys(self.domain.changing, self.conditioning.stencil)]
        ):
            if all(max(widths) == 1 for widths in own.values()):
                raise InputError("with a `balance` the closure acts on jumps, so its stencil needs more than one cell")
            for field, static, _ in self.domain.balance or () if self.patches else ():
                seen = [own.get(self.domain.fields.index(name)) for name in (field, static)]
                if seen[0] is not None and seen[0] != seen[1]:
                    raise InputError(
                        f"the `balance` adds {static} to {field}, so the closure must see both on one stencil"
                    )

    @property
    def correction_count(self) -> int:
        """The numbers that calibration moves."""
        return CORRECTIONS_PER_FIELD * len(self.domain.given_outputs or self.domain.changing)

    @property
    def learns_symmetry(self) -> bool:
        return self.refinement is not None and self.refinement.symmetry == "learnt"

    @cached_property
    def in_all_views(self) -> list[Stencil]:
        """One for each head."""
        if self.patches is None:
            return [local_stencil(self.domain, self.conditioning.stencil, self.symmetric)]
        heads = zip(self.patches.windows, self.patches.outputs, strict=True)
        return [patch_stencil(self.domain, dict(own), of, self.patches.width, self.symmetric) for own, of in heads]

    @cached_property
    def stencils(self) -> list[Stencil]:
        """The same, with the views that a forecast takes."""
        takes_one = self.learns_symmetry and not self.all_views
        return [stencil.in_turns()[0] if takes_one else stencil for stencil in self.in_all_views]

    @cached_property
    def training_stencils(self) -> list[Stencil]:
        """Of the first head: minibatches take these in turn."""
        return self.in_all_views[0].in_turns() if self.learns_symmetry else [self.stencil]

    @property
    def is_plain_mixture(self) -> bool:
        """Linear experts without memory, trained by descent."""
        return self.refinement is not None and self.patches is None and self.conditioning.memoryless

    def check_can_skip_sites(self) -> None:
        if not self.is_plain_mixture:
            raise InputError("forecast.roughness needs linear experts that descent has trained, and no memory")
        if self.stencil.cells == 1 or (self.domain.form == "flux" and self.conditioning.stencil[0] == 1):
            raise InputError("forecast.roughness needs a stencil of more than one cell, and for a flux across its face")

    @property
    def suits_compiled_descent(self) -> bool:
        if self.refinement is None or self.refinement.warm_up is not None or self.domain.grid.size == 1:
            return False
        return self.is_plain_mixture and not self.whole_windows

    @property
    def stencil(self) -> Stencil:
        """Of the first head."""
        return self.stencils[0]

    @cached_property
    def of_linear_baseline(self) -> "ModelSpec":
        """Linear regression reads the same cells, but has no patch."""
        return replace(self, patches=None)

    @property
    def reach(self) -> int:
        return max(stencil.reach for stencil in self.stencils)

    @property
    def ghosts(self) -> int:
        return max(stencil.ghosts for stencil in self.stencils)

    def features(self, head: int = 0) -> int:
        """The values that a head's weights and experts get."""
        return self.stencils[head].size * self.conditioning.delays

    @cached_property
    def basis_stencil(self) -> Stencil:
        """What the basis kernel sees of the state, at each delay."""
        return local_stencil(self.domain.alone, self.basis.stencil, self.symmetric)

    @property
    def short_rounds(self) -> int:
        """The first rounds of descent, whose windows are short. Experts with patches start further from their goal."""
        return 3 if self.patches else 1

    @property
    def skipped(self) -> int:
        """Times at the start of a trajectory that lack a full delay window."""
        return 0 if self.basis.kind == "none" else self.basis.delays - 1

    @property
    def site_flops(self) -> float:
        """Of the weights, the transfer and the experts of all heads, for one view of one site."""
        functions, per_sample = 0 if self.basis.kind == "none" else self.basis.size, 0
        for head, stencil in enumerate(self.stencils):
            queries, answers = self.features(head) + 2, stencil.observables * stencil.patch_cells
            per_sample += queries + (queries + answers if self.patches else queries * answers) + 2 * functions
        return 2.0 * int(self.conditioning.samples) * per_sample
