"""The public recorder, which writes a trainer's truth from inside the loop of a fine run."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..coupling.decomposition import Decomposition, Request
from ..domain.grid import Grid
from ..domain.resampling import Coarsening, weights_between
from ..errors import InputError
from ..parallel.partition import boxes
from ..parallel.redistribution import Redistribution
from ..parallel.startup import communicator_for

BUFFER_VALUES, BUFFER_SNAPSHOTS = 2**22, 64  # the most that all ranks together hold back, and then write at once
ON_TIME = 1e-6  # of the interval: the rounding of a solver's clock


def _fine_grid(coarse: Grid, cells: Sequence[int] | None, faces: Sequence[Any] | None) -> Grid:
    if faces is None:
        counts = np.atleast_1d(coarse.cells if cells is None else cells)
        if counts.shape != (coarse.ndim,) or counts.dtype.kind not in "iu":
            raise InputError(f"cells must hold a whole number for each of the grid's {coarse.ndim} axes, not {cells}")
        faces = [coarse.subdivided(axis, count) for axis, count in enumerate(counts)]
    elif cells is not None:
        raise InputError("give either the fine run's cells or its faces, and not both")
    if len(faces) != coarse.ndim or any(np.ndim(positions) != 1 for positions in faces):
        raise InputError(f"faces must hold a list of positions for each of the grid's {coarse.ndim} axes")
    for axis, positions in enumerate(faces):
        ends = coarse.lower[axis], coarse.upper[axis]
        spans_the_grid = np.allclose([positions[0], positions[-1]], ends, 0, 1e-3 * coarse.widths(axis).min())
        if len(positions) <= coarse.cells[axis] or not (np.diff(positions) > 0).all() or not spans_the_grid:
            raise InputError(
                f"along {coarse.axes[axis]} the fine run must have {coarse.cells[axis]} cells or more, with faces that "
                f"rise from {ends[0]:g} to {ends[1]:g}"
            )
    return Grid.on_faces(faces, None)


class Recorder:
    """Writes the true trajectories for a `Trainer`, from inside your fine run's loop. Every method is collective.

    It averages each fine state over the coarse cells of the config's grid, on the fine run's own ranks:

        with qmcl_mpi.Recorder("train.toml", "truth.h5", 4000, cells=(512, 512)) as recorder:
            while not recorder.done:
                recorder.record(solver.state, time=solver.time)
                solver.step()

    The file is complete at all times, so a run that is killed leaves all but its last few snapshots.

    Args:
        config: That of the `Trainer`: a TOML file, or a dict. Only its [system] and [grid] are used.
        path: The HDF5 file to write.
        snapshots: The most that a trajectory gets.
        trajectories: How many there will be. Call `next_trajectory` between two.
        interval: The time between two snapshots; by default the config's time step.
        cells: The fine run's cells along each axis, if they divide the coarse cells evenly; by default those.
        faces: Or else the n + 1 positions of the fine run's faces, for each axis.
        comm: An mpi4py communicator with the ranks of the fine run; by default all ranks.
        start: The global index of this rank's first fine cell. Leave it and ``shape`` out on a single rank.
        shape: This rank's fine cells along each axis.
        mask: True on this box's valid fine cells, and false on land. The means leave land out.
        member: Which member of the config's family this is, counted from 0.
        overwrite: Replace a file at ``path``.

    Attributes:
        fields: The order of the fields in a state.
    """

    def __init__(
        self,
        config: Any,
        path: str | os.PathLike[str],
        snapshots: int,
        *,
        trajectories: int = 1,
        interval: float | None = None,
        cells: Sequence[int] | None = None,
        faces: Sequence[Any] | None = None,
        comm: Any = None,
        start: Sequence[int] | None = None,
        shape: Sequence[int] | None = None,
        mask: Any = None,
        member: int = 0,
        overwrite: bool = False,
    ) -> None:
        self._comm = ranks = communicator_for(comm)
        # These load h5py, whose build depends on whether MPI has started.
        from ..io.writer import Output
        from .setting import Setting
        from .truth import truth_schema

        with ranks.agreement():
            setting = Setting.of(config, member)
            domain = setting.domain
            fine = _fine_grid(domain.grid, cells, faces)
            self._interval = domain.time_step if interval is None else interval
            if not (snapshots >= 2 and trajectories >= 1 and 0 < self._interval < math.inf):
                raise InputError("a Recorder needs 2 snapshots or more, a trajectory or more, and a positive interval")
            if os.path.lexists(path) and not overwrite:
                raise InputError(f"{path} exists. Pass overwrite=True to replace it, or choose another name")
        self.fields: tuple[str, ...] = domain.fields
        self._check_labels = setting.check_labels
        self._fine = Decomposition(ranks, Request(start, shape), fine, 0)
        with ranks.agreement():
            self._valid = None if mask is None else self._fine.mask(mask, domain)
        coarse_boxes = boxes(domain.grid.cells, ranks.size)
        self._box = coarse_boxes[ranks.rank]
        self._stages = []
        for shifts in domain.shifts(domain.fields):
            coarsening = Coarsening.out_of(weights_between(domain.grid, fine, shifts), self._fine.box)
            self._stages.append((coarsening, Redistribution(ranks, ranks.gather(coarsening.box), coarse_boxes)))
        is_water = np.ones(self._fine.shape) if self._valid is None else self._valid * 1.0
        self._water = self._sums([is_water] * len(self.fields))
        self._snapshots = snapshots
        self._lengths = np.zeros(trajectories, int)
        self._buffer_size = int(np.clip(BUFFER_VALUES // (len(self.fields) * domain.grid.size), 1, BUFFER_SNAPSHOTS))
        self._held: list[Array] = []
        self._trajectory = 0
        self._last: tuple[float, Array] | None = None
        self._first_time = 0.0
        schema = truth_schema(domain, trajectories, self._interval * np.arange(snapshots))
        ranks.on_root(lambda: Path(path).parent.mkdir(parents=True, exist_ok=True))
        empty = Output(ranks, Path(path)).create(schema)
        empty.write([("length", slice(None), self._lengths)] * ranks.is_root)
        empty.publish()
        self._output = Output(ranks, Path(path), partial=Path(path))

    @property
    def done(self) -> bool:
        """True once the present trajectory has all its snapshots."""
        return self._count == self._snapshots

    @property
    def _count(self) -> int:
        return int(self._lengths[self._trajectory]) + len(self._held)

    def _sums(self, state: Sequence[Array] | Array) -> Array:
        """From (field, *fine box) to (field, *coarse box)."""
        stages = zip(self._stages, state, strict=True)
        return np.array([redistribute(coarsening.sums(field)) for (coarsening, redistribute), field in stages])

    def _add(self, state: Array) -> None:
        with np.errstate(invalid="ignore"):  # a cell of land alone gets NaN
            self._held.append(self._sums(state) / self._water)
        if len(self._held) == self._buffer_size or self.done:
            self._flush()

    def _flush(self) -> None:
        if not self._held:
            return
        times = slice(int(self._lengths[self._trajectory]), self._count)
        block = np.stack(self._held, axis=1)
        self._held = []
        index = (self._trajectory, times, *self._box)
        self._output.write((name, index, values) for name, values in zip(self.fields, block, strict=True))
        self._output.flush()
        # The length follows the values, so that a kill never leaves it ahead of them.
        self._lengths[self._trajectory] = times.stop
        self._output.write([("length", slice(None), self._lengths)] * self._comm.is_root)

    def _snapshots_up_to(self, time: float, state: Array) -> Iterator[Array]:
        """Those that lie between the last call and this one. Each is interpolated linearly between the two."""
        if self._last is None:
            self._first_time = time
            self._last = time - self._interval, state
        last_time, last_state = self._last
        if not 0 < (time - last_time) / self._interval < 1 + ON_TIME:
            raise InputError(
                f"the time went from {last_time:g} to {time:g}, but must rise by at most the interval, "
                f"{self._interval:g}. Between two trajectories, call next_trajectory"
            )
        self._last = time, state.copy()
        due = self._first_time + self._count * self._interval
        if due < time + ON_TIME * self._interval:
            yield state + (due - time) / (time - last_time) * (state - last_state)

    def record(self, state: Any, time: float | None = None) -> None:
        """Take a fine ``state``: an array (field, *shape), or a mapping from the fields' names to arrays.

        With the solver's ``time``, call it in every step, and it picks the snapshots. Without, each call is a snapshot.
        """
        if self.done:
            return
        try:
            given, has_batch = self._fine.state(state, self.fields, self._valid, self._check_labels)
            if has_batch:
                raise InputError("a Recorder takes one state, with no batch axis")
            for snapshot in [given[:, 0]] if time is None else self._snapshots_up_to(time, given[:, 0]):
                self._add(snapshot)
        except InputError:
            self._flush()
            raise

    def next_trajectory(self) -> None:
        """End this trajectory. The next state begins another."""
        self._flush()
        if self._trajectory + 1 == len(self._lengths):
            raise InputError(f"the file has room for {len(self._lengths)} trajectories; give more as `trajectories`")
        self._trajectory += 1
        self._last = None

    def close(self) -> None:
        """Write what is held back, and NaN in place of the snapshots that never came."""
        from ..io.trajectories import padding

        self._flush()
        missing = [slice(length, self._snapshots) for length in self._lengths]
        self._output.write(
            piece for number, times in enumerate(missing) for piece in padding(self.fields, (number,), times, self._box)
        )

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # After an exception on one of several ranks, a collective call would wait for ever.
        if kind is None or self._comm.size == 1:
            self.close()
