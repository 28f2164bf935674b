"""Errors against a truth. Every measure of a forecast reads its files through a `Comparison`, in slabs."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..base import Array, slices
from ..domain.reading import READ_VALUES
from ..io.trajectories import Trajectories
from ..parallel.communicator import Communicator
from ..verdict.error_scale import error_scale, varies_in_space

LEAD_POINTS = 400  # the most leads at which the error is listed
TRAJECTORY, STEP = -2, -1  # the last two axes of what `Comparison.by_step` gives


def plain(values: Any) -> Any:
    """Numbers for JSON, with null for what a blow-up leaves undefined."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def measured_fields(file: Trajectories) -> list[str]:
    """All but the static fields, which cannot err."""
    return [file.domain.fields[i] for i in file.domain.changing]


def valid_cells(file: Trajectories, trajectory: int) -> Array:
    """(*cells): false on land."""
    if file.domain.mask is None:
        return np.ones(file.domain.grid.cells, bool)
    return file.block([file.domain.mask], (trajectory, 0))[0] > 0.5


def read_cells(file: Trajectories, trajectory: int, *index: Any, prefix: str = "") -> Array:
    """(measured field, ..., valid cell). The ``index`` is that of the times; with a ``prefix``, of the members too."""
    values = file.block([prefix + name for name in measured_fields(file)], (trajectory, *index))
    valid = valid_cells(file, trajectory)
    return values.reshape(*values.shape[: -valid.ndim], -1).compress(valid.ravel(), axis=-1)


class Comparison:
    """The ``truth`` over at most so many ``steps``, against which forecasts are measured. All is collective.

    A field's error is the RMS of forecast - truth over the steps and the valid cells, over the RMS of the truth about
    its spatial mean; `error_scale` covers a uniform field. Steps after a blow-up count, and leave the error undefined.

    Attributes:
        truth: the file, cut to the compared times.
        steps: those of the longest trajectory.
        own_trajectories: those that this rank reads.
        is_compared: (trajectory, step): false beyond the end of a trajectory.
        mean: (field, 1, 1): over all cells, steps and trajectories.
        lowest: (field,): likewise the least value.
        highest: (field,): likewise the greatest value.
    """

    def __init__(self, comm: Communicator, truth: Trajectories, steps: int) -> None:
        self.comm = comm
        self.truth = truth.shortened([min(length, steps + 1) for length in truth.lengths])
        self.steps = max(self.truth.lengths) - 1
        self.own_trajectories = range(comm.rank, truth.count, comm.size)
        self.is_compared = np.greater.outer(self.truth.lengths, 1 + np.arange(self.steps))

        def moments(trajectory: int, times: slice) -> list[Array]:
            values = read_cells(truth, trajectory, times)
            return [moment(values, axis=-1) for moment in (np.mean, np.var, np.min, np.max)]

        means, self._in_space, lowest, highest = self.by_step(moments, 4)
        self.mean = self.average(means, (TRAJECTORY, STEP))
        self._variance = self.average(self._in_space + (means - self.mean) ** 2, (TRAJECTORY, STEP))
        self.lowest = lowest[:, self.is_compared].min(axis=1)
        self.highest = highest[:, self.is_compared].max(axis=1)

    def slabs(self, trajectory: int, copies: int = 1) -> Iterator[slice]:
        """The compared times of a trajectory, in pieces of which so many ``copies`` are read together."""
        domain = self.truth.domain
        return slices(
            self.truth.lengths[trajectory], READ_VALUES // (copies * domain.grid.size * len(domain.fields)), 1
        )

    def by_step(self, measure: Callable[[int, slice], Any], rows: int = 1, copies: int = 1) -> Array:
        """(row, field, trajectory, step). For a trajectory and some times, ``measure`` gives (row, field, time)."""
        found = np.zeros((rows, len(self.truth.domain.changing), *self.is_compared.shape))
        with self.comm.agreement(), np.errstate(all="ignore"):
            for trajectory in self.own_trajectories:
                for times in self.slabs(trajectory, copies):
                    found[:, :, trajectory, times.start - 1 : times.stop - 1] = measure(trajectory, times)
        return self.comm.sum(found)

    def average(self, values: Array, axis: int | tuple[int, int]) -> Array:
        """Of (..., trajectory, step), over the compared entries. The ``axis`` stays, with a length of one."""
        return values.mean(axis, where=self.is_compared, keepdims=True)

    def unit(self, axis: int) -> Array:
        """The RMS error that counts as 1, if errors are averaged along this ``axis``."""
        return np.sqrt(error_scale(self.average(self._in_space, axis), self.mean, self._variance))

    def relative(self, squares: Array, axis: int) -> Array:
        """From mean squares (field, trajectory, step) to errors, without the ``axis``."""
        return (np.sqrt(self.average(squares, axis)) / self.unit(axis)).squeeze(axis)

    def squares(self, forecast: Trajectories) -> Array:
        """(field, trajectory, step): the mean over the cells of the squared error."""

        def measure(trajectory: int, times: slice) -> Array:
            errors = read_cells(forecast, trajectory, times) - read_cells(self.truth, trajectory, times)
            return np.square(errors).mean(axis=-1)

        return self.by_step(measure)[0]

    def error(self, squares: Array) -> float | None:
        """The mean over the fields and the trajectories."""
        return plain(self.relative(squares, STEP).mean())  # type: ignore[no-any-return]

    def drift(self, forecast: Trajectories) -> Array:
        """(field,): the largest change in a field's sum before any blow-up, over the largest sum of its magnitude."""

        def measure(trajectory: int, times: slice) -> list[Array]:
            first = read_cells(forecast, trajectory, slice(0, 1))
            later = read_cells(forecast, trajectory, times)
            return [abs(later.sum(-1) - first.sum(-1)), np.maximum(abs(later).sum(-1), abs(first).sum(-1))]

        change, size = np.fmax.reduce(self.by_step(measure, 2), axis=STEP)
        with np.errstate(all="ignore"):
            return np.fmax.reduce(change / size, axis=1, initial=0.0)

    def metrics(self, forecasts: dict[str, Trajectories], threshold: float) -> dict[str, Any]:
        """The entries of metrics.json that hold errors. The horizon is where an error passes the ``threshold``."""
        fields = measured_fields(self.truth)
        leads = np.unique(np.geomspace(1, self.steps, LEAD_POINTS).round().astype(int))
        errors = {}
        by_lead = {"step": leads.tolist()}
        horizon: dict[str, Any] = {"threshold": threshold, "steps": {}, "time": {}}
        for name, forecast in forecasts.items():
            squares = self.squares(forecast)
            each = self.relative(squares, STEP)
            errors[name] = {
                "mean": plain(each.mean()),
                "trajectories": plain(each.mean(axis=0)),
                "fields": dict(zip(fields, plain(each), strict=True)),
            }
            growth = self.relative(squares, TRAJECTORY).mean(axis=0)[leads - 1]
            by_lead[name] = plain(growth)
            passing = _passing(np.append(0, leads), np.append(0, growth), threshold)
            horizon["steps"][name] = plain(passing)
            horizon["time"][name] = plain(passing * self.truth.domain.time_step)
        varies = varies_in_space(self.average(self._in_space, STEP), self.mean, self._variance)
        return {
            "steps": self.steps,
            "errors": errors,
            "uniform_fields": [name for name, own in zip(fields, varies, strict=True) if not own.all()],
            "drift": dict(zip(fields, plain(self.drift(forecasts["qmcl"])), strict=True)),
            "lead": by_lead,
            "lead_unit": plain(self.unit(TRAJECTORY)[:, 0, leads - 1]),
            "horizon": horizon,
        }


def _passing(leads: Array, errors: Array, threshold: float) -> float:
    """The lead at which the ``errors`` first pass the ``threshold``, or else NaN. A blow-up passes it at once."""
    for i in np.flatnonzero(~(errors <= threshold)):
        return float(np.interp(threshold, np.nan_to_num(errors[i - 1 : i + 1], nan=np.inf), leads[i - 1 : i + 1]))
    return np.nan
