"""The problem that a running solver trains on, and the ranks that it has."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..config.loading import load_config
from ..config.schema import Config, checked
from ..coupling.labelled import check_field_order, check_labels, is_labelled
from ..domain.domain import Domain
from ..equations.system import System
from ..errors import InputError
from ..runtime.family import Setup, setups_of

ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]


def _as_toml(value: Any) -> Any:
    """In a script, a list may come as a tuple or an array, and a file's name as a path."""
    if isinstance(value, Mapping):
        return {key: _as_toml(item) for key, item in value.items()}
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if isinstance(value, (list, tuple)):
        return list(map(_as_toml, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@dataclass(frozen=True)
class Setting:
    """One simulation's problem. In a family, ``domain`` is its ``member``'s, and ``own_domain`` the config's.

    ``sources`` has the truth for "training" and perhaps for "validation": a path, or an xarray Dataset.
    """

    config: Config
    system: System
    domain: Domain
    own_domain: Domain
    sources: dict[str, Any]
    member: int
    members: int

    @classmethod
    def of(cls, given: ConfigLike, member: int = 0, has_mask: bool = False) -> "Setting":
        """Not collective."""
        datasets = {}
        if isinstance(given, Mapping):
            sections = {name: dict(own) if isinstance(own, Mapping) else own for name, own in given.items()}
            for split in ("training", "validation"):
                if isinstance(sections.get(split), dict) and hasattr(sections[split].get("file"), "data_vars"):
                    datasets[split] = sections[split].pop("file")
            config = checked(_as_toml(sections))
        else:
            config = given if isinstance(given, Config) else load_config(given)
        if "method" not in config.closure.model_fields_set:  # with a named system, it would be the paper's construction
            config = checked(config.model_dump(exclude_unset=True), {"closure.method": "auto"})
        if config.grid is None or "cells" not in config.grid.model_fields_set:
            raise InputError("a running solver needs a [grid] with a time_step, and with faces or cells and a domain")
        if not config.system.name and "ndim" not in config.stored()["system"]:
            config = config.changed({"system.ndim": len(config.grid.cells)})
        system = config.system.load()
        setups, own_domain = setups_of(config, system)
        setup = next((setup for setup in setups if setup.number == member), None)
        if setup is None:
            raise InputError(f"the config has {len(setups)} member(s), counted from 0, and so no member {member!r}")
        paths = {split: config.value(f"{split}.path") for split in ("training", "validation")}
        sources = {split: setup.file(path) for split, path in paths.items() if path} | datasets

        def in_place(own: Setup, domain: Domain | None) -> Domain:
            domain = domain or own.config.domain(own.system)
            return replace(domain, flux_per_width=True, has_coast=domain.has_coast or has_mask)

        own = in_place(Setup(config, system), own_domain)
        return cls(config, setup.system, in_place(setup, setup.domain), own, sources, member, len(setups))

    @property
    def nudged(self) -> list[int]:
        """The fields that the solver steps. Some of them may get no closure term."""
        system = self.system
        others = (*system.static_fields, system.mask_field, *getattr(system, "derived_fields", ()))
        return [number for number, field in enumerate(system.fields) if field not in others]

    def check_labels(self, array: Any, name: str) -> None:
        """Refuse an array of xarray whose fields or axes are in another order than the problem's."""
        if is_labelled(array):
            check_field_order(array, self.domain.fields)
            check_labels(array, name, self.domain.grid, {}, has_fixed_spacing=False)
