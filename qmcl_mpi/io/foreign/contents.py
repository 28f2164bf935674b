"""The variables of a source, whatever its format, and the means to read them lazily."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray
from xarray.core import indexing

from ...base import Array
from ...errors import InputError
from .names import leaf

Index = tuple[slice, ...]


@dataclass
class Contents:
    """Like an `xarray.Dataset`, but the groups of a file need not agree on the sizes of their dimensions.

    Attributes:
        format: Its name, for the user.
        variables: By their paths. An axis that the file does not name is called dim_0, dim_1, and so on.
        attributes: Those of the file and of its groups, by their paths.
        unread: For each path that holds no data for us, the reason.
        roles: By the name of a dimension, what the format says that it is.
        boundaries: By the name of a dimension, what the file says of its ends: "periodic", "wall" or another word.
        has_only_cells: Whether the format rules out ghost cells and repeated points.
    """

    format: str
    variables: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    boundaries: dict[str, str] = field(default_factory=dict)
    has_only_cells: bool = False

    def stated(self, *names: str) -> list[float]:
        """The numbers in the attributes or the scalar variables of these names, in whichever group they lie."""
        scalars = {path: variable for path, variable in self.variables.items() if variable.size == 1}
        by_name = {leaf(path): value for path, value in (scalars | self.attributes).items()}
        arrays = (np.ravel(by_name.get(name, [])) for name in names)
        return [number for array in arrays if array.dtype.kind in "fiu" for number in array.tolist()]

    def vector(self, name: str) -> Array | None:
        variable = self.variables.get(name)
        return variable.values if variable is not None and variable.ndim == 1 else None


class _OnDemand(xarray.backends.BackendArray):
    """xarray's interface to an array that is read in parts."""

    def __init__(self, shape: Sequence[int], dtype: Any, read: Callable[[Index], Array]) -> None:
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self._read = read

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._part)

    def _part(self, key: tuple) -> Array:
        index = []
        shape = []
        for size, part in zip(self.shape, key, strict=True):
            picked = range(size)[part]
            if isinstance(picked, range):
                shape.append(len(picked))
                index.append(slice(picked.start, min(picked.stop, size), picked.step))
            else:
                index.append(slice(picked, picked + 1, 1))
        if 0 in shape:
            return np.empty(shape, self.dtype)
        return np.reshape(self._read(tuple(index)), shape)


def lazy(
    shape: Sequence[int],
    dtype: Any,
    read: Callable[[Index], Array],
    dims: Sequence[Any] = (),
    attributes: dict[Any, Any] | None = None,
) -> xarray.Variable:
    """A variable whose values ``read`` gives when they are wanted. It gets one rising, bounded slice for each axis."""
    data = indexing.LazilyIndexedArray(_OnDemand(shape, dtype, read))
    return xarray.Variable(dims or unnamed(len(shape)), data, attributes)


def unnamed(count: int) -> list[str]:
    return [f"dim_{axis}" for axis in range(count)]


def mapped(variable: xarray.Variable, change: Callable[[Array], Array], dtype: Any = float) -> xarray.Variable:
    """The variable with a ``change`` that is made to each part as it is read."""
    return lazy(variable.shape, dtype, lambda index: change(variable[index].values), variable.dims, variable.attrs)


def read(variable: xarray.Variable, wanted: dict[str, slice]) -> Array:
    """With one axis for each name in ``wanted``, in that order. An axis that the variable lacks has length one.

    Any other axis of the variable must have length one.
    """
    index: dict[Any, Any] = dict.fromkeys(variable.dims, 0) | wanted
    return variable.isel(index, missing_dims="ignore").load().set_dims(list(wanted)).values


def sample(variable: xarray.Variable, count: int = 2**20) -> Array:
    """At most about ``count`` values, evenly spread along every axis."""
    per_axis = count ** (1 / max(1, len(long_axes(variable))))
    return variable[tuple(slice(None, None, math.ceil(size / per_axis)) for size in variable.shape)].values


def long_axes(variable: xarray.Variable) -> list[int]:
    return [axis for axis, size in enumerate(variable.shape) if size > 1]


def shown(path: str, variable: xarray.Variable) -> str:
    """Such as "u (time: 7, x: 10)"."""
    sizes = (f"{dim}: {size}" for dim, size in zip(variable.dims, variable.shape, strict=True))
    return f"{path} ({', '.join(sizes)})".strip()


def needs_library(what: str, library: str) -> InputError:
    return InputError(f"{what}, which takes the library {library}: pip install 'qmcl_mpi[formats]'")
