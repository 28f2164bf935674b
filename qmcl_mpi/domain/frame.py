"""The grid of a user's own files, and its symmetries: all that a closure from data alone knows of a problem."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base import Array
from ..errors import InputError
from ..parallel.partition import Box, inner, share

MOST_VIEWS = 96  # the symmetries of a cube, each with a change of sign


@dataclass(frozen=True)
class Frame:
    """Axes are in the files' own order. A spacing is negative along a falling coordinate, and None if unknown."""

    axes: tuple[str, ...]
    cells: tuple[int, ...]
    spacing: tuple[float | None, ...]
    periodic: tuple[bool, ...]

    @property
    def ndim(self) -> int:
        return len(self.axes)

    def to_json(self) -> dict[str, Any]:
        return {"frame": asdict(self)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Frame":
        return cls(**{name: tuple(values) for name, values in stored["frame"].items()})


def same_spacing(first: Sequence[float | None], second: Sequence[float | None]) -> bool:
    """An unknown spacing agrees with any."""
    pairs = zip(first, second, strict=True)
    return all(a is None or b is None or math.isclose(a, b, rel_tol=1e-3) for a, b in pairs)


def check_spacing(trained: Sequence[float | None], given: Sequence[float | None], owner: str) -> None:
    def shown(spacing: Sequence[float | None]) -> str:
        return " x ".join("any" if width is None else f"{width:.6g}" for width in spacing)

    if len(given) != len(trained) or not same_spacing(trained, given):
        raise InputError(
            f"wrong spacing: {owner} has cells of {shown(given)}, but the model needs cells of {shown(trained)}"
        )


def _repeat_outwards(padded: Array, width: int) -> None:
    """Fill the ghosts of the first axis periodically, in several turns if they outnumber the cells."""
    cells = len(padded) - 2 * width
    for done in range(0, width, cells):
        count = min(cells, width - done)
        below, above = width - done - count, width + cells + done
        padded[below : below + count] = padded[below + cells : below + cells + count]
        padded[above : above + count] = padded[above - cells : above - cells + count]


def pad_into(padded: tuple[Array, Array], values: Array, valid: Array, periodic: Sequence[bool], width: int) -> None:
    """As `pad`, into arrays that exist."""
    for target, source in zip(padded, (values, valid), strict=True):
        inner(target, len(periodic), width)[...] = source
    for axis, wraps in enumerate(periodic, start=1):
        own_values, own_valid = padded[0].swapaxes(0, axis + 1), padded[1].swapaxes(0, axis)
        _repeat_outwards(own_values, width)
        if wraps:
            _repeat_outwards(own_valid, width)
        else:
            own_valid[:width] = own_valid[len(own_valid) - width :] = False


def pad(values: Array, valid: Array, periodic: Sequence[bool], width: int) -> tuple[Array, Array]:
    """Add ghost cells to whole snapshots, (variable, time, *cells). Those beyond an open end are not valid."""
    shape = (len(valid), *(cells + 2 * width for cells in valid.shape[1:]))
    padded = np.zeros((len(values), *shape), values.dtype), np.zeros(shape, valid.dtype)
    pad_into(padded, values, valid, periodic, width)
    return padded


def pieces(shape: Sequence[int], longest: Sequence[int]) -> Iterator[Box]:
    """Cut an array evenly into boxes with sides of at most ``longest``."""
    counts = [math.ceil(n / most) for n, most in zip(shape, longest, strict=True)]
    cuts = [[share(n, count, i) for i in range(count)] for n, count in zip(shape, counts, strict=True)]
    return itertools.product(*cuts)


def with_ghosts(box: Box, width: int) -> Box:
    """Where a box (time, *cells) and its ghosts lie in an array that is padded by ``width``."""
    return (box[0], *(slice(part.start, part.stop + 2 * width) for part in box[1:]))


@dataclass(frozen=True)
class SymmetryTransform:
    """One symmetry, as signed permutation matrices: of the space axes, of the inputs and of the outputs."""

    space: Array
    inputs: Array
    outputs: Array

    @property
    def matrices(self) -> tuple[Array, Array, Array]:
        return self.space, self.inputs, self.outputs

    @cached_property
    def inverse(self) -> "SymmetryTransform":
        return SymmetryTransform(*(matrix.T for matrix in self.matrices))

    @cached_property
    def _keeps_space(self) -> bool:
        return bool(self.space.trace() == len(self.space))

    def after(self, other: "SymmetryTransform") -> "SymmetryTransform":
        return SymmetryTransform(*(own @ first for own, first in zip(self.matrices, other.matrices, strict=True)))

    def move(self, values: Array) -> Array:
        """Turn and mirror the last axes of an array."""
        if self._keeps_space:
            return values
        lead = values.ndim - len(self.space)
        turned = values.transpose(*range(lead), *(lead + abs(self.space).argmax(axis=1)))
        return np.flip(turned, tuple(lead + np.flatnonzero(self.space.sum(axis=1) < 0)))

    def see(self, values: Array, variables: Array) -> Array:
        """Also exchange and negate the variables along the first axis, by one of the two matrices."""
        if variables.trace() < len(variables):
            signs = variables.sum(axis=1).reshape(-1, *[1] * (values.ndim - 1))
            values = values[abs(variables).argmax(axis=1)] * signs
        return self.move(values)


def all_views(identity: SymmetryTransform, declared: Sequence[SymmetryTransform]) -> list[SymmetryTransform]:
    """Every product of the declared symmetries, with the identity first."""

    def name(view: SymmetryTransform) -> bytes:
        return view.space.tobytes() + view.inputs.tobytes()

    found, queue = {name(identity): identity}, [identity]
    for known in queue:
        for view in (symmetry.after(known) for symmetry in declared):
            if name(view) not in found:
                found[name(view)] = view
                queue.append(view)
            elif not np.array_equal(found[name(view)].outputs, view.outputs):
                raise InputError("data.symmetries contradict each other: they give the same inputs different outputs")
        if len(queue) > MOST_VIEWS:
            raise InputError(f"data.symmetries combine into more than {MOST_VIEWS}; declare fewer")
    return queue
