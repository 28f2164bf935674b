"""This rank's box of the true trajectories, on the solver's cells, at any time."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..domain.resampling import Coarsening, coarsening_weights
from ..errors import InputError
from ..io.foreign.checked import open_fields
from ..io.trajectories import space_dims
from ..io.writer import Schema, Variable
from ..parallel.partition import Box, box_shape
from ..verdict.forecasts import hold_out

BLOCK_VALUES = 2**18  # that are read at once
NODES = 4  # snapshots through which a polynomial in time is laid
SAME_TIME = 1e-3  # of the time between two snapshots


class Stretch(NamedTuple):
    """The times from ``first`` to ``last`` of one trajectory."""

    trajectory: int
    first: float
    last: float

    def steps(self, time_step: float) -> int:
        return round((self.last - self.first) / time_step)


def truth_schema(domain: Domain, trajectories: int, times: Array) -> Schema:
    """Of the file that a `Recorder` writes."""
    dims = {"trajectory": np.arange(trajectories), "time": times, **space_dims(domain.grid)}
    variables = {field: Variable(tuple(dims), "coarse field") for field in domain.fields}
    variables["length"] = Variable(("trajectory",), "number of valid times", "i8")
    return Schema("trajectories", dims, variables, {"geometry": domain.to_json()})


def _times_in(dataset: Any, time_step: float) -> Array:
    """Those of the snapshots, from 0 and in the unit of the ``time_step``.

    That unit is not known. So a time in days, say, counts in days or in seconds, whichever lies nearer to a step.
    """
    if "time" not in dataset.coords:
        return time_step * np.arange(dataset.sizes["time"])
    times = dataset["time"].values - dataset["time"].values[0]
    in_steps = times[-1] / (time_step * max(1, len(times) - 1)) or 1.0
    return times * min(1.0, dataset["time"].attrs["seconds"], key=lambda factor: abs(math.log(factor * in_steps)))


class Truth:
    """``source`` is a path or an xarray Dataset, on the solver's grid or a finer one. Nothing here is collective.

    Attributes:
        times: For each trajectory, those of its snapshots. Without a coordinate they lie one step apart.
    """

    def __init__(self, source: Any, domain: Domain, box: Box, is_water: Array | None) -> None:
        self.name = "the Dataset" if hasattr(source, "data_vars") else str(source)
        self._dataset = dataset = open_fields(source, domain.fields, domain.grid.ndim, domain.grid.periodic)
        self._domain = domain
        self._shape = box_shape(box)
        self._is_water = is_water
        times = _times_in(dataset, domain.time_step)
        lengths = dataset["length"].values
        # A recording that was cut short may have left some trajectories empty.
        self._numbers = np.flatnonzero(np.greater(lengths, 1))
        self.times = [times[: lengths[number]] for number in self._numbers]
        if not self.times:
            raise InputError(f"{self.name} has no trajectory with two times or more, and so nothing to follow")
        self._coarsenings = [self._coarsening(field, box) for field in domain.fields]
        read = sum(math.prod(box_shape(own.fine_box)) for own in self._coarsenings)
        self._block_times = max(1, BLOCK_VALUES // max(1, read))
        self._block = functools.lru_cache(NODES if self._block_times < NODES else 2)(self._read_block)

    def _coarsening(self, field: str, box: Box) -> Coarsening:
        variable = self._dataset[field]
        grid = self._domain.grid
        points = [
            variable[axis].values if axis in variable.coords else variable.sizes.get(axis, 1) for axis in grid.axes
        ]
        try:
            return Coarsening.onto(coarsening_weights(grid, points, self._domain.shifts([field])[0]), box)
        except InputError as error:
            raise InputError(f"{self.name}: {field} {error}") from None

    def _read_block(self, trajectory: int, number: int) -> Array:
        """(time, field, *box)."""
        times = slice(number * self._block_times, min((number + 1) * self._block_times, len(self.times[trajectory])))
        axes = self._domain.grid.axes
        block = np.zeros((times.stop - times.start, len(self._coarsenings), *self._shape))
        for number, (field, coarsening) in enumerate(zip(self._domain.fields, self._coarsenings, strict=True)):
            index = {"trajectory": self._numbers[trajectory], "time": times} | dict(
                zip(axes, coarsening.fine_box, strict=True)
            )
            if block.size:
                part = self._dataset[field].variable.isel(index, missing_dims="ignore").load()
                block[:, number] = coarsening(part.set_dims(("time", *axes)).values)
        if self._is_water is not None:
            block[:, :, ~self._is_water] = 0.0
        if not np.isfinite(block).all():
            time, field, *_ = np.argwhere(~np.isfinite(block))[0]
            raise InputError(
                f"{self.name}: {self._domain.fields[field]} is missing or not finite at time {times.start + time} of "
                f"trajectory {trajectory}. If that cell is land, give a mask"
            )
        return block

    def snapshot(self, trajectory: int, number: int) -> Array:
        """(field, *box)."""
        block, within = divmod(number, self._block_times)
        return self._block(trajectory, block)[within]

    def at(self, trajectory: int, time: float) -> Array:
        """(field, *box). Before a trajectory's first time and after its last, the state stands still."""
        times = self.times[trajectory]
        time = min(max(time, times[0]), times[-1])
        after = max(1, int(np.searchsorted(times, time)))
        nearest = after - int(time - times[after - 1] < times[after] - time)
        if abs(time - times[nearest]) < SAME_TIME * (times[after] - times[after - 1]):
            return self.snapshot(trajectory, nearest)
        first = max(0, min(after - NODES // 2, len(times) - NODES))
        nodes = range(first, min(first + NODES, len(times)))
        weights = (math.prod((time - times[j]) / (times[i] - times[j]) for j in nodes if j != i) for i in nodes)
        return np.sum([weight * self.snapshot(trajectory, i) for weight, i in zip(weights, nodes, strict=True)], axis=0)

    def doubt(self, trajectory: int, time: float, step: float) -> float:
        """How far the state `at` this time rests on interpolation: from 0 at a snapshot to 1 midway between two.

        It is 0 at the solver's ``step`` that lies nearest to a snapshot, and infinite past the last.
        """
        times = self.times[trajectory]
        if time > times[-1] + step / 2:
            return math.inf
        place = float(np.interp(time, times, np.arange(len(times))))
        if abs(time - times[round(place)]) <= step / 2:
            return 0.0
        return 4 * (place % 1) * (1 - place % 1)

    def close(self) -> None:
        self._dataset.close()


class Split(NamedTuple):
    """The ``stretches`` of a ``truth`` that serve for training, or for validation."""

    truth: Truth
    stretches: list[Stretch]


def splits_of(training: Truth, validation: Truth | None = None) -> tuple[Split, Split]:
    """Those for training and for validation. Without a truth of its own, the second is held out of the first."""

    def up_to(truth: Truth, lengths: Iterable[int]) -> Split:
        ends = (times[length - 1] for times, length in zip(truth.times, lengths, strict=False))
        return Split(truth, [Stretch(number, 0.0, last) for number, last in enumerate(ends)])

    if validation is not None:
        return up_to(training, map(len, training.times)), up_to(validation, map(len, validation.times))
    lengths, spans = hold_out([len(times) for times in training.times])
    held_out = [Stretch(span.trajectory, *training.times[span.trajectory][[span.first, -1]]) for span in spans]
    return up_to(training, lengths), Split(training, held_out)
