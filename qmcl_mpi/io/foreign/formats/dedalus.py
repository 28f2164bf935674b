"""Dedalus 2 and 3: a series of sets NAME_s1.h5, NAME_s2.h5, ..., each with tasks/ and scales/."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ....base import Array
from ....errors import InputError
from ...opening import open_hdf5
from ...reader import links_in
from ..catalogue import Catalogue, Entry, Index
from ..names import COMPONENT, TIME, directions
from . import hdf5

SET = re.compile(r"(?P<stem>.*)_s(?P<number>\d+)(_p0)?(\.h5)?")  # a joint file, the folder of its pieces, or the first
CLOCK = "scales/sim_time"
MERGE = "merge them with dedalus.tools.post.merge_process_files, or in Dedalus 3 take the joint file"


def has_sets(folder: Path) -> bool:
    return any(SET.fullmatch(item.name) for item in folder.iterdir())


def files_beside(path: Path) -> list[Path]:
    """The files of the series that ``path`` seems to belong to, with their pieces."""
    if not (match := SET.fullmatch(path.name)) or not path.is_file():
        return []
    own = [item for item in path.parent.iterdir() if item.name.startswith(f"{match['stem']}_s")]
    return [file for item in own for file in (item.iterdir() if item.is_dir() else [item])]


def refuse_piece(path: Path, file: Any) -> None:
    """What one rank of several wrote covers only its part of the domain."""
    tasks = file.get("tasks")
    if not isinstance(tasks, h5py.Group):
        return
    ranks = int(file.attrs.get("mpi_size", 1))
    for task in (tasks.get(name) for name in links_in(tasks)):
        whole = tuple(task.attrs.get("global_shape", ())) if isinstance(task, h5py.Dataset) else ()
        if whole and (ranks > 1 or CLOCK not in file or task.shape[1:] != whole):
            joint = re.sub(r"_p\d+(?=\.h5$)", "", path.name)
            count = max(ranks, int(np.prod(task.attrs.get("ext_mesh", 1))))
            raise InputError(f"{path} is only one rank's piece, of {count}; {MERGE} {joint}")


def _sets(path: Path) -> list[Path]:
    """The files of the series in order, given one of them or their folder."""
    if not path.is_dir() and not SET.fullmatch(path.name):
        return [path]
    folder = path if path.is_dir() else path.parent
    if path.name.endswith("_p0.h5") or (path.is_dir() and (path / f"{path.name}_p0.h5").exists()):
        folder = folder.resolve().parent if SET.fullmatch(folder.resolve().name) else folder
    matches = [match for item in folder.iterdir() if (match := SET.fullmatch(item.name))]
    named = SET.fullmatch(path.name) if folder != path else None
    stems = {named["stem"]} if named else {match["stem"] for match in matches}
    if len(stems) > 1:
        raise InputError(f"{path} holds several series ({', '.join(sorted(stems))}); name a file of one")
    found = []
    for number in sorted({int(match["number"]) for match in matches if match["stem"] in stems}):
        name = f"{min(stems)}_s{number}"
        # Dedalus 2 writes no joint file, but on one rank its piece is the whole.
        places = [folder / f"{name}.h5", folder / name / f"{name}_p0.h5", folder / f"{name}_p0.h5"]
        found.append(next((place for place in places if place.exists()), places[0]))
    return found


@contextmanager
def _dataset(path: Path, name: str) -> Iterator[Any]:
    """Sets are open only while they are read, since all their pieces together could be too many files."""
    with open_hdf5(path) as file:
        yield file[name]


def _listed(path: Path) -> Catalogue:
    if not path.exists():
        raise InputError(f"{path} is missing, though the folder of its pieces is there")
    try:
        file = open_hdf5(path)
    except OSError as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None
    with file:
        refuse_piece(path, file)
        catalogue = hdf5.catalogue_of(path, file, partial(_dataset, path))
        for name in [name for name in catalogue.entries if name.startswith("tasks/")]:
            if not np.all(file[name].attrs.get("grid_space", True)):
                del catalogue.entries[name]
                catalogue.unread[name] = "it holds coefficients, not values on the grid"
    return catalogue


def _written_records(task: Entry) -> int:
    """A run that was killed may have made room for a snapshot that it never wrote."""
    count, whole = task.shape[0], (slice(None),) * (len(task.shape) - 1)
    while task.is_written and count and not task.is_written((slice(count - 1, count), *whole)):
        count -= 1
    return count


def _joined(name: str, sets: dict[Path, Catalogue]) -> Entry:
    """An entry of all sets, one after the other in time."""
    first = next(iter(sets.values())).entries[name]
    for path, own in sets.items():
        if name in own.faults:
            raise InputError(own.faults[name])
        if name not in own.entries or own.entries[name].shape[1:] != first.shape[1:]:
            raise InputError(f"{path} lacks {name}, or has it on another grid than the sets before; move that set away")
    starts = np.cumsum([0, *(own.entries[CLOCK].shape[0] for own in sets.values())]).tolist()

    def read(index: Index) -> Array:
        times, pieces = np.arange(starts[-1])[index[0]], []
        for (path, own), start, stop in zip(sets.items(), starts, starts[1:], strict=False):
            part, wanted = own.entries[name], times[(times >= start) & (times < stop)] - start
            if len(wanted) and wanted[-1] >= (end := _written_records(part)):
                raise InputError(f"{path}: {name} ends early; --times :{start + end} leaves out the rest")
            if len(wanted):
                pieces.append(part.read((slice(int(wanted[0]), int(wanted[-1]) + 1, index[0].step), *index[1:])))
        return np.concatenate(pieces)

    return replace(first, shape=(starts[-1], *first.shape[1:]), read=read, is_written=None)


def _grid_name(scale: str) -> str | None:
    """x, for scales/x_hash_1f in Dedalus 3, and for scales/x/1.0 in Dedalus 2."""
    match = re.fullmatch(r"scales/(\w+?)(_hash_\w+|/[\d.]+)|scales/([xyz])", scale)
    return match and (match[1] or match[3])


def _with_axes(task: Entry, grids: dict[str, Entry]) -> Entry:
    """A task's axes are time, the components of a vector or tensor, and space."""
    names = sorted({str(_grid_name(scale)) for scale in grids})
    rest = len(task.shape) - 1
    dims = task.dims or ("t", *[""] * (rest - len(names)), *names[:rest])
    if not task.dims and any(size not in (len(names), 3) for size in task.shape[1 : 1 + max(0, rest - len(names))]):
        return task
    space = [dim for dim in dims[1:] if dim]
    roles = (TIME, *[COMPONENT] * (rest - len(space)), *directions(space))
    scales: list[str | None] = [CLOCK]
    for axis, dim in enumerate(dims[1:], start=1):
        fitting = (n for n, grid in grids.items() if _grid_name(n) == dim and grid.shape == (task.shape[axis],))
        scales.append((task.scales and task.scales[axis]) or next(fitting, None))
    return replace(task, dims=dims, roles=roles, scales=tuple(scales))


def catalogue_of(path: Path) -> Catalogue:
    listed = {file: _listed(file) for file in _sets(path)}
    sets = {file: own for file, own in listed.items() if CLOCK in own.entries}
    if not sets:
        raise InputError(f"{path} is a Dedalus run with no snapshot in it")
    first = next(iter(sets.values()))
    catalogue = Catalogue(f"Dedalus, {len(sets)} file(s)", may_repeat_endpoint=False)
    catalogue.warnings += [f"{file} holds no snapshot" for file in listed if file not in sets]
    grids = {name: entry for name, entry in first.entries.items() if _grid_name(name) and len(entry.shape) == 1}
    catalogue.entries = {**grids, CLOCK: _joined(CLOCK, sets)}
    for own in sets.values():
        catalogue.faults |= own.faults
        catalogue.minor_faults |= own.minor_faults
        catalogue.warnings += own.warnings
        catalogue.unread |= {name: why for name, why in own.unread.items() if name.startswith("tasks/")}
        catalogue.unread |= {
            n: "the first set lacks it" for n in own.entries if n.startswith("tasks/") and n not in first.entries
        }
    for name in [name for name in first.entries if name.startswith("tasks/")]:
        with catalogue.listing(name):
            catalogue.entries[name] = _with_axes(_joined(name, sets), grids)
    return catalogue
