"""Converting a foreign file to a trajectory file, deriving closure terms if a system is named."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from dataclasses import field as option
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
from ..io.foreign.importer.choice import plain_name
from ..io.foreign.importer.snapshots import Snapshots, per_axis, tiles
from ..io.foreign.land import refuse_zeros_on_land
from ..io.foreign.options import Reading
from ..io.foreign.values import check_staggering, parsing
from ..io.quantity import check_states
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
    parameters: dict[str, Any] = option(default_factory=dict)
    cells: list[int] | None = None
    scheme: str | None = None
    overwrite: bool = False
    dry_run: bool = False


class _Conversion:
    """What is written for some snapshots: a copy of their fields or, for a system, its fields and closure terms.

    Attributes:
        names: For each variable that is read, its name in the result, and that among the snapshots.
        written: The variables of the result.
        grids: The fine and the coarse solver, if the fields are coarsened or terms are derived.
        defect: The largest change of a field's mean in one step, relative to its size.
    """

    def __init__(self, snapshots: Snapshots, options: ImportOptions, system: System | None) -> None:
        self.snapshots = snapshots
        self.notes = snapshots.fields.notes
        self.defect = 0.0
        self.grids: TwoGrids | None = None
        self.derives_terms = False
        self.masks = snapshots.masks
        self.clock = snapshots.times.quantity
        self.names = {name: name for name in snapshots.fields.arrays if name not in self.masks}
        self.written = list(self.names)
        terms = [name for name in self.names if name.startswith(("flux_", "tendency_"))]
        if system is not None:
            self._fit_system(system, options, bool(terms))
        else:
            fields = tuple(name for name in self.names if name not in terms)
            self.domain = Domain(
                snapshots.grid, snapshots.times.step, fields, "flux", ((1,) * len(fields),) * snapshots.grid.ndim
            )
            if snapshots.with_land:
                self.notes.append(
                    f"warning: cells missing throughout {', '.join(snapshots.with_land)} are taken for land"
                )
            if terms and snapshots.times.unit_seconds != 1:
                self.notes.append("warning: times become seconds. For terms in another unit, name their --system")
        self.spans = self._spans(options.window)
        self.lengths = [times.stop - times.start for _, times in self.spans]

    def _match(self, system: System) -> dict[str, str]:
        """For each field of the system, its name among the snapshots. Refuses fields that the system cannot step."""
        snapshots = self.snapshots
        fields = snapshots.fields
        names = {field: plain_name(field, system.ndim) for field in system.fields}
        if len(self.names) == len(names) == 1:
            names = dict(zip(names, self.names, strict=True))
        for field, name in names.items():
            if name not in fields.arrays:
                raise InputError(
                    f"the system needs the field {field!r}, and the file has {', '.join(fields.arrays)}; "
                    f"match them with --variables NAME={field},..."
                )
            if name in snapshots.with_land:
                raise InputError(
                    f"{name} has land with no values, which a system cannot step. Cut out open water with xarray's "
                    "isel, or learn from the file itself with a [data] section"
                )
        check_states({name: own for name, own in snapshots.quantities.items() if name in (*names.values(), *AXES)})
        if system.mask_field is None:
            refuse_zeros_on_land(snapshots.axes, fields, list(names.values()), "Give the system a mask_field")
        for axis, role in zip(AXES, fields.space, strict=False):
            shifts = {name: shift for name, shift in fields.shifts(role).items() if name in names.values()}
            check_staggering(axis, shifts, {names[field]: own.get(axis, 0) for field, own in system.staggering.items()})
        return names

    def _fit_system(self, system: System, options: ImportOptions, has_terms: bool) -> None:
        fine = self.snapshots.grid
        names = self._match(system)
        cells = tuple(per_axis("--cells", options.cells or fine.cells, fine.ndim))
        factor = fine.cells[0] // cells[0]
        if tuple(count * factor for count in cells) != fine.cells:
            common = math.gcd(*fine.cells)
            fitting = [fine.cells[0] // divisor for divisor in range(common, 0, -1) if common % divisor == 0]
            raise InputError(
                f"the grids do not divide: the file's {fine.cells} cells, without any repeated endpoint, are no "
                f"multiple of --cells {cells}. Along x, these would do: {fitting}"
            )
        is_solver = isinstance(system, Solver)
        if fine.faces and (factor > 1 or not is_solver):
            raise InputError(
                "stretched cells are only copied, for a Solver; leave out --cells, or interpolate the data"
            )
        # Terms that the file brings along complete the system's own flux, unless the user names another scheme.
        scheme = options.scheme or (OWN_SCHEME if has_terms and factor == 1 else default_scheme(system, CLOSED_SCHEME))

        def domain_for(step: float) -> Domain:
            return domain_of(system, fine.cut_into(cells) if factor > 1 else fine, step, scheme)

        def grids_for(step: float) -> TwoGrids:
            domain = domain_for(step)
            return TwoGrids(system, system, domain, Communicator(), [domain.grid.whole], factor, 1, scheme)

        step, self.clock = equation_step(self.snapshots, list(names.values()), grids_for)
        self.domain = domain_for(step)
        terms = () if is_solver else self.domain.terms
        self.derives_terms = bool(terms) and not (factor == 1 and set(terms) <= set(self.names))
        self.written = [*names, *terms]
        self.names = names | {term: term for term in terms if not self.derives_terms}
        self.masks = []
        if self.derives_terms or factor > 1:
            self.grids = grids_for(step)
        if self.derives_terms:
            self.notes.append(f"deriving step-exact {', '.join(terms)} on {cells} cells, for the scheme {scheme}")
        if unused := [name for name in self.snapshots.fields.arrays if name not in self.names.values()]:
            self.notes.append(f"left out: {', '.join(unused)} (the system has no such field)")

    def _spans(self, window: int | None) -> list[tuple[int, slice]]:
        """The trajectory and the times of each one that is stored."""
        fields = self.snapshots.fields
        spans = []
        for trajectory in range(len(fields.lengths)):
            length = len(fields.times_of(trajectory))
            ends = [0, *(start for start in self.snapshots.times.breaks if start < length), length]
            # The last snapshot before a gap or the end only gives the closure term of the one before it.
            stretches = [range(start, stop - self.derives_terms) for start, stop in itertools.pairwise(ends)]
            longest = max(map(len, stretches))
            size = window or max(1, longest)
            if longest < size:
                raise InputError(f"a trajectory gives only {longest} time(s) in a row; it needs {size}")
            for stretch in stretches:
                spans += [(trajectory, slice(last + 1 - size, last + 1)) for last in stretch[size - 1 :: size]]
        if window:
            self.notes.append(
                f"time: {len(spans)} windows; snapshots before a gap or the end that fill none are left out"
            )
        return spans

    def _derived(self, grids: TwoGrids, trajectory: int, times: slice) -> Array:
        """(written, time, x[, y[, z]]) on the coarse grid."""
        with_next = slice(times.start, times.stop + self.derives_terms)
        whole = self.snapshots.grid.whole
        fine = np.array([self.snapshots.read(name, trajectory, with_next, whole) for name in self.names.values()])
        if fault := grids.fine.first_fault(fine):
            raise InputError(f"{fault.name} is {fault.value:g} in trajectory {trajectory}, but must be positive")
        if not self.derives_terms:
            return grids.coarsen(fine)
        if (courant := grids.coarse.courant(grids.coarsen(fine))) > 1:
            raise InputError(
                f"unstable time step: the snapshots lie {courant:.3g} times the stability limit apart on "
                f"{self.domain.grid.cells} cells; choose fewer --cells"
            )
        states, terms, defect = from_snapshots(grids, fine)
        self.defect = max(self.defect, defect / (abs(states).max() or 1.0))
        return np.concatenate([states, terms])

    def _parts(self, trajectory: int, span: slice) -> Iterator[tuple[str, slice, Box, Array]]:
        fine = self.snapshots.grid
        if self.grids is None:
            for name, source in self.names.items():
                for times, box in tiles(span, fine.cells):
                    yield name, times, box, self.snapshots.read(source, trajectory, times, box)
            return
        for times in slices(span.stop, FINE_VALUES // (fine.size * len(self.names)), span.start):
            for name, values in zip(self.written, self._derived(self.grids, trajectory, times), strict=True):
                yield name, times, self.domain.grid.whole, values

    def pieces(self) -> Iterator[Piece]:
        grid = self.domain.grid
        for number, (trajectory, span) in enumerate(self.spans):
            for name, times, box, values in self._parts(trajectory, span):
                yield name, (number, slice(times.start - span.start, times.stop - span.start), *box), values
            yield from padding(self.written, (number,), slice(self.lengths[number], max(self.lengths)), grid.whole)
        for name in self.masks:
            for times, box in tiles(slice(0, 1), grid.cells):
                yield name, box, self.snapshots.read(name, 0, times, box)[0]
        yield "length", slice(None), np.array(self.lengths)
        yield "label", slice(None), np.arange(len(self.spans))

    def schema(self, **attributes: Any) -> Schema:
        domain = self.domain
        known = self.snapshots.quantities
        quantities = known | {"time": self.clock} | {name: known[source] for name, source in self.names.items()}
        others = {name: "imported" for name in self.written if name not in (*domain.fields, *domain.terms)}
        schema = trajectory_schema(
            "trajectories", domain, self.lengths, max(self.lengths), others, quantities=quantities, **attributes
        )
        for name in set(domain.terms) - set(self.written):
            del schema.variables[name]
        schema.variables.update(dict.fromkeys(self.masks, Variable(domain.grid.axes, "imported mask")))
        return schema


def _convert(
    path: Path, out: Path | None, options: ImportOptions, system: System | None, opened: Callable[[], None]
) -> None:
    """A dry run has no ``out``."""
    with ExitStack() as stack, np.errstate(all="ignore"):
        with parsing(path):
            declared = (system.ndim, [*system.static_fields, *filter(None, [system.mask_field])]) if system else ()
            snapshots = Snapshots(path, options, stack, *declared)
        opened()
        work = _Conversion(snapshots, options, system)
        print(*work.notes, sep="\n", flush=True)
        identity = {"imported": path.name} | ({"system": describe(system)} if system else {})
        config = {"import": {key: str(value) for key, value in vars(options).items() if value}}
        schema = work.schema(identity=identity, config=config)
        content = f"{', '.join(work.written)} of shape {schema.shape(work.written[0])}"
        if out is None:
            print(f"would write {schema.size / 2**20:,.1f} MiB: {content}. Values are checked only then", flush=True)
            return
        output = Output(Communicator(), out).create(schema)
        output.write(work.pieces())
        output.publish()
    if work.defect > 1e-6:
        print(f"warning: a field's mean changes by up to {work.defect:.1e} of its size per step, which no flux carries")
    print(f"wrote {out}: {content}", flush=True)


def import_file(path: Path, out: Path | None, options: ImportOptions) -> None:
    """Needs no MPI. A dry run needs no ``out``, and touches nothing."""
    if options.system is None and (options.cells or options.parameters or options.scheme):
        raise InputError("--scheme, --cells and --set need --system")
    if foreign := [key for key in options.parameters if not key.startswith("system.")]:
        raise InputError(f"import takes only --set system.KEY=VALUE, not {foreign[0]}")
    parameters = {key.removeprefix("system."): value for key, value in options.parameters.items()}
    system = load_system(options.system, parameters) if options.system else None
    if options.dry_run:
        return guarded(path, partial(_convert, path, None, options, system))
    if out is None:
        raise InputError("import needs --out, or --dry-run to only show what it would do")
    if not out.name or out.is_dir() or (out.exists() and not options.overwrite):
        raise InputError(f"{out} exists. Pass --overwrite to replace a file, or choose another --out")
    if out.exists() and any(map(out.samefile, filter(Path.exists, files_behind(path)))):
        raise InputError(f"--out would replace the source {path}")
    with locked(Communicator(), out.with_name(f".{out.name}.lock"), out):
        try:
            guarded(path, partial(_convert, path, out, options, system))
        finally:
            Output(Communicator(), out).partial.unlink(missing_ok=True)
