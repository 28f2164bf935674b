"""Converting a foreign file to a trajectory file, deriving closure terms if a system is named."""

import multiprocessing
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array, slices
from ..equations.registry import describe, load_system
from ..equations.system import System, geometry_of
from ..errors import InputError, QmclError
from ..grid.geometry import Geometry
from ..parallel.team import Team
from ..runtime.stage import locked
from ..solver.coarsening import TwoGrids, from_snapshots
from ..storage.foreign.snapshots import Reading, Snapshots
from ..storage.trajectories import padding, trajectory_schema
from ..storage.writer import Output, Piece

OPENING_SECONDS = 20.0  # and a second more per 10 MB, for unpacking


@dataclass(frozen=True)
class ImportOptions(Reading):
    window: int | None = None
    system: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    cells: list[int] | None = None
    overwrite: bool = False


class _Conversion:
    """``names`` are read from the file; ``written`` are stored."""

    def __init__(self, snapshots: Snapshots, options: ImportOptions, system: System | None) -> None:
        self.snapshots, self.grids, self.defect = snapshots, None, 0.0
        grid, step, self.names = snapshots.grid, snapshots.time_step, list(snapshots.fields)
        if system is None:
            fields = tuple(name for name in self.names if not name.startswith(("flux_", "tendency_")))
            self.geometry = Geometry(grid, step, fields, "flux", ((1,) * len(fields),) * grid.ndim, (), ())
            self.written = self.names
        else:
            cells = tuple(options.cells or grid.cells)
            cells, factor = cells * grid.ndim if len(cells) == 1 else cells, grid.cells[0] // cells[0]
            if tuple(n * factor for n in cells) != grid.cells:
                raise InputError(f"the grids do not divide: the file's {grid.cells} is no multiple of --cells {cells}")
            self.geometry = geometry = geometry_of(system, replace(grid, cells=cells), step)
            self.written = [*geometry.fields, *geometry.terms]
            if factor == 1 and set(self.written) <= set(self.names):
                self.names = self.written
            else:
                self.names = self._match(system)
                self.grids = TwoGrids(system, system, geometry, Team(), [geometry.grid.whole], factor, 1)
                snapshots.notes.append(f"deriving step-exact {', '.join(geometry.terms)} on {cells} cells")
        # The last snapshot only gives the closure term of the one before it.
        lengths = [length - (self.grids is not None) for length in snapshots.lengths]
        if min(lengths) < (options.window or 1):
            raise InputError(f"a trajectory gives only {min(lengths)} time(s); it needs {options.window or 1}")
        spans = ((i, times) for i, n in enumerate(lengths) for times in slices(n, options.window or n))
        self.spans = [(i, t) for i, t in spans if t.stop - t.start == (options.window or lengths[i])]
        self.lengths = [times.stop - times.start for _, times in self.spans]

    def _match(self, system: System) -> list[str]:
        if len(self.names) == len(system.fields) == 1:
            return self.names
        if missing := [name for name in system.fields if name not in self.names]:
            raise InputError(
                f"the system needs the field {missing[0]!r}, and the file has {', '.join(self.names)}; "
                f"match them with --variables NAME={missing[0]},..."
            )
        return list(system.fields)

    def _values(self, trajectory: int, times: slice) -> Array:
        if self.grids is None:
            return self.snapshots.read(self.names, trajectory, times)
        fine = self.snapshots.read(self.names, trajectory, slice(times.start, times.stop + 1))
        if fault := self.grids.fine.first_fault(fine):
            raise InputError(f"{fault.name} is {fault.value:g} in trajectory {trajectory}, but must be positive")
        if (courant := self.grids.coarse.courant(self.grids.coarsen(fine))) > 1:
            raise InputError(
                f"unstable time step: the snapshots lie {courant:.3g} times the stability limit apart on "
                f"{self.geometry.grid.cells} cells; choose fewer --cells"
            )
        states, terms, defect = from_snapshots(self.grids, fine)
        self.defect = max(self.defect, defect / (abs(states).max() or 1.0))
        return np.concatenate([states, terms])

    def pieces(self) -> Iterator[Piece]:
        per_slab = 2**19 // (self.snapshots.grid.size * len(self.names))
        for i, (trajectory, span) in enumerate(self.spans):
            for times in slices(span.stop, per_slab, span.start):
                at = slice(times.start - span.start, times.stop - span.start)
                yield from ((n, (i, at), v) for n, v in zip(self.written, self._values(trajectory, times), strict=True))
            yield from padding(self.written, (i,), slice(self.lengths[i], max(self.lengths)), self.geometry.grid.whole)
        yield "length", slice(None), np.array(self.lengths)
        yield "label", slice(None), np.arange(float(len(self.spans)))


def _convert(path: Path, out: Path, options: ImportOptions, system: System | None, channel: Any) -> None:
    with ExitStack() as stack:
        snapshots = Snapshots(path, options, stack)
        channel.send(None)
        work = _Conversion(snapshots, options, system)
        print("\n".join(snapshots.notes), flush=True)
        identity = {"imported": path.name} | ({"system": describe(system)} if system else {})
        config = {"import": {key: str(value) for key, value in vars(options).items() if value}}
        others = {
            name: "imported" for name in work.written if name not in (*work.geometry.fields, *work.geometry.terms)
        }
        schema = trajectory_schema(
            "trajectories",
            work.geometry,
            work.lengths,
            max(work.lengths),
            others,
            identity=identity,
            config=config,
        )
        for name in set(work.geometry.terms) - set(work.written):
            del schema.variables[name]
        output = Output(Team(), out).create(schema)
        output.write(work.pieces())
        output.publish()
    if snapshots.imaginary:
        print(f"dropped round-off imaginary parts, of at most {snapshots.imaginary:.1e}")
    if work.defect > 1e-6:
        print(
            f"warning: a field's mean changes by up to {work.defect:.1e} of its size per step, which no flux can carry"
        )
    print(f"wrote {out}: {', '.join(work.written)} of shape {schema.shape(work.written[0])}", flush=True)


def _child(path: Path, out: Path, options: ImportOptions, system: System | None, channel: Any) -> None:
    try:
        with np.errstate(all="ignore"):
            _convert(path, out, options, system, channel)
    except QmclError as error:
        channel.send(error)


def import_file(path: Path, out: Path, options: ImportOptions) -> None:
    """Needs no MPI. The work is done in a child process, since a damaged file can crash or hang a parser."""
    if not out.name or out.is_dir() or (out.exists() and not options.overwrite):
        raise InputError(f"{out} exists. Pass --overwrite to replace a file, or choose another --out")
    if out.exists() and path.exists() and out.samefile(path):
        raise InputError(f"--out would replace the source {path}")
    if options.system is None and (options.cells or options.parameters):
        raise InputError("--cells and --set need --system")
    if foreign := [key for key in options.parameters if not key.startswith("system.")]:
        raise InputError(f"import takes only --set system.KEY=VALUE, not {foreign[0]}")
    parameters = {key.removeprefix("system."): value for key, value in options.parameters.items()}
    system = load_system(options.system, parameters) if options.system else None
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(path, out, options, system, sender), daemon=True)
    with locked(Team(), out.with_name(f".{out.name}.lock"), out):
        child.start()
        sender.close()
        try:
            if not receiver.poll(OPENING_SECONDS + (path.stat().st_size / 1e7 if path.is_file() else 60)):
                raise InputError(f"{path} seems damaged: its parser does not finish opening it")
            while True:
                if (error := receiver.recv()) is not None:
                    raise error
        except EOFError:
            child.join()
        finally:
            child.kill()
            child.join()
            Output(Team(), out).partial.unlink(missing_ok=True)
    if child.exitcode and child.exitcode < 0:
        raise InputError(f"{path} seems damaged: reading it ended with signal {-child.exitcode}")
    if child.exitcode:
        raise QmclError(f"importing {path} failed")
