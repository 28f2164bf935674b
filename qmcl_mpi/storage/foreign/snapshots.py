"""A foreign file as real fields on an even grid, at even times."""

import math
import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...base import Array
from ...equations.registry import RESERVED
from ...errors import InputError
from ...grid.geometry import AXES, Grid
from ..trajectories import LARGEST
from .axes import even_step, find_coordinates, find_fields
from .catalogue import open_catalogue, parsing

ROUND_OFF = 1e-5  # imaginary parts up to this share of a field's size


@dataclass(frozen=True)
class Reading:
    """The options that settle what a file leaves open."""

    variables: list[str] | None = None
    axes: list[str] | None = None
    time_step: float | None = None
    domain: list[float] | None = None
    boundary: list[str] | None = None
    endpoint: str = "auto"
    times: slice | None = None


class Snapshots:
    """``notes`` tells, line by line, what was found and what was done about it."""

    def __init__(self, path: Path, options: Reading, stack: ExitStack) -> None:
        self._path, self._options = path, options
        catalogue = open_catalogue(path, stack)
        self.notes = [f"format: {catalogue.format}"]
        with parsing(path):
            self._coordinates = find_coordinates(catalogue)
            sizes = {role: len(values) for role, (_, values) in self._coordinates.items()}
            fields, skipped = find_fields(catalogue, sizes, options.variables, options.axes)
            self.fields = {self._clean(name): field for name, field in fields.items()}
            if len(self.fields) < len(fields):
                raise InputError("two variables would get one name; rename them with --variables NAME=FIELD")
            for name, field in self.fields.items():
                axes = ", ".join(role or "-" for role in field.roles)
                self.notes.append(f"field {name}: {field.origin} {field.entry.shape} as ({axes})")
            self.notes += [f"left out, as it fits no coordinates: {text}" for text in skipped]
            self._sizes = next(iter(fields.values())).sizes
            self.times = range(self._sizes["time"])[options.times or slice(None)]
            self.lengths = [len(self.times)] * self._sizes["trajectory"]
            if "length" in catalogue.entries and catalogue.entries["length"].shape == (len(self.lengths),):
                ends = catalogue.entries["length"].whole()
                self.lengths = [int(np.searchsorted(self.times, end)) for end in ends]
            if min(self.lengths) < 1:
                raise InputError(f"--times or `length` leaves a trajectory none of its {self._sizes['time']} snapshots")
            self.time_step = self._time_step(catalogue.format)
            self.grid = self._grid()
        self._largest = dict.fromkeys(self.fields, 0.0)
        self.imaginary = 0.0

    @staticmethod
    def _clean(name: str) -> str:
        name = re.sub(r"\W", "_", name, flags=re.ASCII)
        return name if name.isidentifier() and name not in RESERVED else f"field_{name}"

    def _coordinate(self, role: str, spare: int = 0) -> tuple[str, Array] | None:
        if role not in self._coordinates:
            return None
        name, values = self._coordinates[role]
        if not 0 <= len(values) - self._sizes[role] <= spare:
            raise InputError(
                f"{name} has {len(values)} entries, but the {role} axis has {self._sizes[role]}; check --axes"
            )
        return name, values

    def _time_step(self, kind: str) -> float:
        given, stride = self._options.time_step, self.times.step
        if given is not None and not 1e-30 < given < 1e30:
            raise InputError(f"--time-step must be positive, not {given}")
        found = None if given else self._coordinate("time", spare=kind == "PDEBench")
        if given:
            step, origin = given * stride, "--time-step"
        elif found is None or len(found[1]) < 2:
            raise InputError("the file has no time coordinate; give the snapshots' spacing with --time-step")
        else:
            mend = "Choose an even stretch with --times START:STOP, or declare the spacing with --time-step"
            chosen = found[1][list(self.times)] if len(self.times) > 1 else found[1][:2]
            step, origin = even_step(found[0], chosen, mend), found[0]
        self.notes.append(
            f"time: {len(self.times)} snapshots of {len(self.lengths)} trajectories, step {step:.8g}, from {origin}"
        )
        return step

    def _repeats_endpoint(self, axis: int) -> bool:
        """Whether the last point equals the first, far more closely than neighbours do."""
        stride = self.times.step * math.ceil(self.lengths[0] / 8)
        probe = slice(self.times.start, self.times[self.lengths[0] - 1] + 1, stride)
        varies = False
        for field in self.fields.values():
            values = np.moveaxis(field.read(0, probe).real.astype(float), 1 + axis, 0)
            gap, beside, size = (
                abs(values[-1] - values[0]).max(),
                abs(values[1] - values[0]).max(),
                abs(values).max(),
            )
            if not gap <= max(1e-3 * beside, 1e-12 * size):
                return False
            varies |= bool(beside > 1e-6 * size)
        return varies

    def _grid(self) -> Grid:
        options, axes = self._options, [axis for axis in AXES if axis in self._sizes]
        kinds = options.boundary or ["periodic"]
        if not set(kinds) <= {"periodic", "wall"} or len(kinds) not in (1, len(axes)):
            raise InputError(f"--boundary takes periodic or wall, once or for each of {len(axes)} axes")
        if options.domain is not None and len(options.domain) != 2 * len(axes):
            raise InputError(f"--domain takes a lower and an upper bound for each of {len(axes)} axes")
        found = []
        for i, (axis, kind) in enumerate(zip(axes, kinds * len(axes), strict=False)):
            if self._sizes[axis] < 3:
                raise InputError(f"the {axis} axis has only {self._sizes[axis]} point(s); check --axes")
            automatic = options.endpoint == "auto" and kind == "periodic" and self._repeats_endpoint(i)
            cells = self._sizes[axis] - (options.endpoint == "drop" or automatic)
            if options.domain is not None:
                (lower, upper), origin = options.domain[2 * i : 2 * i + 2], "--domain"
            elif (coordinate := self._coordinate(axis)) is not None:
                step = even_step(*coordinate, "Resample it on an even grid, or declare one with --domain")
                lower, origin = float(coordinate[1][0]) - step / 2, coordinate[0]
                upper = lower + cells * step
            else:
                raise InputError(f"the file has no {axis} coordinate; give the extent with --domain LOWER UPPER")
            if not 1e-30 < upper - lower < 1e30:
                raise InputError(f"{origin} must run from a lower to a higher bound")
            said = kind if options.boundary else "taken as periodic (see --boundary)"
            self.notes.append(f"{axis}: {cells} cells on [{lower:.8g}, {upper:.8g}], from {origin}; {said}")
            if automatic:
                self.notes.append(f"{axis}: the last point repeats the first and is dropped (see --endpoint)")
            found.append((cells, lower, upper, kind == "periodic"))
        return Grid(*zip(*found, strict=True))

    def read(self, names: list[str], trajectory: int, times: slice) -> Array:
        """(name, time, x, ...) in double precision; ``times`` counts the chosen snapshots."""
        chosen, found = self.times[times], []
        for name in names:
            with parsing(self._path):
                values = self.fields[name].read(trajectory, slice(chosen.start, chosen[-1] + 1, chosen.step))
                values = values[(slice(None), *self.grid.whole)]
                if values.shape != (len(chosen), *self.grid.cells):
                    raise ValueError(f"{name} holds other sizes than it declares")
                bad = np.argwhere(~(abs(values) < LARGEST))
            if len(bad):
                raise InputError(
                    f"{self._path}: {self.fields[name].origin} is {values[tuple(bad[0])]} in trajectory {trajectory}, "
                    f"snapshot {chosen[bad[0][0]]}, cell {', '.join(map(str, bad[0][1:]))}; --times can leave that out"
                )
            self._largest[name] = max(self._largest[name], float(abs(values).max()))
            if np.iscomplexobj(values):
                self.imaginary = max(self.imaginary, imaginary := float(abs(values.imag).max()))
                if imaginary > ROUND_OFF * self._largest[name]:
                    raise InputError(
                        f"{self.fields[name].origin} is truly complex (imaginary parts reach {imaginary:.3g}); "
                        "save its real and imaginary parts as two variables"
                    )
            found.append(values.real.astype(float))
        return np.array(found)
