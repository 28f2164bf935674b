"""Converting a foreign file to a trajectory file, deriving closure terms if a system is named."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array, slices
from ..domain.domain import CLOSED_SCHEME, OWN_SCHEME, Domain
from ..domain.grid import AXES
from ..equations.registry import describe, load_system
from ..equations.solver import Solver
from ..equations.system import System, default_scheme, domain_of
from ..errors import InputError
from ..io.foreign.formats import files_behind
from ..io.foreign.guard import guarded
from ..io.foreign.importer.options import Reading
from ..io.foreign.importer.snapshots import Snapshots, tiles
from ..io.trajectories import padding, trajectory_schema
from ..io.writer import Output, Piece, Schema, Variable
from ..parallel.communicator import Communicator
from ..parallel.partition import Box
from ..runtime.stage import locked
from ..solvers.coarsening import TwoGrids, from_snapshots
from .import_clock import equation_step

FINE_VALUES = 2**19  # at a time, from which closure terms are derived


@dataclass(frozen=True)
class ImportOptions(Reading):
    system: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    cells: list[int] | None = None
    scheme: str | None = None
    overwrite: bool = False
    dry_run: bool = False


def _no_multiple(snapshots: Snapshots, cells: tuple[int, ...]) -> InputError:
    fine = snapshots.grid.cells
    text = f"the grids do not divide: the file's {fine} is no multiple of --cells {cells}"
    for points, kept in zip(snapshots.points, fine, strict=True):
        if kept < points:
            text += f"; its {points} points less the repeated endpoint give {kept}"
    common = math.gcd(*fine)
    factors = sorted(
        (n for n in range(2, common + 1) if common % n == 0 and min(fine) > n),
        key=lambda n: abs(fine[0] // n - cells[0]),
    )
    fitting = [" ".join(str(n // factor) for n in fine) for factor in sorted(factors[:2], reverse=True)]
    return InputError(text + (f"; try {' or '.join(fitting)}" if fitting else ""))


class _Conversion:
    """``names`` are read from the file; ``written`` are stored."""

    def __init__(self, snapshots: Snapshots, options: ImportOptions, system: System | None) -> None:
        self.snapshots, self.defect = snapshots, 0.0
        self.grids: TwoGrids | None = None
        self.names, self.masks, self.clock = list(snapshots.fields), list(snapshots.masks), snapshots.times.quantity
        if system is None:
            self._copy()
        else:
            self._fit_system(system, tuple(options.cells or snapshots.grid.cells), options.scheme)
        self.spans = self._spans(options.window)
        self.lengths = [times.stop - times.start for _, times in self.spans]

    def _copy(self) -> None:
        snapshots, times = self.snapshots, self.snapshots.times
        fields = tuple(name for name in self.names if not name.startswith(("flux_", "tendency_")))
        parities = ((1,) * len(fields),) * snapshots.grid.ndim
        self.domain, self.written = Domain(snapshots.grid, times.step, fields, "flux", parities, (), ()), self.names
        if snapshots.with_land:
            snapshots.notes.append(
                f"warning: some cells of {', '.join(snapshots.with_land)} are missing throughout. They are taken for "
                "land, and stored as NaN"
            )
        if len(fields) < len(self.names) and times.unit_seconds != 1:
            snapshots.notes.append(
                f"warning: times become seconds. If the closure terms are for an equation in "
                f"{times.own_quantity.units}, name it in --system"
            )

    def _fit_system(self, system: System, cells: tuple[int, ...], named_scheme: str | None) -> None:
        snapshots, grid = self.snapshots, self.snapshots.grid
        cells, factor = cells * grid.ndim if len(cells) == 1 else cells, grid.cells[0] // cells[0]
        if tuple(n * factor for n in cells) != grid.cells:
            raise _no_multiple(snapshots, cells)
        # Terms that the file brings along complete the system's own flux, unless the user names another scheme.
        brings_terms = factor == 1 and any(name.startswith(("flux_", "tendency_")) for name in self.names)
        scheme = named_scheme or (OWN_SCHEME if brings_terms else default_scheme(system, CLOSED_SCHEME))

        def grids_for(step: float) -> TwoGrids:
            domain = domain_of(system, grid.cut_into(cells), step, scheme)
            return TwoGrids(system, system, domain, Communicator(), [domain.grid.whole], factor, 1, scheme)

        fields = self._match(system)
        if on_land := [name for name in fields if name in snapshots.with_land]:
            raise InputError(
                f"{on_land[0]} has land with no values, which a system cannot step. Cut out open water with xarray's "
                "isel, or learn from the file itself with a [data] section"
            )
        snapshots.check_places(dict(zip(fields, system.fields, strict=True)), system.staggering)
        step, self.clock = equation_step(snapshots, fields, grids_for)
        self.domain = domain = domain_of(system, grid.cut_into(cells), step, scheme)
        self.written, self.masks = [*domain.fields, *domain.terms], []
        if isinstance(system, Solver):
            self.names, self.written, self.grids = fields, list(domain.fields), grids_for(step)
        elif factor == 1 and set(self.written) <= set(self.names):
            self.names = self.written
        else:
            self.names, self.grids = fields, grids_for(step)
            snapshots.notes.append(
                f"deriving step-exact {', '.join(domain.terms)} on {cells} cells, for the scheme {scheme}"
            )
        if unused := [name for name in (*snapshots.fields, *snapshots.masks) if name not in self.names]:
            snapshots.notes.append(f"left out: {', '.join(unused)} (the system has no such field)")

    @property
    def _derives_terms(self) -> bool:
        """A `Solver` needs the fields alone."""
        return self.grids is not None and not isinstance(self.grids.coarse.system, Solver)

    def _spans(self, window: int | None) -> list[tuple[int, slice]]:
        """The trajectory and the times of each one that is stored."""
        spans, spare = [], 0
        for trajectory, length in enumerate(self.snapshots.lengths):
            starts = [0, *(start for start in self.snapshots.times.breaks if start < length)]
            # The last snapshot before a gap or the end only gives the closure term of the one before it.
            stops = [stop - self._derives_terms for stop in (*starts[1:], length)]
            longest = max(stop - start for start, stop in zip(starts, stops, strict=True))
            if longest < (window or 1):
                raise InputError(f"a trajectory gives only {longest} time(s) in a row; it needs {window or 1}")
            size = window or longest
            for start, stop in zip(starts, stops, strict=True):
                spans += [(trajectory, slice(first, first + size)) for first in range(start, stop - size + 1, size)]
                spare += (stop - start) % size
        if gaps := len(self.snapshots.times.breaks):
            self.snapshots.notes.append(f"time: {gaps} gap(s), which no window spans")
        if spare:
            self.snapshots.notes.append(f"left out: {spare} snapshot(s) at the ends, which fill no --window")
        return spans

    def _match(self, system: System) -> list[str]:
        if len(self.names) == len(system.fields) == 1:
            return self.names
        if missing := [name for name in system.fields if name not in self.names]:
            raise InputError(
                f"the system needs the field {missing[0]!r}, and the file has {', '.join(self.names)}; "
                f"match them with --variables NAME={missing[0]},..."
            )
        return list(system.fields)

    def _derived(self, trajectory: int, times: slice) -> Array:
        assert self.grids is not None
        with_next, whole = slice(times.start, times.stop + self._derives_terms), self.snapshots.grid.whole
        fine = np.array([self.snapshots.read(name, trajectory, with_next, whole) for name in self.names])
        if fault := self.grids.fine.first_fault(fine):
            raise InputError(f"{fault.name} is {fault.value:g} in trajectory {trajectory}, but must be positive")
        if not self._derives_terms:
            return self.grids.coarsen(fine)
        if (courant := self.grids.coarse.courant(self.grids.coarsen(fine))) > 1:
            raise InputError(
                f"unstable time step: the snapshots lie {courant:.3g} times the stability limit apart on "
                f"{self.domain.grid.cells} cells; choose fewer --cells"
            )
        states, terms, defect = from_snapshots(self.grids, fine)
        self.defect = max(self.defect, defect / (abs(states).max() or 1.0))
        return np.concatenate([states, terms])

    def _parts(self, trajectory: int, span: slice) -> Iterator[tuple[str, slice, Box, Array]]:
        grid = self.snapshots.grid
        if self.grids is None:
            for name in self.names:
                for times, box in tiles(span, grid.cells):
                    yield name, times, box, self.snapshots.read(name, trajectory, times, box)
            return
        for times in slices(span.stop, FINE_VALUES // (grid.size * len(self.names)), span.start):
            for name, values in zip(self.written, self._derived(trajectory, times), strict=True):
                yield name, times, self.domain.grid.whole, values

    def pieces(self) -> Iterator[Piece]:
        for i, (trajectory, span) in enumerate(self.spans):
            for name, times, box, values in self._parts(trajectory, span):
                yield name, (i, slice(times.start - span.start, times.stop - span.start), *box), values
            yield from padding(self.written, (i,), slice(self.lengths[i], max(self.lengths)), self.domain.grid.whole)
        for name in self.masks:
            for _, box in tiles(slice(0, 1), self.domain.grid.cells):
                yield name, box, self.snapshots.read_mask(name, box)
        yield "length", slice(None), np.array(self.lengths)
        yield "label", slice(None), np.arange(float(len(self.spans)))

    def schema(self, **attributes: Any) -> Schema:
        domain, known = self.domain, self.snapshots.quantities | {"time": self.clock}
        others = {name: "imported" for name in self.written if name not in (*domain.fields, *domain.terms)}
        # A system's only field may go by another name in the file.
        quantities = known | {new: known[old] for new, old in zip(self.written, self.names, strict=False)}
        schema = trajectory_schema(
            "trajectories", domain, self.lengths, max(self.lengths), others, quantities=quantities, **attributes
        )
        for name in set(domain.terms) - set(self.written):
            del schema.variables[name]
        schema.variables.update(dict.fromkeys(self.masks, Variable(AXES[: domain.grid.ndim], "imported mask")))
        return schema


def _convert(path: Path, out: Path, options: ImportOptions, system: System | None, opened: Callable[[], None]) -> None:
    with ExitStack() as stack, np.errstate(all="ignore"):
        snapshots = Snapshots(path, options, stack)
        opened()
        snapshots.survey()
        work = _Conversion(snapshots, options, system)
        print("\n".join(snapshots.notes), flush=True)
        identity = {"imported": path.name} | ({"system": describe(system)} if system else {})
        config = {"import": {key: str(value) for key, value in vars(options).items() if value}}
        schema = work.schema(identity=identity, config=config)
        content = f"{', '.join(work.written)} of shape {schema.shape(work.written[0])}"
        if options.dry_run:
            print(f"would write {schema.size / 2**20:,.1f} MiB: {content}. Values are checked only then", flush=True)
            return
        output = Output(Communicator(), out).create(schema)
        output.write(work.pieces())
        output.publish()
    if work.defect > 1e-6:
        print(
            f"warning: a field's mean changes by up to {work.defect:.1e} of its size per step, which no flux can carry"
        )
    print(f"wrote {out}: {content}", flush=True)


def _check_destination(path: Path, out: Path, overwrite: bool) -> None:
    if not out.name or out.is_dir() or (out.exists() and not overwrite):
        raise InputError(f"{out} exists. Pass --overwrite to replace a file, or choose another --out")
    if out.exists() and path.exists() and any(file.exists() and out.samefile(file) for file in files_behind(path)):
        raise InputError(f"--out would replace the source {path}")


def import_file(path: Path, out: Path | None, options: ImportOptions) -> None:
    """Needs no MPI. A dry run needs no ``out``, and touches nothing."""
    if not options.dry_run:
        if out is None:
            raise InputError("import needs --out, or --dry-run to only show what it would do")
        _check_destination(path, out, options.overwrite)
    if options.system is None and (options.cells or options.parameters or options.scheme):
        raise InputError("--scheme, --cells and --set need --system")
    if foreign := [key for key in options.parameters if not key.startswith("system.")]:
        raise InputError(f"import takes only --set system.KEY=VALUE, not {foreign[0]}")
    parameters = {key.removeprefix("system."): value for key, value in options.parameters.items()}
    system = load_system(options.system, parameters) if options.system else None
    if out is None or options.dry_run:
        guarded(path, partial(_convert, path, Path(), options, system))
        return
    with locked(Communicator(), out.with_name(f".{out.name}.lock"), out):
        try:
            guarded(path, partial(_convert, path, out, options, system))
        finally:
            Output(Communicator(), out).partial.unlink(missing_ok=True)
