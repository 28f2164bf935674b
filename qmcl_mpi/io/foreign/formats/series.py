"""Snapshots that are stored apart: in numbered files, groups or arrays. Each series becomes one lazily read array."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ....base import Array
from ....errors import InputError
from ..contents import Contents, Index, lazy, long_axes, read
from ..names import TIME, certain_role, leaf, role_by_name

# Such as step_10/u, u/10, t=0.5/u or u_10.
NUMBERED = re.compile(
    r"(?P<group>((?P<above>.*?)/)??(?P<stem>[^\d./]*?)[\s_=#:-]*(?P<number>\d+\.?\d*(e[-+]?\d+)?)\s*s?)(/(?P<below>.*))?"
)
TIME_ATTRIBUTES = ("time", "Time", "t", "sim_time")
Part = Mapping[str, Any]  # the variables of one snapshot or file, by name


def _concatenated(name: str, parts: Sequence[Part], dim: str) -> xarray.Variable:
    """One variable of all ``parts``, along ``dim``. That becomes its first axis if it has no such axis."""
    first = next(part[name] for part in parts if part.get(name) is not None)
    counts = [max(piece.sizes.get(dim, 1) for piece in part.values() if piece is not None) for part in parts]
    owners = np.repeat(np.arange(len(parts)), counts)
    starts = np.cumsum([0, *counts])
    sizes = ({} if dim in first.dims else {dim: 0}) | dict(first.sizes) | {dim: len(owners)}

    def read_parts(index: Index) -> Array:
        wanted = dict(zip(sizes, index, strict=True))
        indices = np.r_[wanted[dim]]
        pieces = []
        for owner in np.unique(owners[indices]):
            piece = parts[owner].get(name)
            if piece is None or dict(piece.sizes) | {dim: len(owners)} != sizes:
                raise InputError(f"{dim} {starts[owner]} lacks {name}, or has it on another grid; see --times")
            local = indices[owners[indices] == owner] - starts[owner]
            pieces.append(read(piece, wanted | {dim: slice(local[0], local[-1] + 1, wanted[dim].step)}))
        return np.concatenate(pieces, list(sizes).index(dim))

    return lazy(list(sizes.values()), first.dtype, read_parts, list(sizes), first.attrs)


def joined(parts: Sequence[Part], dim: str) -> dict[str, xarray.Variable]:
    """All variables of the ``parts`` along ``dim``, but for the coordinates, which all parts must share."""
    variables = {}
    has_dim = any(dim in piece.dims for piece in parts[0].values())
    for name in dict.fromkeys(name for part in parts for name in part):
        first, *others = (part[name] for part in parts if part.get(name) is not None)
        is_coordinate = len(long_axes(first)) == 1 and (certain_role(name) or leaf(name) in first.dims)
        if dim in first.dims or not (is_coordinate or has_dim):
            variables[name] = _concatenated(name, parts, dim)
        elif is_coordinate and not all(np.array_equal(first.values, other.values) for other in others):
            raise InputError(f"the parts differ in {name}, so they are no series on one grid")
        else:
            variables[name] = first
    return variables


def _time_dims(part: Part) -> list[str]:
    return [dim for piece in part.values() for dim in piece.dims if role_by_name(dim) == TIME]


def _clocks(part: Part) -> list[xarray.Variable]:
    return [piece for name, piece in part.items() if certain_role(name) == TIME and len(long_axes(piece)) < 2]


def _with_time(part: dict[str, Any], stated: Sequence[Any]) -> dict[str, Any]:
    """A snapshot with its time as a variable, if any of the ``stated`` values is a number."""
    times = [np.ravel(value)[0] for value in stated if np.size(value) == 1 and np.ravel(value).dtype.kind in "fiu"]
    if times and not _clocks(part):
        return part | {TIME: xarray.Variable((), float(times[0]))}
    return part


def _are_snapshots(contents: Contents, stem: str, parts: Sequence[Part]) -> bool:
    """Numbered groups or arrays may as well be whole runs, or layers."""
    first = parts[0]
    if len(parts) < 2 or _time_dims(first) or any(clock.size > 1 for clock in _clocks(first)):
        return False
    if counts := {clock.size for clock in _clocks(contents.variables) if clock.size > 1}:
        return counts == {len(parts)}
    return bool(_clocks(first)) or not stem or role_by_name(stem) == TIME


def join_numbered(contents: Contents) -> None:
    """Join the numbered groups or arrays of a file, if they are snapshots."""
    series: dict[str, dict[float, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))  # by stem and number
    paths = defaultdict(list)
    for path, variable in contents.variables.items():
        match = NUMBERED.fullmatch(path)
        # An array such as u_1 is as likely a field of its own, unless it states a time.
        if match and (match["below"] or not match["stem"] or TIME in variable.attrs):
            stem = match["stem"] if match["below"] else ""
            number = float(match["number"])
            name = "/".join(filter(None, (match["above"], match["below"] or match["stem"]))) or "u"
            stated = [variable.attrs.get(TIME)]
            stated += [contents.attributes.get(f"{match['group']}/{key}") for key in TIME_ATTRIBUTES]
            if certain_role(stem) == TIME:
                stated.append(number)
            series[stem][number] = _with_time(series[stem][number] | {name: variable}, stated)
            paths[stem].append(path)
    for stem, by_number in series.items():
        parts = [by_number[number] for number in sorted(by_number)]
        if _are_snapshots(contents, stem, parts):
            for path in paths[stem]:
                del contents.variables[path]
            contents.variables = joined(parts, "snapshot") | contents.variables


def numbers_in(file: Path) -> list[float]:
    return [float(number) for number in re.findall(r"\d+\.?\d*", file.name)]


def join_files(files: Mapping[Path, Contents]) -> Contents:
    """The contents of files that follow each other in time. A run that was killed may leave the last one empty."""
    contents, *others = files.values()
    if not others:
        return contents
    dim = next(iter(_time_dims(contents.variables)), "snapshot")
    parts = [_with_time(file.variables, file.stated(*TIME_ATTRIBUTES)) for file in files.values() if file.variables]
    if not _clocks(parts[0]) and not any(piece.dims == (dim,) for piece in parts[0].values()):
        steps = np.diff([numbers_in(file) for file in files], axis=0)
        if any(piece.sizes.get(dim, 1) > 1 for piece in parts[0].values()) or not np.allclose(steps, steps[0]):
            raise InputError(
                "its files hold no times, and may be separate runs or have gaps in their numbers. Join them "
                "yourself, with xarray.concat"
            )
    contents.variables = joined(parts, dim)
    contents.format += f", {len(files)} files"
    return contents
