"""From a config to what its training may choose among."""

from dataclasses import replace

from ...config.base import Config
from ...config.choices import DELAYS, Choice, memory_options
from ...config.data import DataConfig
from ...config.spec import ModelSpec
from ...domain.domain import Domain
from .memory_space import MemorySpace
from .rollout_space import RolloutSpace
from .space import SearchSpace
from .supervised_space import SupervisedMemorySpace, SupervisedSpace


def search_spaces(config: Config, domain: Domain, whole_windows: bool = False) -> list[SearchSpace]:
    """Without memory, with it, or both in that order. A "refined" config gives every key, and leaves one candidate."""

    def spec_of(choice: Choice) -> ModelSpec:
        return replace(config.with_choice(choice).spec(domain), whole_windows=whole_windows)

    settled, wish, cost = config.given(), config.closure.memory, config.closure.cost
    if config.closure.method == "refined":
        wish = not config.spec(domain).conditioning.memoryless
        if wish:
            settled.setdefault(DELAYS, 1)
    spaces: list[SearchSpace] = []
    for remembers, given in memory_options(wish, settled, config.forecast):
        if isinstance(config, DataConfig):
            kind = SupervisedMemorySpace if remembers else SupervisedSpace
            spaces.append(kind(domain, given, cost, spec_of, config.data, config.forecast.history))
        else:
            spaces.append((MemorySpace if remembers else RolloutSpace)(domain, given, cost, spec_of, whole_windows))
    return spaces
