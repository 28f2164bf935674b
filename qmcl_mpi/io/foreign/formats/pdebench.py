"""PDEBench: arrays (sample, t, x, ...) beside x-coordinate, or one numbered group for each sample."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ....base import Array
from ....domain.grid import AXES
from ....errors import InputError
from ..catalogue import Catalogue, Entry, Index
from ..names import LAYER, TIME, TRAJECTORY

CLOCK = "t-coordinate"
FIELDS = ("tensor", "density", "Vx")  # one of these marks the first layout


def _samples(catalogue: Catalogue) -> list[str]:
    """Of the second layout."""
    names = (*catalogue.entries, *catalogue.faults)
    return sorted({match[1] for name in names if (match := re.fullmatch(r"(\d+)/grid/x", name))}, key=int)


def wrote(catalogue: Catalogue) -> bool:
    entries = catalogue.entries
    is_flat = "x-coordinate" in entries and any(len(entries[name].shape) > 2 for name in FIELDS if name in entries)
    return is_flat or any(f"{sample}/data" in entries for sample in _samples(catalogue))


def _stacked(parts: list[Entry]) -> Entry:
    def read(index: Index) -> Array:
        return np.stack([part.read(index[1:]) for part in parts[index[0]]])

    return Entry((len(parts), *parts[0].shape), parts[0].dtype, read, attributes=parts[0].attributes)


def _of_groups(catalogue: Catalogue) -> None:
    samples, parts = _samples(catalogue), catalogue.entries

    def of_all(name: str) -> list[Entry]:
        for path in (f"{sample}/{name}" for sample in samples):
            if path not in parts or parts[path].shape != parts[f"{samples[0]}/{name}"].shape:
                raise InputError(
                    catalogue.faults.get(path, f"{path} is missing, or differs in shape from the first sample's")
                )
        return [parts[f"{sample}/{name}"] for sample in samples]

    space = [axis for axis in AXES if f"{samples[0]}/grid/{axis}" in parts]
    is_part = re.compile(r"\d+/(data|grid/[txyz])").fullmatch
    catalogue.parts = {name: entry for name, entry in parts.items() if is_part(name)}
    catalogue.entries = {name: entry for name, entry in parts.items() if not is_part(name)}
    with catalogue.listing("data"):
        for axis in space:
            first, *others = (grid.whole() for grid in of_all(f"grid/{axis}"))
            if not all(np.array_equal(first, other) for other in others):
                raise InputError(f"the samples differ in grid/{axis}")
            catalogue.entries[f"grid/{axis}"] = parts[f"{samples[0]}/grid/{axis}"]
        if f"{samples[0]}/grid/t" in parts:
            catalogue.entries["grid/t"] = _stacked(of_all("grid/t"))
        data = _stacked(of_all("data"))
        roles = (TRAJECTORY, TIME, *space, LAYER)[: len(data.shape)]
        scales = (None, "grid/t", *(f"grid/{axis}" for axis in space), None)[: len(data.shape)]
        catalogue.entries["data"] = replace(data, dims=roles, roles=roles, scales=scales)


def _of_arrays(catalogue: Catalogue) -> None:
    entries = catalogue.entries
    space = [axis for axis in AXES if f"{axis}-coordinate" in entries]
    shape = next(entries[name].shape for name in FIELDS if name in entries)
    roles = (TRAJECTORY, TIME, *space[: len(shape) - 2])
    scales = (None, CLOCK, *(f"{axis}-coordinate" for axis in roles[2:]))
    is_plain = len(roles) == len(shape) and all(
        entries[str(s)].shape == (n,) for s, n in zip(scales[2:], shape[2:], strict=True)
    )
    if not is_plain:  # another program's file with these names
        return
    if CLOCK in entries and (clock := entries[CLOCK]).shape == (shape[1] + 1,):
        entries[CLOCK] = replace(clock, shape=(shape[1],), read=lambda index: clock.whole()[:-1][index])
    for name, entry in entries.items():
        if entry.shape == shape and not entry.dims:
            entries[name] = replace(
                entry, dims=roles, roles=roles, scales=scales, field_name="u" if name == "tensor" else None
            )


def arranged(catalogue: Catalogue, _: Any) -> Catalogue:
    catalogue.format = "PDEBench"
    (_of_arrays if "x-coordinate" in catalogue.entries else _of_groups)(catalogue)
    return catalogue
