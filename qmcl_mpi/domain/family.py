"""A family of problems that differ in their cells, their time step or their parameters. One closure serves them all.

The model works in the units of one *reference* member. Each field is scaled by its dimensions, with the cell's
narrowest width as the length and the time step as the time. What then still tells the members apart are a few
*numbers*, which the model gets as inputs. native/src/family.c does the same for exported weights.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..base import Array

Dimensions = tuple[float, float]  # the powers of length and of time
FADING_FACTOR = 2.0  # so far beyond its range, a positive number leaves nothing of the closure
TOLERANCE = 1e-3  # of that distance: round-off in a user's spacing is no excess
TINY = 1e-300


@dataclass(frozen=True)
class Member:
    """The ``widths`` of its cells are one number for each axis, or one array."""

    widths: Sequence[float] | Array
    time_step: float
    parameters: Mapping[str, float]

    @property
    def narrowest(self) -> Array:
        return np.min(np.broadcast_arrays(*self.widths), axis=0)


@dataclass(frozen=True)
class Number:
    """A parameter, or 1 if none is named, times the ``powers`` of the narrowest width, the time step and each width.

    Training saw it from ``low`` to ``high``.
    """

    name: str
    parameter: str
    powers: tuple[float, ...]
    low: float = 0.0
    high: float = 0.0

    def of(self, member: Member) -> Array:
        value = np.array(member.parameters[self.parameter] if self.parameter else 1.0, float)
        bases: list[Any] = [member.narrowest, member.time_step, *member.widths]
        for base, power in zip(bases, self.powers, strict=True):
            value = value * np.power(base, power)
        return value

    def _measured(self, value: Any) -> Array:
        """Positive numbers are compared by their ratios."""
        return np.log(np.maximum(value, TINY)) if self.low > 0 else np.asarray(value)

    @property
    def fading_distance(self) -> float:
        return math.log(FADING_FACTOR) if self.low > 0 else max(self.high - self.low, -self.low, TINY) / 2

    @property
    def varies(self) -> bool:
        return bool(self._measured(self.high) - self._measured(self.low) > TOLERANCE * self.fading_distance)

    @property
    def range(self) -> str:
        return f"{self.low:.3g} to {self.high:.3g}" if self.varies else f"only {self.low:.3g}"

    def position(self, member: Member) -> Array:
        """From -1 at the low end to 1 at the high one. Beyond them, that end stands in."""
        value, low, high = (self._measured(own) for own in (self.of(member), self.low, self.high))
        return np.asarray(np.clip((2 * value - low - high) / (high - low), -1.0, 1.0))

    def coverage(self, member: Member) -> Array:
        """The share of the closure that is kept: 1 within the range, and falling to 0 outside it."""
        value, low, high = (self._measured(own) for own in (self.of(member), self.low, self.high))
        with np.errstate(over="ignore"):
            excess = np.maximum(low - value, value - high) / self.fading_distance
        return np.asarray(np.clip(1 + TOLERANCE - excess, 0.0, 1.0))


@dataclass(frozen=True)
class Family:
    """``dimensions`` has an entry for each field. ``width`` and ``time_step`` are those of the reference member."""

    numbers: tuple[Number, ...]
    dimensions: tuple[Dimensions, ...]
    width: float
    time_step: float

    @property
    def inputs(self) -> list[Number]:
        return [number for number in self.numbers if number.varies]

    @property
    def parameters(self) -> list[str]:
        """The names of those that a member may set."""
        return [number.parameter for number in self.numbers if number.parameter]

    @property
    def ranges(self) -> str:
        return "; ".join(f"{number.name}: {number.range}" for number in self.numbers)

    def scales(self, member: Member) -> Array:
        """(field, ...): the size of each field, over that in the reference member."""
        length, time = member.narrowest / self.width, member.time_step / self.time_step
        return np.array([length**of_length * time**of_time for of_length, of_time in self.dimensions])

    def term_gain(self, member: Member, form: str) -> Array:
        """With its field's scale, this turns a term of the reference into one that does as much in a step."""
        length = member.narrowest / self.width
        return np.asarray((length if form == "flux" else np.ones_like(length)) * self.time_step / member.time_step)

    def factors(self, member: Member, form: str) -> Array:
        """(plane, ...), as the evaluators take them: the inputs, the `scales`, the `term_gain`, and the coverage."""
        coverage = np.ones(member.narrowest.shape)
        for number in self.numbers:
            coverage = np.minimum(coverage, number.coverage(member))
        positions = (number.position(member) for number in self.inputs)
        return np.array(np.broadcast_arrays(*positions, *self.scales(member), self.term_gain(member, form), coverage))

    def excess(self, member: Member) -> str | None:
        """A warning, if the member lies outside the range."""
        if not (beyond := [number for number in self.numbers if (number.coverage(member) < 1).any()]):
            return None
        worst = min(beyond, key=lambda number: number.coverage(member).min())
        coverage = worst.coverage(member)
        value = np.broadcast_to(worst.of(member), coverage.shape).flat[coverage.argmin()]
        return (
            f"this problem lies outside the closure's family: {worst.name} is {value:.3g}, and training saw "
            f"{worst.range}. So the closure fades, to {coverage.min():.0%}"
        )

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Family":
        numbers = tuple(Number(**own | {"powers": tuple(own["powers"])}) for own in stored["numbers"])
        dimensions = tuple((length, time) for length, time in stored["dimensions"])
        return cls(numbers, dimensions, stored["width"], stored["time_step"])


def _without_dimensions(parameter: str, dimensions: Dimensions, ndim: int) -> Number:
    name = parameter
    for base, power in zip(("dx", "dt"), dimensions, strict=True):
        if power:
            name += f" {'/' if power > 0 else '×'} {base}" + (f"^{abs(power):g}" if abs(power) != 1 else "")
    return Number(name, parameter, (-dimensions[0], -dimensions[1], *[0.0] * ndim))


def _numbers(members: Sequence[Member], declared: Mapping[str, Dimensions] | None, axes: Sequence[str]) -> list[Number]:
    """Without ``declared`` dimensions, the width and the time step are numbers too."""
    ndim, of_axes = len(axes), np.eye(len(axes)).tolist()
    found = [_without_dimensions(name, (declared or {}).get(name, (0, 0)), ndim) for name in members[0].parameters]
    if declared is None:
        steps = [Number("dt / dx", "", (-1.0, 1.0, *[0.0] * ndim)), Number("dt", "", (0.0, 1.0, *[0.0] * ndim))]
        steadier = min(steps, key=lambda step: np.ptp(np.log([step.of(member) for member in members])))
        found += [Number("dx", "", (1.0, 0.0, *[0.0] * ndim)), steadier]
    for axis, powers in zip(axes, of_axes if ndim > 1 else (), strict=False):
        found.append(Number(f"the width along {axis} over the narrowest", "", (-1.0, 0.0, *powers)))
    return found


def family_of(
    members: Sequence[Member], fields: Sequence[str], declared: Mapping[str, Dimensions] | None, axes: Sequence[str]
) -> tuple[Family, int]:
    """The family that these members span, and which of them is its reference: the most central one."""
    numbers = []
    for number in _numbers(members, declared, axes):
        values = [float(value) for member in members for value in np.ravel(number.of(member))]
        numbers.append(Number(number.name, number.parameter, number.powers, min(values), max(values)))
    distances = [sum(float(own.position(member).mean()) ** 2 for own in numbers if own.varies) for member in members]
    central = int(np.argmin(np.round(distances, 6)))
    dimensions = tuple((declared or {}).get(field, (0.0, 0.0)) for field in fields)
    return Family(
        tuple(numbers), dimensions, float(members[central].narrowest.mean()), members[central].time_step
    ), central
