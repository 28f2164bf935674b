"""Many files of a user's inputs and outputs, read as runs of snapshots on one grid."""

import glob
import math
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..base import Array, slices
from ..domain.grid import same_spacing
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.partition import share
from .checksum import fingerprint
from .data_file import DataFile, Selection, Stretch, Survey
from .foreign.coordinates import Coordinate
from .foreign.ends import told
from .foreign.runs import Layout
from .quantity import Quantities, check_units

BLOCK_CELLS = 2**17  # of one variable, read at a time; a larger snapshot is still read whole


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


@dataclass(frozen=True)
class _Listing:
    """What the rank that first opens a file tells the others."""

    layout: Layout
    quantities: Quantities  # of the variables
    axis_quantities: Quantities
    warnings: list[str]
    survey: Survey
    has_even_times: bool


def _listing(file: DataFile) -> _Listing:
    survey = file.survey()
    of_axes = {
        f"axis {i + 1}": own.quantity for i, own in enumerate(map(file.coordinates.get, file.layout.axes)) if own
    }
    return _Listing(file.layout, file.quantities, of_axes, file.warnings, survey, file.has_even_times)


def _common_overlaps(listings: Sequence[_Listing]) -> list[tuple[int, ...]]:
    """Files with equally many points repeat equally many, as the first of them that tells does."""
    told_by_size: dict[tuple[int, int], int] = {}
    for listing in listings:
        for axis, overlap in zip(enumerate(listing.layout.cells), listing.survey.overlaps, strict=True):
            if overlap is not None:
                told_by_size.setdefault(axis, overlap)
    return [tuple(told_by_size.get(axis, 0) for axis in enumerate(own.layout.cells)) for own in listings]


class Dataset:
    """Building it is collective, and checks the grid of every file. One file is open at a time."""

    def __init__(
        self, comm: Communicator, paths: Sequence[Path], selection: Selection, axes: Sequence[str] | None = None
    ) -> None:
        self.paths, self.selection, self._axes = list(paths), selection, axes
        self._stack = ExitStack()
        self._open: tuple[int, DataFile | None] = -1, None
        self._axes = comm.on_root(lambda: self._opened(0).layout.axes)
        with comm.agreement():
            own = {index: _listing(self._opened(index)) for index in range(comm.rank, len(paths), comm.size)}
        by_index = {index: listing for part in comm.gather(own) for index, listing in part.items()}
        listings = [by_index[index] for index in range(len(paths))]
        self._marks, self._overlaps = [own.survey.marks for own in listings], _common_overlaps(listings)
        self.layouts = [own.layout.without(n) for own, n in zip(listings, self._overlaps, strict=True)]
        self.has_bare_land = any(own.survey.has_bare_land for own in listings)
        self._uneven = [path for path, own in zip(paths, listings, strict=True) if not own.has_even_times]
        self.warnings = [
            f"along {axis}, {told(overlap)}"
            for overlaps in self._overlaps
            for axis, overlap in zip(self._axes, overlaps, strict=False)
            if overlap
        ]
        self.quantities = listings[0].quantities
        self._check_units(listings)
        described = next((layout for layout in self.layouts if None not in layout.spacing), self.layouts[0])
        self.axes, self.cells, self.spacing = described.axes, described.cells, described.spacing
        for path, layout in zip(paths, self.layouts, strict=True):
            if layout.cells != self.cells or not same_spacing(layout.spacing, self.spacing):
                raise InputError(
                    f"the files are on different grids: {path} has {describe_grid(layout)}, but "
                    f"{paths[self.layouts.index(described)]} has {describe_grid(described)}"
                )

    def _check_units(self, listings: Sequence[_Listing]) -> None:
        """Each variable and axis against the first file that states its unit."""
        stated: Quantities = {}
        for path, listing in zip(self.paths, listings, strict=True):
            found = listing.quantities | listing.axis_quantities
            check_units(found, stated, str(path), "the files before it")
            self.warnings += listing.warnings
            stated = {name: own for name, own in found.items() if own.units} | stated

    def check_consecutive(self) -> None:
        """For a closure with memory or with draws, which goes from each snapshot to the next."""
        if self._uneven:
            raise InputError(
                f"the times of {self._uneven[0]} have gaps or uneven steps, but memory and ensembles need snapshots "
                "that are one step apart; give each unbroken stretch a file of its own"
            )

    def __enter__(self) -> "Dataset":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _opened(self, index: int) -> DataFile:
        self._stack.close()
        self._open = -1, None
        return DataFile(self.paths[index], self.selection, self._stack, self._axes)

    def _file(self, index: int) -> DataFile:
        known, file = self._open
        if file is None or known != index:
            file = self._opened(index)
            file.settle(self._marks[index], self._overlaps[index])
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

    def scan(self, comm: Communicator) -> list[str]:
        """Check every value, and give a fingerprint of each file's content. Collective."""
        blocks = self.blocks(self.runs(range(len(self.paths))))
        sums = np.zeros(len(blocks), np.int64)
        with comm.agreement():
            for i in own_indices(comm, len(blocks)):
                values, valid = self.read(blocks[i])
                sums[i] = zlib.crc32(values.data, zlib.crc32(np.ascontiguousarray(valid).data))
        by_file: list[list[int]] = [[] for _ in self.paths]
        for block, total in zip(blocks, comm.sum(sums).tolist(), strict=True):
            by_file[block.file].append(total)
        return [fingerprint(totals) for totals in by_file]


def own_indices(comm: Communicator, count: int) -> range:
    """Consecutive ones, so that a rank opens few files."""
    return range(count)[share(count, comm.size, comm.rank)]


def describe_grid(layout: Layout) -> str:
    parts = zip(layout.cells, layout.spacing, layout.axes, strict=True)
    return ", ".join(f"{n} cells{'' if dx is None else f' of {dx:.6g}'} along {axis}" for n, dx, axis in parts)
