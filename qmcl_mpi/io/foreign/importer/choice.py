"""Which arrays of a file are the fields of an import."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import xarray

from ....domain.grid import AXES
from ....equations.registry import RESERVED
from ....errors import InputError
from ..axes import Axes, UnclearAxesError
from ..checks import NoFieldError
from ..contents import long_axes
from ..fields import Fields
from ..finding import fields_in, find_all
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


def _first(fields: Fields) -> xarray.DataArray:
    return next(iter(fields.arrays.values()))


def _rank(axes: Axes, fields: Fields, candidates: Iterable[Fields]) -> list[int]:
    """Best is a variable in time; then that with the most axes, coordinates and trajectories.

    Dedalus's tasks show one domain more or less finely, so there the grid with the most tasks is best.
    """
    array = _first(fields)
    rank = [
        min(2, array.sizes.get(TIME, 0)),
        sum(fields.size(role) > 2 for role in AXES),
        len(array.squeeze(drop=True).coords),
    ]
    if axes.contents.format.startswith("Dedalus"):
        rank += [sum(_first(other).shape == array.shape for other in candidates), -array.size]
    return [*rank, fields.size(TRAJECTORY)]


def _share_a_grid(one: Fields, other: Fields) -> bool:
    try:
        Fields(one.contents, {"one": _first(one), "other": _first(other)})
    except InputError:
        return False
    return one.space == other.space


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


def _candidate(axes: Axes, path: str) -> Fields:
    """The fields in one variable. Raises `NoFieldError` or `UnclearAxesError` with the reason if there are none."""
    variable = axes.contents.variables[path]
    # Only names can show that a vector is a snapshot.
    has_names = axes.hints.axes or not all(is_named(UNNAMED, dim) for dim in variable.dims)
    if len(long_axes(variable)) < (1 if has_names else 2) or (variable.dtype.kind == "b" and not has_names):
        raise NoFieldError("it is no field in space and time")
    fields = Fields(axes.contents, {leaf(path) + suffix: array for suffix, array in fields_in(axes, path).items()})
    if not fields.space or fields.size(MEMBER) > 1:
        raise NoFieldError("it has no space axis, or members within its runs; see --axes")
    return fields


def on_best_grid(axes: Axes, left_out: dict[str, str]) -> list[tuple[str, xarray.DataArray]]:
    """The fields on the best grid of the file, with their names. The other arrays get a reason in ``left_out``."""
    variables = {path: variable for path, variable in axes.contents.variables.items() if path not in axes.positions}
    axes.labels.learn(sorted(variables.values(), key=lambda variable: -variable.size))
    candidates = {}
    unclear = []
    for path in variables:
        try:
            candidates[path] = _candidate(axes, path)
        except (NoFieldError, UnclearAxesError) as error:
            left_out[path] = str(error)
            if isinstance(error, UnclearAxesError):
                unclear.append(path)
    if not any(fields.size(TIME) > 1 or not unclear for fields in candidates.values()):
        reasons = [
            f"{path}: {why}" for path, why in (left_out | axes.contents.unread).items() if path not in candidates
        ]
        raise UnclearAxesError("\n  ".join(["no array can be read as a field in space and time:", *reasons[:20]]))
    best = max(candidates.values(), key=lambda fields: _rank(axes, fields, candidates.values()))
    best_rank = _rank(axes, best, candidates.values())
    for path in unclear:
        if _may_be_on_grid(axes, variables[path], _first(best)):
            raise InputError(f"{left_out[path]}. To go on without it, name the other fields in --variables")
    found: list[tuple[str, xarray.DataArray]] = []
    for path, fields in candidates.items():
        rank = _rank(axes, fields, candidates.values())
        if rank[0] < best_rank[0]:
            left_out[path] = "it has no time axis"
        elif fields.size(TRAJECTORY) == 1 < best.size(TRAJECTORY):
            left_out[path] = "it is the same in all trajectories"
        elif _share_a_grid(best, fields):
            found += fields.arrays.items()
        elif rank == best_rank:
            raise InputError(f"{_first(best).name} and {path} differ in shape or grid; choose with --variables")
        else:
            left_out[path] = "it lies on another grid; see --variables"
    return found
