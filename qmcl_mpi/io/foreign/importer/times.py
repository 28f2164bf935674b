"""Which snapshots are imported, in which order, and how far apart they lie."""

import numpy as np

from ....base import Array
from ....errors import InputError
from ...quantity import Quantity
from ..contents import sample
from ..coordinates import Coordinate, unit_of_time
from ..fields import Fields
from ..names import TIME
from ..options import Reading

ALIKE = 0.1  # a repeated snapshot differs from its twin by at most this share of the change in one step
JITTER = 0.5  # of a step: more is a gap, which --time-step must not hide
UNCERTAIN = 1e-3  # of the step
CYCLES = (12, 24, 360, 365, 86400)  # after which months, hours, days or seconds start over
CHOOSE = "Choose an even stretch with --times START:STOP, or cut all of them into trajectories with --window N"


def _distance(fields: Fields, one: int, other: int) -> float:
    """Between two snapshots of the first trajectory, relative to the size of each field."""
    gaps = []
    for name in fields.arrays:
        pair = np.nan_to_num([sample(fields.snapshot(name, 0, time)) + 0.0 for time in (one, other)])
        gaps.append(np.ptp(pair, axis=0).max() / (abs(pair).max() or 1))
    return max(gaps)


def _in_order(fields: Fields, clock: Coordinate, indices: Array) -> Array:
    """The ``indices`` sorted by time. Of snapshots that a restart has written twice, the later one stays."""
    order = indices[np.argsort(clock.offsets[indices], kind="stable")]
    gaps = np.diff(clock.offsets[order])
    moments = np.split(order, 1 + np.flatnonzero(gaps > 1e-4 * np.quantile(gaps[gaps > 0], 0.9)))
    kept = np.array([moment.max() for moment in moments])
    for place, moment in enumerate(moments):
        last = kept[place]
        for twin in moment[moment != last]:
            if _distance(fields, twin, last) > ALIKE * _distance(fields, kept[abs(place - 1)], last):
                raise InputError(f"snapshots {twin} and {last} have one time, but differ. {CHOOSE}")
    dropped = len(indices) - len(kept)
    fields.notes.append(f"time: put in the order of {clock.origin}, and {dropped} repeated snapshot(s) dropped")
    return kept


def _tells_apart(clock: Coordinate) -> bool:
    """A clock is of no use if it stands still, lacks values, or is too coarse to tell the snapshots apart."""
    return bool(JITTER * np.ptp(clock.offsets) > clock.resolution * (len(clock.values) - 1))


class Times:
    """Building it sets the `times` of the ``fields``.

    Attributes:
        breaks: The places in those times where a gap ends. Without --window there are none.
        step: In seconds where the file's unit has a length, which is then ``unit_seconds``.
        quantity: That of the step.
        own_quantity: That of the file's times.
    """

    def __init__(self, fields: Fields, options: Reading) -> None:
        span = options.times or slice(None)
        given = options.time_step
        self.stride = span.step or 1
        self.breaks: list[int] = []
        self.quantity = self.own_quantity = Quantity()
        self.unit_seconds = 1.0
        indices = fields.times[span.start : span.stop]
        fields.times = indices[:: self.stride]
        if not all(len(fields.times_of(trajectory)) for trajectory in range(len(fields.lengths))):
            raise InputError(f"--times or `length` leaves a trajectory none of its {fields.size(TIME)} snapshots")
        if given is not None and not 1e-30 < given < 1e30:
            raise InputError(f"--time-step must be positive, not {given}")
        clock = fields.coordinate(TIME)
        if clock and _tells_apart(clock.take(indices if len(indices) > 1 else slice(2))):
            clock = clock.unwrapped(CYCLES if given else ())
            restarts = 1 + np.flatnonzero(np.diff(clock.offsets[indices]) <= 0)
            if len(restarts) and (not options.window or (restarts % options.window).any()):
                fields.times = _in_order(fields, clock, indices)[:: self.stride]
            # The step of a single snapshot is that of the file's first two.
            measured = fields.times if len(fields.times) > 1 else np.argsort(clock.offsets[:2])
            self._measure(clock.take(measured), options)
        elif not given:
            lacking = "holds one snapshot" if fields.size(TIME) == 1 else "has no usable time coordinate"
            raise InputError(f"the file {lacking}; check --axes, or give the snapshots' spacing with --time-step")
        if given:
            self.step = given * self.stride
        origin = clock.origin if clock and not given else "--time-step"
        step = f"{self.step:.8g} {self.quantity.units}".strip()
        fields.notes.append(f"time: {len(fields.times)} snapshots, step {step}, from {origin}")

    def _measure(self, clock: Coordinate, options: Reading) -> None:
        """Find the gaps among the chosen times and, unless the user gives it, their step."""
        steps = np.diff(clock.offsets)
        typical = np.sort(steps[steps > 0])[((steps > 0).sum() - 1) // 2]
        is_gap = abs(steps - typical) >= JITTER * typical
        given = (options.time_step or 0) * self.stride
        if (abs(clock.offsets - given * np.arange(len(clock.values))) <= JITTER * given).all():
            return  # the times are only rounded
        if is_gap.any() and not options.window:
            raise clock.uneven(f"{CHOOSE}; --time-step would only relabel the snapshots")
        self.breaks = (1 + np.flatnonzero(is_gap)).tolist()
        if given:
            return
        regular = steps[~is_gap]
        if (uncertainty := clock.resolution / regular.sum()) > UNCERTAIN:
            raise InputError(
                f"{clock.origin} has so few digits that its step is uncertain by {uncertainty:.1%}; "
                "give it with --time-step"
            )
        if np.ptp(regular) > 2e-4 * typical + 3e-7 * abs(clock.values).max() * (clock.values.dtype.kind == "f"):
            raise clock.uneven("It is nearly even, so --time-step may declare the spacing")
        self.unit_seconds, unit = unit_of_time(clock.quantity)
        self.quantity = Quantity(unit, clock.quantity.long_name)
        self.own_quantity = Quantity(clock.quantity.units.partition(" since ")[0], clock.quantity.long_name)
        self.step = self.unit_seconds * float(regular.mean())
