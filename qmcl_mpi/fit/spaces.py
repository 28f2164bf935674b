"""From a config to what its training may choose among."""

from ..config.choices import DELAYS, Choice, memory_options
from ..config.data import DataConfig
from ..config.sections import ModelSpec
from ..config.system import Config
from ..domain.domain import Domain
from ..domain.frame import Frame
from .candidates import Candidates
from .from_data.candidates import DataCandidates
from .memory.candidates import MemoryCandidates


def search_spaces(config: Config, domain: Domain) -> list[Candidates]:
    """Candidates without memory, with it, or both in that order. A "refined" config leaves one candidate."""

    def spec_of(choice: Choice) -> ModelSpec:
        return config.with_choice(choice).spec(domain)

    settled = config.given()
    if config.closure.method == "refined" and not config.conditioning.memoryless:
        settled.setdefault(DELAYS, 1)
    options = memory_options(config.closure.memory, settled, config.forecast)
    return [
        (MemoryCandidates if refines_memory else Candidates)(domain, given, config.closure.cost, spec_of)
        for refines_memory, given in options
    ]


def data_candidates(config: DataConfig, frame: Frame, tiles: int) -> DataCandidates:
    stored = config.stored()
    sections = ("conditioning", "measurement", "refinement")
    given = {f"{name}.{key}": value for name in sections for key, value in stored[name].items()}
    return DataCandidates(
        config.spec(frame), given, config.closure.cost, tiles, lambda choice: config.with_choice(choice).spec(frame)
    )
