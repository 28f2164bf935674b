"""The one schema of a config, whether its problem is an equation, a solver or files of snapshots."""

import json
import math
from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError, model_validator

from ..base import Section, explain, suggestion
from ..domain.domain import Domain
from ..equations.ode import ODE
from ..equations.system import System, domain_of
from ..errors import InputError
from .choices import Choice, memory_options, obstacles
from .patches import check_patches, patch_spec
from .problem import (
    FAMILY_KEYS,
    EvaluationSettings,
    GridSettings,
    ResourceSettings,
    SplitSettings,
    SystemSettings,
    TrainingSettings,
    TuneSettings,
)
from .sections import (
    FILTER_BASIS,
    MEMORYLESS,
    REFINABLE,
    BasisSettings,
    ClosureSettings,
    ConditioningSettings,
    ForecastSettings,
    MeasurementSettings,
    RefinementSettings,
)
from .snapshots import DATA_DEFAULTS, DATA_KEYS, DataSettings
from .spec import ModelSpec

MODEL_SECTIONS = ("basis", "conditioning", "measurement", "refinement")
REFINED_EXPERTS = 32
REFINED_BASIS = 12
# What a trained model may change: how it is used, and how files of snapshots are read.
OPEN_KEYS = ("forecast.", "resources.", "evaluation.", "data.mask", "data.axes", "data.spacing")


def _check_keys_with_data(given: dict[str, Any]) -> None:
    for name, section in given.items():
        if name not in DATA_KEYS and name not in ("data", "resources"):
            raise ValueError(f"[data] stands in the place of [system] and [grid]: remove [{name}]")
        for key in section:
            if key not in DATA_KEYS.get(name, section):
                raise ValueError(f"unknown key {name}.{key} with [data]; {suggestion(key, DATA_KEYS[name])}")


def _descent_defaults(given: dict[str, Any]) -> Choice:
    """Under "refined", a key that is left out takes a value that descent covers, and not the paper's."""
    basis = given.get("basis", {})
    conditioning = given.get("conditioning", {})
    asks_for_basis = basis.get("kind", "joint" if basis else "none") != "none"
    defaults = REFINABLE | {"conditioning.samples": REFINED_EXPERTS}
    if "data" in given:
        defaults |= DATA_DEFAULTS
        if asks_for_basis and not conditioning.get("memory"):
            raise ValueError("[basis] needs a conditioning.memory above 0")
    if not conditioning.get("memory", asks_for_basis):
        return defaults | MEMORYLESS
    defaults |= {"basis.kind": "joint", "basis.size": REFINED_BASIS}
    experts = conditioning.get("samples", REFINED_EXPERTS)
    if "data" in given and isinstance(experts, int):
        defaults |= {"basis.size": max(1, 3 * experts // 8), "basis.delays": 8}
        defaults |= {f"basis.{key}": value for key, value in FILTER_BASIS.items()}
    return defaults


class Config(Section):
    """Validated settings; `load_config` reads them from TOML."""

    system: SystemSettings = SystemSettings()
    grid: GridSettings | None = None
    data: DataSettings = DataSettings.model_construct(inputs=[], outputs=[])
    training: TrainingSettings = TrainingSettings()
    validation: SplitSettings = SplitSettings()
    test: SplitSettings = SplitSettings()
    closure: ClosureSettings = ClosureSettings()
    basis: BasisSettings = BasisSettings()
    conditioning: ConditioningSettings = ConditioningSettings()
    measurement: MeasurementSettings = MeasurementSettings()
    refinement: RefinementSettings = RefinementSettings()
    forecast: ForecastSettings = ForecastSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    tune: TuneSettings = TuneSettings()
    resources: ResourceSettings = ResourceSettings()

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Add the defaults that depend on other keys."""
        if not all(isinstance(section, dict) for section in given.values()):
            return given
        defaults: Choice = {}
        if "data" in given:
            _check_keys_with_data(given)
            defaults["closure.method"] = "auto"
        elif "system" not in given:
            raise ValueError("system is missing")
        elif not given["system"].get("name"):
            defaults["closure.method"] = "auto"
        if given.get("closure", {}).get("method") == "refined":
            defaults |= _descent_defaults(given)
        filled = dict(given)
        for key, value in defaults.items():
            section, _, name = key.partition(".")
            filled[section] = {name: value} | filled.get(section, {})
        return filled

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

    def _conflicts_of_route(self) -> Iterator[str]:
        """Between the keys and the kind of problem."""
        data, refinement = self.data, self.refinement
        if not self.is_from_data:
            if refinement.long_weight is not None or refinement.long_gain is not None:
                yield "refinement.long_weight and refinement.long_gain need [data]"
            if any(len(getattr(self, split).file) > 1 for split in ("training", "validation", "test")):
                yield "with a [system], all trajectories of a section come in one file"
            return
        if data.files and self.training.file:
            yield "data.files and training.file are the same thing; give one of them"
        if self.closure.method == "spectral":
            yield "[data] trains by descent: closure.method must be 'auto' or 'refined'"
        if self.closure.statistics:
            yield "closure.statistics needs closed runs: name a Solver in [system], or use data.score"
        if self.conditioning.sees_change and data.amplitude is not None:
            yield "conditioning.delays = 2 shows the size of a change, which data.amplitude hides"
        if data.score and self.closure.method != "auto":
            yield "data.score steers the automatic choice, so it needs closure.method = 'auto'"
        given = self.given()
        if given.get("conditioning.samples") == "all" or given.get("measurement.patch") == 0:
            yield "with [data], conditioning.samples and measurement.patch must be counts above 0"
        elif given.get("basis.size", 0) > given.get("conditioning.samples", math.inf):
            yield "basis.size is above conditioning.samples"
        if not all(width % 2 for width in (*self.conditioning.stencil, self.measurement.patch or 1)):
            yield "with [data], stencils and patches are centred on their cell, so a width must be odd"

    @model_validator(mode="after")
    def _consistent(self) -> "Config":
        if conflicts := list(self._conflicts_of_route()) or list(self._conflicts()):
            raise ValueError("; ".join(conflicts))
        if not self.is_from_data:
            check_patches(self.given(), self.closure)
        if self.closure.method == "auto":
            memory_options(self.closure.memory, self.given(), self.forecast)
        return self

    @property
    def is_from_data(self) -> bool:
        """Whether [data] stands in the place of [system] and [grid]."""
        return bool(self.data.inputs)

    @property
    def files(self) -> list[str]:
        """The paths or patterns to train on."""
        return self.data.files or self.training.file

    @property
    def is_family(self) -> bool:
        return any(getattr(self.training, key) for key in FAMILY_KEYS)

    def spec(self, domain: Domain) -> ModelSpec:
        """All that shapes a model on this ``domain``."""
        return ModelSpec(
            domain,
            self.basis,
            self.conditioning,
            self.measurement,
            symmetric=self.training.symmetries,
            seed=self.training.seed,
            refinement=self.refinement if self.closure.method == "refined" else None,
            patches=patch_spec(domain, self.conditioning, self.measurement, self.data),
            centred=tuple(sorted(set(map(self.data.outputs.index, self.data.centred)))),
            all_views=bool(self.forecast.all_views),
        )

    def value(self, key: str) -> Any:
        """The setting "section.key"."""
        section, _, name = key.partition(".")
        return getattr(getattr(self, section), name)

    def check_open(self, key: str) -> None:
        """Refuse a key that a trained model cannot take."""
        if self.is_family and (key.startswith("system.") or key in ("grid.time_step", "grid.dt_over_dx")):
            return  # its family knows which parameters are open
        if key.startswith("grid."):
            raise InputError(f"{key} is fixed by training; the initial file sets the domain, and --boundary its ends")
        if not key.startswith(OPEN_KEYS):
            others = "data.mask, data.axes and data.spacing" if self.is_from_data else "resources and evaluation keys"
            raise InputError(f"{key} is fixed by training; a model takes only forecast keys, {others}")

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

    def with_schemes(self, system: System) -> "Config":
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
                    f"validation shares trajectories with {name} ({shared or other.path}); keep them apart"
                )

    def stored(self) -> dict[str, Any]:
        """Every setting that has a meaning. Under "auto", a key that is still to be chosen is left out."""
        stored = self.model_dump(mode="json", exclude_none=True)
        if self.closure.method == "auto":
            for name in MODEL_SECTIONS:
                stored[name] = getattr(self, name).model_dump(mode="json", exclude_none=True, exclude_unset=True)
        if self.is_from_data:
            stored["basis"] = self.basis.model_dump(exclude_unset=True)
            kept = {
                name: {key: stored[name][key] for key in keys if key in stored[name]}
                for name, keys in DATA_KEYS.items()
            }
            return {"data": stored["data"], **kept, "resources": stored["resources"]}
        del stored["data"]
        if self.grid is not None and "cells" not in self.grid.model_fields_set:
            del stored["grid"]["cells"], stored["grid"]["domain"]
        if self.closure.method == "spectral":
            del stored["closure"], stored["refinement"]
        return stored

    def given(self) -> Choice:
        """Of the keys that the automatic closure would choose, those that are settled."""
        stored = self.stored()
        return {f"{name}.{key}": value for name in MODEL_SECTIONS for key, value in stored.get(name, {}).items()}

    def changed(self, changes: Choice) -> "Config":
        """A copy with values replaced, given as {"section.key": value}."""
        return checked(self.stored(), changes)

    def with_choice(self, choice: Choice) -> "Config":
        """The explicit config that the automatic closure's ``choice`` stands for."""
        settled = {name: section for name, section in self.stored().items() if name not in MODEL_SECTIONS}
        explicit: Choice = {"closure.cost": 1.0, "closure.memory": None, "closure.statistics": None}
        if self.is_from_data:
            explicit |= {"closure.method": "refined", "data.score": None}
        else:
            explicit["forecast.fallback"] = self.forecast.fallback or "best"
        return checked(settled, explicit | choice)


def checked(sections: dict[str, Any], changes: Choice | None = None, where: str = "") -> Config:
    """The config of these ``sections``, with ``changes`` as {"section.key": value}. ``where`` begins any refusal."""
    for key, value in (changes or {}).items():
        section, _, name = key.partition(".")
        if not name or not isinstance(sections.get(section, {}), dict):
            raise InputError(f"cannot set {key!r}: write section.key, such as forecast.steps")
        sections = {**sections, section: {**sections.get(section, {}), name: value}}
    try:
        return Config.model_validate(sections)
    except ValidationError as error:
        raise InputError(where + explain(error, Config)) from None
