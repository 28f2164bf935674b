"""The file in which a `Closure` keeps its state, for any partition of the same cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..base import Array
from ..errors import InputError
from ..io.checksum import open_verified
from ..io.reader import Source
from ..io.site_arrays import Placement, add_arrays, read_arrays
from ..io.writer import Output, Schema
from ..parallel.partition import Box, box_shape
from ..runtime.differences import differences
from .decomposition import Decomposition, check_tiling

KIND = "closure_state"


@dataclass(frozen=True)
class State:
    """``arrays`` are (batch, *sites, value) on this rank's sites. The names are the same on every rank."""

    step: int
    warmed: int  # the step at which the last warm-up ended
    arrays: dict[str, Array]


def _shifted(box: Box, corner: list[int]) -> Box:
    return tuple(slice(part.start - first, part.stop - first) for part, first in zip(box, corner, strict=True))


def _check_replaceable(path: Path) -> None:
    """A saved state may replace an older one, but no other file. An empty file holds nothing to lose."""
    if not path.is_file() or path.stat().st_size == 0:
        return
    try:
        Source(path, KIND).close()
    except InputError as error:
        raise InputError(f"{error}. Saving would replace it, so remove it or choose another path") from None


class StateFile:
    """``sites`` is the domain's box, perhaps with one more layer on its upper sides. Methods are collective.

    Along an axis on which it ``overlaps`` a neighbour, that layer may be the grid's first. A state fits only the
    closure with the same ``identity``, on the same cells.
    """

    def __init__(
        self, decomposition: Decomposition, sites: Box, overlaps: Sequence[bool], identity: dict[str, object]
    ) -> None:
        self._comm, axes = decomposition.comm, range(len(sites))
        filled = [box for box in decomposition.boxes if all(box_shape(box))] or decomposition.boxes
        corner = [min(box[axis].start for box in filled) for axis in axes]
        cells = tuple(max(box[axis].stop for box in filled) - corner[axis] for axis in axes)
        try:
            check_tiling([_shifted(box, corner) for box in filled], cells)
        except InputError:
            raise InputError("to keep its state, a Closure needs the `start` of each box, with no gap") from None
        box, own = _shifted(sites, corner), _shifted(decomposition.box, corner)
        self._wrapping = {a: (box[a], cells[a]) for a in axes if overlaps[a] and own[a].stop == cells[a]}
        box = tuple(slice(part.start, part.stop - (axis in self._wrapping)) for axis, part in enumerate(box))
        # A further layer belongs to the neighbour, if there is one.
        owned = tuple(wide if part.stop == n else part for wide, part, n in zip(box, own, cells, strict=True))
        ends = self._comm.gather([0 if decomposition.is_empty else part.stop for part in box])
        self._placement = Placement(tuple(map(max, zip(*ends, strict=True))), box, owned)
        self._identity = identity | {"first_cell": corner, "cells": list(cells), "sites": list(self._placement.sites)}

    def write(self, path: Path, state: State) -> None:
        self._comm.on_root(lambda: _check_replaceable(path))
        identity = self._identity | {"step": state.step, "warmed": state.warmed}
        schema = Schema(KIND, {}, {}, {"identity": identity})
        pieces = add_arrays(schema, state.arrays, self._placement)
        output = Output(self._comm, path).create(schema)
        output.write(pieces)
        output.publish(sealed=True)

    def read(self, path: Path) -> State:
        with open_verified(self._comm, path, KIND) as source, self._comm.agreement():
            stored = source.json("identity")
            step, warmed = stored.pop("step"), stored.pop("warmed")
            if changed := differences(stored, self._identity):
                raise InputError(f"{path} holds the state of another closure: {'; '.join(changed)}")
            box = tuple(
                slice(0, self._wrapping[a][1]) if a in self._wrapping else own
                for a, own in enumerate(self._placement.box)
            )
            as_stored = read_arrays(source, source.names(), box)
            arrays = {name: as_stored[stored_name] for name, stored_name in source.todays_names().items()}
        for axis, (part, _) in self._wrapping.items():
            arrays = {
                name: own.take(np.arange(part.start, part.stop), 1 + axis, mode="wrap") for name, own in arrays.items()
            }
        return State(step, warmed, arrays)
