"""The names that the user gives to the axes of arrays, with --axes or data.axes, and space that was flattened."""

import math
from collections.abc import Iterable, Sequence

import xarray

from ...base import Array
from .contents import Index, lazy, long_axes
from .names import LAYER, TIME, TRAJECTORY, UNNAMED, is_named, role_by_name


def _unflattened(variable: xarray.Variable, place: int, sides: list[int]) -> xarray.Variable:
    """With the axis at ``place`` taken apart into several, of which the last runs fastest."""
    after = place + len(sides)
    row_size = math.prod(sides[1:])

    def read(index: Index) -> Array:
        rows = index[place]
        flat = slice(rows.start * row_size, rows.stop * row_size)
        values = variable[(*index[:place], flat, *index[after:])].values
        values = values.reshape(*values.shape[:place], -1, *sides[1:], *values.shape[place + 1 :])
        return values[(*[slice(None)] * place, slice(None, None, rows.step), *index[place + 1 : after])]

    shape = (*variable.shape[:place], *sides, *variable.shape[place + 1 :])
    return lazy(shape, variable.dtype, read, (), variable.attrs)


class Labels:
    """Applies the ``given`` names, which are in the order of one array, to all arrays of a file.

    Attributes:
        of_dims: The user's name for each dimension that the file names.
    """

    def __init__(self, given: Sequence[str]) -> None:
        self.given = given
        self.of_dims: dict[str, str] = {}
        self._space = [label for label in given if role_by_name(label) not in (TRAJECTORY, TIME, LAYER)]

    def _by_place(self, variable: xarray.Variable, labels: Sequence[str]) -> dict[int, str]:
        """The ``labels`` by the places of the axes, if they are as many as all axes or as the long ones."""
        for places in (range(variable.ndim), long_axes(variable)):
            if len(places) == len(labels):
                return dict(zip(places, labels, strict=True))
        return {}

    def learn(self, variables: Iterable[xarray.Variable]) -> None:
        """The names follow the first of the ``variables`` that they fit. In the others, they only fill gaps."""
        for variable in variables:
            is_first = not self.of_dims
            for place, label in self._by_place(variable, self.given).items():
                dim = str(variable.dims[place])
                if not is_named(UNNAMED, dim) and (is_first or not role_by_name(dim)):
                    self.of_dims.setdefault(dim, label)

    def unflattened(self, variable: xarray.Variable, cells: Sequence[int]) -> xarray.Variable:
        """The variable with its space axes taken apart, if they share one axis. ``cells`` are those along x, y, z."""
        long = long_axes(variable)
        roles = [str(role_by_name(label)) for label in self._space]
        if 1 < len(roles) == len(cells) == len(self.given) - len(long) + 1:
            place = long[self.given.index(self._space[0])]
            if math.prod(cells) == variable.shape[place]:
                return _unflattened(variable, place, [cells[sorted(roles).index(role)] for role in roles])
        return variable

    def of(self, variable: xarray.Variable) -> list[str]:
        """For each axis, the user's name or else the file's. A plain array with fewer axes has only those of space."""
        given = self._by_place(variable, self.given) or self._by_place(variable, self._space)
        labels = []
        for place, dim in enumerate(map(str, variable.dims)):
            labels.append(given.get(place, dim) if is_named(UNNAMED, dim) else self.of_dims.get(dim, dim))
        return labels
