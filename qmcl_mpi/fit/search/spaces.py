"""From a config to what its training may choose among."""

import json
from collections.abc import Sequence
from dataclasses import replace

from ...config.base import Config
from ...config.choices import DELAYS, Choice, memory_options, obstacles
from ...config.data import DataConfig
from ...config.patches import keys_against_patches, patch_keys
from ...config.spec import ModelSpec
from ...config.system import SystemConfig
from ...domain.domain import OWN_SCHEME, Domain
from ...equations.solver import Solver
from ...equations.system import System
from ...errors import InputError
from ..validation import RolloutSizes
from .lean_space import LeanSpace
from .memory_space import MemorySpace
from .patch_space import PatchSpace
from .rollout_space import RolloutSpace
from .space import SearchSpace
from .supervised_space import SupervisedMemorySpace, SupervisedSpace


def _kinds_without_memory(
    config: Config, given: Choice, domain: Domain, whole_windows: bool
) -> list[type[RolloutSpace]]:
    """Patches need whole windows. In one dimension they are tried only if a key asks for them.

    In three, a search among linear experts on whole windows would take hours.
    """
    if keys := patch_keys(given):
        if not whole_windows:
            raise InputError(f"{keys[0]} asks for experts with patches, which train only inside a Solver or on [data]")
        return [PatchSpace]
    must_be_cheap = config.closure.method == "auto" and (domain.scheme != OWN_SCHEME or config.closure.cost < 1)
    linear = LeanSpace if must_be_cheap and domain.grid.size > 1 and not obstacles(given) else RolloutSpace
    may_pay = whole_windows and domain.grid.ndim > 1 and not (keys_against_patches(given) or config.forecast.roughness)
    if not may_pay:
        return [linear]
    return [PatchSpace] if domain.grid.ndim == 3 else [linear, PatchSpace]


def search_spaces(
    config: Config,
    domain: Domain,
    system: System | None = None,
    lengths: Sequence[int] = (),
    other_members: Sequence[tuple[Domain, Sequence[int]]] = (),
) -> list[SearchSpace]:
    """Any with memory comes last. A "refined" config gives every key, and leaves one candidate.

    Only a config with [data] has no ``system``, and no ``lengths`` of training trajectories. The ``other_members``
    of a family have a domain and lengths too.
    """
    whole_windows, specs = isinstance(system, Solver), dict[str, ModelSpec]()

    def spec_of(choice: Choice) -> ModelSpec:
        if (name := json.dumps(choice, sort_keys=True)) not in specs:
            spec = replace(config.with_choice(choice).spec(domain), whole_windows=whole_windows)
            # On data, each example picks its own among all the views.
            specs[name] = replace(spec, all_views=True) if isinstance(config, DataConfig) else spec
        return specs[name]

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
            assert system is not None and isinstance(config, SystemConfig)
            held_out = len(config.validation.initial) or max(len(lengths) // 4, min(len(lengths), 3), 1)
            runs = RolloutSizes.of(domain, system, config.forecast.steps, held_out, max(lengths, default=1))
            kinds = [MemorySpace] if remembers else _kinds_without_memory(config, given, domain, whole_windows)
            samples = [own.grid.size * sum(times) for own, times in [(domain, lengths), *other_members]]
            spaces += [own(domain, given, cost, spec_of, runs, samples) for own in kinds]
    if config.forecast.roughness:
        spec_of(spaces[0].start).check_can_skip_sites()
    return spaces
