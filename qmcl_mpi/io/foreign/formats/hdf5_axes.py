"""The names of an HDF5 dataset's axes, from dimension scales."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

from ...reader import NO_VARIABLE
from ..catalogue import leaf
from ..decoding import plain
from ..names import certain_role


def is_scale(dataset: Any) -> bool:
    return bool(plain(dataset.attrs.get("CLASS")) == "DIMENSION_SCALE")


def is_bare_dimension(dataset: Any) -> bool:
    return str(plain(dataset.attrs.get("NAME"))).startswith(NO_VARIABLE.decode())


def identity_of(dataset: Any) -> int:
    return hash(dataset.id)


class Scales:
    """Which scale belongs to which axis, as the scales list it.

    The datasets list it too, but in a heap with no checksum, and HDF5 may crash or loop for ever on a damaged one.
    """

    def __init__(self) -> None:
        self._attached: dict[tuple[int, int], list[str]] = defaultdict(list)
        self._by_number: dict[int, str] = {}

    def note(self, name: str, dataset: Any) -> None:
        if not is_scale(dataset):
            return
        for reference, axis in dataset.attrs.get("REFERENCE_LIST", ()):
            with suppress(KeyError, ValueError):  # its dataset may be gone
                self._attached[identity_of(dataset.file[reference]), int(axis)].append(name)
        if "_Netcdf4Dimid" in dataset.attrs:
            self._by_number[dataset.attrs["_Netcdf4Dimid"].item()] = name

    def axes_of(self, name: str, dataset: Any) -> tuple[tuple[str, ...], tuple[str | None, ...]]:
        """The names of the axes, and the paths of their coordinates; both are empty if the file tells none."""
        if dataset.ndim == 1 and is_scale(dataset):
            return (leaf(name),), (name,)
        labels = dataset.attrs.get("DIMENSION_LABELS", [""] * dataset.ndim)
        numbers = dataset.attrs.get("_Netcdf4Coordinates", ())  # netCDF can be told to attach no scales
        dims, scales = [], []
        for axis, label in zip(range(dataset.ndim), labels, strict=True):
            attached = self._attached.get((identity_of(dataset), axis), [])
            numbered = self._by_number.get(int(numbers[axis])) if len(numbers) == dataset.ndim else None
            scale = next(filter(certain_role, attached), next(iter(attached), numbered))
            dims.append(plain(label) or leaf(scale or ""))
            scales.append(scale)
        return (tuple(dims), tuple(scales)) if any(dims) else ((), ())
