"""Symmetries as users declare them, and the group of transforms that they generate."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from ..base import Array, Names, Section, suggestion
from ..errors import InputError
from .grid import Grid, same_spacing

MOST_VIEWS = 96  # the symmetries of a cube, each with a change of sign
Pair = Annotated[list[str], Field(min_length=2, max_length=2)]


class Symmetry(Section):
    """Swap two axes and mirror some; exchange pairs of variables and negate some."""

    mirror: Names = []  # noqa: RUF012
    swap: Pair | None = None
    exchange: list[Pair] = []  # noqa: RUF012
    negate: Names = []  # noqa: RUF012

    @property
    def exchanged(self) -> list[str]:
        return [name for pair in self.exchange for name in pair]

    def has_sound_pairs(self, kind: Collection[str]) -> bool:
        """No name is exchanged twice, and each pair lies wholly within the names of one ``kind``, or outside them."""
        is_mixed = any((first in kind) != (second in kind) for first, second in self.exchange)
        return not is_mixed and len(set(self.exchanged)) == len(self.exchanged)


@dataclass(frozen=True)
class SymmetryTransform:
    """Signed permutation matrices. Row i says which real axis, input or output stands in the place of number i."""

    space: Array
    inputs: Array
    outputs: Array

    def after(self, first: "SymmetryTransform") -> "SymmetryTransform":
        return SymmetryTransform(self.space @ first.space, self.inputs @ first.inputs, self.outputs @ first.outputs)


def _signed_permutation(names: Sequence[str], pairs: Iterable[Sequence[str]], negated: Sequence[str]) -> Array:
    """Exchange, and then negate."""
    matrix = np.eye(len(names), dtype=int)
    for pair in pairs:
        if pair[0] in names:
            rows = [names.index(name) for name in pair]
            matrix[rows] = matrix[rows[::-1]]
    matrix[[name in negated for name in names]] *= -1
    return matrix


def transform_of(symmetry: Symmetry, grid: Grid, inputs: Sequence[str], outputs: Sequence[str]) -> SymmetryTransform:
    for axis in (*symmetry.mirror, *(symmetry.swap or ())):
        if axis not in grid.axes:
            raise InputError(f"a symmetry names the axis {axis!r}; {suggestion(axis, grid.axes)}")
    if symmetry.swap:
        first, second = (grid.spacing[grid.axes.index(axis)] for axis in symmetry.swap)
        if any(grid.is_stretched(grid.axes.index(axis)) for axis in symmetry.swap):
            raise InputError(f"a symmetry swaps {symmetry.swap}, so neither axis may be stretched")
        if not same_spacing([first], [second]):
            raise InputError(f"a symmetry swaps {symmetry.swap}, whose spacings are {first:g} and {second:g}")
    space = _signed_permutation(grid.axes, [symmetry.swap] if symmetry.swap else [], symmetry.mirror)
    of_variables = (_signed_permutation(names, symmetry.exchange, symmetry.negate) for names in (inputs, outputs))
    return SymmetryTransform(space, *of_variables)


def whole_group(known: Sequence[SymmetryTransform], generators: Sequence[SymmetryTransform]) -> list[SymmetryTransform]:
    """The ``known`` transforms, and after them all their other products with the ``generators``."""

    def name(transform: SymmetryTransform) -> bytes:
        return transform.space.tobytes() + transform.inputs.tobytes()

    found, queue = {name(transform): transform for transform in known}, list(known)
    for earlier in queue:
        for transform in (generator.after(earlier) for generator in generators):
            if name(transform) not in found:
                found[name(transform)] = transform
                queue.append(transform)
            elif not np.array_equal(found[name(transform)].outputs, transform.outputs):
                raise InputError("the symmetries contradict each other: they give the same inputs different outputs")
        if len(queue) > MOST_VIEWS:
            raise InputError(f"the symmetries combine into more than {MOST_VIEWS}; declare fewer")
    return queue
