"""Dedalus 2 and 3: a series of sets NAME_s1.h5, NAME_s2.h5, ..., each with tasks/ and scales/."""

import re
from pathlib import Path

import h5py
import numpy as np

from ....errors import InputError
from ...opening import open_hdf5
from ..contents import Contents
from ..names import COMPONENT, UNNAMED, is_named
from .collections import directions

SET = re.compile(r"(.*)_s(\d+)(_p0)?(\.h5)?")  # a joint file, the folder of its pieces, or the first piece
GRID = re.compile(r"scales/(?:(\w+?)(?:_hash_\w+|/[\d.]+)|([xyz]))")  # scales/x_hash_1f, or in Dedalus 2 scales/x/1.0
CLOCK = "scales/sim_time"


def is_set(path: Path) -> bool:
    """Whether a file belongs to a series. Other programs end their files' names in _s1 too."""
    if not (SET.fullmatch(path.name) and h5py.is_hdf5(path)):
        return False
    with open_hdf5(path) as file:
        return CLOCK in file


def sets_of(path: Path) -> list[Path]:
    """The files of a series in order, given one of them or their folder. For any other path there are none."""
    named = SET.fullmatch(path.name)
    folder = path.parent if named else path
    if named and named[3] and SET.fullmatch(folder.resolve().name):
        folder = folder.resolve().parent
    if not path.exists() or not folder.is_dir():
        return []
    matches = filter(None, (SET.fullmatch(item.name) for item in folder.iterdir()))
    numbered = sorted({(match[1], int(match[2])) for match in matches if not named or match[1] == named[1]})
    if len(dict(numbered)) > 1:
        raise InputError(f"{path} holds several series ({', '.join(dict(numbered))}); name a file of one")
    files = []
    for name in (f"{stem}_s{number}" for stem, number in numbered):
        # Dedalus 2 writes no joint file, but on one rank its piece is the whole.
        places = [folder / f"{name}.h5", folder / name / f"{name}_p0.h5", folder / f"{name}_p0.h5"]
        files.append(next(filter(Path.exists, places), places[0]))
    return files


def adapt(contents: Contents) -> None:
    """If Dedalus wrote these contents, name the axes of its tasks: time, any components of a vector, and space."""
    variables = contents.variables
    tasks = {path: task for path, task in variables.items() if path.startswith("tasks/")}
    ranks = max(contents.stated("mpi_size"), default=1)
    for task in tasks.values():
        whole = tuple(task.attrs.get("global_shape", ()))
        if whole and (ranks > 1 or CLOCK not in variables or task.shape[1:] != whole):
            raise InputError(
                "it is only one rank's piece of a Dedalus run. Merge the pieces with "
                "dedalus.tools.post.merge_process_files, or in Dedalus 3 name the joint file, which lacks the _pN"
            )
    if CLOCK not in variables:
        return
    contents.format = "Dedalus"
    contents.has_only_cells = True
    contents.variables = {CLOCK: variables[CLOCK]}
    variables[CLOCK].dims = ("t",)
    names = set()
    for path, grid in variables.items():
        if grid.ndim == 1 and (match := GRID.fullmatch(path)):
            names.add(name := match[1] or match[2])
            grid.dims = (name,)
            contents.variables[f"scales/{grid.size}/{name}"] = grid
    for path, task in tasks.items():
        if not np.all(task.attrs.get("grid_space", True)):
            contents.unread[path] = "it holds coefficients, not values on the grid"
            continue
        space = [dim for dim in task.dims[1:] if not is_named(UNNAMED, dim)] or sorted(names)[: task.ndim - 1]
        components = [f"{COMPONENT}_{i}" for i in range(task.ndim - 1 - len(space))]
        task.dims = ("t", *components, *(f"constant_{i}" if dim == "constant" else dim for i, dim in enumerate(space)))
        contents.variables[path] = task
        contents.roles |= dict.fromkeys(components, COMPONENT) | ({} if "constant" in space else directions(space))
