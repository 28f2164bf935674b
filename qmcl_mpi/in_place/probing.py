"""The first steps: checking that the solver keeps its side of the contract, and identifying its response.

The solver follows one stretch of the truth twice, the second time with a small random push. What it misses is the same
in both runs. So their difference shows only how it carries a small change through a step.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from ..base import Array
from ..errors import InputError
from ..fit.response import Response
from ..parallel.communicator import Communicator
from .following import Follower
from .sample import TrueSample
from .setting import Setting
from .truth import Stretch, Truth

ROWS, FEWEST_STEPS, MOST_STEPS = 2**15, 16, 128  # observations of the response; and the steps of each run
PUSH, PUSH_MEMORY = 0.003, 0.7  # its RMS; and its correlation between steps, so that a multistep scheme sees it whole
NOT_FOLLOWING = 0.7  # the gap after an approach
IGNORED = 0.02  # what the solver makes of a smooth push on one field
FAR_OFF, NEAR = 3.0, 1.5  # of a field's mean from a true field's, in the spread of that
PACES, ALIGNED, UNRELATED = (0.7, 1.4), 0.9, 0.3  # the solver's change over the truth's; and cosines between the two
LEAST_CHANGE, LARGE_GAP = 0.003, 0.1  # from which changes that are unrelated are a fault


def check_order_of_fields(follower: Follower, sample: TrueSample, setting: Setting) -> None:
    """Before any nudge: refuse a first state in which two fields each have the other's values."""
    cells = follower.cells
    sums = cells.boxes.comm.sum(
        cells.averages.mean(np.array([*follower.loop.state, np.ones(cells.boxes.shape)]) * cells.is_water)
    )
    units = sample.own_units
    distances = abs(sums[:-1, None] / sums[-1] - units.mean) / (units.unit * units.spread)
    is_off = np.diag(distances) > FAR_OFF
    is_swapped = np.outer(is_off, is_off) & (distances < NEAR) & (distances.T < NEAR)
    if is_swapped.any():
        fields = setting.domain.fields
        first, second = (fields[number] for number in np.argwhere(is_swapped)[0])
        raise InputError(
            f"{first} and {second} seem to be swapped: in the first state each has the other's true values. The state "
            f"must have the fields in the order {list(fields)}"
        )


class _Step(NamedTuple):
    """One step from a ``time``, with the solver's padded state and the gap then. All is normalised."""

    time: float
    state: Array
    gap: Array
    push: Array  # like the growth of the gap, it is scaled to a step of the config's length
    growth: Array


class Probe:
    """On the beginning of a ``stretch`` of the truth. Building it makes the first run. All is collective on ``comm``.

    Attributes:
        error: The RMS gap of the unclosed solver.
        missed: (field,): the size of what it misses in a step.
        trust: The mean trust in the truth.
    """

    def __init__(
        self,
        comm: Communicator,
        setting: Setting,
        follower: Follower,
        sample: TrueSample,
        truth: Truth,
        stretch: Stretch,
    ) -> None:
        self._comm = comm
        self._setting = setting
        self._follower = follower
        self._units = sample.own_units
        self._start = truth, stretch.trajectory, stretch.first
        shortest = min(comm.gather(stretch.steps(setting.domain.time_step)))
        self._steps = max(FEWEST_STEPS, min(ROWS // setting.own_domain.grid.size, MOST_STEPS, shortest))
        follower.approach(*self._start, None)
        finding = f"After {follower.lead_in} steps the gap is still {follower.error:.2g}."
        follower.check(follower.error <= NOT_FOLLOWING, finding)
        follower.level = max(follower.error, 1e-7)
        self._unpushed = []
        changes = []
        squares, weight = np.zeros(len(follower.gap)), 0.0
        for _ in range(self._steps):
            true = follower.true
            self._unpushed.append(step := self._step(0.0))
            squares += follower.squares
            weight += follower.weight
            if follower.time <= stretch.last:
                true_change = (follower.true - true) / follower.unit * follower.is_nudged
                changes.append(self._long_waves(step.growth + true_change, step.push, true_change))
        self.trust = weight / self._steps
        self.missed = np.maximum(follower.strong_gain * np.sqrt(squares / weight), 1e-7)
        self.error = math.sqrt(squares[setting.nudged].mean() / weight)
        is_resolved = sample.interpolation_error < self.error
        self._changes = np.array(changes) * (is_resolved and getattr(setting.system, "check_time_step", True))

    def _step(self, push: Array | float) -> _Step:
        follower = self._follower
        state = self._units(follower.padded)
        time, gap = follower.time, follower.gap
        follower.step(None, follower.strong_gain, push, is_guarded=True)
        follower.agree()
        scale = self._setting.domain.time_step / follower.loop.elapsed
        return _Step(time, state, gap, scale * follower.handed, scale * (follower.gap - gap))

    def _unpushed_at(self, time: float) -> _Step:
        """If the steps vary, those of the second run fall between those of the first."""
        place = float(np.interp(time, [step.time for step in self._unpushed], np.arange(self._steps)))
        earlier, later = self._unpushed[math.floor(place)], self._unpushed[math.ceil(place)]
        pairs: Iterable[tuple[Any, Any]] = zip(earlier, later, strict=True)
        return _Step(*(first + place % 1 * (second - first) for first, second in pairs))

    def _long_waves(self, *changes: Array) -> Array:
        """(change, field, *box). Smoothing hides most of what a coarse scheme gets wrong."""
        cells = self._follower.cells
        widths = [1, *[5] * cells.domain.grid.ndim]
        smooth = (scipy.ndimage.uniform_filter(cells.padded(own, is_state=False), widths) for own in changes)
        return np.array([cells.unpadded(own) for own in smooth], np.float32)

    def _check_pace(self, gains: Array) -> None:
        """Compare what the solver does by itself in a step with what the truth does.

        ``gains`` has the share of a push that the solver applies, for each field that is nudged.
        """
        changes = self._changes - self._changes.mean(axis=0)  # a steady lack is for the closure to learn
        whole, push, true = changes[:, :, self._setting.nudged].swapaxes(0, 1)
        own = whole - gains.reshape(-1, *[1] * (push.ndim - 2)) * push
        products = [
            self._follower.cells.averages.mean(pair).sum(axis=1).mean() for pair in (own**2, true**2, own * true)
        ]
        of_own, of_true, of_both = self._comm.sum(np.array(products, float))
        if not of_own * of_true > 0:
            return
        pace = math.sqrt(of_own / of_true)
        cosine = of_both / math.sqrt(of_own * of_true)
        way_out = "If that lack is what the closure should learn, set system.check_time_step = false"
        if cosine > ALIGNED and not PACES[0] < pace < PACES[1]:
            raise InputError(
                f"wrong time step: in one step the solver moves {pace:.2g} times as far as the truth does in "
                f"{self._follower.loop.elapsed:g}. Check grid.time_step, and the times of the truth. {way_out}"
            )
        if cosine < UNRELATED and of_true > LEAST_CHANGE**2 and self.error > LARGE_GAP:
            raise InputError(
                f"the solver's own steps have nothing in common with the truth's. Two fields or two axes may be "
                f"swapped: the state must have the fields {list(self._setting.domain.fields)} in that order, and the "
                f"axes in the order x, y, z. Or else the time step is far off. {way_out}"
            )

    def response(self) -> Response:
        """Make the second run."""
        follower = self._follower
        cells = follower.cells
        grid = cells.domain.grid
        nudged = self._setting.nudged
        response = Response(
            grid, cells.boxes.comm, cells.boxes.boxes, len(nudged), len(cells.levels(follower.padded[:, None]))
        )
        follower.approach(*self._start, None)
        noise = cells.noise(0)[:, 0]
        for number in range(1, self._steps + 1):
            noise = PUSH_MEMORY * noise + math.sqrt(1 - PUSH_MEMORY**2) * cells.noise(number)[:, 0]
            pushed = self._step(follower.disturbance(PUSH * noise))
            unpushed = self._unpushed_at(pushed.time)
            change, push, growth = (
                (second - first)[nudged, None] for second, first in zip(pushed[2:], unpushed[2:], strict=True)
            )
            counted = cells.unpadded(cells.chosen(number, ROWS / (self._steps * grid.size))) & cells.is_water
            counted &= abs(unpushed.time - pushed.time) < follower.loop.elapsed / 10  # the first run may lie beside it
            response.add(cells.levels(unpushed.state[:, None]), change, push, change + growth, counted[None])
        self._unpushed.clear()
        response.fit(self._comm)
        self._check_gains(response.push_gains)
        self._check_pace(np.diag(response.push_gains))
        return response

    def _check_gains(self, gains: Array) -> None:
        names = [self._setting.domain.fields[number] for number in self._setting.nudged]
        units = self._units.unit[self._setting.nudged]
        for pushed, name in enumerate(names):
            if gains[pushed, pushed] > IGNORED:
                continue
            moved = int(gains[pushed].argmax())
            if gains[pushed, moved] * units[moved] / units[pushed] > 0.5:
                raise InputError(f"the tendency of {name} moves {names[moved]}, so these two fields seem to be swapped")
            raise InputError(
                f"the solver ignores the tendency of {name}. Add it to the rate of change or, if the solver works that "
                "field out from the others, name it in system.derived_fields"
            )
