"""Some consecutive true steps, as training takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from ..base import Array
from ..domain.reading import TrainingData, read_box, read_terms
from ..parallel.partition import widened
from .normalisation import StateNormalisation
from .patches import Tile

AnySteps = TypeVar("AnySteps", bound="Steps")


@dataclass(frozen=True)
class Steps:
    """The leading axis of every array counts steps. In a minibatch, the next one counts windows."""

    state: Array  # (..., field, *padded), in `StateNormalisation`

    def arrays(self) -> list[Array]:
        return [getattr(self, item.name) for item in fields(self)]

    def during(self: AnySteps, steps: slice) -> AnySteps:
        return type(self)(*(values[steps] for values in self.arrays()))

    def after(self: AnySteps, steps: int) -> AnySteps:
        return self.during(slice(steps, None))


def side_by_side(windows: Sequence[AnySteps]) -> AnySteps:
    """A minibatch of these windows."""
    by_array = zip(*(window.arrays() for window in windows), strict=True)
    return type(windows[0])(*(np.stack(parts, axis=1) for parts in by_array))


@dataclass(frozen=True)
class TileSteps(Steps):
    terms: Array  # (..., term, cell), likewise


def by_step(values: Array, unit: Array) -> Array:
    """From (variable, step, *cells) to (step, variable, cell), in the ``unit`` of each variable's field."""
    flat = values.reshape(*values.shape[:2], -1).swapaxes(0, 1)
    return np.ascontiguousarray(flat / np.resize(unit, len(values))[:, None], np.float32)


def read_states(data: TrainingData, tile: Tile, units: StateNormalisation, reach: int) -> Array:
    """The ``state`` of its `Steps`, with ``reach`` ghost cells. Not collective."""
    padded = read_box(data, data.domain.fields, tile.trajectory, tile.steps, widened(tile.box, reach))
    return np.ascontiguousarray(units(padded, np.float32).swapaxes(0, 1))


def read_tile(data: TrainingData, tile: Tile, units: StateNormalisation, reach: int) -> TileSteps:
    """Not collective."""
    terms = read_terms(data, tile.trajectory, tile.steps, tile.box)
    return TileSteps(read_states(data, tile, units, reach), by_step(terms, units.term))
