"""The whole of a config with a [data] section in the place of [system]. docs/your-data.md describes each key."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from ..base import Natural, Section
from ..domain.frame import Frame
from ..evaluators.from_data.settings import (
    ConditioningSettings,
    DataRecipe,
    DataSettings,
    ForecastSettings,
    MeasurementSettings,
    Names,
    RefinementSettings,
)
from .system import JobResources, checked

MODEL_SECTIONS = ("conditioning", "measurement", "refinement")


class FileSettings(Section):
    file: Names = []  # noqa: RUF012


class TrainingSettings(FileSettings):
    seed: Natural = 0


class ClosureSettings(Section):
    method: Literal["auto", "refined"] = "auto"
    cost: Annotated[float, Field(ge=0.01, le=100)] = 1.0


class DataConfig(Section):
    """Validated settings; `load_config` reads them from TOML."""

    data: DataSettings
    training: TrainingSettings = TrainingSettings()
    validation: FileSettings = FileSettings()
    test: FileSettings = FileSettings()
    closure: ClosureSettings = ClosureSettings()
    conditioning: ConditioningSettings = ConditioningSettings()
    measurement: MeasurementSettings = MeasurementSettings()
    refinement: RefinementSettings = RefinementSettings()
    forecast: ForecastSettings = ForecastSettings()
    resources: JobResources = JobResources()

    @model_validator(mode="before")
    @classmethod
    def _no_equation(cls, sections: dict[str, Any]) -> dict[str, Any]:
        for name in ("system", "grid"):
            if name in sections:
                raise ValueError(f"[data] stands in the place of [system] and [grid]: remove [{name}]")
        return sections

    @model_validator(mode="after")
    def _consistent(self) -> "DataConfig":
        if self.data.files and self.training.file:
            raise ValueError("data.files and training.file are the same thing; give one of them")
        if self.closure.method != "auto" and (self.closure.cost != 1 or self.data.score):
            raise ValueError("closure.cost and data.score steer the automatic choice, so they need method = 'auto'")
        return self

    @property
    def files(self) -> list[str]:
        """Paths or patterns."""
        return self.data.files or self.training.file

    def spec(self, frame: Frame) -> DataRecipe:
        return DataRecipe(frame, self.data, self.conditioning, self.measurement)

    def stored(self) -> dict[str, Any]:
        """Every setting that has a meaning. Under "auto", a key that is still to be chosen is left out."""
        sections = self.model_dump(mode="json", exclude_none=True)
        for name in MODEL_SECTIONS if self.closure.method == "auto" else ():
            sections[name] = getattr(self, name).model_dump(mode="json", exclude_unset=True)
        return sections

    def changed(self, changes: dict[str, Any]) -> "DataConfig":
        """A copy with values replaced, given as {"section.key": value}."""
        return checked(DataConfig, self.stored(), changes)

    def with_choice(self, choice: dict[str, Any]) -> "DataConfig":
        """The explicit config that the automatic closure's ``choice`` stands for."""
        return self.changed({"closure.method": "refined", "closure.cost": 1.0, "data.score": None} | choice)
