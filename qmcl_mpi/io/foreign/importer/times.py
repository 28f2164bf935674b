"""Which snapshots are imported, in which order, and how far apart they lie."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....base import Array
from ....errors import InputError
from ...quantity import Quantity
from ..coordinates import Coordinate, unit_of_time
from ..variables import Axis
from .options import Reading

ALIKE = 0.1  # a repeated snapshot differs from its twin by at most this share of the change in one step
JITTER = 0.5  # of a step: more is a gap, which --time-step must not hide
UNCERTAIN = 1e-3  # of the step
CYCLES = (12, 24, 360, 365, 86400)
CHOOSE = "Choose an even stretch with --times START:STOP"


def _goes_round(steps: Array) -> bool:
    """Whether even steps start over as the hours of a day or the months of a year do."""
    periods = np.median(steps) - steps[steps < 0]
    is_even = np.allclose(steps[steps >= 0], np.median(steps), rtol=1e-4, atol=0)
    return bool(is_even and len(periods) and any(np.allclose(periods, cycle, rtol=1e-5) for cycle in CYCLES))


class Times:
    """``chosen`` holds indices of the file's snapshots. ``distance`` compares the snapshots at two of them.

    ``breaks`` are the places in ``chosen`` where a gap ends. No window spans one, and without --window there are none.
    ``step`` is in seconds where the file's unit has a length, which is then ``unit_seconds``.
    """

    def __init__(self, axis: Axis, options: Reading, distance: Callable[[int, int], float], notes: list[str]) -> None:
        self._clock, self._options, self._distance, self._notes = axis.coordinate, options, distance, notes
        self._axis = axis
        given, span = options.time_step, options.times or slice(None)
        if given is not None and not 1e-30 < given < 1e30:
            raise InputError(f"--time-step must be positive, not {given}")
        self.stride, self.chosen = span.step or 1, np.arange(axis.size)[span]
        if not len(self.chosen):
            raise InputError(f"--times leaves none of the {axis.size} snapshots")
        if given is None and axis.size == 1:
            raise InputError("the file holds one snapshot, so it has no time step; give one with --time-step")
        self.breaks: list[int] = []
        if given and self._is_useless():
            self.breaks, self._clock = self._restarts(), None
        if self._clock is not None and len(self.chosen) > 1 and not self._is_in_order(self._clock.take(self.chosen)):
            self.chosen = self._put_in_order(np.arange(axis.size)[span.start : span.stop])[:: self.stride]
        if options.window and self._clock is not None and len(self.chosen) > 2:
            self.breaks = self._gaps(self._clock.take(self.chosen), (given or 0.0) * self.stride)
        self.quantity, self.own_quantity, self.unit_seconds = Quantity(), Quantity(), 1.0
        self.step, self.origin = self._declared(given) if given else self._stated()

    def _is_useless(self) -> bool:
        """Whether the coordinate says nothing, is too coarse to tell snapshots apart, or restarts with each window."""
        if self._clock is None or len(self.chosen) < 2:
            return True
        clock = self._clock.take(self.chosen)
        steps = np.diff(clock.offsets)
        if not np.isfinite(steps).all() or not steps.any() or clock.resolution > JITTER * abs(clock.mean_step) > 0:
            return True
        return bool(self._restarts()) or _goes_round(steps)

    def _restarts(self) -> list[int]:
        """Where the time starts over, if it does so only between windows."""
        if self._clock is None or (window := self._options.window or 1) == 1:
            return []
        steps = np.diff(self._clock.take(self.chosen).offsets)
        restarts = np.flatnonzero(steps < 0) + 1
        return restarts.tolist() if steps.all() and not (restarts % window).any() and not _goes_round(steps) else []

    def _gaps(self, clock: Coordinate, step: float) -> list[int]:
        if self._is_nearly_even(clock, step):
            return []
        steps = np.diff(clock.offsets)
        typical = np.sort(steps)[(len(steps) - 1) // 2]
        return (np.flatnonzero(abs(steps - typical) >= JITTER * typical) + 1).tolist()

    def _stretches(self) -> list[Array]:
        """The chosen snapshots from gap to gap."""
        return [indices for indices in np.split(self.chosen, self.breaks) if len(indices) > 1]

    @staticmethod
    def _is_in_order(clock: Coordinate) -> bool:
        return clock.is_even and not clock.falls

    def _put_in_order(self, indices: Array) -> Array:
        """Sorted by time. Of snapshots that a restart has written twice, the later one stays."""
        assert self._clock is not None
        clock = self._clock.take(indices)
        if not np.isfinite(clock.offsets).all() or not clock.offsets.any():
            raise clock.uneven("If it is meaningless, give the spacing with --time-step", indices)
        order = np.argsort(clock.offsets, kind="stable")
        gaps = np.diff(clock.offsets[order])
        moments = np.split(indices[order], np.flatnonzero(gaps > 1e-4 * np.quantile(gaps[gaps > 0], 0.9)) + 1)
        kept = np.array([moment.max() for moment in moments])
        for i, moment in enumerate(moments):
            neighbour = int(kept[i - 1 if i else 1])
            for twin in moment[moment != kept[i]].tolist():
                if not self._distance(twin, int(kept[i])) <= ALIKE * self._distance(neighbour, int(kept[i])):
                    advice = (
                        "Its precision is too low, so give --time-step"
                        if clock.resolution > JITTER * abs(clock.mean_step) > 0
                        else CHOOSE
                    )
                    raise InputError(
                        f"snapshots {twin} and {kept[i]} have one time, {self._clock.values[twin]:g}, "
                        f"but differ. {advice}"
                    )
        if len(dropped := np.setdiff1d(indices, kept)):
            listed = ", ".join(map(str, dropped[:10])) + (", ..." if len(dropped) > 10 else "")
            self._notes.append(
                f"time: dropped {len(dropped)} snapshot(s) that later ones repeat, as after a restart: {listed}"
            )
        if (np.diff(kept) < 0).any():
            self._notes.append(f"time: the snapshots are put in the order of {clock.origin}")
        return kept

    def _rows(self, indices: Array) -> list[Coordinate]:
        """The chosen times of each trajectory."""
        assert self._clock is not None
        clock = self._clock.take(indices)
        if clock.by_trajectory is None:
            return [clock]
        rows = [replace(clock, values=row, origin=f"{clock.origin}[{i}]") for i, row in enumerate(clock.by_trajectory)]
        for row in rows[1:]:
            if not abs(row.offsets[-1] - rows[0].offsets[-1]) <= UNCERTAIN * abs(rows[0].offsets[-1]) + row.resolution:
                raise InputError(
                    f"the trajectories have different time steps: {row.mean_step:.6g} in {row.origin}, against "
                    f"{rows[0].mean_step:.6g} in the first. A closure holds for one step, so split the file"
                )
        return rows

    def _is_nearly_even(self, clock: Coordinate, step: float) -> bool:
        """Rounding, or an adaptive solver, moves times a little."""
        steps = np.diff(clock.offsets)
        is_rounded = (abs(clock.offsets - step * np.arange(len(clock.values))) <= JITTER * step).all()
        return bool(is_rounded or (abs(steps - np.median(steps)) < JITTER * np.median(steps)).all())

    def _uneven(self, clock: Coordinate, step: float, indices: Array) -> InputError:
        if self._is_nearly_even(clock, step):
            return clock.uneven("It is nearly even, so --time-step may declare the spacing", indices)
        windows = ", or cut all of them into trajectories with --window N" if not self._options.window else ""
        return clock.uneven(f"{CHOOSE}{windows}; --time-step would only relabel the snapshots", indices)

    def _declared(self, given: float) -> tuple[float, str]:
        step = given * self.stride
        for indices in self._stretches() if self._clock is not None else ():
            for clock in self._rows(indices):
                if not self._is_nearly_even(clock, step):
                    raise self._uneven(clock, step, indices)
        return step, "--time-step"

    def _stated(self) -> tuple[float, str]:
        if self._clock is None:
            raise self._axis.lacks_coordinate("give the snapshots' spacing with --time-step")
        stretches = self._stretches() or [np.arange(2)]
        clock, stated = self._rows(max(stretches, key=len))[0], self._clock.quantity
        for indices in stretches:
            for row in self._rows(indices):
                is_alike = abs(row.mean_step - clock.mean_step) <= UNCERTAIN * abs(clock.mean_step) + row.resolution
                if not (self._is_in_order(row) and is_alike):
                    raise self._uneven(row, 0.0, indices)
        if (uncertainty := clock.resolution / clock.offsets[-1]) > UNCERTAIN:
            raise InputError(
                f"{clock.origin} has so few digits that the step, {clock.mean_step:.6g}, is uncertain by "
                f"{uncertainty:.1%}; give it with --time-step"
            )
        self.unit_seconds, unit = unit_of_time(stated)
        self.quantity = Quantity(unit, stated.long_name)
        self.own_quantity = Quantity(stated.units.partition(" since ")[0], stated.long_name)
        converted = f" ({clock.mean_step:.8g} {self.own_quantity.units})" if self.unit_seconds != 1 else ""
        return self.unit_seconds * clock.mean_step, self._clock.origin + converted
