"""From a config to what its training may choose among."""

from dataclasses import replace

from ...config.base import Config
from ...config.choices import DELAYS, Choice, memory_options
from ...config.data import DataConfig
from ...config.patches import keys_against_patches, patch_keys
from ...config.spec import ModelSpec
from ...domain.domain import Domain
from ...errors import InputError
from .memory_space import MemorySpace
from .patch_space import PatchSpace
from .rollout_space import RolloutSpace
from .space import SearchSpace
from .supervised_space import SupervisedMemorySpace, SupervisedSpace


def _kinds_without_memory(given: Choice, domain: Domain, whole_windows: bool) -> list[type[RolloutSpace]]:
    """Patches need whole windows. In one dimension they are tried only if a key asks for them."""
    if keys := patch_keys(given):
        if not whole_windows:
            raise InputError(f"{keys[0]} asks for experts with patches, which train only inside a Solver or on [data]")
        return [PatchSpace]
    may_pay = whole_windows and domain.grid.ndim > 1 and not keys_against_patches(given)
    return [RolloutSpace, PatchSpace] if may_pay else [RolloutSpace]


def search_spaces(config: Config, domain: Domain, whole_windows: bool = False) -> list[SearchSpace]:
    """Any with memory comes last. A "refined" config gives every key, and leaves one candidate."""

    def spec_of(choice: Choice) -> ModelSpec:
        return replace(config.with_choice(choice).spec(domain), whole_windows=whole_windows)

    settled, wish, cost = config.given(), config.closure.memory, config.closure.cost
    if config.closure.method == "refined":
        wish = not config.spec(domain).conditioning.memoryless
        if wish:
            settled.setdefault(DELAYS, 1)
    elif not isinstance(config, DataConfig) and patch_keys(settled):
        wish = False
    spaces: list[SearchSpace] = []
    for remembers, given in memory_options(wish, settled, config.forecast):
        if isinstance(config, DataConfig):
            kind = SupervisedMemorySpace if remembers else SupervisedSpace
            spaces.append(kind(domain, given, cost, spec_of, config.data, config.forecast.history))
        else:
            kinds = [MemorySpace] if remembers else _kinds_without_memory(given, domain, whole_windows)
            spaces += [own(domain, given, cost, spec_of, whole_windows) for own in kinds]
    return spaces
