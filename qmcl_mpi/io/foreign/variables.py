"""An array with a meaning for each axis, read in whichever order the reader wants."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...base import Array
from ...domain.grid import AXES
from ...errors import InputError
from ..quantity import Quantity
from .catalogue import Entry, leaf
from .coordinates import Coordinate
from .names import COMPONENT, LAYER, TIME, TRAJECTORY

PARTS = ("real", "imag")


@dataclass(frozen=True)
class Axis:
    """An axis with no role is unexplained, unless it has length one or a single index has been ``picked``."""

    name: str  # the file's own, or ""
    size: int
    role: str | None = None
    coordinate: Coordinate | None = None
    picked: int | None = None
    is_flipped: bool = False  # as its coordinate then is
    misfit: str = ""  # words on a vector that would be its coordinate, but for its length
    kept: range | None = None  # of the file's indices, if its ends are cut off; ``size`` counts these
    is_on_faces: bool = False  # of a staggered grid, where those are not as many as the cells

    def lacks_coordinate(self, mend: str) -> InputError:
        if self.misfit:
            return InputError(f"{self.misfit}; check --axes")
        return InputError(f"the file has no {self.role} coordinate; {mend}")

    @property
    def is_unexplained(self) -> bool:
        return self.role is None and self.picked is None and self.size > 1

    def flipped(self) -> "Axis":
        coordinate = self.coordinate and self.coordinate.take(slice(None, None, -1))
        return replace(self, coordinate=coordinate, is_flipped=not self.is_flipped)

    def rising(self) -> "Axis":
        return self.flipped() if self.coordinate is not None and self.coordinate.falls else self

    def cut(self, part: slice) -> "Axis":
        where = self.stored(part)
        kept, coordinate = range(where.start, where.stop), self.coordinate and self.coordinate.take(part)
        return replace(self, size=len(kept), kept=kept, coordinate=coordinate)

    def stored(self, wanted: slice) -> slice:
        """Where the indices lie in the file, in rising order."""
        kept = self.kept or range(self.size)
        indices = kept[::-1][wanted][::-1] if self.is_flipped else kept[wanted]
        return slice(indices[0], indices[-1] + 1, indices.step)


@dataclass(frozen=True)
class Variable:
    origin: str  # the entry's path
    entry: Entry
    axes: tuple[Axis, ...]
    part: str | None = None  # of complex numbers

    @property
    def name(self) -> str:
        return self.entry.field_name or leaf(self.origin)

    @property
    def quantity(self) -> Quantity:
        return Quantity.of(self.entry.attributes)

    @property
    def by_role(self) -> dict[str, Axis]:
        return {axis.role: axis for axis in self.axes if axis.role}

    @property
    def sizes(self) -> dict[str, int]:
        return {role: axis.size for role, axis in self.by_role.items()}

    @property
    def space(self) -> list[str]:
        """The directions along which it extends."""
        return [role for role in AXES if self.sizes.get(role, 1) > 1]

    @property
    def is_named(self) -> bool:
        return any(axis.name for axis in self.axes)

    @property
    def sides(self) -> str:
        return "(" + ", ".join(f"{axis.name}: {axis.size}" if axis.name else str(axis.size) for axis in self.axes) + ")"

    def __str__(self) -> str:
        return f"{self.origin} {self.sides}"

    def with_roles(self, roles: Sequence[str | None]) -> "Variable":
        return replace(self, axes=tuple(replace(axis, role=role) for axis, role in zip(self.axes, roles, strict=True)))

    def with_axis(self, new: Axis) -> "Variable":
        """In the place of the one with the same role."""
        return replace(self, axes=tuple(new if axis.role == new.role else axis for axis in self.axes))

    def cut(self, parts: Mapping[str, slice]) -> "Variable":
        """``parts`` holds what is kept of some roles."""
        axes = (axis.cut(parts[str(axis.role)]) if axis.role in parts and axis.size > 1 else axis for axis in self.axes)
        return replace(self, axes=tuple(axes))

    def picking(self, picks: Mapping[int, int]) -> "Variable":
        """With one index of some axes, which are given by their places."""
        axes = (replace(axis, role=None, picked=picks[i]) if i in picks else axis for i, axis in enumerate(self.axes))
        return replace(self, axes=tuple(axes))

    def rising(self, roles: Sequence[str] = AXES) -> "Variable":
        """Flipped along those of the ``roles`` whose coordinate falls."""
        return replace(self, axes=tuple(axis.rising() if axis.role in roles else axis for axis in self.axes))

    def on_first_axes(self) -> "Variable":
        """A slice in x and z is a plane like any other, so its directions become x and y."""
        renamed = dict.fromkeys(AXES) | dict(zip(self.space, AXES, strict=False))
        return self.with_roles([renamed.get(axis.role or "", axis.role) for axis in self.axes])

    def _suffixes(self, axis: Axis) -> list[str]:
        """Components are named after the axes that they point along, as `on_first_axes` names those."""
        along = [own.role for own in self.axes if own.role in AXES]
        if axis.role == LAYER or axis.size > len(AXES):
            return [f"_{i}" for i in range(axis.size)] if axis.size > 1 else [""]
        if len(along) != axis.size:
            return [f"_{name}" for name in AXES[: axis.size]]
        order = self.space + [role for role in AXES if role not in self.space]
        return [f"_{AXES[order.index(str(role))]}" for role in along]

    def fields(self) -> Iterator[tuple[str, "Variable"]]:
        """Each layer and component on its own, with a name such as q_0 or u_x."""
        places = [i for i, axis in enumerate(self.axes) if axis.role in (LAYER, COMPONENT)]
        for choice in itertools.product(*(enumerate(self._suffixes(self.axes[i])) for i in places)):
            picks = {place: index for place, (index, _) in zip(places, choice, strict=True)}
            yield self.name + "".join(suffix for _, suffix in choice), self.picking(picks)

    def _is_lost(self, trajectory: int, time: int) -> bool:
        """Whether the writing ended before this snapshot, as when a run is killed. Both count as in the file."""
        is_written = self.entry.is_written
        assert is_written is not None

        def has_any(runs: slice, times: slice) -> bool:
            parts = {TRAJECTORY: runs, TIME: times}
            return is_written(tuple(parts.get(str(axis.role), slice(None)) for axis in self.axes))

        return not has_any(slice(trajectory, trajectory + 1), slice(time, None))

    def _without_lost(self, values: Array, index: Sequence[slice]) -> Array:
        """NaN in the place of what the format makes up for such snapshots."""
        places = {axis.role: i for i, axis in enumerate(self.axes) if axis.role in (TRAJECTORY, TIME)}
        if self.entry.is_written is None or TIME not in places:
            return values
        read = {role: range(self.entry.shape[i])[index[i]] for role, i in places.items()}
        for i, trajectory in enumerate(read.get(TRAJECTORY, [0])):
            kept = len(read[TIME])
            while kept and self._is_lost(trajectory, read[TIME][kept - 1]):
                kept -= 1
            if kept < len(read[TIME]):
                lost = {TRAJECTORY: slice(i, i + 1), TIME: slice(kept, None)}
                values = values + 0.0
                values[tuple(lost.get(str(axis.role), slice(None)) for axis in self.axes)] = np.nan
        return values

    def read(self, wanted: Mapping[str, slice]) -> Array:
        """With one axis for each role in ``wanted``, in that order. One that the variable lacks has length one."""
        index = []
        for axis in self.axes:
            at = axis.picked or 0
            index.append(axis.stored(wanted[axis.role]) if axis.role in wanted else slice(at, at + 1))  # type: ignore[index]
        values = self.entry.read(tuple(index))
        if values.shape != tuple(len(range(size)[part]) for size, part in zip(self.entry.shape, index, strict=True)):
            raise ValueError(f"{self.origin} holds other sizes than it declares")
        values = np.flip(self._without_lost(values, index), [i for i, axis in enumerate(self.axes) if axis.is_flipped])
        roles = [axis.role for axis in self.axes]
        kept = [roles.index(role) for role in wanted if role in roles]
        shape = [values.shape[roles.index(role)] if role in roles else 1 for role in wanted]
        values = np.moveaxis(values, kept, range(len(kept))).reshape(shape)
        return getattr(values, self.part) if self.part else values
