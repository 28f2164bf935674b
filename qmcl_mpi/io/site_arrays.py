"""Arrays with some values per site, in a file that any partition of the sites can read."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..domain.grid import AXES
from ..parallel.partition import Box, box_shape
from .reader import Source
from .writer import Piece, Schema, Variable

ALL = slice(None)


@dataclass(frozen=True)
class Placement:
    """Of a rank's ``box`` among all ``sites``. It writes the part ``owned``, which begins at the same corner."""

    sites: tuple[int, ...]
    box: Box
    owned: Box

    @property
    def dims(self) -> dict[str, int]:
        return {f"site_{axis}": count for axis, count in zip(AXES, self.sites, strict=False)}


def add_arrays(schema: Schema, arrays: dict[str, Array], placement: Placement) -> list[Piece]:
    """Add arrays (batch, *box, value) to a schema, and return this rank's pieces of them."""
    pieces: list[Piece] = []
    for name, values in arrays.items():
        dims = {"batch": len(values), **placement.dims, f"{name}_value": values.shape[-1]}
        schema.dims.update(dims)
        schema.variables[name] = Variable(tuple(dims), "what the closure keeps from earlier steps")
        own = values[(ALL, *(slice(0, count) for count in box_shape(placement.owned)))]
        pieces.append((name, (ALL, *placement.owned), own))
    return pieces


def read_arrays(source: Source, names: Iterable[str], box: Box) -> dict[str, Array]:
    found = {}
    for name in names:
        batch, *_, count = source.dataset(name).shape
        is_empty = not all(box_shape(box))
        found[name] = np.zeros((batch, *box_shape(box), count)) if is_empty else source.read(name, (ALL, *box))
    return found
