"""The Well: scalar, vector and tensor fields, with their axes and boundaries named in attributes."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ....domain.grid import AXES
from ...reader import links_in
from ..catalogue import Catalogue
from ..decoding import plain
from ..names import COMPONENT, TIME, TRAJECTORY, directions

FIELD = re.compile(r"t(?P<order>[012])_fields/.+")


def wrote(catalogue: Catalogue) -> bool:
    return any(FIELD.fullmatch(name) for name in catalogue.entries)


def _names(value: Any) -> list[str]:
    return [str(plain(name)) for name in np.ravel(value).tolist()]


def _boundaries(file: Any) -> dict[str, str]:
    """An axis is periodic only if every condition on it says so."""
    found: dict[str, str] = {}
    conditions = file.get("boundary_conditions")
    for name in links_in(conditions) if conditions is not None else ():
        attributes = conditions[name].attrs
        kind = str(plain(attributes.get("bc_type", "periodic"))).lower()
        for dim in _names(attributes.get("associated_dims", name.partition("_")[0])):
            found[dim] = kind if found.get(dim, "periodic") == "periodic" else found[dim]
    return found


def arranged(catalogue: Catalogue, file: Any) -> Catalogue:
    entries, stated = catalogue.entries, file["dimensions"].attrs if "dimensions" in file else {}
    space = _names(stated.get("spatial_dims", [])) or [axis for axis in AXES if f"dimensions/{axis}" in entries]
    for name, entry in list(entries.items()):
        if match := FIELD.fullmatch(name):
            attributes, order = file[name].attrs, int(match["order"])
            leading = [TRAJECTORY] if attributes.get("sample_varying", True) else []
            if attributes.get("time_varying", True):
                leading.append(TIME)
            dims, roles = (*leading, *space, *[""] * order), (*leading, *directions(space), *[COMPONENT] * order)
            if len(dims) == len(entry.shape):
                entries[name] = replace(
                    entry, dims=dims, roles=roles, scales=tuple(f"dimensions/{dim}" for dim in dims)
                )
        elif name.startswith(("boundary_conditions/", "scalars/")):
            catalogue.parts[name] = entries.pop(name)
            if name.startswith("scalars/"):
                catalogue.unread[name] = "it has no space axis"
    catalogue.format, catalogue.boundaries = "The Well", _boundaries(file)
    return catalogue
