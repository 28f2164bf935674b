"""Which arrays of a file are the fields of an import."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import xarray

from ....domain.grid import AXES
from ....equations.registry import RESERVED
from ....errors import InputError
from ..axes import Axes, UnclearAxesError
from ..checks import NoFieldError
from ..contents import long_axes
from ..fields import Fields
from ..finding import Arrays, fields_in, find_all
from ..names import MEMBER, TIME, TRAJECTORY, UNNAMED, is_named, leaf


def plain_name(name: str, ndim: int) -> str:
    """A name that can stand in a trajectory file and in a config. Greek letters are spelt out."""
    letters = []
    for letter in unicodedata.normalize("NFKC", name):
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
        spelt = greek[2].lower().replace("lamda", "lambda") if greek else letter
        letters.append(spelt.title() if letter.isupper() else spelt)
    name = re.sub(r"\W", "_", "".join(letters), flags=re.ASCII)
    return name if name.isidentifier() and name not in RESERVED - set(AXES[ndim:]) else f"field_{name}"


def asked_for(axes: Axes, items: Sequence[str]) -> list[tuple[str, xarray.DataArray]]:
    """The fields of --variables NAME[=FIELD], with their new names."""
    pairs = [item.partition("=") for item in items]
    found = find_all(axes, [old for old, _, _ in pairs])
    return [
        ((new or re.sub(r"\[(\d+)\]", r"_\1", old)) + suffix, array)
        for old, _, new in pairs
        for suffix, array in found[old].items()
    ]


def _rank(axes: Axes, grid: list[Fields]) -> tuple[int, ...]:
    """Best is a grid in time; then that with the most axes, and with the most coordinates.

    Dedalus's tasks show one domain more or less finely, so there the grid with most tasks is best.
    """
    first = grid[0]
    coordinates = max(sum(bool(own.coordinate(role)) for role in (TIME, *first.space)) for own in grid)
    tasks = (len(grid), -first.size(first.space[0])) if axes.contents.format.startswith("Dedalus") else ()
    return (min(2, first.size(TIME)), sum(first.size(role) > 2 for role in first.space), coordinates, *tasks)


def _share_a_grid(one: Fields, other: Fields) -> bool:
    if one.space != other.space or one.size(TIME) != other.size(TIME):
        return False
    try:
        Fields(one.contents, {"one": next(iter(one.arrays.values())), "other": next(iter(other.arrays.values()))})
    except InputError:
        return False
    return True


def _may_be_on_grid(axes: Axes, variable: xarray.Variable, field: xarray.DataArray) -> bool:
    """Whether an array with unclear axes may be a field beside ``field``, perhaps a staggered one."""
    sizes = sorted(size for size in variable.shape if size > 1)
    wanted = sorted(size for size in field.shape if size > 1)
    if is_named(UNNAMED, str(variable.dims[0])):
        return set(wanted) <= set(sizes)
    spans = [np.ptp(coordinate.values) for coordinate in field.coords.values()]
    for position in filter(None, map(axes.positions.get, map(str, variable.dims))):
        if not np.isclose(np.ptp(position.coordinate.values), spans, rtol=0.5).any():
            return False
    return len(sizes) == len(wanted) and np.allclose(sizes, wanted, atol=1)


def on_best_grid(axes: Axes, left_out: dict[str, str]) -> list[tuple[str, xarray.DataArray]]:
    """The fields on the best grid of the file, with their names. The other arrays get a reason in ``left_out``."""
    contents = axes.contents
    variables = {path: variable for path, variable in contents.variables.items() if path not in axes.positions}
    axes.learn(sorted(variables, key=lambda path: -variables[path].size))
    grids: list[list[Fields]] = []
    unclear = {}
    for path, variable in variables.items():
        try:
            is_plain = all(is_named(UNNAMED, dim) for dim in variable.dims) and not axes.hints.axes
            if variable.dtype.kind == "b" or len(long_axes(variable)) <= is_plain:
                raise NoFieldError("it is no field in space and time")
            arrays: Arrays = {leaf(path) + suffix: array for suffix, array in fields_in(axes, path).items()}
            fields = Fields(contents, arrays)
            if not fields.space or fields.size(MEMBER) > 1:
                raise NoFieldError("it has no space axis, or members within its runs; see --axes")
        except (NoFieldError, UnclearAxesError) as error:
            left_out[path] = str(error)
            unclear |= {path: variable} if isinstance(error, UnclearAxesError) else {}
            continue
        left_out[path] = "it lies on another grid; see --variables" if fields.size(TIME) > 1 else "it has no time axis"
        for grid in grids:
            if _share_a_grid(grid[0], fields):
                grid.append(fields)
                break
        else:
            grids.append([fields])
    grids.sort(key=lambda grid: _rank(axes, grid), reverse=True)
    if not grids or (grids[0][0].size(TIME) == 1 and unclear):
        reasons = [f"{path}: {why}" for path, why in (left_out | contents.unread).items()]
        raise UnclearAxesError("\n  ".join(["no array can be read as a field in space and time:", *reasons[:20]]))
    best, *others = grids
    first = next(iter(best[0].arrays.values()))
    if others and _rank(axes, others[0]) == _rank(axes, best):
        names = " and ".join(next(iter(grid[0].arrays)) for grid in grids[:2])
        raise InputError(f"{names} differ in shape or grid; choose with --variables")
    for path, variable in unclear.items():
        if _may_be_on_grid(axes, variable, first):
            raise InputError(f"{left_out[path]}. To go on without it, name the other fields in --variables")
    runs = max(fields.size(TRAJECTORY) for fields in best)
    found = []
    for fields in best:
        if fields.size(TRAJECTORY) == runs:
            found += fields.arrays.items()
        else:
            left_out |= dict.fromkeys((str(own.name) for own in fields.arrays.values()), "it is the same in all runs")
    return found
