"""What every config has, whether its problem is an equation or a set of files."""

from typing import Annotated, Any, TypeVar

from pydantic import Field, ValidationError

from ..base import Positive, Section, explain
from ..domain.domain import Domain
from ..errors import InputError
from .choices import Choice
from .sections import ClosureSettings, ForecastSettings
from .spec import ModelSpec

MODEL_SECTIONS = ("basis", "conditioning", "measurement", "refinement")
AnyConfig = TypeVar("AnyConfig", bound="Config")


class JobResources(Section):
    memory_gib: Positive | None = None
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 120.0


class Config(Section):
    """Validated settings; `load_config` reads them from TOML."""

    closure: ClosureSettings = ClosureSettings()
    forecast: ForecastSettings = ForecastSettings()
    resources: JobResources = JobResources()

    def spec(self, domain: Domain) -> ModelSpec:
        raise NotImplementedError

    def check_open(self, key: str) -> None:
        """Refuse a key that a trained model cannot take."""
        raise NotImplementedError

    def _explicit(self) -> Choice:
        """What else changes when the automatic closure's choice is written out."""
        raise NotImplementedError

    def stored(self) -> dict[str, Any]:
        """Every setting that has a meaning. Under "auto", a key that is still to be chosen is left out."""
        sections = self.model_dump(mode="json", exclude_none=True)
        for name in MODEL_SECTIONS if self.closure.method == "auto" else ():
            sections[name] = getattr(self, name).model_dump(mode="json", exclude_none=True, exclude_unset=True)
        return sections

    def given(self) -> Choice:
        """Of the keys that the automatic closure would choose, those that are settled."""
        stored = self.stored()
        return {f"{name}.{key}": value for name in MODEL_SECTIONS for key, value in stored.get(name, {}).items()}

    def changed(self: AnyConfig, changes: dict[str, Any]) -> AnyConfig:
        """A copy with values replaced, given as {"section.key": value}."""
        return checked(type(self), self.stored(), changes)

    def with_choice(self: AnyConfig, choice: Choice) -> AnyConfig:
        """The explicit config that the automatic closure's ``choice`` stands for."""
        settled = {name: section for name, section in self.stored().items() if name not in MODEL_SECTIONS}
        steering = {"closure.cost": 1.0, "closure.memory": None, "closure.statistics": None}
        return checked(type(self), settled, steering | self._explicit() | choice)


def checked(
    kind: type[AnyConfig], sections: dict[str, Any], changes: dict[str, Any] | None = None, where: str = ""
) -> AnyConfig:
    """A config of some ``kind``, with ``changes`` as {"section.key": value}."""
    for key, value in (changes or {}).items():
        section, _, name = key.partition(".")
        if not name or not isinstance(sections.get(section, {}), dict):
            raise InputError(f"cannot set {key!r}: write section.key, such as forecast.steps")
        sections = {**sections, section: {**sections.get(section, {}), name: value}}
    try:
        return kind.model_validate(sections)
    except ValidationError as error:
        raise InputError(where + explain(error, kind)) from None
