"""One variable of a user's file, seen as runs of snapshots on a grid. Axes are told apart by their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base import Array, suggestion
from ...errors import InputError
from .axes import role_of
from .catalogue import Catalogue, Entry

RUN, TIME = "run", "time"  # every other axis is space, and keeps the file's name
_TIME = r".*time.*|snap(shot)?s?|steps?|frames?|records?"
_LAYER = r"lev(el)?s?|layers?|zl|components?|channels?|fields?|variables?"
_SPACE = r"n?[xyzijk]([a-z]|_\w+|\d)?|lat\w*|lon\w*|depth\w*|height|alt\w*|cells?|rows?|col(umn)?s?"


def kind_of_axis(axis: str) -> str:
    """`RUN`, `TIME`, or the name itself."""
    if role_of(axis) == "time" or re.fullmatch(_TIME, axis, re.IGNORECASE):
        return TIME
    return RUN if role_of(axis) == "trajectory" or axis.lower() in ("seed", "realization", "realisation") else axis


def _is_layer(axis: str) -> bool:
    return bool(re.fullmatch(_LAYER, axis, re.IGNORECASE))


@dataclass(frozen=True)
class Layout:
    """What the variables of a file share. A spacing is None where the file has no coordinate."""

    runs: int
    times: int
    axes: tuple[str, ...]
    cells: tuple[int, ...]
    spacing: tuple[float | None, ...] = ()

    @property
    def sizes(self) -> dict[str, int]:
        return {RUN: self.runs, TIME: self.times, **dict(zip(self.axes, self.cells, strict=True))}


@dataclass(frozen=True)
class Variable:
    """``axes`` names each axis of the entry; None stands for one that is fixed at ``layer``."""

    name: str
    entry: Entry
    axes: tuple[str | None, ...]
    layer: int = 0

    @property
    def sizes(self) -> dict[str, int]:
        return {axis: size for axis, size in zip(self.axes, self.entry.shape, strict=True) if axis}

    def layout(self) -> Layout:
        sizes = self.sizes
        space = tuple(axis for axis in sizes if axis not in (RUN, TIME))
        if not 1 <= len(space) <= 3:
            raise InputError(f"{self.name} has {len(space)} space axes {space}, not 1 to 3; name them in data.axes")
        if not {RUN, TIME} & set(sizes) and not all(re.fullmatch(_SPACE, axis, re.IGNORECASE) for axis in space):
            raise InputError(f"no axis of {self.name} {space} is known as time; name the axes in data.axes")
        runs, times = sizes.get(RUN, 1), sizes.get(TIME, 1)
        # Samples with no time axis are single snapshots, and one long run of them reads faster.
        return Layout(*((1, runs) if TIME not in sizes else (runs, times)), space, tuple(sizes[a] for a in space))

    def fitted_to(self, layout: Layout, has_time: bool) -> "Variable":
        """Rename the axes to those of ``layout``. A variable may lack some, and is then the same along them."""
        axes = [TIME if axis == RUN and not has_time else axis for axis in self.axes]
        space = [axis for axis in axes if axis not in (None, RUN, TIME)]
        if len(space) == len(layout.axes):
            # On a staggered grid, one direction goes by several names.
            unmatched = iter(axis for axis in layout.axes if axis not in space)
            axes = [next(unmatched) if axis in space and axis not in layout.axes else axis for axis in axes]
        fitted = Variable(self.name, self.entry, tuple(axes), self.layer)
        if any(layout.sizes.get(axis) != size for axis, size in fitted.sizes.items()):
            wanted = {axis: size for axis, size in layout.sizes.items() if size > 1}
            raise InputError(f"{self.name} has the axes {self.sizes}, which do not fit those of the others, {wanted}")
        return fitted

    def read(self, layout: Layout, run: int, times: slice) -> Array:
        """(time, *cells), for a variable that is fitted to ``layout``."""
        parts = {RUN: slice(run, run + 1), TIME: times, None: slice(self.layer, self.layer + 1)}
        pairs = zip(self.axes, self.entry.shape, strict=True)
        values = self.entry.read(
            tuple(parts.get(axis, slice(None)) if size > 1 else slice(None) for axis, size in pairs)
        )
        if np.iscomplexobj(values):
            raise InputError(f"{self.name} is complex; store its two parts as variables of their own")
        wanted = (TIME, *layout.axes)
        present = [self.axes.index(axis) for axis in wanted if axis in self.axes]
        values = np.moveaxis(values, present, range(len(present)))
        lengths = iter(values.shape)
        values = values.reshape([next(lengths) if axis in self.axes else 1 for axis in wanted])
        return np.broadcast_to(values, (times.stop - times.start, *layout.cells))


def _axis_names(name: str, entry: Entry, given: Sequence[str] | None, has_layer: bool) -> list[str]:
    """The given names win where their number fits. A variable with fewer axes, such as a mask, takes the last."""
    count = len(entry.shape)
    if given is not None and (len(given) == count or not entry.dims):
        if count > len(given):
            raise InputError(f"data.axes names {len(given)} axes, but {name} has shape {entry.shape}")
        own = [axis for axis in given if has_layer or count == len(given) or not _is_layer(axis)]
        return own[-count:]
    if not entry.dims:
        raise InputError(
            f"the file does not name the axes of {name} {entry.shape}; list them in data.axes, such as "
            '["time", "y", "x"]'
        )
    return list(entry.dims)


def find_variable(catalogue: Catalogue, name: str, given_axes: Sequence[str] | None) -> Variable:
    """``name`` may pick one layer of an array, as in "q[0]"."""
    picked = re.fullmatch(r"(.+)\[(\d+)\]", name)
    array, layer = (picked[1], int(picked[2])) if picked else (name, 0)
    matches = [path for path in catalogue.entries if array in (path, path.rpartition("/")[2])]
    if not matches:
        raise InputError(f"there is no variable {array!r}; {suggestion(array, catalogue.entries)}")
    if array not in matches and len(matches) > 1:
        raise InputError(f"{array!r} may be {' or '.join(matches[:3])}; give its whole path")
    entry = catalogue.entries[array if array in matches else matches[0]]
    names = [kind_of_axis(axis) for axis in _axis_names(array, entry, given_axes, bool(picked))]
    if len(set(names)) < len(names):
        raise InputError(f"{array} has two axes of one kind, {names}; name them in data.axes")
    layers = [i for i, axis in enumerate(names) if _is_layer(axis) and (picked or entry.shape[i] > 1)]
    if layers and not picked:
        raise InputError(
            f"{array} has layers along {names[layers[0]]!r}: list each as a variable of its own, such as "
            f'"{array}[0]"; or call that axis "z" in data.axes'
        )
    # Of the space axes, one of length 1 is no axis at all.
    axes = [axis if size > 1 or axis in (RUN, TIME) else None for axis, size in zip(names, entry.shape, strict=True)]
    if picked:
        place = next(iter(layers or [i for i, axis in enumerate(names) if axis not in (RUN, TIME)]), None)
        if place is None or layer >= entry.shape[place]:
            raise InputError(f"{array} {entry.shape} has no layer {layer}; layers count from 0")
        axes[place] = None
    return Variable(name, entry, tuple(axes), layer)
