"""Many files of a user's inputs and outputs, read as runs of snapshots on one grid."""

import glob
import math
import zlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..base import Array, slices
from ..domain.grid import same_spacing
from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.partition import share
from .checksum import fingerprint
from .data_file import Layout, Selection, Stretch
from .foreign.coordinates import Coordinate
from .foreign.names import TIME
from .foreign.values import check_staggering
from .quantity import Quantities, check_units

if TYPE_CHECKING:
    from .foreign.runs import DataFile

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
    """What the rank that first opens a file tells the others.

    Attributes:
        overlaps: For each axis, how many points repeat others; None where the values do not tell.
        quantities: Of the variables, and of the axes as "axis 1" and so on.
        shifts: By axis and variable, how many cells the variable lies above the centres, in the order of the cells.
        has_bare_land: Whether it has land, and no variable that is named like a mask.
        curvature: Words on the grid, if it is not Cartesian.
    """

    layout: Layout
    overlaps: list[int | None]
    quantities: Quantities
    shifts: dict[str, dict[str, float]]
    warnings: list[str]
    has_bare_land: bool
    has_even_times: bool
    curvature: str | None


def _listing(file: "DataFile") -> _Listing:
    fields = file.fields
    overlaps = file.overlaps()
    layout = file.layout()
    coordinates = file.coordinates
    units = {f"axis {i + 1}": coordinates[axis].quantity for i, axis in enumerate(layout.axes) if axis in coordinates}
    shifts = {
        axis: {name: -shift if role in fields.falling else shift for name, shift in fields.shifts(role).items()}
        for axis, role in zip(layout.axes, file.space, strict=True)
    }
    clock = coordinates.get(TIME)
    is_even = not clock or layout.times < 3 or (clock.is_even and clock.mean_step > 0)
    file.drop([overlap or 0 for overlap in overlaps])
    is_bare = file.has_land and not file.masks
    return _Listing(layout, overlaps, fields.quantities | units, shifts, fields.notes, is_bare, is_even, file.curvature)


class Dataset:
    """Building it is collective, and checks the grid of every file. One file is open at a time."""

    def __init__(
        self, comm: Communicator, paths: Sequence[Path], selection: Selection, axes: Sequence[str] = ()
    ) -> None:
        self.paths = list(paths)
        self.selection = selection
        self._stack = ExitStack()
        self._open: dict[int, DataFile] = {}
        self._like = axes
        self._like = comm.on_root(lambda: self._opened(0).layout().axes)
        with comm.agreement():
            own = [_listing(self._opened(index)) for index in own_indices(comm, len(paths))]
        listings = [listing for part in comm.gather(own) for listing in part]
        # Files with equally many points repeat equally many, as the first of them that tells does.
        told = {
            axis: overlap
            for listing in reversed(listings)
            for axis, overlap in zip(enumerate(listing.layout.cells), listing.overlaps, strict=True)
            if overlap is not None
        }
        self._overlaps = [[told.get(axis, 0) for axis in enumerate(listing.layout.cells)] for listing in listings]
        self.layouts = [
            replace(listing.layout, cells=tuple(np.subtract(listing.layout.cells, overlaps).tolist()))
            for listing, overlaps in zip(listings, self._overlaps, strict=True)
        ]
        self._listings = dict(zip(paths, listings, strict=True))
        self.has_bare_land = any(listing.has_bare_land for listing in listings)
        self.warnings = [text for listing in listings for text in listing.warnings]
        self.quantities = {name: listings[0].quantities[name] for name in selection.names}
        described = next((layout for layout in self.layouts if None not in layout.spacing), self.layouts[0])
        self.axes = described.axes
        self.cells = described.cells
        self.spacing = described.spacing
        stated: Quantities = {}  # each unit, from the first file that states it
        for path, layout, listing in zip(paths, self.layouts, listings, strict=True):
            check_units(listing.quantities, stated, str(path), "the files before it")
            stated = {name: quantity for name, quantity in listing.quantities.items() if quantity.units} | stated
            if layout.cells != self.cells or not same_spacing(layout.spacing, self.spacing):
                raise InputError(
                    f"the files are on different grids: {path} has {describe_grid(layout)}, but "
                    f"{paths[self.layouts.index(described)]} has {describe_grid(described)}"
                )

    def check_declared(self, staggering: Mapping[str, Mapping[str, float]], has_spacing: bool) -> None:
        """Refuse a ``staggering`` that the coordinates contradict, and a curved grid with no stated spacing."""
        for path, listing in self._listings.items():
            if listing.curvature and not has_spacing:
                raise InputError(
                    f"{path}: {listing.curvature}, but a closure takes its cells for equal and Cartesian. Interpolate "
                    "the data to a flat grid, or take the grid for flat by giving data.spacing"
                )
            for axis, shifts in zip(self.axes, listing.shifts.values(), strict=True) if staggering else ():
                found = {name: shift for name, shift in shifts.items() if name in self.selection.names}
                check_staggering(axis, found, {name: places.get(axis, 0) for name, places in staggering.items()})

    def check_consecutive(self) -> None:
        """For a closure with memory or with draws, which goes from each snapshot to the next."""
        for path, listing in self._listings.items():
            if not listing.has_even_times:
                raise InputError(
                    f"the times of {path} have gaps or uneven steps, but memory and ensembles need snapshots that are "
                    "one step apart; give each unbroken stretch a file of its own"
                )

    def __enter__(self) -> "Dataset":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _opened(self, index: int) -> "DataFile":
        from .foreign.runs import DataFile  # only now, since it imports xarray

        self._stack.close()
        self._open = {}
        return DataFile(self.paths[index], self.selection, self._stack, self._like)

    def _file(self, index: int) -> "DataFile":
        if index not in self._open:
            file = self._opened(index)
            file.drop(self._overlaps[index])
            self._open[index] = file
        return self._open[index]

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
