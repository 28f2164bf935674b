"""The [data] section, which stands in the place of [system] and [grid]; and what it changes in the other sections."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from ..base import Count, Listed, Names, Section, suggestion
from ..domain.declared import with_balance, with_staggering
from ..domain.domain import Domain
from ..domain.grid import Grid
from ..domain.symmetry import Symmetry

# The keys that have a meaning beside [data].
DATA_KEYS = {
    "training": ("file", "seed"),
    "validation": ("file",),
    "test": ("file",),
    "closure": ("method", "cost", "memory", "statistics"),
    "basis": ("size", "delays"),
    "conditioning": ("stencil", "samples", "whitening", "memory", "delays"),
    "measurement": ("patch", "conserving", "growth", "regularisation"),
    "refinement": ("minibatches", "windows", "warm_up", "long_weight", "long_gain", "corrections", "symmetry"),
    "forecast": (
        "precision",
        "limiter",
        "uncertainty",
        "novelty_limit",
        "hold",
        "warm_up",
        "ensemble",
        "seed",
        "all_views",
    ),
}
# Under "refined", for the keys that are left out.
DATA_DEFAULTS: dict[str, Any] = {
    "conditioning.whitening": 0.75,
    "conditioning.bandwidth_factor": 8.0,
    "measurement.patch": 3,
    "measurement.regularisation": 0.01,
    "refinement.minibatches": [200, 1000],
    "refinement.windows": 16,
    "refinement.unroll": 1,
}


def _odd(width: int) -> int:
    if width % 2 == 0:
        raise ValueError(f"stencils and patches are centred on their cell, so a width must be odd, not {width}")
    return width


Width = Annotated[Count, Field(le=99), AfterValidator(_odd)]
Widths = Annotated[list[Width], Listed, Field(min_length=1, max_length=3)]


def _check_names(key: str, names: Iterable[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"data.{key} names {name!r}, which is not {kind}; {suggestion(name, known)}")


class DataSettings(Section):
    files: Names = []  # noqa: RUF012
    inputs: Annotated[Names, Field(min_length=1)]
    outputs: Annotated[Names, Field(min_length=1)]
    form: Literal["tendency", "flux"] = "tendency"
    mask: str | None = None
    axes: Names | None = None
    spacing: Annotated[list[float], Listed] | None = None
    boundary: Annotated[list[Literal["periodic", "open"]], Listed] | None = None
    split: Literal["run", "time"] | None = None
    stencil: dict[str, Widths] = {}  # noqa: RUF012
    sees: dict[str, Annotated[Names, Field(min_length=1)]] = {}  # noqa: RUF012
    symmetries: Annotated[list[Symmetry], Listed] = []  # noqa: RUF012
    staggering: dict[str, dict[str, float]] = {}  # noqa: RUF012
    balance: dict[str, dict[str, float]] | None = None
    relative: Names = []  # noqa: RUF012
    amplitude: Annotated[float, Field(ge=0, le=4)] | None = None
    zero_mean: bool | Names = False
    score: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.inputs, *self.outputs)

    @property
    def centred(self) -> list[str]:
        """The outputs whose mean is taken away. The divergence of a flux has none to begin with."""
        if self.form == "flux" or not self.zero_mean:
            return []
        return self.outputs if self.zero_mean is True else self.zero_mean

    @model_validator(mode="after")
    def _consistent(self) -> "DataSettings":
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise ValueError(f"{twice[0]!r} stands twice in data.inputs and data.outputs")
        seen = [name for names in self.sees.values() for name in names]
        for key, names in (("stencil", list(self.stencil)), ("relative", self.relative), ("sees", seen)):
            _check_names(key, names, self.inputs, "an input")
        for key, names in (("sees", list(self.sees)), ("zero_mean", self.centred)):
            _check_names(key, names, self.outputs, "an output")
        for symmetry in self.symmetries:
            _check_names("symmetries", [*symmetry.negate, *symmetry.exchanged], self.names, "an input or output")
            if not symmetry.has_sound_pairs(self.inputs):
                raise ValueError("data.symmetries: exchange takes distinct pairs of two inputs or of two outputs")
        return self

    def domain(self, grid: Grid) -> Domain:
        """What a closure knows of these files, on their ``grid``."""
        added = {name for row in (self.balance or {}).values() for name in row}
        domain = Domain(
            grid,
            time_step=0.0,
            fields=tuple(self.inputs),
            form=self.form,
            symmetries=tuple(self.symmetries),
            static=tuple(name for name in self.inputs if name in added),
            has_coast=bool(self.mask) or not all(grid.periodic),
            given_outputs=tuple(self.outputs),
        )
        domain = with_staggering(domain, self.staggering, "data.staggering")
        return with_balance(domain, self.balance, "data.balance")
