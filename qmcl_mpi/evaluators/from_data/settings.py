"""The choices that define a closure from data alone. docs/your-data.md describes each key."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ...base import Array, Count, Few, Fraction, Listed, Positive, Section, suggestion
from ...domain.frame import Frame, SymmetryTransform, all_views, same_spacing
from ...errors import InputError
from .sight import Sight

MASK_WIDTH = 3  # of the stencil on which a closure sees the coast


def _odd(width: int) -> int:
    if width % 2 == 0:
        raise ValueError(f"stencils and patches are centred on their cell, so a width must be odd, not {width}")
    return width


Width = Annotated[Count, Field(le=99), AfterValidator(_odd)]
Widths = Annotated[list[Width], Listed, Field(min_length=1, max_length=3)]
Names = Annotated[list[Annotated[str, Field(min_length=1)]], Listed]
Pair = Annotated[list[str], Field(min_length=2, max_length=2)]


def _check_names(key: str, names: Iterable[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"data.{key} names {name!r}, which is not {kind}; {suggestion(name, known)}")


class Symmetry(Section):
    mirror: Names = []  # noqa: RUF012
    swap: Pair | None = None
    exchange: list[Pair] = []  # noqa: RUF012
    negate: Names = []  # noqa: RUF012


class DataSettings(Section):
    files: Names = []  # noqa: RUF012
    inputs: Annotated[Names, Field(min_length=1)]
    outputs: Annotated[Names, Field(min_length=1)]
    mask: str | None = None
    axes: Names | None = None
    spacing: Annotated[list[float], Listed] | None = None
    boundary: Annotated[list[Literal["periodic", "open"]], Listed] | None = None
    split: Literal["run", "time"] | None = None
    stencil: dict[str, Widths] = {}  # noqa: RUF012
    sees: dict[str, Annotated[Names, Field(min_length=1)]] = {}  # noqa: RUF012
    symmetries: Annotated[list[Symmetry], Listed] = []  # noqa: RUF012
    relative: Names = []  # noqa: RUF012
    amplitude: Annotated[float, Field(ge=0, le=4)] | None = None
    zero_mean: bool | Names = False
    score: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.inputs, *self.outputs)

    @property
    def centred(self) -> list[str]:
        """The outputs of zero mean."""
        return self.outputs * self.zero_mean if isinstance(self.zero_mean, bool) else self.zero_mean

    @model_validator(mode="after")
    def _consistent(self) -> "DataSettings":
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise ValueError(f"{twice[0]!r} stands twice in data.inputs and data.outputs")
        seen = [name for names in self.sees.values() for name in names]
        for key, names in (("stencil", list(self.stencil)), ("relative", self.relative), ("sees", seen)):
            _check_names(key, names, self.inputs, "an input")
        for key, names in (("sees", list(self.sees)), ("zero_mean", self.centred)):
            _check_names(key, names, self.outputs, "an output")
        for symmetry in self.symmetries:
            exchanged = [name for pair in symmetry.exchange for name in pair]
            _check_names("symmetries", [*symmetry.negate, *exchanged], self.names, "an input or output")
            mixed = any((first in self.inputs) != (second in self.inputs) for first, second in symmetry.exchange)
            if mixed or len(set(exchanged)) < len(exchanged):
                raise ValueError("data.symmetries: exchange takes distinct pairs of two inputs or of two outputs")
        return self


class ConditioningSettings(Section):
    stencil: Widths = [5]  # noqa: RUF012
    samples: Few = 32
    whitening: Fraction = 0.75


class MeasurementSettings(Section):
    patch: Annotated[Width, Field(le=9)] = 3
    conserving: bool = False
    growth: Annotated[float, Field(ge=0, le=4)] = 1.0
    regularisation: Positive = 0.01


class RefinementSettings(Section):
    minibatches: Annotated[list[Count], Listed, Field(min_length=1)] = [200, 1000]  # noqa: RUF012
    windows: Annotated[Few, Field(ge=2)] = 16
    long_weight: Annotated[float, Field(ge=0, le=1e4)] = 0.0
    long_gain: Annotated[float, Field(ge=0, le=10)] = 1.0


class ForecastSettings(Section):
    precision: Literal["single", "double"] = "double"
    limiter: bool = True
    uncertainty: bool = True
    novelty_limit: Positive = 3.0
    hold: Few = 1


def _signed_permutation(names: Sequence[str], pairs: Iterable[Sequence[str]], negated: Sequence[str]) -> Array:
    """Exchange, and then negate."""
    matrix = np.eye(len(names), dtype=int)
    for pair in pairs:
        if pair[0] in names:
            rows = [names.index(name) for name in pair]
            matrix[rows] = matrix[rows[::-1]]
    matrix[[name in negated for name in names]] *= -1
    return matrix


def views_of(data: DataSettings, frame: Frame) -> list[SymmetryTransform]:
    def view(symmetry: Symmetry) -> SymmetryTransform:
        for axis in (*symmetry.mirror, *(symmetry.swap or ())):
            if axis not in frame.axes:
                raise InputError(f"data.symmetries names the axis {axis!r}; {suggestion(axis, frame.axes)}")
        if symmetry.swap:
            first, second = (frame.spacing[frame.axes.index(axis)] for axis in symmetry.swap)
            if not same_spacing([first], [second]):
                raise InputError(f"data.symmetries swaps {symmetry.swap}, whose spacings are {first:g} and {second:g}")
        space = _signed_permutation(frame.axes, [symmetry.swap] if symmetry.swap else [], symmetry.mirror)
        variables = (
            _signed_permutation(own, symmetry.exchange, symmetry.negate) for own in (data.inputs, data.outputs)
        )
        return SymmetryTransform(space, *variables)

    return all_views(view(Symmetry()), [view(symmetry) for symmetry in data.symmetries])


@dataclass(frozen=True)
class DataRecipe:
    """Everything that shapes a model, apart from its data."""

    frame: Frame
    data: DataSettings
    conditioning: ConditioningSettings
    measurement: MeasurementSettings

    def _widths(self, name: str) -> tuple[int, ...]:
        widths, ndim = self.data.stencil.get(name, self.conditioning.stencil), self.frame.ndim
        if len(widths) not in (1, ndim):
            raise InputError(f"the stencil {widths} of {name} does not fit {ndim} space dimension(s)")
        return tuple(widths) * (ndim // len(widths))

    @cached_property
    def sights(self) -> list[Sight]:
        """One for each output."""
        data, found = self.data, []
        has_coast = bool(data.mask) or not all(self.frame.periodic)
        for output in data.outputs:
            names = list(dict.fromkeys(data.sees.get(output, data.inputs)))
            sight = Sight(
                inputs=tuple(data.inputs.index(name) for name in names),
                widths=tuple(self._widths(name) for name in names),
                relative=tuple(name in data.relative for name in names),
                mask_widths=(MASK_WIDTH,) * self.frame.ndim if has_coast else None,
                scale_free=data.amplitude is not None,
            )
            found.append(sight)
        return found

    @cached_property
    def views(self) -> list[SymmetryTransform]:
        return views_of(self.data, self.frame)

    @property
    def growth(self) -> float:
        return self.measurement.growth if self.data.amplitude is None else self.data.amplitude

    @property
    def ghosts(self) -> int:
        """The layers around a box of cells on which its outputs depend."""
        return max(sight.reach for sight in self.sights) + self.measurement.patch // 2

    def conserves(self, output: str) -> bool:
        """Whether each of this output's patches sums to zero."""
        return self.measurement.conserving and self.measurement.patch > 1 and output in self.data.centred

    @property
    def flops(self) -> float:
        """For one view of one cell."""
        patch = self.measurement.patch**self.frame.ndim
        return sum(2.0 * self.conditioning.samples * (2 * sight.size + patch) for sight in self.sights)
