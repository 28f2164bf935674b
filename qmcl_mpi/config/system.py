"""A config with a [system]."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, model_validator

from ..base import Count, Listed, Natural, Positive, Section
from ..domain.domain import CLOSED_SCHEME, TRUE_SCHEME, Domain, SchemeName
from ..domain.grid import Grid
from ..equations.ode import ODE
from ..equations.registry import load_system
from ..equations.system import System, default_scheme, domain_of
from ..errors import InputError
from .base import Config, JobResources
from .choices import Choice, memory_options, obstacles
from .patches import check_patches, patch_spec
from .sections import (
    MEMORYLESS,
    REFINABLE,
    BasisSettings,
    ConditioningSettings,
    MeasurementSettings,
    RefinementSettings,
)
from .spec import ModelSpec

Interval = Annotated[list[float], Field(min_length=2, max_length=2)]
Counts = Annotated[list[Count], Listed, Field(min_length=1)]
Factors = Annotated[list[Positive], Listed]
Steps = Annotated[Factors, Field(min_length=1)]
FAMILY_KEYS = ("cells", "time_step", "dt_over_dx", "parameters")  # in [training]
REFINED_EXPERTS = 32
REFINED_BASIS = 12
SPLITS = ("training", "validation", "test")


class SystemSettings(Section):
    """Keys other than ``name`` are the system's own parameters."""

    model_config = ConfigDict(extra="allow")

    name: str

    def load(self) -> System:
        return load_system(self.name, self.model_extra or {})


class GridSettings(Section):
    """An `ODE` needs neither cells nor a domain: it has one cell."""

    cells: Annotated[Counts, Field(max_length=3)] = [1]  # noqa: RUF012
    fine_cells: Counts | None = None
    domain: Interval | list[Interval] = [0.0, 1.0]  # noqa: RUF012
    boundary: Annotated[list[Any], Listed] = ["periodic"]  # noqa: RUF012
    time_step: Positive | None = None
    dt_over_dx: Positive | None = None
    substeps: Count | None = None
    scheme: SchemeName | None = None  # left out, it depends on the system
    fine_scheme: SchemeName | None = None

    def closed_scheme(self, system: System) -> SchemeName:
        return self.scheme or default_scheme(system, CLOSED_SCHEME)

    def true_scheme(self, system: System) -> SchemeName:
        return self.fine_scheme or default_scheme(system.fine(), TRUE_SCHEME)

    def _per_axis(self, key: str, values: list[Any]) -> list[Any]:
        if len(values) not in (1, len(self.cells)):
            raise ValueError(f"grid.{key} has {len(values)} entries, but grid.cells has {len(self.cells)}")
        return values * (len(self.cells) // len(values))

    @property
    def grid(self) -> Grid:
        nested = bool(self.domain) and isinstance(self.domain[0], list)
        lower, upper = zip(*self._per_axis("domain", list(self.domain) if nested else [self.domain]), strict=True)
        try:
            return Grid.on_box(self.cells, lower, upper, [True] * len(self.cells), self.boundary)
        except InputError as error:
            raise InputError(f"grid.boundary: {error}") from None

    @property
    def refinement(self) -> int:
        return (self.fine_cells or self.cells)[0] // self.cells[0]

    @property
    def fine_steps(self) -> int:
        return self.substeps or self.refinement

    @property
    def step(self) -> float:
        return self.time_step or (self.dt_over_dx or 0.0) * min(self.grid.spacing)

    @model_validator(mode="after")
    def _consistent(self) -> "GridSettings":
        in_space = self.model_fields_set & {"cells", "domain", "fine_cells", "dt_over_dx"}
        if in_space and (missing := {"cells", "domain"} - in_space):
            raise ValueError("; ".join(f"grid.{key} is missing" for key in sorted(missing)))
        if self.time_step is not None and self.dt_over_dx is not None:
            raise ValueError("give exactly one of grid.time_step and grid.dt_over_dx")
        if not in_space:
            return self  # an ODE, or a Solver whose training file gives the rest
        if not self.domain or not all(1e-30 < width < 1e30 for width in self.grid.spacing):
            raise ValueError("grid.domain must run from a lower to a higher bound")
        for fine, coarse in zip(self._per_axis("fine_cells", self.fine_cells or self.cells), self.cells, strict=True):
            if fine != coarse * self.refinement:
                raise ValueError(
                    f"the grids do not divide: grid.fine_cells ({fine}) must be a whole multiple of "
                    f"grid.cells ({coarse}), and the same one on every axis"
                )
        if self.time_step is None and self.dt_over_dx is None:
            raise ValueError("give exactly one of grid.time_step and grid.dt_over_dx")
        return self


class SplitSettings(Section):
    initial: Annotated[list[float], Listed] = []  # noqa: RUF012
    file: str | None = None
    spin_up: Natural | None = None


class TrainingSettings(SplitSettings):
    samples: Counts = [100]  # noqa: RUF012
    target: Literal["instantaneous", "step_exact"] = "step_exact"
    symmetries: bool = True
    seed: Natural = 0
    cells: Annotated[list[Count | list[Count]], Listed, Field(min_length=1)] | None = None
    time_step: Steps | None = None
    dt_over_dx: Steps | None = None
    parameters: (
        Annotated[dict[str, Annotated[list[int | float], Listed, Field(min_length=1)]], Field(min_length=1)] | None
    ) = None

    @model_validator(mode="after")
    def _one_length_each(self) -> "TrainingSettings":
        if self.initial and len(self.samples) not in (1, len(self.initial)):
            raise ValueError(f"training.samples has {len(self.samples)} entries for {len(self.initial)} trajectories")
        return self


class EvaluationSettings(Section):
    statistics: bool = False
    threshold: Positive = 0.3  # the error at which a forecast has lost its skill
    equal_cost: bool = True


class TuneSettings(Section):
    conditioning_bandwidth: Factors = [0.5, 1.0, 2.0]  # noqa: RUF012
    basis_bandwidth: Factors = [1.0]  # noqa: RUF012
    regularisation: Factors = [0.1, 1.0, 10.0]  # noqa: RUF012


class ResourceSettings(JobResources):
    factor_gib: Positive | None = None


class SystemConfig(Config):
    system: SystemSettings
    grid: GridSettings | None = None
    training: TrainingSettings = TrainingSettings()
    validation: SplitSettings = SplitSettings()
    test: SplitSettings = SplitSettings()
    basis: BasisSettings = BasisSettings()
    conditioning: ConditioningSettings = ConditioningSettings()
    measurement: MeasurementSettings = MeasurementSettings()
    refinement: RefinementSettings = RefinementSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    tune: TuneSettings = TuneSettings()
    resources: ResourceSettings = ResourceSettings()

    @model_validator(mode="before")
    @classmethod
    def _fill_in_for_descent(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Under "refined", a key that is left out takes a value that descent covers, and not the paper's."""
        names = ("closure", "basis", "conditioning", "measurement")
        sections = {name: given.get(name, {}) for name in names}
        if not all(isinstance(section, dict) for section in sections.values()):
            return given
        if sections["closure"].get("method") != "refined":
            return given
        asks_for_basis = sections["basis"].get("kind", "joint" if sections["basis"] else "none") != "none"
        remembers = bool(sections["conditioning"].get("memory", asks_for_basis))
        defaults = REFINABLE | ({"basis.kind": "joint", "basis.size": REFINED_BASIS} if remembers else MEMORYLESS)
        defaults["conditioning.samples"] = REFINED_EXPERTS
        for key, value in defaults.items():
            name, _, own_key = key.partition(".")
            sections[name] = {own_key: value} | sections[name]
        return given | sections

    def _conflicts(self) -> Iterator[str]:
        """Between keys that are each valid alone."""
        method = self.closure.method
        if method != "auto" and self.closure.cost != 1:
            yield "closure.cost steers the automatic choice, so it needs closure.method = 'auto'"
        if self.closure.statistics and (method != "auto" or obstacles(self.given())):
            yield "closure.statistics needs closure.method = 'auto', and keys that descent covers"
        if method == "spectral" and self.refinement.model_fields_set:
            yield "[refinement] needs closure.method = 'auto' or 'refined'"
        if method != "spectral" and self.training.target != "step_exact":
            yield f"closure.method = {method!r} learns from whole steps: set training.target = 'step_exact'"
        if self.is_family and method == "spectral":
            yield "a family trains by descent: set closure.method = 'auto'"
        has_cells = self.grid is not None and "cells" in self.grid.model_fields_set
        if self.is_family and (self.grid is None or (self.training.cells and not has_cells)):
            yield "a family needs the [grid] of one member, on which it is tested"
        if method == "auto":
            if self.refinement.model_fields_set and (keys := obstacles(self.given())):
                yield f"[refinement] cannot be kept together with {', '.join(keys)}, which it does not cover"
            return  # the keys that are left out will be chosen to suit the others
        remembers = not self.conditioning.memoryless
        if self.closure.memory not in (None, remembers):
            yield (
                "closure.memory steers the automatic choice, so it needs closure.method = 'auto'; "
                "without that, conditioning.memory sets the memory"
            )
        if method == "refined":
            for key, value in (REFINABLE | ({"basis.kind": "joint"} if remembers else MEMORYLESS)).items():
                if self.value(key) != value:
                    yield f"closure.method = 'refined' needs {key} = {json.dumps(value)}"
        if self.conditioning.sees_change and not (method == "refined" and remembers):
            yield "conditioning.delays = 2 needs a refined closure with memory"
        if self.basis.hidden and self.basis.kind == "none":
            yield "basis.hidden needs a basis, but basis.kind is 'none'"
        if self.basis.kind == "none" and remembers:
            yield "basis.kind = 'none' has no transfer operator: set conditioning.memory = 0 and conditioning.every = 1"
        if (self.measurement.kind == "ridge" or method == "refined") and self.conditioning.samples == "all":
            yield "measurement.kind = 'ridge' needs a count in conditioning.samples, such as 256"

    @model_validator(mode="after")
    def _consistent(self) -> "SystemConfig":
        if conflicts := list(self._conflicts()):
            raise ValueError("; ".join(conflicts))
        check_patches(self.given(), self.closure)
        if self.closure.method == "auto":
            memory_options(self.closure.memory, self.given(), self.forecast)
        return self

    @property
    def is_family(self) -> bool:
        return any(getattr(self.training, key) for key in FAMILY_KEYS)

    def spec(self, domain: Domain) -> ModelSpec:
        sections = self.basis, self.conditioning, self.measurement
        refinement = self.refinement if self.closure.method == "refined" else None
        patches = patch_spec(domain, self.conditioning, self.measurement)
        spec = ModelSpec(domain, *sections, self.training.symmetries, self.training.seed, refinement, patches)
        return replace(spec, all_views=bool(self.forecast.all_views))

    def value(self, key: str) -> Any:
        """The setting "section.key"."""
        section, _, name = key.partition(".")
        return getattr(getattr(self, section), name)

    def check_open(self, key: str) -> None:
        if self.is_family and (key.startswith("system.") or key in ("grid.time_step", "grid.dt_over_dx")):
            return  # its family knows which parameters are open
        if key.startswith("grid."):
            raise InputError(f"{key} is fixed by training; the initial file sets the domain, and --boundary its ends")
        if key.partition(".")[0] not in ("forecast", "resources", "evaluation"):
            raise InputError(f"{key} is fixed by training; a model takes only forecast, resources and evaluation keys")

    def _explicit(self) -> Choice:
        return {"forecast.fallback": self.forecast.fallback or "best"}

    def domain(self, system: System) -> Domain:
        if self.grid is None:
            raise InputError("the config has no [grid] section")
        if not isinstance(system, ODE) and "cells" not in self.grid.model_fields_set:
            raise InputError(f"grid.cells and grid.domain are missing, and {type(system).__name__} is no ODE")
        if isinstance(system, ODE) and self.grid.grid.refined(self.grid.refinement).size > 1:
            raise InputError(f"{type(system).__name__} is an ODE, so [grid] takes only time_step and substeps")
        if not self.grid.step:
            raise InputError("grid.time_step is missing")
        return domain_of(system, self.grid.grid, self.grid.step, self.grid.closed_scheme(system))

    def with_schemes(self, system: System) -> "SystemConfig":
        """The same config, with the schemes that it leaves out written in."""
        if self.grid is None:
            return self
        schemes = {"grid.scheme": self.grid.closed_scheme(system), "grid.fine_scheme": self.grid.true_scheme(system)}
        return self.changed(schemes)

    def lengths(self, split: str) -> list[int]:
        """The number of times in each generated trajectory of a split."""
        count = len(getattr(self, split).initial)
        forecast = self.forecast.warm_up + self.forecast.steps + 1
        lengths = self.training.samples if split == "training" else [forecast]
        return lengths * count if len(lengths) == 1 else lengths

    def spin_up(self, split: str) -> int:
        own = getattr(self, split).spin_up
        return (self.training.spin_up or 0) if own is None else own

    def check_validation_apart(self) -> None:
        for name in ("training", "test"):
            other = getattr(self, name)
            shared = sorted(set(self.validation.initial) & set(other.initial))
            if shared or (other.file and other.file == self.validation.file):
                raise InputError(
                    f"validation shares trajectories with {name} ({shared or other.file}); keep them apart"
                )

    def stored(self) -> dict[str, Any]:
        stored = super().stored()
        if self.grid is not None and "cells" not in self.grid.model_fields_set:
            del stored["grid"]["cells"], stored["grid"]["domain"]
        if self.closure.method == "spectral":
            del stored["closure"], stored["refinement"]
        return stored
