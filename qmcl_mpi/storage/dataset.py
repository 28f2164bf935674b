"""Many files of a user's inputs and outputs, read as runs of snapshots on one grid."""

import glob
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..base import Array, slices
from ..errors import InputError
from ..grid.frame import same_spacing
from ..parallel.partition import share
from ..parallel.team import Team
from .checksum import fingerprint
from .foreign.catalogue import parsing
from .foreign.coordinates import Coordinate
from .foreign.description import Description
from .foreign.names import TIME, TRAJECTORY
from .foreign.runs import Layout, find_variable, fitted, is_known_space, layout_of, space_of
from .foreign.variables import Axis, Variable
from .quantity import Quantities, differing_units
from .reader import LARGEST

BLOCK_CELLS = 2**17  # of one variable, read at a time; a larger snapshot is still read whole


@dataclass(frozen=True)
class Selection:
    """What to read. ``mask`` names a variable that is non-zero on valid cells, or after "not " on the others."""

    names: tuple[str, ...]
    mask: str | None = None
    axes: Sequence[str] | None = None


@dataclass(frozen=True)
class Stretch:
    """Consecutive snapshots of one run."""

    file: int
    run: int
    first: int
    stop: int

    @property
    def count(self) -> int:
        return self.stop - self.first


def expand(patterns: Sequence[str]) -> list[Path]:
    """Each file once, in the order of the patterns. Within a pattern run_2 comes before run_10."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        matches = [pattern] if Path(pattern).exists() else glob.glob(pattern, recursive=True)
        if not matches:
            raise InputError(f"no file matches {pattern}" if set(pattern) & set("*?[") else f"{pattern} does not exist")
        for match in sorted(matches, key=lambda name: (len(name), name)):
            found.setdefault(Path(match).resolve(), Path(match))
    return list(found.values())


def _spacing(coordinate: Coordinate | None) -> float | None:
    """Negative along a falling coordinate."""
    if coordinate is None or coordinate.counts_cells:
        return None
    if not coordinate.is_even:
        raise coordinate.uneven("A closure needs cells of one size: regrid the data")
    return coordinate.mean_step


class _File:
    """``axes``, if given, is the order that the space axes shall have, as far as the file tells which is which."""

    def __init__(self, path: Path, selection: Selection, stack: ExitStack, axes: Sequence[str] | None) -> None:
        self.path, self._selection = path, selection
        description = Description(path, stack)
        self.warnings = [f"{path}: {text}" for text in description.catalogue.warnings]
        masks = [selection.mask.removeprefix("not ")] if selection.mask else []
        with self._named():
            variables = [find_variable(description, name, selection.axes) for name in (*selection.names, *masks)]
            fullest = max(variables, key=lambda own: len(space_of(own)) + len({TRAJECTORY, TIME} & set(own.sizes)))
            layout, space = layout_of(fullest, axes)
            self.layout = replace(layout, spacing=tuple(_spacing(axis.coordinate) for axis in space))
            self._variables = [fitted(variable, layout, space, TIME in fullest.sizes) for variable in variables]
        if unknown := [axis.name for axis in space if not is_known_space(axis) and selection.axes is None]:
            self.warnings.append(f"{' and '.join(unknown)}: taken as space; data.axes can confirm or correct that")
        known = {axis.name: axis for axis in space} | {TIME: fullest.by_role.get(TIME, Axis("", 1))}
        self.coordinates = {name: axis.coordinate for name, axis in known.items() if axis.coordinate}
        self.quantities = {name: own.quantity for name, own in zip(selection.names, variables, strict=False)}

    @contextmanager
    def _named(self) -> Iterator[None]:
        with parsing(self.path):
            try:
                yield
            except InputError as error:
                raise InputError(
                    str(error) if str(error).startswith(str(self.path)) else f"{self.path}: {error}"
                ) from None

    def _values(self, variable: Variable, stretch: Stretch) -> Array:
        wanted = {TRAJECTORY: slice(stretch.run, stretch.run + 1), TIME: slice(stretch.first, stretch.stop)}
        values = variable.read(wanted | dict.fromkeys(self.layout.axes, slice(None)))[0]
        return np.broadcast_to(values, (stretch.count, *self.layout.cells))

    def read(self, stretch: Stretch) -> tuple[Array, Array]:
        count, mask = len(self._selection.names), self._selection.mask
        with self._named():
            values = np.array([self._values(variable, stretch) for variable in self._variables[:count]], float)
            valid = np.ones(values.shape[1:], bool)
            if mask:
                marks = self._values(self._variables[-1], stretch)
                valid = (np.isfinite(marks) & (marks != 0)) != mask.startswith("not ")
                values[:, ~valid] = 0.0
            if (bad := ~(abs(values) < LARGEST)).any():
                raise self._refusal(stretch, values, tuple(np.argwhere(bad)[0]))
        return values, valid

    def _refusal(self, stretch: Stretch, values: Array, at: tuple[int, ...]) -> InputError:
        variable, time, *cell = at
        mask, shown = self._selection.mask, "NaN" if np.isnan(values[at]) else f"{values[at]:g}"
        place = ", ".join(f"{axis} {index}" for axis, index in zip(self.layout.axes, cell, strict=True))
        run = f"run {stretch.run}, " if self.layout.runs > 1 else ""
        cause = (
            f'which the mask {mask!r} takes for valid; "not NAME" turns a mask around'
            if mask
            else "and there is no mask; if that is land or an obstacle, name a mask in data.mask"
        )
        name = self._selection.names[variable]
        return InputError(f"{name} is {shown} at {run}snapshot {stretch.first + time}, {place}, {cause}")


class Dataset:
    """Building it is collective, and checks the grid of every file. One file is open at a time."""

    def __init__(
        self, team: Team, paths: Sequence[Path], selection: Selection, axes: Sequence[str] | None = None
    ) -> None:
        self.paths, self.selection, self._axes = list(paths), selection, axes
        self._stack = ExitStack()
        self._open: tuple[int, _File | None] = -1, None
        self._axes = team.on_root(lambda: self._file(0).layout.axes)
        with team.agreement():
            files = ((index, self._file(index)) for index in range(team.rank, len(paths), team.size))
            own = {index: (file.layout, file.quantities, file.warnings) for index, file in files}
        found = sorted(item for part in team.gather(own) for item in part.items())
        self.layouts: list[Layout] = [layout for _, (layout, _, _) in found]
        self.quantities: Quantities = found[0][1][1]
        self.warnings: list[str] = []
        for index, (_, quantities, warnings) in found:
            differing = differing_units(quantities, self.quantities)
            self.warnings += [*warnings, *(f"{paths[index]} has {text} as the first file" for text in differing)]
        described = next((layout for layout in self.layouts if None not in layout.spacing), self.layouts[0])
        self.axes, self.cells, self.spacing = described.axes, described.cells, described.spacing
        for path, layout in zip(paths, self.layouts, strict=True):
            if layout.cells != self.cells or not same_spacing(layout.spacing, self.spacing):
                raise InputError(
                    f"the files are on different grids: {path} has {describe_grid(layout)}, but "
                    f"{paths[self.layouts.index(described)]} has {describe_grid(described)}"
                )

    def __enter__(self) -> "Dataset":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _file(self, index: int) -> _File:
        known, file = self._open
        if file is None or known != index:
            self._stack.close()
            self._open = -1, None
            file = _File(self.paths[index], self.selection, self._stack, self._axes)
            self._open = index, file
        return file

    def runs(self, files: Sequence[int]) -> list[Stretch]:
        return [Stretch(i, run, 0, self.layouts[i].times) for i in files for run in range(self.layouts[i].runs)]

    def blocks(self, stretches: Sequence[Stretch]) -> list[Stretch]:
        """The stretches in pieces that are small enough to read."""
        size = BLOCK_CELLS // math.prod(self.cells)
        return [replace(s, first=p.start, stop=p.stop) for s in stretches for p in slices(s.stop, size, s.first)]

    def read(self, block: Stretch) -> tuple[Array, Array]:
        """The values (variable, time, *cells), zero where they are not valid; and which cells are. Not collective."""
        return self._file(block.file).read(block)

    def coordinates(self) -> dict[str, Coordinate]:
        """Those that the first file has, by axis. Not collective."""
        return self._file(0).coordinates

    def scan(self, team: Team) -> list[str]:
        """Check every value, and give a fingerprint of each file's content. Collective."""
        blocks = self.blocks(self.runs(range(len(self.paths))))
        sums = np.zeros(len(blocks), np.int64)
        with team.agreement():
            for i in own_indices(team, len(blocks)):
                values, valid = self.read(blocks[i])
                sums[i] = zlib.crc32(values.data, zlib.crc32(np.ascontiguousarray(valid).data))
        by_file: list[list[int]] = [[] for _ in self.paths]
        for block, total in zip(blocks, team.sum(sums).tolist(), strict=True):
            by_file[block.file].append(total)
        return [fingerprint(totals) for totals in by_file]


def own_indices(team: Team, count: int) -> range:
    """Consecutive ones, so that a rank opens few files."""
    return range(count)[share(count, team.size, team.rank)]


def describe_grid(layout: Layout) -> str:
    parts = zip(layout.cells, layout.spacing, layout.axes, strict=True)
    return ", ".join(f"{n} cells{'' if dx is None else f' of {dx:.6g}'} along {axis}" for n, dx, axis in parts)
