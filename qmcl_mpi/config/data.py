"""A config with a [data] section in the place of [system]."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from ..base import Count, Few, Fraction, Listed, Names, Natural, Positive, Section, suggestion
from ..domain.declared import with_balance, with_staggering
from ..domain.domain import Domain
from ..domain.grid import Grid
from ..domain.stencils import on_all_axes
from ..domain.symmetry import Symmetry
from ..errors import InputError
from . import sections
from .base import Config
from .choices import Choice, memory_options
from .spec import ModelSpec, PatchSpec

# What a trained model may change: how its files are read, and how it is used.
OPEN_KEYS = ("forecast.", "resources.", "data.mask", "data.axes", "data.spacing")
FORECAST_KEYS = (
    "precision",
    "limiter",
    "uncertainty",
    "novelty_limit",
    "hold",
    "warm_up",
    "ensemble",
    "seed",
    "all_views",
)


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


class FileSettings(Section):
    file: Names = []  # noqa: RUF012


class TrainingSettings(FileSettings):
    seed: Natural = 0


# The sections that shape the model have fewer keys here, and defaults of their own.
class ClosureSettings(sections.ClosureSettings):
    method: Literal["auto", "refined"] = "auto"


class BasisSettings(Section):
    size: Few | None = None
    delays: Few | None = None


class ConditioningSettings(Section):
    stencil: Widths = [5]  # noqa: RUF012
    samples: Few = 32
    whitening: Fraction = 0.75
    memory: Fraction = 0.0
    delays: Annotated[Count, Field(le=2)] = 1


class MeasurementSettings(Section):
    patch: Annotated[Width, Field(le=9)] = 3
    conserving: bool = False
    growth: Annotated[float, Field(ge=0, le=4)] = 1.0
    regularisation: Positive = 0.01


class RefinementSettings(sections.Rounds):
    minibatches: Annotated[list[Count], Listed, Field(min_length=1)] = [200, 1000]  # noqa: RUF012
    windows: sections.Windows = 16
    warm_up: Annotated[Natural, Field(le=1024)] | None = None
    long_weight: Annotated[float, Field(ge=0, le=1e4)] = 0.0
    long_gain: Annotated[float, Field(ge=0, le=10)] = 1.0
    corrections: sections.Corrections | None = None
    symmetry: Literal["averaged", "learnt"] = "averaged"


class DataConfig(Config):
    data: DataSettings
    training: TrainingSettings = TrainingSettings()
    validation: FileSettings = FileSettings()
    test: FileSettings = FileSettings()
    closure: ClosureSettings = ClosureSettings()
    basis: BasisSettings = BasisSettings()
    conditioning: ConditioningSettings = ConditioningSettings()
    measurement: MeasurementSettings = MeasurementSettings()
    refinement: RefinementSettings = RefinementSettings()

    @model_validator(mode="before")
    @classmethod
    def _no_equation(cls, given: dict[str, Any]) -> dict[str, Any]:
        for name in ("system", "grid"):
            if name in given:
                raise ValueError(f"[data] stands in the place of [system] and [grid]: remove [{name}]")
        return given

    @model_validator(mode="after")
    def _consistent(self) -> "DataConfig":
        if self.data.files and self.training.file:
            raise ValueError("data.files and training.file are the same thing; give one of them")
        if others := sorted(self.forecast.model_fields_set - set(FORECAST_KEYS)):
            raise ValueError(f"unknown key forecast.{others[0]}; with [data] we run no forecast of our own")
        if self.closure.statistics:
            raise ValueError("closure.statistics needs closed runs: name a Solver in [system], or use data.score")
        if self.conditioning.delays == 2 and self.data.amplitude is not None:
            raise ValueError("conditioning.delays = 2 shows the size of a change, which data.amplitude hides")
        if self.closure.method == "auto":
            memory_options(self.closure.memory, self.given(), self.forecast)
        elif self.closure.cost != 1 or self.data.score or self.closure.memory is not None:
            raise ValueError(
                "closure.cost, closure.memory and data.score steer the automatic choice, so they need method = 'auto'"
            )
        elif not self.conditioning.memory and (self.basis != BasisSettings() or self.conditioning.delays == 2):
            raise ValueError("[basis] and conditioning.delays need a conditioning.memory above 0")
        if (self.basis.size or 0) > self.conditioning.samples and "conditioning.samples" in self.given():
            raise ValueError("basis.size is above conditioning.samples")
        return self

    @property
    def files(self) -> list[str]:
        """Paths or patterns."""
        return self.data.files or self.training.file

    def domain(self, grid: Grid) -> Domain:
        data = self.data
        added = {name for row in (data.balance or {}).values() for name in row}
        domain = Domain(
            grid,
            time_step=0.0,
            fields=tuple(data.inputs),
            form=data.form,
            symmetries=tuple(data.symmetries),
            static=tuple(name for name in data.inputs if name in added),
            has_coast=bool(data.mask) or not all(grid.periodic),
            given_outputs=tuple(data.outputs),
        )
        return with_balance(with_staggering(domain, data.staggering, "data.staggering"), data.balance, "data.balance")

    def _windows(self, output: str, ndim: int) -> dict[int, tuple[int, ...]]:
        found = {}
        for name in self.data.sees.get(output, self.data.inputs):
            widths = self.data.stencil.get(name, self.conditioning.stencil)
            found[self.data.inputs.index(name)] = on_all_axes(widths, ndim, f"the stencil of {name}")
        return found

    def spec(self, domain: Domain) -> ModelSpec:
        data, own, memory = self.data, self.conditioning, self.conditioning.memory
        size, delays = self.basis.size or max(1, 3 * own.samples // 8), self.basis.delays or 8
        return ModelSpec(
            domain,
            sections.BasisSettings(
                kind="joint" if memory else "none", size=size, delays=delays, **sections.FILTER_BASIS
            ),
            sections.ConditioningSettings.model_validate(own.model_dump() | {"bandwidth_factor": 8.0}),
            sections.MeasurementSettings(kind="ridge", regularisation=self.measurement.regularisation),
            symmetric=True,
            seed=self.training.seed,
            refinement=sections.RefinementSettings(**self.refinement.model_dump(exclude={"long_weight", "long_gain"})),
            patches=PatchSpec(
                [(output,) for output in range(len(data.outputs))],
                [self._windows(output, domain.grid.ndim) for output in data.outputs],
                self.measurement.patch,
                self.measurement.growth if data.amplitude is None else data.amplitude,
                self.measurement.conserving,
                relative=tuple(map(data.inputs.index, data.relative)),
                scale_free=data.amplitude is not None,
            ),
            centred=tuple(sorted(set(map(data.outputs.index, data.centred)))),
            all_views=bool(self.forecast.all_views),
        )

    def check_open(self, key: str) -> None:
        if not key.startswith(OPEN_KEYS):
            raise InputError(
                f"{key} is fixed by training; a model takes only forecast keys, data.mask, data.axes and data.spacing"
            )

    def _explicit(self) -> Choice:
        return {"closure.method": "refined", "data.score": None}

    def stored(self) -> dict[str, Any]:
        stored = super().stored()
        stored["forecast"] = {key: value for key, value in stored["forecast"].items() if key in FORECAST_KEYS}
        return stored
