"""Nudging the solver along a true trajectory.

The *gap* is the solver's state less the true one, in units of each field's variation. In each step the nudge removes
a share of the gap, which is its *gain*. A *push* is a tendency times the time step, in the same units.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..base import Array
from ..errors import InputError
from .cells import Cells
from .loop import Loop
from .sample import TrueSample
from .setting import Setting
from .truth import Truth

Tendency = Callable[[Array], Array]  # a closure: from a padded state to its tendency, (field, *box)
STRONG_GAIN = 0.25  # third-order Adams-Bashforth bears about twice this, and less beside fast waves
WEAKEST_GAIN = STRONG_GAIN / 8
LEAD_IN = 8.0  # an approach takes this over its gain in steps, which leaves 10⁻⁴ of a gap
LARGEST_PULL = 0.75  # the gain of one step, after steps in which the truth was unknown
FAR = 1.0  # a gap at which the solver knows nothing of the truth
WIDE = 0.3  # a gap in one cell, from which a nudged run takes the closure out there
POSITIVE_SHARE = 0.25  # of its least true value, below which a positive field is about to fail


class LostError(Exception):
    """The run has started to blow up. The solver is still alive, and an approach will bring it back."""


class Follower:
    """All simulations take their steps together, so every method is collective on all ranks that train.

    Attributes:
        gap: (field, *box). It is zero on land, and in the fields that the solver does not step.
        trust: From 0 to 1, how far the true state behind this gap is known.
        padded: The solver's state, with ghost cells.
        push: What was last handed to the solver, apart from the closure.
        squares: (field,): the mean square of the gap over the grid, times its ``weight``, which is the mean trust.
        level: The typical RMS gap.
        handed: All that was last handed to the solver, as a push.
        is_outside: Whether some field lies further from its true range than that range is wide.
    """

    def __init__(self, setting: Setting, loop: Loop, cells: Cells, sample: TrueSample, simulations: int) -> None:
        self.loop = loop
        self.cells = cells
        self._sample = sample
        self._simulations = simulations
        self.nudged = setting.nudged
        self._fields = fields = setting.domain.fields
        by_field = (-1, *[1] * setting.domain.grid.ndim)
        self.units = sample.own_units
        self.unit = sample.own_units.unit.reshape(by_field)
        self.is_nudged = np.isin(range(len(fields)), self.nudged).reshape(by_field) & cells.is_water
        self._is_positive = np.isin(fields, setting.system.positive).reshape(by_field)
        self._lowest, self._highest = (
            (sample.own_units.mean + sample.own_units.unit * bound).reshape(by_field)
            for bound in (sample.lowest, sample.highest)
        )
        self.strong_gain = STRONG_GAIN
        self.level = FAR
        self.push = np.zeros_like(loop.state)
        self._owed = 0.0
        self._has_followed = False

    @property
    def lead_in(self) -> int:
        """The steps of an approach."""
        return round(LEAD_IN / self.strong_gain)

    @property
    def error(self) -> float:
        """The RMS of the gap, over the cells and the fields."""
        return math.sqrt(self.squares[self.nudged].mean() / max(self.weight, 1e-30))

    def _true_at(self, time: float) -> Array:
        return self.loop.guarded(lambda: self._truth.at(self._trajectory, time), self.loop.state)

    def _look(self, is_trusted: bool = False) -> None:
        """At the solver's state and the true one. Ranks exchange ghost cells, and do not yet agree."""
        loop = self.loop
        self.padded = self.cells.padded(loop.given)
        self.true = self._true_at(self.time)
        self.gap = (loop.state - self.true) / self.unit * self.is_nudged
        doubt = self._truth.doubt(self._trajectory, self.time, loop.elapsed)
        error = 0.0 if is_trusted or not doubt else doubt * (self._sample.interpolation_error + 1e-30)
        self.trust = 1 / (1 + (error / self.level) ** 2)

    def agree(self, values: Array | None = None, margin: float = 1.0) -> Array:
        """On `squares` and `is_outside`, and on the mean of some ``values`` over the simulations.

        A field may leave its true range by the ``margin``, times the width of that range.
        """
        state = self.loop.state
        reach = margin * np.maximum(self._highest - self._lowest, self.unit)
        floor = np.where(self._is_positive & (self._lowest > 0), POSITIVE_SHARE * self._lowest, self._lowest - reach)
        outside = np.count_nonzero(((state < floor) | (state > self._highest + reach)) & self.is_nudged)
        squares = self.trust * self.cells.averages.mean(np.square(self.gap))
        parts = np.array([outside, self.trust * self.cells.volumes.sum(), *squares])
        sums = self.loop.agree(parts if values is None else np.append(parts, values)) / self._simulations
        self.weight = float(sums[1])
        self.squares, others = np.split(sums[2:], [len(squares)])
        self.is_outside = bool(sums[0])
        return others

    def disturbance(self, noise: Array) -> Array:
        """A push of some ``noise`` in the fields that are stepped. It spares a positive field where that is small."""
        room = np.clip(self.loop.state / self.unit, 0.0, 1.0)
        return noise * self.is_nudged * np.where(self._is_positive, room, 1.0)

    def step(
        self,
        closure: Tendency | None,
        gain: float,
        push: Array | float = 0.0,
        is_trusted: bool = False,
        is_guarded: bool = False,
    ) -> None:
        """One step with the ``closure``, a nudge of this ``gain``, and one more ``push``. An `agree` must follow.

        If it ``is_guarded``, the closure gives way to a strong nudge where the gap is wide, before the solver fails.
        """
        self._owed = min(self._owed + gain, LARGEST_PULL) if gain else 0.0
        pull = self.trust * self._owed
        self._owed -= pull
        alarm = np.clip(abs(self.gap).max(axis=0) / WIDE - 1, 0.0, 1.0) * self.trust * is_guarded
        self.push = push - (pull + alarm * max(0.0, 2 * self.strong_gain - pull)) * self.gap
        tendency = self.push * self.unit / self.loop.pace
        if closure:
            tendency += (1 - alarm) * closure(self.padded)
        self.loop.step(tendency)
        self.handed = tendency * self.loop.elapsed / self.unit
        self.time += self.loop.elapsed
        self._look(is_trusted)

    def approach(self, truth: Truth, trajectory: int, time: float, closure: Tendency | None) -> None:
        """Bring the solver to this ``time`` of a true ``trajectory``. The ``closure`` helps over the last half.

        If the gap grows instead, the nudge is too strong for the solver's time scheme, and is halved from then on.
        """
        self._truth = truth
        self._trajectory = trajectory
        while not self._tried_approach(time, closure):
            self.check(self.strong_gain > WEAKEST_GAIN, f"However weak the nudge, the gap grows, to {self.error:.2g}.")
            self.strong_gain /= 2

    def _tried_approach(self, time: float, closure: Tendency | None) -> bool:
        loop = self.loop
        self.time = time - self.lead_in * loop.elapsed
        self._look(is_trusted=True)
        self._products = np.zeros([2 * len(self._fields)] * 2)
        # Before a trajectory's first time the target stands still. There the solver's own first change is held back.
        held_back = (self._true_at(0.0) - self._true_at(loop.elapsed)) / self.unit * self.is_nudged
        least = math.inf
        for step in itertools.count():
            is_helped = closure is not None and 2 * step >= self.lead_in
            before = loop.state
            gain = self.strong_gain * min(1.0, (step + 1) / 3)
            self.step(
                closure if is_helped else None,
                gain,
                held_back * (self.time < -loop.elapsed / 2),
                True,
                self._has_followed,
            )
            causes = np.concatenate([self.push * self.unit, loop.state - before]).reshape(len(self._products), -1)
            self._products += causes @ causes.T
            is_early = self.agree(np.array([self.time < time - loop.elapsed / 2]))[0]  # if the steps have shrunk
            least = min(least, self.error)
            has_grown = self.error > max(FAR, 2 * least)
            if is_helped and (has_grown or self.is_outside):
                raise LostError
            if has_grown:
                self.check(self._has_followed or self._fault() is None, f"The gap grows, to {self.error:.2g}.")
                return False
            if step + 1 >= self.lead_in and not is_early:
                break
        self._has_followed = True
        return True

    def free_run(
        self, truth: Truth, start: tuple[int, float], helper: Tendency, closure: Tendency | None, doubling: float
    ) -> Iterator[int]:
        """Approach a ``start``, which is a trajectory and a time, with the ``helper``. Then run with the ``closure``.

        It yields the steps taken so far, from 0 on, and ends only if the run starts to blow up. A truth that still
        grows may go on doing so. Its range is therefore widened by its own width in every ``doubling`` steps.
        """
        try:
            self.approach(truth, *start, helper)
        except LostError:
            return
        for step in itertools.count():
            yield step
            self.step(closure, gain=0.0)
            self.agree(margin=1 + step / doubling)
            if self.is_outside:
                return

    def _fault(self) -> str | None:
        """What the solver's changes during the last approach tell of the way in which it takes our tendency."""
        count = len(self._fields)
        products = self.loop.agree(self._products.ravel()).reshape(2 * count, -1)
        lengths = np.sqrt(np.diag(products)) + 1e-300
        cosines = (products / np.outer(lengths, lengths))[:count, count:]
        for pushed in self.nudged:
            name = self._fields[pushed]
            moved = int(cosines[pushed].argmax())
            if cosines[pushed, moved] > max(0.5, cosines[pushed, pushed] + 0.3):
                return f"The tendency of {name} moves {self._fields[moved]}, so these two fields seem to be swapped."
            if cosines[pushed, pushed] < -0.5:
                return f"The tendency of {name} seems to have the wrong sign: add it to the rate of change."
        if abs(np.diag(cosines)[self.nudged]).max() < 0.3:
            return "The solver seems to ignore the tendency, which it must add to its rate of change."
        return None

    def check(self, does_follow: bool, finding: str) -> None:
        """Refuse a solver that cannot be made to follow the truth, and name the likely cause."""
        if does_follow:
            return
        advice = (
            "Check that the solver adds the tendency to its rate of change, that the state has the fields in the order "
            f"{list(self._fields)} and the axes in the order x, y, z, and that grid.time_step is the solver's."
        )
        raise InputError(f"the solver does not follow the truth when it is nudged. {finding} {self._fault() or advice}")
